"""`nutbridge drill`."""

import os
import select
import signal
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import click

from nutbridge.admin.drill import outage, power_cut, report
from nutbridge.admin.drill.session import Failed, Session
from nutbridge.admin.installation import Installation
from nutbridge.config.source import Source, choose_section
from nutbridge.errors import NutbridgeError
from nutbridge.text import one_line

_DETAILS_SECONDS = 3  # for the unit to name itself again, in the trace


class _Terminal:
    def tell(self, text: str, urgent: bool = False) -> None:
        with suppress(OSError):  # the terminal may have gone, and a cut must still be cancelled
            for line in text.split("\n"):
                click.secho(one_line(line), bold=urgent, fg="red" if urgent else None)

    def ask(self, question: str) -> str:
        return str(click.prompt(question, prompt_suffix="\n> "))

    def confirm(self, question: str) -> bool:
        return click.confirm(question, default=None)

    def has_pressed_enter(self) -> bool:
        with suppress(OSError, ValueError, AttributeError):
            if select.select([sys.stdin], [], [], 0)[0]:
                return bool(os.read(sys.stdin.fileno(), 4096))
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
    session = Session(Installation(), config, _Terminal())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    if cut:
        power_cut.consent(session, plan := power_cut.check(session))
        run = partial(power_cut.run, session, plan)
    else:
        outage.check(session)
        run = partial(outage.run, session)
    session.snapshots["At the start"] = session.variables()
    with session.tracing():
        try:
            time.sleep(_DETAILS_SECONDS)
            verdict = f"PASSED: {run()}."
        except Failed as error:
            verdict = f"FAILED: {error}."
        except NutbridgeError as error:
            verdict = f"STOPPED: {error}."
        except (KeyboardInterrupt, click.Abort):
            verdict = "STOPPED: the drill was interrupted."
    session.owner.tell(f"\n{verdict}", urgent=not verdict.startswith("PASSED"))
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(report.text([*session.story, verdict], session.snapshots, session.events))
    except OSError as error:
        raise NutbridgeError(f"cannot write {output}: {error.strerror}") from None
    session.owner.tell(
        f"The report is {output}. It holds no password or serial number; please send it in."
    )
    context.exit(0 if verdict.startswith("PASSED") else 1)
