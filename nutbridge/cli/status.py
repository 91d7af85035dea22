"""`nutbridge status`."""

import json
import time
from contextlib import suppress

import click

from nutbridge.admin import summary, upsd
from nutbridge.admin.installation import Installation
from nutbridge.errors import NutbridgeError
from nutbridge.text import one_line

_WATCH_SECONDS = 1


@click.command()
@click.argument("ups", metavar="[UPS[@HOST[:PORT]]]", default="")
@click.option("--watch", "-w", is_flag=True, help="Refresh every second, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each UPS.")
@click.pass_context
def status(context: click.Context, /, ups: str, watch: bool, as_json: bool) -> None:
    """Show what upsd knows of one UPS, or of all."""
    target = upsd.Target.parse(ups)
    if "@" not in ups:
        with suppress(NutbridgeError):  # only root and NUT may read upsd.conf
            target = Installation().upsd_on_loopback(target.ups) or target
    if not watch:
        context.exit(0 if _show(target, as_json) else 1)
    with suppress(KeyboardInterrupt):
        while True:
            if not as_json:
                click.clear()
            _show(target, as_json)
            time.sleep(_WATCH_SECONDS)


def _show(target: upsd.Target, as_json: bool) -> bool:
    """False if a UPS could not be read. The others are shown all the same."""
    try:
        if target.ups:
            _print(target, upsd.variables(target), as_json)
            return True
        if not (names := upsd.names(target)):
            raise NutbridgeError("upsd serves no UPS; run 'sudo nutbridge setup'")
    except NutbridgeError as error:
        if as_json:
            click.echo(json.dumps({"ups": str(target), "error": str(error)}))
        click.echo(f"error: {one_line(str(error))}", err=True)
        return False
    shown = [_show(target._replace(ups=name), as_json) for name in names if name]
    return all(shown)


def _print(target: upsd.Target, variables: dict[str, str], as_json: bool) -> None:
    words = variables.get("ups.status", "").split()
    if as_json:
        report = {"ups": str(target), "state": summary.state(variables), "status": words}
        click.echo(
            json.dumps(report | {"alarms": summary.alarms(variables), "variables": variables})
        )
        return
    plain = summary.is_plain_terminal()
    trouble = {"OB", "FSD", "OFF", "ALARM"}.intersection(words)
    title, state, *rest = map(one_line, summary.lines(str(target), variables, plain))
    click.secho(title, bold=True)
    click.secho(state, fg="red" if trouble else "green")
    click.echo("\n".join(rest) + "\n")
