"""`nutbridge doctor`."""

import json

import click

from nutbridge.admin.doctor.checks import HOSTS, examine
from nutbridge.admin.doctor.finding import Finding, Level, detail_of
from nutbridge.text import one_line

_COLOURS = {Level.OK: "green", Level.NOTE: "cyan", Level.WARN: "yellow", Level.FAIL: "red"}
_VERDICTS = (
    ("OK", "this host will shut down when the battery runs low."),
    ("WARNING", "a clean shutdown cannot be promised; see the warnings."),
    ("CRITICAL", "do not count on this host to shut down and come back."),
)

Report = list[tuple[str, Finding]]


@click.command()
@click.argument("name", required=False)
@click.option("-a", "section", metavar="NAME", help="The same as NAME.")
@click.option("--json", "as_json", is_flag=True, help="Print the verdict and findings as JSON.")
@click.option("--verbose", "-v", is_flag=True, help="Also show what will be sent to the UPS.")
@click.pass_context
def doctor(
    context: click.Context, /, name: str | None, section: str | None, as_json: bool, verbose: bool
) -> None:
    """Check that this host will shut down and come back, now and after a reboot.

    Sends no command to the UPS. Exits 0 if all is well, 1 on warnings and 2 on failures.
    """
    findings = list(examine(name or section))
    code = exit_code(findings)
    if as_json:
        rows = [
            {"check": title, **each._asdict(), "level": each.level.name, "detail": detail_of(each)}
            for title, each in findings
        ]
        verdict, text = _verdict(findings)
        click.echo(json.dumps({"verdict": verdict, "text": text, "code": code, "findings": rows}))
    else:
        show(findings, verbose=verbose)
    context.exit(code)


def exit_code(findings: Report) -> int:
    return max(0, *(finding.level - Level.NOTE for _, finding in findings))


def _verdict(findings: Report) -> tuple[str, str]:
    word, text = _VERDICTS[exit_code(findings)]
    troubled = [title for title, finding in findings if finding.level >= Level.WARN]
    if troubled and all(title.endswith(HOSTS) for title in troubled):
        return word, "do not count on every host on the UPS to shut down cleanly."
    return word, text


def show(findings: Report, verdict: bool = True, verbose: bool = False) -> None:
    if verdict:  # first, where monitoring systems look
        click.secho(": ".join(_verdict(findings)), bold=True)
    width = max((len(title) for title, _ in findings), default=0)
    for title, finding in findings:
        (level, text, fix), detail = finding, detail_of(finding)
        mark = click.style(f"{level.name:4}", fg=_COLOURS[level])
        click.echo(f"{mark}  {one_line(title):{width}}  {one_line(text)}")
        if detail and verbose:
            click.echo(f"{'':{width + 8}}{one_line(detail)}")
        if fix:
            click.echo(f"{'':{width + 8}}Fix: {one_line(fix)}")
