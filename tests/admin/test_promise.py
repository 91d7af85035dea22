"""Whenever doctor is green, real upsmon halts the host after a restart of the services."""

import random
import subprocess

import pytest

from nutbridge.admin import programs
from nutbridge.admin.sandbox import wait_for
from tests.doctoring import doctor, edit, runnable_by_anyone, start, start_services

HARMLESS = [
    ("nut.conf", "=standalone", "='standalone'"),
    ("nut.conf", "MODE", "export MODE"),
    ("upsmon.conf", "MONITOR ups@127.0.0.1", "MONITOR UPS@localhost"),
    ("upsmon.conf", " master", " PRIMARY"),
    ("upsmon.conf", "MINS", "MONITOR other@127.0.0.1:1 0 u p slave\nMINS"),
    ("upsmon.conf", "FINALDELAY 0", "FINALDELAY 1"),
    ("upsmon.conf", "POLLFREQ 1", 'SHUTDOWNCMD "sync; $DRIVERS/shutdown -h now"\nPOLLFREQ 1'),
    ("upsd.users", "upsmon master", "actions = LOGIN PRIMARY FSD"),
    ("upsd.users", "password", "PASSWORD"),
    ("upsd.users", "upsmon master", "upsmon Primary"),
    ("ups.conf", "[ups]", "maxretry = 3\n[ups]\nredundant"),
    ("ups.conf", "[ups]", "[ups]\nbaud = 2400"),
]
BREAKAGES = [
    ("nut.conf", "MODE=", "MODE = "),
    ("nut.conf", "\n", "\r\n"),
    ("upsmon.conf", "MINS", "MONITOR gone@127.0.0.1:1 1 u p master\nMINS"),
    ("upsmon.conf", "MINS", "MONITOR gone@127.0.0.1:$PORT 1 admin $PASSWORD master\nMINS"),
    ("upsmon.conf", "POLLFREQALERT", "MINSUPPLIES 2\nPOLLFREQALERT"),
    ("upsmon.conf", "POLLFREQALERT", "MINSUPPLIES = 1\nPOLLFREQALERT"),
    ("upsmon.conf", " 1 admin", " 0 admin"),
    ("upsmon.conf", "POLLFREQALERT 1", "POLLFREQALERT 600"),
    ("upsmon.conf", "POLLFREQALERT", 'SHUTDOWNCMD "false && $DRIVERS/poweroff"\nPOLLFREQALERT'),
    ("upsmon.conf", "POLLFREQALERT", "POWERDOWNFLAG /proc/killpower\nPOLLFREQALERT"),
    ("upsmon.conf", "MONITOR", "monitor"),
    ("upsd.users", "[admin]", "[Admin]"),
    ("upsd.conf", "127.0.0.1", "127.0.0.3"),
    ("ups.conf", "[ups]", "[ups]\nignorelb\noverride.battery.charge.low = -1"),
    ("ups.conf", "[ups]", "[ups]\npollinterval = 900"),
    ("ups.conf", "= megatec", "= sentry"),
    ("ups.conf", "/dev/pts/", "/dev/pts/9"),
    ("ups.conf", "= nutbridge", "= /usr/bin/nutbridge"),
    *(
        ("upsmon.conf", "POLLFREQALERT", f'SHUTDOWNCMD "{command}"\nPOLLFREQALERT')
        for command in (
            "/none/sudo $DRIVERS/poweroff",
            "$DRIVERS/poweroff > /none/log",
            "$DRIVERS/shutdown -p now",
            "$DRIVERS/systemctl poweroff -H nas",
        )
    ),
    ("ups.conf", "[ups]", "[ups]\nignorelb\noverride.battery.charge.low = -1\nhalt_after = 9999"),
    ("upsmon.conf", "POLLFREQALERT", "FORCESSL 1\nPOLLFREQALERT"),
    ("upsd.conf", "LISTEN", "MAXCONN 1\nLISTEN"),
    ("upsmon.conf", "POLLFREQALERT", "FORCESSL 1\nCERTFILE /none\nPOLLFREQALERT"),
    ("upsmon.conf", "killpower", "killpower/"),
    ("ups.conf", "[ups]", "[ups]\nuser = root"),
    ("ups.conf", "[ups]", "nowait\n[ups]"),
    ("ups.conf", "[ups]", "[ups]\nuser = daemon"),
    ("ups.conf", "[ups]", "[ups]\nsdcommands = load.off"),
]


def stop_services(nut):
    while nut.processes:
        process = nut.processes.pop()
        process.terminate()
        process.wait()


def reboot(nut):
    stop_services(nut)
    script = f'. {nut.config}/nut.conf; [ "$MODE" = standalone ]'  # as Debian's wrappers do
    assert subprocess.run(["sh", "-c", script]).returncode == 0
    (nut.drivers / "nutbridge").unlink()
    (nut.drivers / "nutbridge").symlink_to(programs.own_executable())
    nut.start_driver()
    start_services(nut)


@pytest.mark.parametrize("seed", range(4))
def test_green_means_that_the_host_halts(nut, simulate, seed):
    ups, seeded = simulate("megatec"), random.Random(seed)
    start(nut, ups, "megatec")
    files = {path.name: path.read_text() for path in nut.config.glob("*.*")}
    values = {"$DRIVERS": nut.drivers, "$PORT": nut.port, "$PASSWORD": nut.password}
    # Each breakage comes alone in one seed, since two could hide a missed one.
    cases = [[each] for each in BREAKAGES[seed::4]] + [seeded.sample(BREAKAGES, 2), [], []]
    greens = 0
    for breakages in cases:
        for file, old, new in breakages + seeded.sample(HARMLESS, 4):
            for key, value in values.items():
                new = new.replace(key, str(value))
            if old in (nut.config / file).read_text():
                edit(nut, file, old, new)
        is_green = doctor(nut).code == 0
        if is_green:
            greens += 1
            reboot(nut)
            for control in ("mains off", "charge 19"):
                ups.control(control)
            wait_for((nut.flags / "halted").exists, f"the halt, with {breakages}")
            stop_services(nut)
            nut.run(programs.find("upsdrvctl"), "shutdown")
            assert ups.unit.taken == ["C", "S.5R0003"]
            for name in ("halted", "killpower"):
                (nut.flags / name).unlink()
            ups.unit.taken.clear()
            ups.power.cancel_cut()
            for control in ("mains on", "charge 100"):
                ups.control(control)
        for name, text in files.items():
            nut.write(name, text)
        if is_green:
            (nut.state / "nutbridge-ups.battery").unlink()
            reboot(nut)
            runnable_by_anyone(nut)
    assert greens >= 2
