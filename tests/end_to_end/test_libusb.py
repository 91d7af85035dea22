"""The installed driver on the real libusb and pyusb, with the simulated bridges behind them."""

import signal
import sys
import time
from contextlib import ExitStack

import pytest

from nutbridge.admin import programs
from nutbridge.admin.sandbox import wait_for
from nutbridge.nut.instance import Instance
from tests.measure.costs import descriptors
from tests.real import NUTBRIDGE, dump, parse_dump
from tests.usbfs.kernel import Kernel
from tests.usbfs.node import USBHID

BARE = ("-s", "ups", "-x", "port=auto")
CUT = ["C", "S.5R0003"]
either_pyusb = pytest.mark.parametrize("kernel", ["ours", "Debian's"], indirect=True)


@pytest.fixture
def kernel(nut, request):
    kernel = Kernel(nut)
    if getattr(request, "param", None) == "Debian's":
        kernel.use_debians_pyusb()
        where = nut.run(sys.executable, "-c", "import usb; print(usb.__file__)").stdout
        assert where.startswith(str(kernel.root))
    nut.configure({"ups": {"port": "auto", "protocol": "megatec"}})
    return kernel


@pytest.fixture
def plug(kernel):
    with ExitStack() as stack:
        yield lambda *arguments, **more: stack.enter_context(kernel.simulation(*arguments, **more))


def status(nut):
    with Instance(nut.state / "nutbridge-ups") as driver:
        return driver.variables().get("ups.status")


@pytest.mark.parametrize(
    ("kernel", "kind"),
    [
        *(("ours", kind) for kind in ("cypress", "old-phoenix", "armac", "ablerex")),
        *(("Debian's", kind) for kind in ("ippon", "wide-armac", "hunnox")),
    ],
    indirect=["kernel"],
)
def test_status_and_cut_through_each_kind_of_transfer(nut, plug, kind):
    ups = plug(kind)
    assert dump(nut, NUTBRIDGE, "-a", "ups", "-d", "1")["ups.model"] == "Tower 3000"
    assert ups.port.driver == USBHID
    assert nut.run(NUTBRIDGE, "-a", "ups", "-k").returncode == 0
    assert ups.unit.taken == (["C", "S.5"] if kind == "hunnox" else CUT)


def test_first_of_two_units_is_the_one_that_stock_takes(nut, plug):
    for path, model in (("1-2", "Two"), ("1-10", "Ten"), ("1-1", "One")):
        plug(path=path, model=model)
    ours, stock = (
        dump(nut, program, *BARE, "-x", "protocol=megatec", "-d", "1")["device.model"]
        for program in (NUTBRIDGE, programs.find("nutdrv_qx"))
    )
    assert ours == stock


@pytest.mark.parametrize(
    ("kernel", "kind", "faults"),
    [
        ("ours", "cypress", ["slow"]),
        ("Debian's", "cypress", [None, "stalled"]),
        ("ours", "armac", [None, "lost"]),
        ("ours", "wide-armac", ["stalled"]),
    ],
    indirect=["kernel"],
)
def test_cut_whose_report_is_slow_or_fails_once(nut, plug, kind, faults):
    ups = plug(kind)
    ups.power.announce = lambda event: (
        event == "received C" and ups.port.bridge.write_faults.extend(faults)
    )
    result = nut.run(NUTBRIDGE, "-a", "ups", "-k")
    assert (result.returncode, ups.unit.taken) == (0, CUT), result.stderr
    assert not ups.port.bridge.write_faults


@either_pyusb
def test_device_that_appears_and_returns_with_no_udevd(nut, plug):
    driver = nut.start_driver()
    ups, counts = plug(), []
    for mains, word in (("on", "OL"), ("off", "OB"), ("on", "OL")):
        ups.control("unplug")
        ups.control(f"mains {mains}")
        ups.control("plug", after=0.7)
        wait_for(lambda word=word: status(nut) == word, word)
        counts.append(descriptors(driver.pid))
    assert counts[-1] <= counts[0] + 1  # a client may not have been seen to leave yet


@pytest.mark.parametrize("driver_runs", [False, True])
def test_k_waits_for_our_device_and_cuts_no_other(nut, plug, driver_runs):
    ups = plug()
    driver = nut.start_driver()
    other = plug("ippon", path="1-2")
    if not driver_runs:
        driver.terminate()
        driver.wait()
    ups.control("unplug")
    cut = nut.start("cut", NUTBRIDGE, "-a", "ups", "-k")
    wait_for(lambda: "trying for 20 s" in nut.log("cut"), "-k to miss the device")
    ups.control("plug")
    assert (cut.wait(40), ups.unit.taken, other.unit.taken) == (0, CUT, []), nut.log("cut")


@either_pyusb
def test_signal_during_a_transfer(nut, plug):
    ups, codes = plug(), []
    nut.configure({"ups": {"port": "auto", "protocol": "q1", "pollinterval": 0.05}})
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGTERM):
        driver = nut.start_driver()
        ups.control("silence")
        wait_for(lambda: ups.port.is_in_transfer, "a transfer")
        driver.send_signal(number)
        codes.append(driver.wait(5))
        ups.control("heal")
    assert codes == [0, 0, 0]


def test_overflow_is_cleared_by_a_reset_and_the_kernel_does_not_bind_again(nut, plug):
    ups = plug()
    nut.start_driver()
    resets, drivers = ups.port.bridge.resets, set()
    ups.port.bridge.spoil("overflow")
    ups.control("mains off")
    wait_for(lambda: drivers.add(ups.port.driver) or status(nut) == "OB", "the outage")
    assert (ups.port.bridge.resets - resets, USBHID in drivers) == (1, False)


@either_pyusb
def test_scan_gives_back_what_it_probed_and_skips_what_is_in_use(nut, plug):
    ups, stranger, inverter = plug(), plug(path="1-2"), plug(path="1-3")
    stranger.unit.stray_refusals = 10_000
    node = nut.folder / "hidraw"
    holder = nut.start("holder", "sh", "-c", f"exec sleep 100 3>{node}")
    wait_for(node.exists, "the holder")
    # This kernel numbers hidraw by the device's address, and no test may create a node in /dev.
    program = (
        "import os; from nutbridge.cli.main import main; real = os.path.realpath; "
        f"os.path.realpath = lambda p: '{node}' if p == '/dev/hidraw4' else real(p); main()"
    )
    result = nut.run(sys.executable, "-c", program, "scan", "auto")
    assert "busport = 001" in result.stdout
    assert f"in use by sleep (process {holder.pid}), as /dev/hidraw4" in result.stderr
    assert [each.port.driver for each in (ups, stranger, inverter)] == [USBHID] * 3
    assert inverter.port.bridge._last_reply == b""


@pytest.mark.parametrize("command", [("scan", "auto"), (*BARE, "-d", "99")])
def test_probe_that_is_terminated_gives_the_device_back(nut, plug, command):
    ups = plug()
    probe = nut.start("probe", NUTBRIDGE, *command)
    wait_for(lambda: ups.port.is_in_transfer, "the probe")
    probe.terminate()
    assert (probe.wait(10), ups.port.driver) == (128 + signal.SIGTERM, USBHID)


def test_restart_keeps_to_our_device_and_doctor_tells_of_a_swap(nut, plug):
    ups = plug()
    driver = nut.start_driver()
    plug("ippon", path="1-2")  # which would now be the first match
    ups.control("mains off")
    driver.terminate()
    driver.wait()
    nut.start_driver()
    assert status(nut) == "OB"
    ups.control("unplug")
    wait_for(lambda: "restart the driver to take the other" in nut.log("ups"), "the advice")
    assert "keep to USB device 0665:5161" in nut.run(NUTBRIDGE, "doctor").stdout


def test_clear_messages(nut, plug, kernel, root):
    def complaint():
        result = nut.run(NUTBRIDGE, *BARE, "-d", "1")
        assert (result.returncode, len(result.stderr.splitlines())) == (1, 1), result.stderr
        return result.stderr

    odd = plug(identity={"endpoints": (0x83,)})
    assert "is no cypress bridge, by its interrupt endpoints (0x83)" in complaint()
    odd.control("unplug")
    plug()
    nut.start_driver()
    assert "claimed by another driver" in complaint()
    kernel.node_of("1-1").chmod(0o600)
    assert "udevadm trigger" in complaint()


def test_upsd_gets_every_variable_once_the_start_is_announced(nut, plug):
    plug("cypress", "voltronic", no_automatic_restart=True)
    nut.configure({"ups": {"port": "auto"}})
    nut.start_driver()
    nut.start_upsd()
    first = nut.wait_for_status("OL")
    time.sleep(3)
    later = parse_dump(nut.run(programs.find("upsc"), str(nut.target())).stdout)
    assert (first.keys(), first["ups.start.auto"]) == (later.keys(), "no")
    assert "automatic restart is off" in nut.run(NUTBRIDGE, "doctor").stdout
