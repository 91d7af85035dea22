"""`nutbridge status`."""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import click

from nutbridge.admin import addresses, summary, upsd
from nutbridge.admin.installation import Installation, is_this_host
from nutbridge.admin.room import host_list, roll_call
from nutbridge.admin.room.roll_call import RollCall
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import Variables, status_words
from nutbridge.text import one_line

_WATCH_SECONDS = 1
_TROUBLE = {"OB", "FSD", "OFF", "ALARM"}

_Units = dict[str, Variables | NutbridgeError]
_Form = Callable[[str, Variables, bool], Iterator[str]]
_Row = tuple[str, dict[str, Any]]


@click.command()
@click.argument("ups", metavar="[UPS[@HOST[:PORT]]]", default="")
@click.option("--watch", "-w", is_flag=True, help="Refresh every second, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each UPS.")
@click.pass_context
def status(context: click.Context, /, ups: str, watch: bool, as_json: bool) -> None:
    """Show what upsd knows of one UPS, or of all."""
    target = upsd.Target.parse(ups)
    if "@" not in ups:
        with suppress(NutbridgeError):  # only root and NUT may read their files
            target = Installation().usual_upsd(target.ups)
    if not watch:
        units = _read(target)
        _print(units, as_json)
        has_failed = any(isinstance(each, NutbridgeError) for each in units.values())
        context.exit(1 if has_failed else 0)
    with suppress(KeyboardInterrupt):
        while True:
            units = _read(target)
            if as_json:
                _print(units, as_json)
            else:
                _fill_screen(units)
            time.sleep(_WATCH_SECONDS)


def _hosts_on(title: str) -> RollCall | None:
    """None unless it is this host's UPS, and hosts are listed for it."""
    with suppress(NutbridgeError):
        nut, target = Installation(), upsd.Target.parse(title)
        hosts = [each for each in host_list.read(nut) if each.is_on(target.ups)]
        if hosts and is_this_host(target.host):
            known = _addresses_of(frozenset(each.name for each in hosts))
            return roll_call.take(nut, [target.ups], hosts, known)
    return None


@cache
def _addresses_of(names: frozenset[str]) -> dict[str, set[str]]:
    """Once, so that --watch does not ask the name server every second."""
    return addresses.look_up(names)


def _read(target: upsd.Target) -> _Units:
    """A UPS that cannot be read does not hide the others."""
    try:
        if target.ups:
            return {str(target): upsd.variables(target)}
        if not (names := upsd.names(target)):
            raise NutbridgeError("upsd serves no UPS; run 'sudo nutbridge setup'")
    except NutbridgeError as error:
        return {str(target): error}
    units: _Units = {}
    for name in names:
        if name:  # an empty one would ask for the list again
            units |= _read(target._replace(ups=name))
    return units


def _print(units: _Units, as_json: bool) -> None:
    for title, variables in units.items():
        if isinstance(variables, NutbridgeError):
            if as_json:
                click.echo(json.dumps({"ups": title, "error": str(variables)}))
            click.echo(f"error: {one_line(str(variables))}", err=True)
        elif as_json:
            click.echo(json.dumps(_json_report(title, variables)))
        else:
            for text, style in _block(title, variables, summary.lines):
                click.secho(text, **style)
            click.echo()


def _json_report(title: str, variables: Variables) -> dict[str, object]:
    report: dict[str, object] = {
        "ups": title,
        "state": summary.state(variables),
        "status": status_words(variables),
        "alarms": summary.alarms(variables),
    }
    if hosts := _hosts_on(title):
        listed = len(hosts.listed)
        report["hosts"] = {"listed": listed, "logged_in": listed - len(hosts.missing)}
    report["variables"] = variables
    return report


def _block(title: str, variables: Variables | NutbridgeError, form: _Form) -> list[_Row]:
    if isinstance(variables, NutbridgeError):
        return [(f"error: {one_line(str(variables))}", {"fg": "red"})]
    words = status_words(variables)
    state_style = {"fg": "red" if _TROUBLE.intersection(words) else "green"}
    texts = list(map(one_line, form(title, variables, summary.is_plain_terminal())))
    if form is summary.one_row:
        return [(text, state_style) for text in texts]
    if hosts := _hosts_on(title):
        texts.append(f"Hosts    {hosts.summary}")
    heading, state, *details = texts
    return [(heading, {"bold": True}), (state, state_style), *((text, {}) for text in details)]


def _fill_screen(units: _Units) -> None:
    """In the fullest form that does not scroll."""
    width, height = shutil.get_terminal_size()
    for form in (summary.lines, summary.few_lines, summary.one_row):
        gap: list[_Row] = [] if form is summary.one_row else [("", {})]
        rows = [row for title, each in units.items() for row in _block(title, each, form) + gap]
        if len(rows) - len(gap) < height:  # the last gap need not fit
            break
    click.clear()
    for text, style in rows[: height - 1]:
        click.secho(text[:width], **style)
