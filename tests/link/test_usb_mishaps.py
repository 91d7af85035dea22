"""Writes that fail, devices that are not ours, and bridges that give a wrong or a frozen status."""

import shutil

import pytest

from nutbridge.admin import scanning
from nutbridge.config.settings import Settings
from nutbridge.config.source import Source
from nutbridge.driver.kill_power import cut_over_usb
from nutbridge.driver.usb_file import UsbFile
from nutbridge.errors import LinkError, NutbridgeError, PortDenied, Refused
from nutbridge.link.usb import libusb, matching
from nutbridge.link.usb.ours import Ours
from nutbridge.nut.request import Outcome
from nutbridge.simulators import MegatecUnit
from nutbridge.simulators.usb.bridges import WRITE_FAULTS
from nutbridge.simulators.wire import Wire
from tests.real import TOP
from tests.virtual import Rig
from tests.virtual_usb import UsbRig, VirtualBus

MEGATEC = "protocol=megatec"
TRANSFERS_OF_A_CUT = {"cypress": 2, "ippon": 2, "armac": 3, "wide-armac": 1, "ablerex": 1}
NOTICE = "experimental.ups.notice"


def lines_heard(rig):
    heard, answer = [], rig.unit._answer
    rig.unit._answer = lambda line: (heard.append(line), answer(line))[1]
    return heard


def spoil_the_cut(rig, faults):
    """The faults befall the transfers from the first of the cut on."""
    write, left = rig.link.write, list(faults)

    def spoiling(data):
        if data.startswith(b"S"):
            rig.bridge.write_faults += left
            left.clear()
        write(data)

    rig.link.write = spoiling


@pytest.mark.parametrize("fault", WRITE_FAULTS)
@pytest.mark.parametrize(
    ("kind", "whole_ones"),
    [
        (kind, n)
        for kind, count in (TRANSFERS_OF_A_CUT | {"fabula": 1}).items()
        for n in range(count)
    ],
)
def test_cut_arrives_whole_whichever_transfer_fails(kind, whole_ones, fault):
    rig = UsbRig(kind, MEGATEC, start=False, hide_shutdown_bit=True)
    heard = lines_heard(rig)
    spoil_the_cut(rig, [*[None] * whole_ones, fault])
    cut_over_usb(rig.monitor)
    whole = "S.5" if kind == "fabula" else "S.5R0003"
    cuts = [line for line in heard if line.startswith("S") and not line.endswith("??")]
    assert set(cuts) == {whole}
    if kind != "fabula":  # the first sending arrived, and was not just made good by a repeat
        assert len(cuts) >= 3


@pytest.mark.parametrize("kind", TRANSFERS_OF_A_CUT)
@pytest.mark.parametrize("fault", ["stalled", "lost"])
def test_k_fails_if_the_bridge_takes_no_more_writes(kind, fault):
    rig = UsbRig(kind, MEGATEC, start=False)
    spoil_the_cut(rig, [fault] * 10_000)
    with pytest.raises(LinkError, match="does not take our commands"):
        cut_over_usb(rig.monitor)
    assert (rig.power.cut_at, rig.bridge.resets) == (None, 1)


def test_index_of_the_cut_may_always_be_slow():
    rig = UsbRig("hunnox", MEGATEC, start=False)
    spoil_the_cut(rig, ["slow"] * 100)
    cut_over_usb(rig.monitor)
    assert rig.unit.taken == ["C", "S.5"]


@pytest.mark.parametrize("fault", ["stalled", "lost"])
def test_k_fails_if_the_index_of_the_cut_is_never_answered(fault):
    rig = UsbRig("fabula", MEGATEC, start=False)
    spoil_the_cut(rig, [fault] * 100)
    with pytest.raises(NutbridgeError, match=r"refused|timed out"):
        cut_over_usb(rig.monitor)


def test_cut_whose_index_times_out_stands_and_no_harsher_one_follows():
    options = MEGATEC, "sdcommands=shutdown.return,shutdown.stayoff"
    rig = UsbRig("fabula", *options, start=False, hide_shutdown_bit=True)
    spoil_the_cut(rig, ["unacknowledged"] * 100)
    with pytest.raises(NutbridgeError, match="timed out"):
        cut_over_usb(rig.monitor)
    assert rig.unit.taken == ["C", *["S.5"] * 3]


def test_empty_answer_to_the_index_of_a_cut_is_an_answer():
    rig = UsbRig("fabula", MEGATEC, hide_shutdown_bit=True)
    read = rig.socket.control_in
    rig.socket.control_in = lambda *asked: read(*asked)[: 0 if 0x0318 in asked else None]
    assert rig.command("shutdown.return") == Outcome.SUCCESS


def test_unit_that_obeys_an_index_and_never_answers_it():
    rig = UsbRig("fabula", MEGATEC)
    rig.bridge.write_faults += ["unacknowledged"] * 100
    assert (rig.command("beeper.toggle"), rig.unit.beeper) == (Outcome.SUCCESS, False)
    assert (rig.command("shutdown.return"), rig.power.restart_after) == (Outcome.SUCCESS, 0)


def test_cut_goes_out_though_the_index_of_the_cancellation_stalls():
    rig = UsbRig("fabula", MEGATEC, start=False)
    rig.bridge.stalls_on = {0x0A}
    cut_over_usb(rig.monitor)
    assert rig.unit.taken == ["S.5"]


def test_part_of_a_command_is_spoiled_after_a_reopening_too():
    rig = UsbRig("armac", MEGATEC)
    heard = lines_heard(rig)
    rig.socket.reset = lambda: None
    spoil_the_cut(rig, [None, *["stalled"] * 3])
    assert rig.command("shutdown.return") == Outcome.FAILED
    rig.run(10)
    assert ([each for each in heard if each.startswith("S")], rig.fresh) == (["S.5??"], True)


def test_wedged_writes_are_cured_by_a_reset():
    rig = UsbRig("cypress", MEGATEC)
    rig.bridge.write_faults += ["stalled"] * 1000
    rig.socket.reset = rig.bridge.write_faults.clear
    rig.power.mains = False
    assert rig.run_until(lambda: "OB" in rig.words) < 3


@pytest.mark.parametrize("restarted", [False, True])
def test_cut_that_stays_off_is_cancelled_by_its_own_index(restarted):
    rig = UsbRig("fabula", MEGATEC)
    rig.bridge.cancels_by_kind = True
    rig.command("shutdown.stayoff")
    if restarted:
        rig.monitor.disconnect()
        rig.link.carrier = None
    cut_over_usb(rig.monitor)
    assert rig.unit.taken[:3] == ["S.5R0000", "C", "S.5"]


@pytest.mark.parametrize("kind", ["cypress", "phoenix", "ippon", "armac", "wide-armac"])
@pytest.mark.parametrize("endpoints", [(), (0x83,), (0x82,)])
def test_known_ids_with_other_endpoints(kind, endpoints):
    rig = UsbRig(kind, identity={"endpoints": endpoints})
    assert isinstance(rig.monitor.error, PortDenied)
    assert ("by its interrupt endpoints" in str(rig.monitor.error), rig.bus.claims) == (True, 0)


@pytest.mark.parametrize("kind", ["ablerex", "fabula"])
def test_bridge_that_uses_no_endpoint_needs_none(kind):
    assert UsbRig(kind, identity={"endpoints": ()}).status == "OL"


def plug_another(rig, kind="cypress", **identity):
    return rig.bus.plug_in(kind, Wire([MegatecUnit(model="Other")]), **identity)


@pytest.mark.parametrize("interval", [0.5, 12])
@pytest.mark.parametrize(
    ("kind", "identity", "beside_for"),
    [
        ("cypress", {}, 20),
        ("cypress", {}, 0),
        ("cypress", {"vendor": "", "product": ""}, 20),
        ("cypress", {"vendor": "Cypress Semiconductor"}, None),
        ("fabula", {}, None),
    ],
)
def test_another_ups_is_never_adopted(kind, identity, beside_for, interval, logged):
    rig = UsbRig("cypress", f"pollinterval={interval}")
    other = plug_another(rig, kind, **identity)
    other.plugged = beside_for is not None
    rig.run(beside_for or 0)
    rig.break_line("unplugged", True)
    rig.power.mains = False
    rig.run(1 + interval)
    other.plugged = True
    rig.run(30)
    assert (rig.fresh, rig.kill_power()) == (False, Outcome.FAILED)
    assert "may be another UPS" in " ".join(logged())
    rig.break_line("unplugged", False)
    rig.run_until(lambda: rig.fresh and "OB" in rig.words, 3)
    assert other.transfers == []


def test_twin_that_dropped_off_with_ours_is_not_adopted_when_it_returns_first():
    rig = UsbRig("cypress")
    twin = plug_another(rig)
    rig.run(7)
    twin.plugged = rig.socket.plugged = False
    rig.run(2)
    twin.replug()
    rig.run(10)
    assert twin.transfers == []


@pytest.mark.parametrize("beside_for", [0, 3])
def test_twin_that_was_seen_beside_ours_is_not_taken_however_long_ours_is_gone(beside_for, logged):
    rig = UsbRig("cypress")
    twin = plug_another(rig)
    rig.run(beside_for)
    for seconds in (2, 200):
        rig.break_line("unplugged", True)
        rig.run(seconds)
        rig.break_line("unplugged", False)
        rig.run(3)
    assert (twin.transfers, rig.fresh) == ([], True)
    assert ("give the section its 'busport'" in " ".join(logged())) == bool(beside_for)


@pytest.mark.parametrize(("path", "model"), [("1-2", "Second"), ("1-9", "First")])
def test_restarted_driver_keeps_its_device_if_that_is_there(path, model, logged):
    bus = VirtualBus()
    bus.plug_in("cypress", Wire([MegatecUnit(model="First")]))
    rig = UsbRig("cypress", bus=bus, model="Second", start=False)
    rig.link.claimant.preferred = Ours.of(rig.socket.describe())._replace(path=path, has_twin=True)
    rig.run(9)
    assert rig.fresh == (model == "Second")
    rig.run(6)
    assert rig.variables["ups.model"] == model
    assert ("taken in its place" in " ".join(logged())) == (model == "First")
    assert rig.link.claimant.ours.has_twin


def test_command_after_a_replug_between_two_polls():
    rig = UsbRig("cypress", MEGATEC, "pollinterval=30")
    rig.run(5)
    rig.socket.replug()
    assert rig.command("shutdown.return") == Outcome.SUCCESS


def test_junk_for_a_name_may_change():
    rig = UsbRig("armac", identity={"vendor": "\u0c08"})
    rig.bridge.identity = rig.bridge.identity._replace(vendor="\u0409")
    rig.socket.replug()
    rig.run(20)
    assert rig.fresh


def test_another_model_in_our_socket_is_not_adopted():
    rig = UsbRig("cypress")
    rig.bridge.identity = rig.bridge.identity._replace(product="HID UPS")
    rig.socket.replug()
    rig.run(20)
    assert (rig.fresh, rig.bus.claims) == (False, 1)


def test_ours_is_followed_to_another_socket_beside_an_unlike_ups():
    rig = UsbRig("cypress")
    plug_another(rig, "fabula")
    rig.run(7)
    rig.break_line("unplugged", True)
    rig.run(20)
    rig.socket.path = "1-7"
    rig.break_line("unplugged", False)
    assert rig.run_until(lambda: rig.fresh) < 2


def test_ours_keeps_its_bridge_when_the_kernel_fails_to_read_its_names():
    rig = UsbRig("fabula")
    plug_another(rig, "fabula")
    rig.run(3)
    rig.bridge.identity = rig.bridge.identity._replace(vendor="", product="")
    rig.socket.replug()
    rig.run(20)
    assert (rig.fresh, rig.variables["driver.version.usb"]) == (True, "fabula bridge")


def usb_file(folder, *options):
    words = ("port=auto", f"statepath={folder}", *options)
    return UsbFile(Source("ups", words, use_ups_conf=False).load())


def test_format_1_of_the_note_for_k(tmp_path, monkeypatch):
    monkeypatch.setattr("nutbridge.driver.usb_file.boot_id", lambda: "one boot")
    sample, file = TOP / "tests/data/usb-format-1.toml", usb_file(tmp_path, "vendorid=0665")
    shutil.copy(sample, file.path)
    ours = Ours("0665:5161", "INNO TECH", "USB to Serial", "", "1-4.2", has_twin=True)
    assert file.read() == ours
    file.keep(ours)
    assert file.path.read_text() == sample.read_text()
    assert usb_file(tmp_path, "vendorid=0001").read() is None
    monkeypatch.setattr("nutbridge.driver.usb_file.boot_id", lambda: "the next")
    assert usb_file(tmp_path, "vendorid=0665").read() is None


@pytest.mark.parametrize("text", [b"", b"\xff", b"format = 2", b"format = 1\nboot = ["])
def test_spoiled_note_leaves_k_to_the_section(tmp_path, text):
    file = usb_file(tmp_path)
    file.path.write_bytes(text)
    assert file.read() is None


@pytest.mark.parametrize("index", [0, 1, 0x0C, 0x0D])
def test_hunnox_whose_discarded_read_stalls(index):
    rig = UsbRig("hunnox", MEGATEC, start=False)
    rig.bridge.stalls_on = {index}
    rig.run(10)
    assert (rig.status, rig.monitor.misses) == ("OL", 0)


def test_snr_whose_discarded_read_stalls():
    rig = UsbRig("snr", "subdriver=snr", "vendorid=0001", "productid=0000", start=False)
    rig.bridge.spoil("stall")
    rig.run(10)
    assert (rig.status, rig.monitor.misses) == ("OL", 0)


@pytest.mark.parametrize(
    ("kind", "options"), [("hunnox", []), ("krauler", ["langid_fix=0x0409"]), ("fabula", [])]
)
def test_misses_at_the_start_lead_to_no_language_with_a_frozen_status(kind, options):
    rig = UsbRig(kind, MEGATEC, *options, start=False)
    rig.bridge.language, rig.bridge.freezes = 0x0409, True
    rig.faults.planned += ["lose"] * 20
    rig.run(30)
    rig.power.mains = False
    assert rig.run_until(lambda: "OB" in rig.words) < 2
    languages = {language for _, _, _, language, *_ in rig.socket.transfers}
    assert (languages == {0x0409}) == (kind != "fabula")


@pytest.mark.parametrize(
    ("vendor", "product", "bridge"),
    [
        ("mec", "mec0003", "fabula"),
        ("Powercool", "MEC0003", "hunnox"),
        ("", "MEC0003", "hunnox"),
        ("ATCL FOR UPS", "MEC0003", "hunnox"),
        ("MEC", "MEC0002", "krauler"),
    ],
)
def test_bridge_by_its_names(vendor, product, bridge):
    rig = UsbRig("hunnox", identity={"vendor": vendor, "product": product})
    assert rig.variables["driver.version.usb"] == f"{bridge} bridge"
    assert ("shutdown.return" in rig.commands) == (bridge != "krauler")


@pytest.mark.parametrize("paths", [("1-1.2", "1-3.2"), ("1-2", "1-1.2", "1-1.1.2", "1-3")])
def test_scan_tells_like_units_on_two_hubs_apart(paths, monkeypatch):
    bus = VirtualBus()
    monkeypatch.setattr(libusb, "SystemBus", lambda: bus)
    for path in paths:
        bus.plug_in("cypress", Wire([MegatecUnit()])).path = path
    places = scanning.usb_places()
    found = [matching.matches(bus.attached(), Settings(**dict(p.selectors))) for p in places]
    assert [[unit.path for unit in units] for units in found] == [[p] for p in sorted(paths)]


def with_instant_off(link, **traits):
    if link == "serial":
        return Rig("megatec", "sdcommands=load.off", "instant_load_off", **traits)
    return UsbRig(link, MEGATEC, "sdcommands=load.off", **traits)


def mains_returns_with_the_cut(rig, then=lambda: None):
    rig.power.mains = False
    rig.run(3)
    obey = rig.unit._obey

    def obey_on_mains(command):
        if command == "S00R0000" and not rig.power.mains:
            rig.power.mains = True
            then()
        return obey(command)

    rig.unit._obey = obey_on_mains


@pytest.mark.parametrize("link", ["armac", "wide-armac", "serial"])
@pytest.mark.parametrize("command", ["driver.killpower", "load.off", "shutdown.default"])
@pytest.mark.parametrize("was_on_battery", [False, True])
def test_unit_is_never_left_without_backup(link, command, was_on_battery):
    rig = with_instant_off(link, ignore_timed_cuts=True)
    if was_on_battery:
        mains_returns_with_the_cut(rig)
    rig.set("driver.flag.allow_killpower", "1")
    assert rig.command(command) == Outcome.FAILED
    assert (rig.power.has_backup, rig.power.output_on) == (True, True)


def test_direct_k_on_mains_sends_an_armac_no_instant_cut():
    rig = with_instant_off("armac", ignore_timed_cuts=True, start=False)
    with pytest.raises(Refused, match="no backup"):
        cut_over_usb(rig.monitor)
    assert set(rig.unit.taken) == {"C", "S.2R0000"}


def test_backup_is_restored_on_a_unit_whose_status_stops():
    rig = with_instant_off("armac", ignore_timed_cuts=True)
    mains_returns_with_the_cut(rig, then=lambda: setattr(rig.unit, "_status", str))
    rig.kill_power()
    assert ("S00R0000" in rig.unit.taken, rig.power.has_backup) == (True, True)


@pytest.mark.parametrize("link", ["armac", "serial"])
def test_backup_is_restored_when_contact_returns_after_k_has_given_up(link):
    rig = with_instant_off(link, ignore_timed_cuts=True)
    mains_returns_with_the_cut(rig, then=lambda: rig.break_line("unplugged", True))
    assert (rig.kill_power(), rig.power.has_backup) == (Outcome.FAILED, False)
    rig.skip(900)
    rig.break_line("unplugged", False)
    rig.run(8)
    assert rig.power.has_backup


def test_backup_is_restored_after_the_boot_once():
    rig = with_instant_off("armac", ignore_timed_cuts=True)
    rig.power.has_backup = False
    rig.run(60)
    assert (rig.power.has_backup, rig.unit.taken) == (True, ["C", "C"])


@pytest.mark.parametrize(("link", "output_on"), [("serial", True), ("armac", False)])
def test_start_cancels_nothing_on_another_link_or_on_an_output_that_is_off(link, output_on):
    rig = with_instant_off(link, start=False)
    rig.power.output_on = output_on
    with_output_field(rig, "---.-")
    rig.run(30)
    assert rig.unit.taken == []


@pytest.mark.parametrize("mains", [False, True])
def test_start_leaves_a_cut_that_is_counting_down(mains):
    rig = with_instant_off("armac", start=False)
    rig.power.mains = mains
    rig.power.schedule_cut(30, None)
    rig.run(60)
    assert (rig.unit.taken, rig.power.output_on) == ([], False)


def test_load_that_falls_to_0_on_a_live_output_is_no_cut():
    rig = with_instant_off("armac", ignore_timed_cuts=True)
    mains_returns_with_the_cut(rig, then=lambda: setattr(rig.power, "load", 0))
    assert (rig.kill_power(), rig.power.has_backup) == (Outcome.FAILED, True)


def with_output_field(rig, volts):
    status = rig.unit._status
    rig.unit._status = lambda: status()[:13] + volts + status()[18:]
    rig.run(5)


@pytest.mark.parametrize("volts", ["---.-", "000.0"])
def test_armac_that_shows_neither_voltage_nor_load_keeps_its_backup(volts):
    rig = with_instant_off("armac", ignore_timed_cuts=True, start=False)
    rig.power.load = 0
    with_output_field(rig, volts)
    rig.command("load.off")
    assert rig.power.has_backup


@pytest.mark.parametrize(
    ("link", "volts"), [("armac", "---.-"), ("armac", "000.0"), ("serial", "230.0")]
)
@pytest.mark.parametrize("obeys", [False, True])
def test_load_tells_where_the_output_voltage_does_not(link, volts, obeys):
    rig = with_instant_off(link, ignore_timed_cuts=not obeys, start=False)
    with_output_field(rig, volts)
    assert rig.command("load.off") == (Outcome.SUCCESS if obeys else Outcome.FAILED)
    rig.run(20)
    assert (rig.power.output_on, rig.power.has_backup) == (not obeys, True)


def test_k_on_mains_still_cuts_at_once_on_a_serial_line():
    rig = with_instant_off("serial", hide_shutdown_bit=True)
    assert (rig.kill_power(), rig.unit.taken) == (Outcome.SUCCESS, ["C", "S00R0000"])


def test_unit_that_obeys_timed_cuts_still_goes_off_by_k_on_mains():
    rig = with_instant_off("armac")
    assert (rig.kill_power(), rig.unit.taken) == (Outcome.SUCCESS, ["C", "S.2R0000"])


@pytest.mark.parametrize("kind", ["cypress", "hunnox"])
def test_status_that_stands_still_for_an_hour(kind, logged):
    rig = UsbRig(kind, MEGATEC, "pollinterval=60")
    rig.run(3500)
    assert (NOTICE in rig.variables, rig.bus.claims) == (False, 1)
    rig.run(8000)
    assert ("for an hour" in rig.variables[NOTICE], rig.bus.claims) == (True, 2)
    assert sum("for an hour" in each for each in logged()) == 1
    assert [words for _, words in rig.statuses if words] == [{"OL"}]
    rig.power.load += 1
    rig.run(3500)
    assert (NOTICE in rig.variables, rig.bus.claims) == (False, 2)


def test_ids_are_published_unless_the_owner_gives_others():
    variables = UsbRig("cypress", "override.ups.productid=abcd").variables
    assert (variables["ups.vendorid"], variables["ups.productid"]) == ("0665", "abcd")
    assert "ups.vendorid" not in Rig("megatec").variables
