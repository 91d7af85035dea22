"""`nutbridge battery`."""

import json
import time
from contextlib import suppress

import click

from nutbridge.admin import battery_report, summary
from nutbridge.battery.record import Record
from nutbridge.config.source import Config, Source, choose_section
from nutbridge.driver.loop import BATTERY_REPLACED
from nutbridge.driver.record_file import RecordFile
from nutbridge.errors import NutbridgeError
from nutbridge.nut import instance, process
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.variables import number


@click.command()
@click.argument("name", required=False)
@click.option("-a", "section", metavar="NAME", help="The same as NAME.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every curve.")
@click.option("--replaced", is_flag=True, help="Say that the battery is new: learn it afresh.")
def battery(name: str | None, section: str | None, as_json: bool, replaced: bool) -> None:
    """Show the battery's outages and tests, its runtime, and how that has changed.

    NAME is the UPS's section in ups.conf, if there are several.
    """
    config = Source(choose_section(name or section)).load()
    if replaced:
        _start_afresh(config)
        click.echo("Noted. The old battery's outages stay on show, and count no more.", err=as_json)
        return
    load = None
    with suppress(Unreachable), Instance(config.socket_path) as driver:
        load = number(driver.variables(), "ups.load")
    record = RecordFile(config).read() or Record({})
    facts = battery_report.report(record, load, config.settings.idleload)
    if as_json:
        click.echo(json.dumps({"ups": config.name} | facts))
    else:
        click.secho(config.name, bold=True)
        click.echo("\n".join(battery_report.page(facts, summary.is_plain_terminal())))


def _start_afresh(config: Config) -> None:
    if instance.running_pid(config.name, config.socket_path, config.pid_path):
        with Instance(config.socket_path) as driver:
            if driver.tracked(f"INSTCMD {BATTERY_REPLACED}"):
                raise NutbridgeError("the running driver refused; restart it, and try again")
        return
    file = RecordFile(config)
    file.make_folder()
    process.drop_root(config.settings.user)
    try:
        file.write((file.read() or Record({})).with_new_battery(time.time()))
    except OSError as error:
        raise NutbridgeError(f"cannot write {file.path}: {error.strerror}; run with sudo") from None
