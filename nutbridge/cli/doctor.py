"""`nutbridge doctor`."""

import click

from nutbridge.admin.doctor.checks import examine
from nutbridge.admin.doctor.finding import Level
from nutbridge.text import one_line

_COLOURS = {Level.OK: "green", Level.NOTE: "cyan", Level.WARN: "yellow", Level.FAIL: "red"}
_VERDICTS = (
    "OK: this host will shut down when the battery runs low.",
    "WARNING: this host will shut down when the battery runs low, but see the warnings.",
    "CRITICAL: do not count on this host to shut down and come back.",
)


@click.command()
@click.argument("name", required=False)
@click.option("-a", "section", metavar="NAME", help="The same as NAME.")
@click.pass_context
def doctor(context: click.Context, /, name: str | None, section: str | None) -> None:
    """Check that this host will shut down, and come back.

    Sends no command to the UPS. Exits 0 if all is well, 1 on warnings and 2 on failures.
    """
    findings = list(examine(name or section))
    worst = max(finding.level for _, finding in findings)
    exit_code = max(0, worst - Level.NOTE)
    click.secho(_VERDICTS[exit_code], bold=True)  # first, where monitoring systems look
    width = max(len(title) for title, _ in findings)
    for title, (level, text, fix) in findings:
        mark = click.style(f"{level.name:4}", fg=_COLOURS[level])
        click.echo(f"{mark}  {one_line(title):{width}}  {one_line(text)}")
        if fix:
            click.echo(f"{'':{width + 8}}Fix: {one_line(fix)}")
    context.exit(exit_code)
