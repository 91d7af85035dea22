"""`nutbridge doctor`."""

import json

import click

from nutbridge.admin.doctor.checks import HOSTS, examine
from nutbridge.admin.doctor.finding import Finding, Level, detail_of
from nutbridge.text import one_line

_COLOURS = {Level.OK: "green", Level.NOTE: "cyan", Level.WARN: "yellow", Level.FAIL: "red"}
OK, WARNING, CRITICAL = 0, 1, 2  # the exit codes, as monitoring systems read them
_EXIT_CODES = {Level.OK: OK, Level.NOTE: OK, Level.WARN: WARNING, Level.FAIL: CRITICAL}
_VERDICTS = {
    OK: ("OK", "this host will shut down when the battery runs low."),
    WARNING: ("WARNING", "a clean shutdown cannot be promised; see the warnings."),
    CRITICAL: ("CRITICAL", "do not count on this host to shut down and come back."),
}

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
    return max(_EXIT_CODES[finding.level] for _, finding in findings)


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
    under_the_text = " " * (len("WARN  ") + width + len("  "))
    for title, finding in findings:
        mark = click.style(f"{finding.level.name:4}", fg=_COLOURS[finding.level])
        click.echo(f"{mark}  {one_line(title):{width}}  {one_line(finding.text)}")
        if verbose and (detail := detail_of(finding)):
            click.echo(f"{under_the_text}{one_line(detail)}")
        if finding.fix:
            click.echo(f"{under_the_text}Fix: {one_line(finding.fix)}")
