"""`nutbridge drill`."""

import os
import select
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from nutbridge.admin.drill import outage, power_cut, report
from nutbridge.admin.drill.lent_cut import SIGNALS
from nutbridge.admin.drill.session import Failed, Inconclusive, Session
from nutbridge.admin.installation import Installation
from nutbridge.config.source import Source, choose_section
from nutbridge.errors import NutbridgeError
from nutbridge.text import one_line

_DETAILS_SECONDS = 3  # for the unit to name itself again, in the trace
_STDIN, _MOST_BYTES = 0, 4096
_ANSWERS = {"y": True, "yes": True, "n": False, "no": False}
_AFTER_AN_OUTAGE = "If the UPS is unplugged, plug it back in."
_AFTER_A_CUT = (
    f"{_AFTER_AN_OUTAGE} Once 'nutbridge status' shows plain OL, move this computer back to it, "
    "and start upsmon wherever you stopped it: systemctl start nut-monitor"
)


def _input_is_waiting() -> bool:
    with suppress(OSError):
        readable, _, _ = select.select([_STDIN], [], [], 0)
        return bool(readable)
    return False


class _Terminal:
    """How a drill talks with the owner."""

    def tell(self, text: str, urgent: bool = False) -> None:
        with suppress(OSError):  # the terminal may have gone, and a cut must still be cancelled
            for line in text.split("\n"):
                click.secho(one_line(line), bold=urgent, fg="red" if urgent else None)

    def ask(self, question: str) -> str:
        self.tell(question)
        return self._read_line("> ")

    def confirm(self, question: str) -> bool:
        self.refuse_typed_ahead()
        while (answer := self._read_line(f"{question} [y/n]: ").lower()) not in _ANSWERS:
            self.tell("Type y or n.")
        return _ANSWERS[answer]

    def refuse_typed_ahead(self) -> None:
        """Nobody can have seen what has not happened yet. A stray Enter is no answer."""
        while _input_is_waiting():
            waiting = os.read(_STDIN, _MOST_BYTES)
            if not waiting.isspace():  # an answer, or the end of the input
                raise Inconclusive(
                    "the answers were piped in or typed ahead, so nobody has watched the lamp; "
                    "drill at a terminal, and answer each question when it comes"
                )

    @staticmethod
    def _read_line(prompt: str) -> str:
        """Unbuffered, so that what follows the line can still be seen to be waiting."""
        line = b""
        try:
            click.echo(one_line(prompt), nl=False)
            byte = os.read(_STDIN, 1)
            while byte not in (b"", b"\n") and len(line) < _MOST_BYTES:
                line += byte
                byte = os.read(_STDIN, 1)
        except OSError:
            raise click.Abort from None
        if not byte and not line:  # the input has ended
            raise click.Abort
        return line.decode(errors="replace").strip()

    def has_pressed_enter(self) -> bool:
        with suppress(OSError):
            return _input_is_waiting() and bool(os.read(_STDIN, _MOST_BYTES))
        return False


@click.command()
@click.argument("name", required=False)
@click.option("-a", "section", metavar="NAME", help="The same as NAME.")
@click.option("--power-cut", "cut", is_flag=True, help="Instead, really cut the UPS's output.")
@click.option("--output", "-o", type=click.Path(path_type=Path), help="Where the report goes.")
@click.pass_context
def drill(
    context: click.Context, /, name: str | None, section: str | None, cut: bool, output: Path | None
) -> None:
    """Rehearse an outage on your own UPS, and write a report to send in.

    You pull the plug for half a minute, and nothing shuts down. Exits 0 if the drill passes.
    """
    config = Source(choose_section(name or section)).load()
    output = output or Path(f"nutbridge-drill-{time.strftime('%Y%m%d-%H%M%S')}.txt")
    if os.path.lexists(output) or not os.access(output.parent, os.W_OK):
        raise NutbridgeError(
            f"cannot create {output}; give --output a new file in a writable folder"
        )
    terminal = _Terminal()
    session = Session(Installation(), config, terminal)
    for number in SIGNALS:
        signal.signal(number, signal.default_int_handler)
    try:
        run = _prepare_power_cut(session, terminal) if cut else _prepare_outage(session)
        verdict = _verdict_of(session, run)
        _write_report(session, verdict, output)
    finally:
        terminal.tell(_AFTER_A_CUT if cut else _AFTER_AN_OUTAGE, urgent=True)
    context.exit(0 if verdict.startswith("PASSED") else 1)


def _prepare_outage(session: Session) -> Callable[[], str]:
    outage.check(session)
    return partial(outage.run, session)


def _prepare_power_cut(session: Session, terminal: _Terminal) -> Callable[[], str]:
    plan = power_cut.check(session)
    power_cut.consent(session, plan)

    def run() -> str:
        terminal.refuse_typed_ahead()
        return power_cut.run(session, plan)

    return run


def _verdict_of(session: Session, run: Callable[[], str]) -> str:
    session.snapshots["At the start"] = session.variables()
    with session.tracing():
        try:
            time.sleep(_DETAILS_SECONDS)
            return f"PASSED: {run()}."
        except Failed as error:
            return f"FAILED: {error}."
        except Inconclusive as error:
            return f"INCONCLUSIVE: {error}."
        except NutbridgeError as error:
            return f"STOPPED: {error}."
        except (KeyboardInterrupt, click.Abort):
            return "STOPPED: the drill was interrupted."


def _write_report(session: Session, verdict: str, output: Path) -> None:
    session.owner.tell(f"\n{verdict}", urgent=not verdict.startswith("PASSED"))
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(report.text([*session.story, verdict], session.snapshots, session.events))
    except OSError as error:
        raise NutbridgeError(f"cannot write {output}: {error.strerror}") from None
    session.owner.tell(
        f"The report is {output}. It holds no password or serial number; please send it in."
    )
