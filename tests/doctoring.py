"""A private NUT that doctor finds green, and the means to spoil it."""

import shutil
from types import SimpleNamespace

from click.testing import CliRunner

from nutbridge.admin import programs, upsd
from nutbridge.admin.sandbox import wait_for
from nutbridge.cli.main import main
from tests.real import TOP, configure


def harmless_halts(nut):
    """Programs with the names that doctor knows, which only touch the file returned."""
    halted = nut.flags / "halted"
    for name, refused in (("poweroff", "-x"), ("shutdown", "-p"), ("systemctl", "-H")):
        refusal = f'case " $* " in *" {refused} "*) exit 1;; esac'
        (nut.drivers / name).write_text(f"#!/bin/sh\n{refusal}\ntouch {halted}\n")
        (nut.drivers / name).chmod(0o755)
    return halted


def write_files(nut, address="127.0.0.1"):
    harmless_halts(nut)
    nut.write("nut.conf", "MODE=standalone\n")
    nut.write("upsd.conf", f"LISTEN {address} {nut.port}\n")
    rights = "actions = SET\ninstcmds = ALL\nupsmon master\n"
    nut.write("upsd.users", f"[admin]\npassword = {nut.password}\n{rights}")
    nut.write(
        "upsmon.conf",
        f"MONITOR ups@{address}:{nut.port} 1 admin {nut.password} master\nMINSUPPLIES 1\n"
        f"SHUTDOWNCMD {nut.drivers}/poweroff\nPOWERDOWNFLAG {nut.flags}/killpower\n"
        "POLLFREQ 1\nPOLLFREQALERT 1\nFINALDELAY 0\n",
    )


def start_services(nut, upsd_user=None, address="127.0.0.1"):
    """From the files as they are."""
    nut.start("upsd", programs.find("upsd"), "-D", *["-u", upsd_user] * bool(upsd_user))
    target = nut.target()._replace(host=address)
    wait_for(
        lambda: "OL" in (nut.ask(lambda _: upsd.variables(target)) or {}).get("ups.status", ""),
        "data",
    )
    nut.start_upsmon_with("upsmon", (nut.config / "upsmon.conf").read_text())
    wait_for(lambda: upsd.clients(target), "upsmon to log in")


def runnable_by_anyone(nut):
    """A stand-in for wherever the checkout is; new_server.sh has the real one."""
    (nut.drivers / "nutbridge").unlink()
    (nut.drivers / "nutbridge").symlink_to(programs.find("true"))


def start(nut, ups, protocol, upsd_user=None, address_of_upsd="127.0.0.1", **options):
    configure(nut, ups, protocol, **options)
    driver = nut.start_driver()
    write_files(nut, address_of_upsd)
    start_services(nut, upsd_user, address_of_upsd)
    runnable_by_anyone(nut)
    return driver


def doctor(nut, *flags):
    result = CliRunner().invoke(
        main, ["doctor", *flags], env=nut.environment, catch_exceptions=False
    )
    problems = [line for line in result.output.splitlines() if line[:5] in ("FAIL ", "WARN ")]
    return SimpleNamespace(code=result.exit_code, text=result.output, problems=problems)


def edit(nut, file, old, new):
    text = (nut.config / file).read_bytes().decode()
    assert old in text
    (nut.config / file).write_bytes(text.replace(old, new, 1).encode())


def with_upssched(nut, seconds):
    """The manual's example, in the files alone."""
    examples = TOP / "contrib/upssched"
    with (nut.config / "upsmon.conf").open("a") as file:
        file.write((examples / "upsmon.conf").read_text())
    script = shutil.copy(examples / "upssched-command", nut.config / "script.sh")
    text = (examples / "upssched.conf").read_text().replace("300", str(seconds))
    nut.write("upssched.conf", text.replace("/etc/nut/upssched-command", str(script)))
