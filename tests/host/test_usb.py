"""The simulated bridges in a real kernel, with Debian 12's udev, libusb, NUT and halt."""

import math
import time
from statistics import mean, median

import pytest

from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.simulation import Simulation
from nutbridge.simulators.usb.bridges import BRIDGES
from nutbridge.simulators.usb.redirection import UsbPort
from nutbridge.simulators.wire import Wire
from tests.host.guest import Machine
from tests.measure.costs import print_table
from tests.real import parse_dump

MEASURED = ("input.voltage", "output.voltage", "ups.load", "battery.voltage")
OUTAGES = 25


def usb_unit(kind, protocol="megatec", **traits):
    wire = Wire([SIMULATORS[protocol](**traits)])
    return Simulation(wire, UsbPort(BRIDGES[kind](wire)))


def dump(guest, driver, *options):
    flags = " ".join(f"-x {option}" for option in ("port=auto", *options))
    return parse_dump(guest.run(f"/lib/nut/{driver} -s x {flags} -d 1"))


@pytest.fixture(scope="module")
def machine(payload, tmp_path_factory):
    """Installed while a unit is plugged in already."""
    machine = Machine("bookworm", tmp_path_factory.mktemp("usb"), payload)
    with usb_unit("cypress") as ups, machine.boot(ups) as guest:
        guest.run("apt-get install -y /mnt/dist/nutbridge_*_all.deb")
        assert dump(guest, "nutbridge")["ups.status"] == "OL"
        guest.shut_down()
    return machine


def become(ups, guest, kind, protocol="megatec"):
    ups.control("unplug")
    guest.wait_until("[ $(ls /dev/bus/usb/001 | wc -l) = 1 ]")
    ups.wire.units[:] = [SIMULATORS[protocol](cells=12, per_cell=False, power=ups.power)]
    ups.port.bridge = BRIDGES[kind](ups.wire)
    ups.control("plug")
    guest.wait_until("find /dev/bus/usb -group nut | grep -q .")


def test_stock_driver_reads_each_bridge_and_dialect_and_agrees(machine):
    """NUT 2.8.0 has no wide armac, and reads bestups on a serial line alone."""
    hints = {
        "hunnox": ["subdriver=hunnox", "langid_fix=0x0409", "vendorid=0001", "productid=0000"],
        "snr": ["subdriver=snr", "langid_fix=0x0409", "vendorid=0001", "productid=0000"],
        "old-phoenix": ["subdriver=phoenix", "vendorid=06da", "productid=0003"],
        "old-ablerex": ["subdriver=krauler", "vendorid=ffff", "productid=0000"],
    }
    dialects = (
        "voltronic",
        "voltronic-qs",
        "voltronic-qs-hex",
        "zinto",
        "mecer",
        "hunnox",
    )
    cases = [(kind, "megatec") for kind in BRIDGES if kind != "wide-armac"]
    differences = []
    with usb_unit("cypress") as ups, machine.boot(ups) as guest:
        guest.run("systemctl stop nut.target; install -d -g nut -m 770 /run/nut")
        ups.power.runtime, ups.power.speed = 1e9, 10  # so that the sag settles at once
        for n, (kind, protocol) in enumerate(cases + [("cypress", each) for each in dialects]):
            become(ups, guest, kind, protocol)
            ups.control(f"load {40 + n}")
            ups.control(f"mains {'on' if n % 2 else 'off'}")
            said = guest.attempt("nutbridge -s x -x port=auto -d 1").text
            ours = parse_dump(said)
            stock = guest.attempt(
                f"/lib/nut/nutdrv_qx -s x -d 1 -x port=auto -x protocol={protocol}"
                + "".join(f" -x {hint}" for hint in hints.get(kind, ()))
            ).text
            theirs = parse_dump(stock)
            agree = ours.get("ups.status", "?")[:2] in theirs.get("ups.status", "") and all(
                float(ours[name]) == pytest.approx(float(theirs[name]), abs=0.25)
                for name in MEASURED
            )
            if not agree or ours["ups.load"] != str(40 + n):
                differences.append(f"== {kind}, {protocol}\n{said}\n{stock}")
        assert ups.unit.taken == []
    assert not differences, "\n".join(differences)


def test_faults_in_a_real_kernel(machine):
    with usb_unit("cypress") as ups, machine.boot(ups) as guest:
        guest.run("nutbridge setup --yes --start")
        assert "claimed by another driver" in guest.attempt("nutbridge -s x -x port=auto -d 1").text
        rebind = "(cd /sys/bus/usb/drivers; echo 1-1:1.0 | tee usbfs/unbind usbhid/bind)"
        for n, fault in enumerate(("usb stale", "usb overflow", "usb stall", "replug", "usbhid")):
            resets = ups.port.bridge.resets
            if fault == "usbhid":
                guest.attempt(rebind)
            elif fault == "replug":
                become(ups, guest, "cypress")
            else:
                ups.control(fault)
            ups.control(f"load {60 + n}")
            guest.wait_until(f"upsc ups ups.load | grep -x {60 + n}", 30)
            assert fault != "usb overflow" or ups.port.bridge.resets > resets
        guest.run("nutbridge setup --remove --yes")
        guest.run("systemctl stop nut.target; chmod 600 /dev/bus/usb/001/*")
        assert "udevadm trigger" in guest.attempt("nutbridge -s x -x port=auto -d 1").text
        guest.shut_down()


@pytest.mark.parametrize(
    ("kind", "protocol", "cut"),
    [
        ("cypress", "voltronic", ["CS", "S.5R0003"]),
        ("phoenix", "voltronic-qs-hex", ["C", "S.5R0003"]),
        ("ippon", "megatec", ["C", "S.5R0003"]),
        ("fabula", "megatec", ["C", "S.5"]),
        ("hunnox", "megatec", ["C", "S.5"]),
        ("armac", "megatec", ["C", "S.5R0003"]),
        ("wide-armac", "megatec", ["C", "S.5R0003"]),
        ("ablerex", "megatec", ["C", "S.5R0003"]),
    ],
)
def test_outage_ends_in_a_power_off_and_the_cut_arrives(machine, kind, protocol, cut):
    with usb_unit(kind, protocol) as ups, machine.boot(ups) as guest:
        guest.run("nutbridge setup --remove --yes; rm -f /etc/killpower /var/lib/nut/*")
        assert (
            f"Found a {'ablerex' if kind == 'ablerex' else protocol} UPS"
            in guest.attempt("nutbridge setup --yes --start").text
        )
        assert guest.attempt("nutbridge doctor").code < 2
        ups.power.runtime = 1e4
        ups.control("charge 15")
        ups.control("mains off")
        guest.await_exit()
        assert ups.unit.taken == cut


def measure(guest, ups, driver):
    """Times are taken outside, from the simulator to the line on the guest's console."""

    def seconds_to(word, act=lambda: None, limit=60):
        started = time.monotonic()
        act()
        try:
            guest.expect(f"<{word}>", limit)
        except AssertionError:
            return math.inf
        return time.monotonic() - started

    # From a section, as NUT starts a driver: with -s, nutbridge would also load click.
    # The folder is private, so that NUT's services do not start the section too.
    guest.run("install -d -m 755 /run/bench")
    guest.write("/run/bench/ups.conf", f"[x]\ndriver = {driver}\nport = auto")
    stopwatch = f"python3 /mnt/stopwatch.py /run/nut/{driver}-x"
    guest.type(f"NUT_CONFPATH=/run/bench {stopwatch} /lib/nut/{driver} -a x -F")
    guest.expect("<started>", 60)
    results = {"start": seconds_to("OL", limit=120)}
    time.sleep(5)
    started, delays = time.monotonic(), []
    for outage in range(OUTAGES):
        time.sleep(max(0, started + outage * (6 + 2 / OUTAGES) - time.monotonic()))
        delays.append(seconds_to("OB", lambda: ups.control("mains off")))
        seconds_to("OL", lambda: ups.control("mains on"))
    results["OB"], replugs = mean(delays), []
    for mains, word in (("off", "OB"), ("on", "OL"), ("off", "OB")):
        ups.control("unplug")
        ups.control(f"mains {mains}")
        time.sleep(3)
        seconds_to("appeared", lambda: ups.control("plug"))
        replugs.append(seconds_to(word, limit=40))
    results["replug"] = median(replugs)
    ups.control("mains on")
    guest.type("")
    results["memory"] = int(guest.expect(r"<(\d+) kB>", 30)[1]) * 1024 / 1e6
    return results


def test_benchmark_beside_nutdrv_qx(machine, capsys):
    """Prints each figure with its target. A miss is reported, and fails nothing."""
    with usb_unit("cypress") as ups, machine.boot(ups) as guest:
        guest.run("nutbridge setup --remove --yes; systemctl stop nut.target")
        guest.run("install -d -g nut -m 770 /run/nut")
        guest.run("nutbridge -V && /lib/nut/nutdrv_qx -V")  # so both are in the disk cache
        ours, stock = (measure(guest, ups, driver) for driver in ("nutbridge", "nutdrv_qx"))
        guest.shut_down()
    rows = [
        [
            title,
            f"{ours[key]:.3g} {unit}",
            f"{stock[key]:.3g} {unit}",
            f"{ours[key] / stock[key]:.2g}x",
            target,
            "met" if met else "MISSED",
        ]
        for key, title, unit, target, met in (
            ("OB", "Mains fails to OB, mean", "s", "<= 0.5x", ours["OB"] <= stock["OB"] / 2),
            ("replug", "Device appears to fresh data, median", "s", "<= 3 s", ours["replug"] <= 3),
            ("start", "Bare section to first data", "s", "<= 5 s", ours["start"] <= 5),
            ("memory", "Resident memory", "MB", "<= 22 MB", ours["memory"] <= 22),
        )
    ]
    with capsys.disabled():
        print_table(["0665:5161", "nutbridge", "nutdrv_qx", "Ratio", "Target", ""], rows)
    assert math.inf not in ours.values()
