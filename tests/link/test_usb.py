"""Every bridge through the link's own interface, with the faults that owners report."""

import errno

import pytest

from nutbridge.driver.kill_power import cut_over_usb
from nutbridge.errors import ConfigError, PortBusy, PortDenied
from nutbridge.link.trace import Recorder, read_trace
from nutbridge.link.usb import libusb
from nutbridge.nut.request import Outcome
from nutbridge.simulators import MegatecUnit
from nutbridge.simulators.faults import KINDS
from nutbridge.simulators.replay import ReplayUnit
from nutbridge.simulators.usb.bridges import BRIDGES, FAULTS
from nutbridge.simulators.wire import Wire
from tests.virtual import Rig, once_each
from tests.virtual_usb import UsbRig, VirtualBus

every_bridge = pytest.mark.parametrize("kind", BRIDGES)
BY_INDEX = ("fabula", "hunnox", "krauler", "snr", "old-ablerex")
WITHOUT_CUT = ("krauler", "snr", "old-ablerex")
CUTS = {"shutdown.return", "shutdown.stayoff", "shutdown.stop", "load.off", "shutdown.default"}
MEGATEC = "protocol=megatec"


@every_bridge
def test_bare_section_reads_an_outage_with_status_queries_alone(kind):
    rig = UsbRig(kind)
    assert (rig.status, rig.variables["ups.model"]) == ("OL", "Tower 3000")
    assert rig.statuses[0][0] - 1000 < 4.5
    rig.power.mains = False
    assert rig.run_until(lambda: "OB" in rig.words) < 1.2
    rig.power.charge = 10
    rig.run_until(lambda: "LB" in rig.words, 3)
    assert rig.unit.taken == []
    assert set(getattr(rig.bridge, "indexes_read", ())) <= {0x03, 0x0C, 0x0D}


@pytest.mark.parametrize(
    "protocol",
    [
        "voltronic",
        "voltronic-qs",
        "voltronic-qs-hex",
        "megatec/old",
        "bestups",
        "mecer",
        "zinto",
        "hunnox",
    ],
)
@pytest.mark.parametrize("stale", [False, True])
def test_dialect_is_found_behind_a_bridge_even_with_a_reply_left_in_it(protocol, stale):
    rig = UsbRig("cypress", protocol=protocol, start=False)
    if stale:
        rig.bridge.spoil("stale")
    rig.monitor.poll_fully()
    assert (rig.monitor.device.settings.protocol, rig.status) == (protocol, "OL")


@every_bridge
def test_cut_goes_out_as_reported_or_is_not_offered(kind):
    rig = UsbRig(kind, "offdelay=13", "ondelay=300")
    if kind in WITHOUT_CUT:
        assert (rig.commands & CUTS, "ups.delay.shutdown" in rig.variables) == (set(), False)
        assert (rig.kill_power(), rig.unit.taken) == (Outcome.INVALID, [])
        assert "cut_index" in rig.request("QUERY", "plan")[0][2]
        return
    off, on, sent = ("30", "0", "S.5") if kind in BY_INDEX else ("18", "300", "S.3R0005")
    assert (rig.variables["ups.delay.shutdown"], rig.variables["ups.delay.start"]) == (off, on)
    assert rig.request("QUERY", "plan")[1][1] == off
    assert rig.commands >= CUTS
    assert ("test.battery.start" in rig.commands) != (kind in BY_INDEX)
    assert ("ups.delay.start" in rig.monitor.snapshot.writable) != (kind in BY_INDEX)
    cut_over_usb(rig.monitor)
    assert rig.unit.taken == ["C", sent]


@pytest.mark.parametrize(
    ("kind", "options", "commands", "indexes"),
    [
        ("fabula", [], "shutdown.return shutdown.stop", [0x18, 0x0A]),
        ("fabula", [], "shutdown.stayoff shutdown.stop", [0x10, 0x0A, 0x1A]),
        ("fabula", ["offdelay=31"], "shutdown.return", [0x28]),
        ("fabula", ["offdelay=60"], "shutdown.return", [0x68]),
        ("hunnox", ["offdelay=600"], "shutdown.stayoff", [0xF0]),
        (
            "fabula",
            ["cut_index=0x10", "offdelay=60"],
            "shutdown.return load.off",
            [0x10, 0x0A, 0x1A, 0x18],
        ),
        ("krauler", ["cut_index=0x18"], "shutdown.return shutdown.stop", [0x18, 0x0B]),
        ("fabula", [], "test.battery.start.quick test.battery.start.low", [0x04, 0x05]),
        ("fabula", [], "test.battery.stop beeper.toggle", [0x0B, 0x07]),
    ],
)
def test_index_of_each_command(kind, options, commands, indexes):
    rig = UsbRig(kind, *options)
    assert {rig.command(name) for name in commands.split()} == {Outcome.SUCCESS}
    assert once_each(n for n in rig.bridge.indexes_read if n not in (3, 12, 13)) == indexes


def test_other_reading_of_the_cut_index():
    rig = UsbRig("fabula", "cut_index=0x20", "offdelay=300")
    rig.bridge.swapped = True
    assert rig.variables["ups.delay.shutdown"] == "36"
    rig.kill_power()
    assert rig.unit.taken == ["C", "S.6"]


@pytest.mark.parametrize(
    ("kind", "transfers"),
    [
        (
            "cypress",
            [(0x21, 9, 0x0200, 0, 8, b"S.5R0003"), (0x21, 9, 0x0200, 0, 8, b"\r" + bytes(7))],
        ),
        (
            "ippon",
            [(0x21, 9, 0x0002, 0, 8, b"S.5R0003"), (0x21, 9, 0x0002, 0, 8, b"\r" + bytes(7))],
        ),
        ("armac", [(0x21, 9, 0x0200, 0, 4, b"\xa3" + part) for part in (b"S.5", b"R00", b"03\r")]),
        ("wide-armac", [(0x02, b"\xa9S.5R0003\r")]),
        ("ablerex", [(0x21, 9, 0x0305, 0, 47, b"\x05\x00\x09S.5R0003\r" + bytes(35))]),
        ("fabula", [(0x80, 6, 0x0318, 0x0409, 102, b"")]),
    ],
)
def test_literal_transfers_of_a_cut(kind, transfers):
    rig = UsbRig(kind)
    rig.run(3)
    rig.socket.transfers.clear()
    rig.command("shutdown.return")
    assert rig.socket.transfers[: len(transfers)] == transfers


@pytest.mark.parametrize("kind", ["armac", "wide-armac"])
def test_armac_unit_that_ignores_timed_cuts_obeys_load_off(kind):
    rig = UsbRig(kind, "sdcommands=load.off", ignore_timed_cuts=True)
    rig.power.mains = False
    cut_over_usb(rig.monitor)
    assert (rig.unit.taken, rig.power.output_on) == (["C", "S00R0000"], False)


def test_instant_load_off_elsewhere_is_an_option():
    rig = Rig("megatec", "instant_load_off", "sdcommands=load.off")
    assert [row[1] for row in rig.request("QUERY", "plan")[:3]] == [r"C\r S00R0000\r", "0", "False"]
    assert (rig.command("load.off"), rig.unit.taken) == (Outcome.SUCCESS, ["S00R0000"])


@pytest.mark.parametrize(
    ("kind", "language", "options"),
    [
        ("krauler", 0x4095, []),
        ("fabula", 0, []),
        ("hunnox", 0x0409, ["langid_fix=409"]),
        ("hunnox", 9, ["langid_fix=409"]),
        ("fabula", 0x0409, ["langid_fix=0x4095"]),
        ("hunnox", 7, ["langid_fix=0x0007"]),
    ],
)
def test_language_is_found(kind, language, options):
    rig = UsbRig(kind, *options, start=False)
    rig.bridge.language = language
    rig.monitor.poll_fully()
    assert rig.status == "OL"


def test_novendor_keeps_the_identity_index_from_a_hunnox():
    rig = UsbRig("hunnox", "novendor", "protocol=hunnox", protocol="hunnox")
    rig.power.charge = 63
    rig.run(10)
    assert (set(rig.bridge.indexes_read), rig.variables["battery.charge"]) == ({3, 13, 0xF3}, "63")


@pytest.mark.long
@every_bridge
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("at_start", [False, True])
def test_usb_fault_delays_an_outage_by_seconds_at_most(kind, fault, at_start):
    rig = UsbRig(kind, start=not at_start)
    rig.bridge.spoil(fault)
    rig.power.mains = False
    assert rig.run_until(lambda: "OB" in rig.words) < (8 if at_start else 5)
    rig.run(3)
    for mains in (True, False):  # and the answers do not run one behind
        rig.power.mains = mains
        rig.monitor.poll_fully()
        assert rig.status == ("OL" if mains else "OB")
    assert rig.bridge.resets == (fault == "overflow" and kind not in (*BY_INDEX, "ablerex"))


@pytest.mark.long
@every_bridge
@pytest.mark.parametrize("spoilt", KINDS)
def test_seeded_faults_halt_nobody_and_hide_no_outage(kind, spoilt):
    rig = UsbRig(kind, seed=KINDS.index(spoilt))
    rig.power.mains, rig.power.runtime = False, 1e6
    rig.faults.planned.extend([spoilt, None, None] * 30)
    rig.run(25)
    assert (rig.ever("OB", "LB"), rig.ever("FSD"), rig.fresh) == (False, False, True)
    rig.power.charge = 10
    rig.run_until(lambda: rig.words >= {"OB", "LB"} and rig.fresh, 15)
    assert rig.unit.taken == []


@every_bridge
def test_replug_at_a_new_address(kind, logged):
    rig = UsbRig(kind, "device=010")
    rig.break_line("unplugged", True)
    rig.run(20)
    rig.power.mains = False
    rig.break_line("unplugged", False)
    assert rig.run_until(lambda: rig.fresh) < 2.5
    assert (rig.status, sum("still trying" in each for each in logged())) == ("OB", 1)


def test_bridge_that_never_stops_talking_is_reset():
    rig = UsbRig("cypress")
    rig.bridge.interrupt_in = lambda: None if rig.bridge.resets else b"00000000"
    rig.run_until(lambda: rig.bridge.resets, 5)


def test_final_cut_goes_out_before_a_reset_that_may_lose_the_device():
    rig = UsbRig("cypress", MEGATEC, start=False)
    rig.bridge.spoil("overflow")
    rig.socket.reset = lambda: rig.break_line("unplugged", True)
    cut_over_usb(rig.monitor)
    assert (rig.unit.taken, rig.power.cut_at is not None) == (["C", "S.5R0003"], True)


def test_final_cut_finds_its_protocol_through_a_reset():
    rig = UsbRig("cypress", start=False)
    rig.bridge.spoil("overflow")
    cut_over_usb(rig.monitor)
    assert (rig.unit.taken, rig.bridge.resets) == (["C", "S.5R0003"], 1)


def twins(*options):
    bus, first = VirtualBus(), MegatecUnit(model="First")
    socket = bus.plug_in("cypress", Wire([first]))
    return socket, UsbRig("cypress", *options, bus=bus, model="Second", start=False)


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ([], "First"),
        *(([each], "Second") for each in ("busport=002", "busport=2", "busport=0[[:digit:]][2-9]")),
        (["vendorid=0665", "productid=5161", "vendor=inno.*", "serial=", "bus=001"], "First"),
        (["vendorid=665"], None),
        (["product=USB"], None),
    ],
)
def test_patterns(options, model):
    _, rig = twins(*options)
    rig.monitor.poll_fully()
    assert rig.variables.get("ups.model") == model
    assert model or "busport 002" in str(rig.monitor.error)


def test_claimed_twin_is_passed_over_only_on_request_and_never_taken_later():
    first, rig = twins()
    first.claimed_at = first.address
    rig.monitor.poll_fully()
    assert isinstance(rig.monitor.error, PortBusy)
    first, rig = twins("allow_duplicates")
    first.claimed_at = first.address
    rig.run(5)
    first.close()
    rig.break_line("unplugged", True)
    rig.run(30)
    assert (rig.variables["ups.model"], rig.fresh, first.transfers) == ("Second", False, [])


@pytest.mark.parametrize(
    ("identity", "options", "message"),
    [
        ({"vendorid": 0x1234}, [], "no known USB UPS"),
        ({"vendorid": 0x1234}, ["vendorid=1234", "productid=5161"], "set 'subdriver'"),
        ({"vendorid": 0x06DA, "productid": 0xFFFF}, [], "usbhid-ups"),
        ({"vendorid": 0x1A86, "productid": 0x7523}, [], "serial adapter"),
        ({"vendorid": 0x0483, "productid": 0x0035}, [], "sgs bridge.*nutdrv_qx"),
        (
            {"vendorid": 1, "productid": 0, "vendor": "ATCL FOR UPS", "product": "ATCL FOR UPS"},
            [],
            "fuji",
        ),
    ],
)
def test_other_device_is_never_touched(identity, options, message):
    rig = UsbRig("cypress", *options, identity=identity)
    with pytest.raises(Exception, match=message):
        raise rig.monitor.error
    assert (rig.socket.claimed_at, rig.socket.transfers) == (None, [])


def test_unknown_ids_work_when_vouched_for():
    options = ("vendorid=1234", "productid=5161", "subdriver=Cypress")
    assert UsbRig("cypress", *options, identity={"vendorid": 0x1234}).status == "OL"


@pytest.mark.parametrize(
    ("code", "fix"), [(errno.EACCES, "udevadm trigger"), (errno.EBUSY, "claimed by another driver")]
)
def test_cause_and_fix_of_a_failed_claim(code, fix):
    rig = UsbRig("cypress", start=False)
    rig.socket.error_at_claim = code
    rig.monitor.poll_fully()
    assert isinstance(rig.monitor.error, PortDenied)
    assert fix in str(rig.monitor.error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["subdriver=cypress"], "needs 'vendorid' and 'productid'"),
        (["subdriver=fuji"], "nutdrv_qx"),
        (["vendor=(a"], "not a valid pattern"),
        (["cut_index=0x13"], "such as 0x18"),
        (["protocol=sentry"], "needs a serial port"),
        (["protocol=Masterguard"], "try 'protocol = q1'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ConfigError, match=message):
        UsbRig("cypress", *options)


@pytest.mark.parametrize("kind", ["cypress", "hunnox", "armac"])
def test_trace_plays_back_on_a_serial_line_and_behind_a_bridge(kind, tmp_path):
    rig = UsbRig(kind, MEGATEC, start=False)
    rig.line._recorder = Recorder(tmp_path / "trace", 65536)
    rig.power.mains = False
    rig.run(5)
    assert f"# through a USB bridge: {kind}" in (tmp_path / "trace").read_text()
    for make in (lambda **unit: Rig("megatec", **unit), lambda **unit: UsbRig(kind, **unit)):
        replay = make(unit=ReplayUnit(read_trace(tmp_path / "trace")), baud=2400)
        assert (replay.status, replay.variables["ups.model"]) == ("OB", "Tower 3000")


def test_missing_pyusb_and_libusb_each_name_their_package(monkeypatch):
    monkeypatch.setattr(libusb.usb.backend.libusb1, "get_backend", lambda **_: None)
    with pytest.raises(PortDenied, match="apt-get install libusb-1"):
        libusb.SystemBus().attached()
    monkeypatch.setattr(libusb, "usb", None)
    with pytest.raises(PortDenied, match="apt-get install python3-usb"):
        libusb.SystemBus().attached()
