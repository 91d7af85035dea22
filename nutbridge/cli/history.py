"""`nutbridge history`."""

import json
import sys
from collections.abc import Iterator
from typing import Any

import click

from nutbridge.config.source import Config, Source, choose_section
from nutbridge.driver.polling import Monitor
from nutbridge.errors import NutbridgeError
from nutbridge.link.exchange import Line
from nutbridge.nut import process
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.protocols.sentry.conditions import flag_of_bit, is_alarm_bit
from nutbridge.protocols.sentry.frames import Message
from nutbridge.protocols.sentry.meaning import to_reading
from nutbridge.state.mapping import Mapping, load_mapping

_USUAL_LOG_SIZE = 120
_COLUMNS = {
    "Input V": "input.voltage",
    "Output V": "output.voltage",
    "Load %": "ups.load",
    "Batt V": "battery.voltage",
    "Charge %": "battery.charge",
}


@click.command()
@click.argument("name", required=False)
@click.option("-a", "section", metavar="NAME", help="The same as NAME.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every measurement.")
def history(name: str | None, section: str | None, as_json: bool) -> None:
    """Print a Sentry's own event log, newest first.

    NAME is its section in ups.conf, if there are several. The driver may be running.
    """
    config = Source(choose_section(name or section)).load()
    mapping = config.mapping or load_mapping("sentry")
    events: list[dict[str, Any]] = []
    failure = None
    bar = click.progressbar(length=_USUAL_LOG_SIZE, label="Reading", file=sys.stderr)
    try:
        with bar:
            for raw in _records(config):
                event = _event(Message(raw), config, mapping)
                event["present"] = not events  # the first record is the unit's present state
                events.append(event)
                bar.update(1 if len(events) < _USUAL_LOG_SIZE else 0)
            bar.update(_USUAL_LOG_SIZE)
    except NutbridgeError as error:
        failure = error  # what was read is still worth printing
    if events:
        click.echo(json.dumps(events, indent=2) if as_json else "\n".join(_table(events)))
    if failure:
        raise failure


def _records(config: Config) -> Iterator[bytes]:
    """From the running driver or, if there is none, from the port."""
    answered = False
    try:
        with Instance(config.socket_path) as driver:
            answered = True
            yield from map(bytes.fromhex, driver.query("history"))
    except Unreachable:
        if answered:
            raise
        monitor = Monitor(config, Line.to(config.settings))
        process.drop_root(config.settings.user)
        for batch in monitor.connect().history():
            yield from batch


def _event(message: Message, config: Config, mapping: Mapping) -> dict[str, Any]:
    alarms: list[str] = []
    diagnostics: list[str] = []
    for bit in message.set_bits:
        if flag := mapping.flags.get(flag_of_bit(bit)):
            texts = alarms if is_alarm_bit(bit) else diagnostics
            texts.append(flag.text)
    return {
        "record": message.record,
        "time": message.time and message.time.isoformat(),
        "alarms": alarms,
        "diagnostics": diagnostics,
        "measurements": mapping.apply(to_reading(message, config.settings).values),
    }


def _table(events: list[dict[str, Any]]) -> Iterator[str]:
    heading = f"{'No.':>3}  {'Time (UPS clock)':19}" + "".join(f"{title:>10}" for title in _COLUMNS)
    yield f"{heading}  Alarms [diagnostics]"
    for event in events:
        time = (event["time"] or "-").replace("T", " ")
        values = "".join(
            f"{event['measurements'].get(name, '-'):>10}" for name in _COLUMNS.values()
        )
        notes = "; ".join(event["alarms"]) or "none"
        if event["diagnostics"]:
            notes += f" [{'; '.join(event['diagnostics'])}]"
        if event["present"]:
            notes += " (present)"
        yield f"{event['record']:3}  {time:19}{values}  {notes}"
