"""`nutbridge battery`."""

import json
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from nutbridge.admin import battery_report, battery_testing, summary
from nutbridge.battery.record import Record
from nutbridge.config.source import Config, Source, choose_section
from nutbridge.driver.loop import BATTERY_REPLACED
from nutbridge.driver.record_file import RecordFile
from nutbridge.errors import NutbridgeError
from nutbridge.nut import instance, process
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.request import Outcome
from nutbridge.nut.variables import number
from nutbridge.text import one_line

_PROGRESS = {
    "battery.voltage": "{:g} V",
    "ups.load": "load {:g}%",
    "battery.charge": "charge {:g}%",
}
_WORN = 2  # the exit status; 1 is for a test that gave no verdict
_ERASE_TO_END_OF_LINE = "\x1b[K"


@click.command()
@click.argument("name", required=False)
@click.option("-a", "section", metavar="NAME", help="The same as NAME.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every curve.")
@click.option("--test", is_flag=True, help="Run the unit's short test, and give the verdict.")
@click.option("--calibrate", is_flag=True, help="Run its deep test, to measure the runtime.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask before a test.")
@click.option("--replaced", is_flag=True, help="Say that the battery is new: learn it afresh.")
@click.pass_context
def battery(
    context: click.Context, /, name: str | None, section: str | None, **flags: bool
) -> None:
    """Show the battery's outages, tests and runtime, or test it.

    NAME is the UPS's section in ups.conf, if there are several. A test exits 0 if the battery
    passes, 2 if it does not, and 1 if there is no verdict.
    """
    chosen = [flag for flag in ("test", "calibrate", "replaced", "as_json") if flags[flag]]
    is_test = flags["test"] or flags["calibrate"]
    if is_test and len(chosen) > 1:
        raise NutbridgeError(
            "--test and --calibrate go with neither each other, --replaced nor --json"
        )
    config = Source(choose_section(name or section)).load()
    if is_test:
        context.exit(_test(config, flags["calibrate"], flags["yes"]))
    elif flags["replaced"]:
        _start_afresh(config)
        text = "Noted. The old battery's outages stay on show, and count no more."
        click.echo(text, err=flags["as_json"])
        if flags["as_json"]:
            _show(config, as_json=True, is_new=True)
    else:
        _show(config, flags["as_json"])


def _show(config: Config, as_json: bool, is_new: bool = False) -> None:
    live: dict[str, str] = {}
    with suppress(Unreachable), Instance(config.socket_path) as driver:
        live = driver.variables()
    record = RecordFile(config).read() or Record({})
    if is_new:  # a running driver may not have saved that yet
        record = record.with_new_battery()
    origin = summary.origin_of_figures(live)
    facts = battery_report.report(
        record, number(live, "ups.load"), config.settings.idleload, origin
    )
    if as_json:
        click.echo(json.dumps({"ups": config.name} | facts))
    else:
        click.secho(config.name, bold=True)
        click.echo("\n".join(battery_report.page(facts, summary.is_plain_terminal())))


def _test(config: Config, is_deep: bool, is_agreed: bool) -> int:
    plan = battery_testing.plan(config, is_deep)
    click.echo("\n".join(plan.risks))
    if sys.stdin and sys.stdin.isatty() and not is_agreed:
        click.confirm("Start the test?", abort=True)
        plan = battery_testing.plan(config, is_deep)  # the answer may have taken a while
    click.echo("Testing; Ctrl-C stops it." if plan.can_be_stopped else "Testing.")
    progress = _Progress()
    try:
        with _interrupted_once():
            verdict = battery_testing.run(config, plan, progress.show)
    except KeyboardInterrupt:
        stopped = "The test was stopped" if plan.can_be_stopped else "The UPS ends its test itself"
        raise NutbridgeError(f"interrupted. {stopped}") from None
    finally:
        progress.end()
    for line in verdict.text.splitlines():
        click.echo(one_line(line))
    return 0 if verdict.is_sound else _WORN


@contextmanager
def _interrupted_once() -> Iterator[None]:
    """Any signal that would end the program is a Ctrl-C, and a second must not spoil the stop."""
    heeded = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT]
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # as under nohup
        heeded.remove(signal.SIGHUP)

    def interrupt(*_: object) -> None:
        for each in heeded:
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt

    earlier = {each: signal.signal(each, interrupt) for each in heeded}
    try:
        yield
    finally:
        for each, handler in earlier.items():
            signal.signal(each, handler)


class _Progress:
    """One line that is rewritten on a terminal, and a line now and then elsewhere."""

    def __init__(self) -> None:
        self._is_terminal, self._due = sys.stdout.isatty(), 0.0

    def show(self, seconds: float, variables: dict[str, str]) -> None:
        if seconds < self._due:
            return
        self._due = seconds + self._pause_after(seconds)
        parts = [summary.duration(seconds)]
        for name, pattern in _PROGRESS.items():
            if (value := number(variables, name)) is not None:
                parts.append(pattern.format(value))
        text = ", ".join(parts)
        self._write(f"\r{text}{_ERASE_TO_END_OF_LINE}" if self._is_terminal else f"{text}\n")

    def _pause_after(self, seconds: float) -> float:
        if self._is_terminal:
            return 1
        return min(max(seconds, 2), 60)  # the pauses double, up to a minute

    def end(self) -> None:
        if self._is_terminal and self._due:
            self._write("\n")

    @staticmethod
    def _write(text: str) -> None:
        with suppress(OSError):  # the terminal may have gone
            click.echo(text, nl=False)


def _start_afresh(config: Config) -> None:
    if instance.running_pid(config.name, config.socket_path, config.pid_path):
        with Instance(config.socket_path) as driver:
            if driver.tracked(f"INSTCMD {BATTERY_REPLACED}") != Outcome.SUCCESS:
                raise NutbridgeError("the running driver refused; restart it, and try again")
    else:
        _note_new_battery_in_file(config)


def _note_new_battery_in_file(config: Config) -> None:
    file = RecordFile(config)
    was_root = os.geteuid() == 0
    file.make_folder()
    process.drop_root(config.settings.user)
    try:
        record = file.read() or Record({})
        file.write(record.with_new_battery(time.time()))
    except OSError as error:
        user = process.account(config.settings.user).pw_name
        fix = f"let user {user} write to its folder" if was_root else "run with sudo"
        raise NutbridgeError(f"cannot write {file.path}: {error.strerror}; {fix}") from None
