"""A primary and its secondaries on loopback, each a private NUT that setup has written."""

import re
import socket
from contextlib import contextmanager
from types import SimpleNamespace

from click.testing import CliRunner

from nutbridge.admin import programs, upsd
from nutbridge.admin.sandbox import wait_for
from nutbridge.cli.main import main
from tests.doctoring import harmless_halts, runnable_by_anyone
from tests.real import configure

SERVED_ON = "127.0.0.2"  # for another host's view of the primary, with no port open to any


def run(nut, *words, typed=None):
    result = CliRunner().invoke(main, words, typed, env=nut.environment, catch_exceptions=False)
    return SimpleNamespace(code=result.exit_code, text=result.output)


def harmless(nut):
    harmless_halts(nut)
    return (
        *("--shutdown-command", f"{nut.drivers}/poweroff"),
        *("--powerdown-flag", f"{nut.flags}/killpower"),
    )


def serve(nut, ups, protocol, *flags, **options):
    """Returns the secondaries' password."""
    configure(nut, ups, protocol, **options)
    nut.start_driver()
    flags = "--listen-port", str(nut.port), "--listen", SERVED_ON, *harmless(nut), *flags
    result = run(nut, "setup", "--yes", "--name", "ups", *flags)
    assert result.code == 0, result.text
    start_upsd(nut)
    start_upsmon(nut)
    wait_for(lambda: nut.ask(upsd.clients), "the primary's upsmon")
    runnable_by_anyone(nut)
    return re.search(r"the password (\w+)", result.text)[1]


def start_upsd(nut):
    process = nut.start("upsd", programs.find("upsd"), "-D")
    wait_for(lambda: "driver.name" in nut.wait_for_status("OL"), "upsd")
    return process


def start_upsmon(nut):
    """As a user who cannot write the pid file that all upsmons on a machine share."""
    nut.write("upsmon.conf", (nut.config / "upsmon.conf").read_text(), "nobody")
    return nut.start("upsmon", programs.find("upsmon"), "-DD", "-p", user="nobody")


def address_of(primary):
    return str(primary.target()._replace(host=SERVED_ON))


def join(nut, primary, password, *flags):
    return run(
        nut, "setup", "--join", address_of(primary), "--yes", *harmless(nut), *flags, typed=password
    )


def joined(nut, primary, password):
    """Returns its upsmon, logged in."""
    result, before = join(nut, primary, password), len(upsd.clients(primary.target()))
    assert result.code == 0, result.text
    upsmon = start_upsmon(nut)
    wait_for(lambda: len(upsd.clients(primary.target())) > before, "the secondary's upsmon")
    return upsmon


@contextmanager
def session(primary, user, password, source="127.0.0.1"):
    """A function that sends upsd a line, and returns its answer. `source` is on loopback."""
    host = "::1" if ":" in source else SERVED_ON
    line = socket.create_connection((host, primary.port), 10, (source, 0))
    with line, line.makefile("r") as answers:

        def ask(request):
            line.sendall(f"{request}\n".encode())
            return answers.readline().strip()

        assert (ask(f"USERNAME {user}"), ask(f"PASSWORD {password}")) == ("OK", "OK")
        yield ask


def files(nut):
    return {path.name: path.read_bytes() for path in nut.config.iterdir() if path.suffix != ".bak"}
