"""setup, run on a NUT that it or a stock driver's owner had set up before."""

import os
import subprocess

import pytest
from click.testing import CliRunner

from nutbridge.admin import processes, programs, scanning
from nutbridge.admin.installation import Installation
from nutbridge.admin.sandbox import wait_for
from nutbridge.admin.setup.changes import FileEdit
from nutbridge.admin.setup.judging import refuse_if_harmful
from nutbridge.admin.setup.last_run import LastRun
from nutbridge.cli.main import main
from nutbridge.errors import NutbridgeError
from nutbridge.link.usb import libusb
from nutbridge.nut import conf
from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.ports import PtyPort
from nutbridge.simulators.wire import Wire
from tests.doctoring import doctor, edit, harmless_halts, runnable_by_anyone
from tests.real import TOP
from tests.virtual_usb import VirtualBus


@pytest.fixture
def setup(nut, monkeypatch):
    """In this process, so that the machine's own ports can be kept out of it."""
    for key in ("NUT_CONFPATH", "NUT_STATEPATH", "NUT_ALTPIDPATH", "PATH"):
        monkeypatch.setenv(key, nut.environment[key])
    monkeypatch.setattr(scanning, "serial_ports", lambda: [(port, "") for port in run.ports])
    monkeypatch.setattr(libusb, "SystemBus", lambda: run.bus)
    nut.configure({})
    harmless_halts(nut)

    def run(*flags, command="setup"):
        own = ["--shutdown-command", f"{nut.drivers}/poweroff", "--listen-port", str(nut.port)]
        extra = own if command == "setup" and not {"--remove", "--undo"} & set(flags) else []
        return CliRunner().invoke(main, [command, "--yes", *extra, *flags], catch_exceptions=False)

    run.ports, run.bus = [], VirtualBus()
    yield run
    nut.run(programs.find("upsdrvctl"), "stop")


def sections():
    found = Installation().sections("ups.conf")
    return {name: {e.words[0]: e.words[-1] for e in lines} for name, lines in found.items() if name}


def needed():
    return Installation().value("upsmon.conf", "MINSUPPLIES")


def files(nut):
    return {path.name: path.read_bytes() for path in nut.config.iterdir() if path.suffix != ".bak"}


def watched():
    return [each.target.ups for each in Installation().monitored()]


@pytest.mark.parametrize("by_name", [False, True])
def test_moved_ups_is_repointed_and_keeps_its_options(setup, nut, simulate, by_name):
    first, second = simulate("voltronic", PtyPort(nut.flags / "a")), simulate("voltronic")
    assert "Done" in setup(first.port.name, "--halt-after", "300").output
    first.control("unplug")
    setup.ports = [second.port.name]
    result = setup(*[second.port.name] * by_name)
    assert "Done" in result.output
    (section,) = sections().values()
    assert section == {
        "driver": "nutbridge",
        "port": second.port.name,
        "protocol": "voltronic",
        "baud": "2400",
        "halt_after": "300",
    }
    assert watched() == ["ups"]


@pytest.mark.parametrize("driver", ["stopped", "stale", "on the old settings"])
def test_wrong_protocol_is_corrected(setup, nut, simulate, driver):
    setup(simulate("sentry").port.name)
    good = sections()
    if driver == "on the old settings":
        nut.start_driver()
    edit(nut, "ups.conf", "sentry\n    baud = 9600\n    address = 0", "megatec\nnorating")
    if driver == "stale":
        nut.start_driver()
    assert setup().exit_code == 0
    assert sections() == good
    if driver == "stale":
        nut.start_upsd()
        nut.wait_for_status("OL")


def test_dead_ups_is_retired_only_on_request(setup, nut, simulate):
    first, second = simulate("sentry"), simulate("sentry")
    setup(first.port.name)
    assert "MINSUPPLIES is raised" in setup(second.port.name).output
    assert watched() == ["ups", "ups2"]
    edit(
        nut, "upsmon.conf", "MINS", f"MONITOR gone@127.0.0.1:{nut.port} 1 nutbridge x primary\nMINS"
    )
    first.control("unplug")
    assert "setup --remove --name ups'" in setup().output
    assert (watched(), list(sections()), needed()) == (["ups", "ups2"], ["ups", "ups2"], "2")
    assert setup("--remove", "--name", "ups").exit_code == 0
    assert (watched(), list(sections()), needed()) == (["ups2"], ["ups2"], "1")
    nut.start_upsd()
    nut.start_upsmon_with("upsmon", (nut.config / "upsmon.conf").read_text())
    wait_for(lambda: "Trying to connect to UPS [ups2" in nut.log("upsmon"), "upsmon to start")


def test_running_upsd_is_found_by_the_statepath_in_its_file(setup, nut, simulate, monkeypatch):
    setup(simulate("sentry").port.name)
    upsd = nut.start_upsd()
    wait_for(lambda: Installation().running_upsd(), "upsd to enter its state folder")
    monkeypatch.delenv("NUT_STATEPATH")
    edit(nut, "upsd.conf", "LISTEN", f"STATEPATH {nut.state}\nLISTEN")
    assert Installation().running_upsd().pid == upsd.pid


def test_ups_that_is_nowhere_is_not_done(setup, simulate):
    ups = simulate("sentry")
    setup(ups.port.name)
    ups.control("unplug")
    result = setup()
    assert (result.exit_code, "Done" in result.output, watched()) == (1, False, ["ups"])


@pytest.mark.parametrize(
    ("stock", "protocol", "lines"),
    [
        ("nutdrv_qx", "megatec", {"protocol": "megatec"}),
        ("riello_ser", "sentry", {"localcalculation": True}),
        ("blazer_ser", "zinto", {}),
    ],
)
def test_convert(setup, nut, simulate, stock, protocol, lines):
    port = simulate(protocol).port.name
    nut.configure({"old": {"driver": stock, "port": port, "desc": "rack", **lines}})
    nut.write("upsmon.conf", f"MONITOR old@localhost:{nut.port} 1 mine secret master\n")
    nut.write("upsd.users", "[mine]\npassword = secret\nupsmon master\n")
    assert "--convert" in setup(port).output
    if stock == "nutdrv_qx":
        (nut.drivers / stock).symlink_to(programs.find(stock))
        assert nut.run(programs.find("upsdrvctl"), "start").returncode == 0
    assert setup("--convert").exit_code == 0
    old = sections()["old"]
    assert (old["driver"], old["protocol"], old["desc"], watched()) == (
        "nutbridge",
        protocol,
        "rack",
        ["old"],
    )
    assert (nut.state / "nutbridge-old").exists() == (stock == "nutdrv_qx")


def test_remove_leaves_the_rest(setup, nut, simulate):
    nut.write("upsd.users", "# mine\n[admin]\npassword = x\n")
    before = (nut.config / "ups.conf").read_text()
    setup(simulate("sentry").port.name)
    driver = nut.start_driver()
    assert "Dry run" in setup("--remove", "--dry-run").output
    assert setup("--remove").exit_code == 0
    assert (nut.config / "ups.conf").read_text().strip() == before.strip()
    assert (nut.config / "upsd.users").read_text().strip() == "# mine\n[admin]\npassword = x"
    assert (watched(), Installation().value("nut.conf", "MODE"), driver.wait(9)) == ([], "none", 0)
    assert "Nothing to remove" in setup("--remove").output


def test_what_nut_could_not_use_is_refused_before_anything_is_written(setup, nut, simulate):
    odd = simulate("sentry", PtyPort(nut.flags / "büro")).port.name
    for flags, why in (
        ([odd], "cannot store"),
        ([os.path.realpath(odd), "--name", "x" * 99], "limit"),
    ):
        result = setup(*flags)
        assert (result.exit_code, why in result.output, sections()) == (1, True, {})


def test_directive_that_upsmon_passes_over_does_not_count(setup, nut, simulate):
    setup(simulate("sentry").port.name)
    edit(nut, "upsmon.conf", "MINSUPPLIES 1", "minsupplies 2")
    setup(simulate("sentry").port.name)
    assert (watched(), needed()) == (["ups", "ups2"], "2")


def test_never_done_over_what_doctor_would_fail(setup, nut, simulate):
    nut.write("upsmon.conf", "MINSUPPLIES 2\n")
    result = setup(simulate("sentry").port.name)
    assert (result.exit_code, "Done" in result.output) == (1, False)
    assert ("MINSUPPLIES is 2" in result.output, sections()) == (True, {})


@pytest.mark.parametrize("heading", ["[ups", "ups]", "[ ups ]", "[my ups]"])
def test_section_with_a_broken_heading_is_not_written_anew(setup, nut, simulate, heading):
    port = simulate("sentry").port.name
    setup(port, "--halt-after", "10")
    edit(nut, "ups.conf", "[ups]", heading)
    before, result = (nut.config / "ups.conf").read_text(), setup(port)
    assert (result.exit_code, "with both brackets" in result.output) == (1, True)
    assert (nut.config / "ups.conf").read_text() == before


@pytest.mark.parametrize("label", [";[old]", "[ Rack A ]"])
def test_label_that_heads_no_section_does_not_stop_setup(setup, nut, simulate, label):
    port = simulate("sentry").port.name
    setup(port)
    edit(nut, "ups.conf", "[ups]", f"{label}\n[ups]")
    assert setup(port).exit_code == 0


def test_mends_what_doctor_sends_it_for(setup, nut, simulate, monkeypatch):
    monkeypatch.setattr(programs, "nut_version", lambda: (2, 8, 3))
    nut.write("nut.conf", "# shell\r\nMODE = netserver\r\n")
    nut.write(
        "upsmon.conf",
        "#MONITOR a@b 1 c hunter2 primary\nPOLLFREQALERT 5 # password=hunter2\n# it was hunter2",
    )
    nut.write("upsd.users", "[a]\n# password = hunter2")
    result = setup(simulate("sentry").port.name)
    assert "hunter2" not in result.output
    assert (nut.config / "nut.conf").read_bytes() == b"# shell\nMODE=netserver\n"
    assert [Installation().value("upsmon.conf", k) for k in ("POLLFREQALERT", "ALARMCRITICAL")] == [
        "1",
        "0",
    ]
    edit(nut, "upsmon.conf", "POLLFREQALERT 1", "POLLFREQALERT 3")
    edit(nut, "ups.conf", "= nutbridge", "= /usr/bin/nutbridge")
    (nut.config / "upsd.users").chmod(0o644)
    setup()
    assert Installation().value("upsmon.conf", "POLLFREQALERT") == "3"
    assert (nut.config / "upsd.users").stat().st_mode & 0o777 == 0o640
    assert sections()["ups"]["driver"] == "nutbridge"


def test_consoles_and_held_ports_get_no_byte_and_silence_delays_nothing(
    setup, nut, simulate, monkeypatch
):
    console, held, silent, ups = (simulate("megatec") for _ in range(4))
    silent.control("silence")
    (nut.flags / "consoles").write_text(
        f"{console.port.name.removeprefix('/dev/')}  -W- (EC) 4:64\n"
    )
    monkeypatch.setattr(processes, "CONSOLES", [nut.flags / "consoles"])
    heard = []
    for each in (console, held):
        each.unit.receive = lambda data, now: heard.append(data) or b""
    setup.ports = [each.port.name for each in (console, held, silent, ups)]
    with open(os.open(held.port.name, os.O_RDONLY | os.O_NOCTTY)) as line:
        holder = subprocess.Popen(["sleep", "60"], stdin=line)
    nut.processes.append(holder)
    output = setup().output
    assert all(each in output for each in ("kernel's console", f"sleep (process {holder.pid})"))
    assert (sections()["ups"]["port"], heard, "No known UPS" in output) == (
        ups.port.name,
        [],
        False,
    )


def test_name_that_may_change_at_a_reboot(setup, nut, simulate, monkeypatch):
    port = simulate("sentry").port.name
    (nut.flags / "usb-FTDI").symlink_to(port)
    setup(port)
    runnable_by_anyone(nut)
    monkeypatch.setattr(scanning, "BY_ID", nut.flags)
    monkeypatch.setattr(scanning, "NUMBERED", "/dev/pts/")
    assert "may be another device" in doctor(nut).text
    setup()
    assert sections()["ups"]["port"] == str(nut.flags / "usb-FTDI")


def test_usb_units_are_scanned_set_up_and_told_apart(setup, nut, monkeypatch):
    monkeypatch.setattr("nutbridge.link.exchange.Clock", lambda: setup.bus.clock)
    monkeypatch.setattr(programs, "can_use", lambda *_: True)
    stranger = setup.bus.plug_in("cypress", Wire([SIMULATORS["megatec"]()]), vendorid=0x1234)
    setup.bus.plug_in("cypress", Wire([SIMULATORS["voltronic-qs"]()]))
    (section,) = filter(None, conf.parse(setup(command="scan").stdout.encode()).values())
    assert [conf.value(section, k) for k in ("port", "protocol", "vendorid")] == [
        "auto",
        "voltronic-qs",
        "0665",
    ]
    assert setup().exit_code == 0
    assert "Nothing to change" in setup("auto").output
    assert stranger.transfers == []
    setup.bus.plug_in("cypress", Wire([SIMULATORS["voltronic-qs"]()]))
    assert "may cut the wrong one" in doctor(nut).text
    assert [dict(place.selectors)["busport"] for place in scanning.usb_places()] == ["002", "003"]
    setup.bus.sockets[1].plugged = setup.bus.sockets[2].plugged = False
    assert "no known USB UPS" in doctor(nut).text


def test_driver_is_not_stopped_while_upsmon_might_halt_on_that(setup, nut, simulate):
    setup((ups := simulate("sentry")).port.name)
    driver = nut.start_driver()
    nut.start_upsd()
    nut.wait_for_status("OL")
    nut.start_upsmon()
    ups.control("mains off")
    nut.wait_for_status("OB")
    result = setup("--remove")
    assert (result.exit_code, "might halt" in result.output) == (1, True)
    assert (driver.poll(), list(sections())) == (None, ["ups"])


@pytest.mark.parametrize("trouble", ["silence", "unplug", "typo"])
def test_second_ups_leaves_the_first_as_it_is_and_still_halting(setup, nut, simulate, trouble):
    first = simulate("megatec", PtyPort(nut.flags / "a"))
    setup(first.port.name, "--halt-after", "300")
    if trouble == "typo":
        edit(nut, "ups.conf", "halt_after", "halt_aftr")
    else:
        first.control(trouble)
    before = sections()["ups"]
    assert setup(simulate("sentry").port.name, "--address", "0").exit_code == 0
    assert (sections()["ups"], watched(), needed()) == (before, ["ups", "ups2"], "2")


def test_search_gives_no_section_to_a_stranger_unless_it_is_named(setup, nut, simulate):
    first, other = simulate("sentry", PtyPort(nut.flags / "a")), simulate("voltronic")
    setup(first.port.name, "--halt-after", "300")
    first.control("unplug")
    setup.ports, before = [other.port.name], files(nut)
    result = setup()
    assert (result.exit_code, "--name ups" in result.output, files(nut)) == (1, True, before)
    assert setup(other.port.name, "--name", "ups").exit_code == 0
    assert [sections()["ups"][key] for key in ("protocol", "halt_after")] == ["voltronic", "300"]
    result = setup(simulate("sentry").port.name, "--name", "ups")
    assert (result.exit_code, "still answers" in result.output) == (1, True)


@pytest.mark.parametrize(
    ("flag", "values", "declared"), [("--redundant", "11", True), ("--watch-only", "10", False)]
)
def test_second_ups_that_need_not_halt_the_host(setup, simulate, flag, values, declared):
    setup(simulate("sentry").port.name, "--address", "0")
    second = simulate("sentry").port.name
    result = setup(second, "--address", "0", flag)
    assert (result.exit_code, "WARN" in result.output, needed()) == (0, False, "1")
    assert "".join(each.supplies for each in Installation().monitored()) == values
    assert ["redundant" in each for each in sections().values()] == [declared] * 2
    assert "Nothing to change" in setup(second).output
    assert sections()["ups2"].get("sdorder") == (None if declared else "-1")
    assert "give --name" in setup("--halt-after", "60").output
    assert "section already" in setup(second, "--name", "rack").output
    third = simulate("sentry").port.name
    assert (setup(third, "--address", "0", "--watch-only").exit_code, needed()) == (0, "1")


@pytest.mark.parametrize(
    ("name", "flag"), [("ups", "--redundant"), ("ups", "--watch-only"), ("ups2", "--redundant")]
)
def test_host_is_not_left_to_a_silent_ups(setup, nut, simulate, name, flag):
    for ups in (simulate("sentry"), simulate("sentry")):
        setup(ups.port.name, "--address", "0")
    ups.control("silence")
    before, result = files(nut), setup("--name", name, flag)
    assert (result.exit_code, "rest on [ups2]" in result.output, files(nut)) == (1, True, before)


def test_doubt_is_shown_before_anything_is_written(setup, simulate):
    setup(simulate("sentry").port.name, "--address", "0")
    assert "not known whether" in setup("--shutdown-command", "true", "--dry-run").output


def test_wish_that_would_break_a_working_host_is_refused(setup, nut, simulate):
    setup(simulate("sentry").port.name, "--address", "0")
    before = files(nut)
    for flags in (
        ["--shutdown-command", "reboot"],
        ["--powerdown-flag", "/none/x"],
        ["--watch-only"],
    ):
        assert (setup(*flags).exit_code, files(nut)) == (1, before)


@pytest.mark.parametrize("is_global", [False, True])
def test_converted_section_that_runs_as_root_serves_upsd(setup, nut, simulate, root, is_global):
    port = simulate("megatec").port.name
    lines = [f'[old]\ndriver = blazer_ser\nport = {port}\nondelay = 3 # "minutes"', "user = root"]
    text = "\n".join(reversed(lines) if is_global else lines)
    nut.write("ups.conf", f"driverpath = {nut.drivers}\n{text}\n")
    assert "Done" in setup("--convert").output
    assert 'ondelay = 180 # "minutes"\n' in (nut.config / "ups.conf").read_text()
    nut.start_driver("old")
    nut.start("upsd", programs.find("upsd"), "-D")
    assert wait_for(lambda: nut.variables("old").get("ups.delay.start"), "the delay") == "180"


def test_setup_writes_no_trace(setup, nut, simulate):
    setup(simulate("sentry").port.name, "--address", "0")
    edit(nut, "ups.conf", "[ups]", "[ups]\ntrace = trace")
    assert "Nothing to change" in setup("--dry-run").output
    assert not (nut.state / "trace").exists()


def test_undo_puts_back_the_last_run_once(setup, nut, simulate):
    nut.write("upsd.users", "# mine\r\n[admin]\r\npassword = x")
    empty = files(nut)
    setup(simulate("sentry").port.name, "--address", "0")
    assert (setup("--undo").exit_code, files(nut)) == (0, empty)
    assert "Nothing to undo" in setup("--undo").output
    setup(simulate("sentry").port.name, "--address", "0")
    protected, driver = files(nut), nut.start_driver()
    setup("--halt-after", "60")
    assert "Dry run" in setup("--undo", "--dry-run").output
    assert (setup("--undo").exit_code, files(nut), driver.wait(9)) == (0, protected, 0)
    assert (nut.state / "nutbridge-ups").exists()


def test_undo_of_a_removal_starts_the_driver_again(setup, nut, simulate):
    setup(simulate("sentry").port.name, "--address", "0")
    nut.start_upsd()
    setup("--remove")
    assert "--name ups --start" in setup("--undo").output
    assert (nut.state / "nutbridge-ups").exists()


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("MONITOR ups@", "#", "would watch ups no more"),
        ("MINSUPPLIES 2", "MINSUPPLIES 1", "no longer halt"),
    ],
)
def test_plan_that_would_do_harm_is_refused(setup, nut, simulate, old, new, why):
    for _ in range(2):
        setup(simulate("sentry").port.name, "--address", "0")
    change = FileEdit(nut.config / "upsmon.conf", 0o640, 0)
    change.text = change.text.replace(old, new).replace("MINSUPPLIES 2", "MINSUPPLIES 1")
    with pytest.raises(NutbridgeError, match=why):
        refuse_if_harmful(Installation(), [change])


def test_undo_loses_no_later_edit_and_trusts_no_other_users_list(setup, nut, simulate, root):
    setup(simulate("sentry").port.name, "--address", "0")
    edit(nut, "upsmon.conf", "MINS", "# mine\nMINS")
    before = files(nut)
    assert ("has changed since" in setup("--undo").output, files(nut)) == (True, before)
    os.chown(nut.state / "nutbridge-setup.undo", 1, 1)
    assert "not setup's own" in setup("--undo").output


def test_list_of_format_1_opens(setup, nut):
    sample = (TOP / "tests/data/undo-format-1.toml").read_text()
    (nut.state / "nutbridge-setup.undo").write_text(sample.replace("/etc/nut", str(nut.config)))
    read = [
        (each.path.name, each.backup and each.backup.name)
        for each in LastRun(Installation()).read()
    ]
    assert read == [("ups.conf", "ups.conf.20261220-041500.bak"), ("upsd.users", None)]
