"""From a bare Debian guest, by the README, to a real power-off and back."""

import json
import re
import time

import pytest

from nutbridge import __version__
from nutbridge.admin.sandbox import wait_for
from tests.host.guest import Machine
from tests.real import TOP, simulation

SUITES = ["bookworm", "trixie"]


def readme_commands():
    """The block that installs and sets up, less the build, which was done outside."""
    block = next(b for b in (TOP / "README.md").read_text().split("```") if "apt-get install" in b)
    return re.findall(r"(?m)^sudo [^#\n]*", block)


def assert_green(guest):
    guest.wait_until("upsc ups ups.status | grep -x OL && upsc -c ups | grep -q 127", 120)
    report = guest.attempt("nutbridge doctor")
    assert report.code == 0, report.text


def driver_pid(guest):
    return guest.run("cat /run/nut/nutbridge-ups.pid")


def battery_facts(guest):
    return json.loads(re.search(r"\{.*\}", guest.run("nutbridge battery --json"))[0])


def ended_discharges(guest):
    """What the record holds of each, without what a release makes of it."""
    stored = "kind", "start", "seconds", "load", "curve"
    ended = [each for each in battery_facts(guest)["discharges"] if each["saw_its_end"]]
    return [{key: each[key] for key in stored} for each in ended]


def upgrade(guest):
    checksums = "sha256sum /etc/nut/*"
    before = guest.run(checksums)
    guest.run("apt-get install -y /mnt/dist/nutbridge_*_all.deb")
    guest.wait_until(f"upsc ups driver.version | grep -x {__version__}")
    assert "ups.conf" in before
    assert guest.run(checksums) == before
    assert_green(guest)


@pytest.mark.parametrize("suite", SUITES)
def test_readme_reboot_outage_power_off_and_back(suite, payload, tmp_path):
    machine = Machine(suite, tmp_path, payload)
    with simulation("megatec") as ups:
        with machine.boot(ups) as guest:
            for command in readme_commands():
                text = guest.run(f"cd /mnt; yes | {command}")
            assert "ttyS0 is the kernel's console" in text
            assert "/dev/serial/by-id/" in text
            assert "OK: this host will shut down" in text, text
            guest.shut_down("reboot")
        with machine.boot(ups) as guest:
            assert_green(guest)
            for unit in ("nut.target", "nut-driver@ups"):
                guest.run(f"systemctl disable {unit}")
                assert guest.attempt("nutbridge doctor").code == 2
                guest.run("nutbridge setup --yes --start")
            assert ups.unit.taken == []
            ups.control("mains off")  # it goes low in eight minutes, with two to come
            guest.wait_until("upsc ups ups.status | grep -x OB")
            wait_for(lambda: ups.power.low, "the battery to go low", 600)
            guest.await_exit()
        assert ups.unit.taken == ["C", "S.5R0003"]
        for control in ("speed 100", "mains on"):
            ups.control(control)
            time.sleep(1)
        time.sleep(40)  # an hour's recharge
        ups.control("speed 1")
        assert ups.power.output_on
        with machine.boot(ups) as guest:
            assert_green(guest)
            facts = battery_facts(guest)
            assert facts["discharges"][-1]["reached_low"]
            assert facts["runtime"] == pytest.approx(600, rel=0.15)


@pytest.mark.parametrize("suite", SUITES)
def test_upgrade_from_the_release_and_purge(suite, payload, tmp_path):
    with simulation("megatec") as ups, Machine(suite, tmp_path, payload).boot(ups) as guest:
        ups.power.runtime = 1e5
        guest.run("apt-get install -y /mnt/0.2.0/nutbridge_*_all.deb")
        guest.run("nutbridge setup --yes --start --halt-after 900 /dev/ttyUSB0")
        guest.wait_until("upsc ups driver.version | grep -x 0.2.0")
        ups.control("mains off")
        time.sleep(40)
        ups.control("mains on")
        (recorded,) = wait_for(lambda: ended_discharges(guest), "the outage's record", 120)
        assert len(recorded["curve"]) > 5

        upgrade(guest)
        assert "900" in guest.run("upsc ups driver.parameter.halt_after")
        assert ended_discharges(guest) == [recorded]
        assert guest.run("cd /usr/share/doc/nutbridge; ls -L LICENSE mappings/megatec.toml")

        ups.control("mains off")
        guest.wait_until("upsc ups ups.status | grep -x OB")
        before = driver_pid(guest)
        assert "left running" in guest.run("dpkg -i /mnt/dist/nutbridge_*_all.deb")
        assert driver_pid(guest) == before
        ups.control("mains on")
        guest.wait_until("upsc ups ups.status | grep -x OL")
        wait_for(lambda: len(ended_discharges(guest)) == 2, "the second outage's record", 120)
        assert ended_discharges(guest)[0] == recorded

        guest.run("nutbridge setup --remove --yes && apt-get purge -y nutbridge")
        left = "find /etc /usr /var/lib/nut /run/nut -iname '*nutbridge*'; pgrep -a nutbridg[e]"
        assert guest.attempt(left).text == ""
        assert guest.attempt("systemctl --failed --no-legend | grep nut").text == ""
        assert ups.unit.taken == []


def test_upgrade_from_the_first_release(payload, tmp_path):
    with simulation("megatec") as ups, Machine("bookworm", tmp_path, payload).boot(ups) as guest:
        guest.run("apt-get install -y /mnt/0.1.0/nutbridge_*_all.deb")
        text = guest.run("nutbridge setup --yes /dev/ttyUSB0")
        for command in re.findall(r"sudo (systemctl .*)", text):
            guest.run(command)
        guest.wait_until("upsc ups driver.version | grep -x 0.1.0")
        upgrade(guest)
