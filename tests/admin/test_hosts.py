"""The list of hosts, doctor on the primary, and an outage for the whole room."""

import json
import shutil
import signal
import socket
import threading
from contextlib import ExitStack

import pytest

from nutbridge.admin import upsd
from nutbridge.admin.installation import Installation
from nutbridge.admin.room import host_list
from nutbridge.admin.room.host_list import Host
from nutbridge.admin.room.remote_ups import SECONDARY_USER
from nutbridge.admin.sandbox import wait_for
from nutbridge.errors import ConfigError
from tests import room
from tests.doctoring import doctor, edit, with_upssched
from tests.real import NUTBRIDGE, TOP
from tests.room import files, run


@pytest.fixture(autouse=True)
def no_name_server(monkeypatch):
    look_up, never = socket.getaddrinfo, threading.Event()
    known = {"nas": "127.0.0.7", "alias": "127.0.0.7", "six": "::1", "other": "127.0.0.1"}

    def from_the_table(host, port, *_, **__):
        if host.startswith("hangs"):
            never.wait()
        return look_up(
            known.get(host, host), port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST
        )

    monkeypatch.setattr(socket, "getaddrinfo", from_the_table)
    yield
    never.set()


def add(nut, *words):
    return run(nut, "hosts", "add", "--yes", *words)


def setting(nut, file, key):
    rows = [row.split() for row in (nut.config / file).read_text().splitlines()]
    return next((int(row[-1]) for row in rows if row[:1] == [key]), None)


def test_three_commands_then_a_stopped_upsmon(nut, other, simulate):
    upsmon = room.joined(other, nut, room.serve(nut, simulate("megatec"), "megatec"))
    assert "not listed" in doctor(nut).problems[0]
    assert run(nut, "hosts", "add", "other", "--halts-in", "120", typed="y\n").code == 0
    assert (doctor(nut).problems, doctor(other).problems) == ([], [])
    assert "1 of 1 host logged in" in run(nut, "status").text
    upsmon.terminate()
    wait_for(lambda: len(nut.ask(upsd.clients)) == 1, "it to leave")
    report = doctor(nut)
    assert (report.code, "every host" in report.text.splitlines()[0]) == (1, True)
    assert "not protected: other" in report.problems[0]
    assert json.loads(run(nut, "status", "--json").text)["hosts"] == {"listed": 1, "logged_in": 0}


def test_slow_secondary_finishes_before_the_primary_halts(nut, other, simulate):
    ups = simulate("megatec")
    room.joined(other, nut, room.serve(nut, ups, "megatec"))
    add(nut, "other", "--halts-in", "8")
    wait_for(lambda: "Reloading" in nut.log("upsmon"), "the signal")
    nut.processes[-1].terminate()  # unlike NUT's own user, the tests' cannot read the new file
    nut.processes[-1].wait()
    room.start_upsmon(nut)
    ups.control("charge 15")
    ups.control("mains off")
    wait_for((nut.flags / "halted").exists, "the primary's halt", 40)
    primary, secondary = ((each.flags / "halted").stat().st_mtime for each in (nut, other))
    assert primary - secondary > 7.5


@pytest.mark.parametrize(
    ("old", "new", "logged"),
    [
        ("nutbridge-secondary ", "nutbridge-secondary x", "ACCESS-DENIED"),
        ("ups@", "rack@", "UNKNOWN-UPS"),
        (room.SERVED_ON, "127.0.0.3", "refused"),
    ],
)
def test_upsmon_that_cannot_log_in_is_seen_on_both_sides(nut, other, simulate, old, new, logged):
    room.join(other, nut, room.serve(nut, simulate("megatec"), "megatec"))
    add(nut, "other", "--halts-in", "5")
    edit(other, "upsmon.conf", old, new)
    room.start_upsmon(other)
    wait_for(lambda: logged in other.log("upsmon"), "its login to fail")
    assert ("not protected" in doctor(nut).text, doctor(other).code) == (True, 2)
    nut.processes[2].terminate()  # on loopback, the primary's has the same address
    wait_for(lambda: nut.ask(upsd.clients) == [], "it to leave")
    edit(other, "upsmon.conf", new, old)
    assert "though its password is right" in doctor(other).text


def test_network_that_goes_with_the_mains_halts_nobody_there(nut, other, simulate):
    """Which is why both doctors say that they cannot see the switch."""
    ups = simulate("megatec")
    password = room.serve(nut, ups, "megatec")
    room.join(other, nut, password)
    edit(other, "upsmon.conf", "MINS", "POLLFREQ 1\nDEADTIME 2\nMINS")
    room.start_upsmon(other)
    wait_for(lambda: "[OL]" in other.log("upsmon"), "its first status")
    assert all("the switch is on the UPS" in doctor(each).text for each in (nut, other))
    nut.processes[1].kill()
    ups.control("mains off")
    wait_for(lambda: other.log("upsmon").count("connect failed") > 5, "DEADTIME to pass")
    assert not (other.flags / "halted").exists()


def test_names_and_addresses_of_both_families(nut, simulate):
    nut.write("upsd.conf", f"LISTEN 127.0.0.1 {nut.port}\nLISTEN ::1 {nut.port}\n")
    password = room.serve(nut, simulate("megatec"), "megatec")
    with ExitStack() as stack:
        for source in ("127.0.0.7", "127.0.0.8", "127.0.0.9", "::1"):
            assert (
                stack.enter_context(room.session(nut, SECONDARY_USER, password, source))(
                    "LOGIN ups"
                )
                == "OK"
            )
        result = add(
            nut, "NAS", "alias", "six", "::ffff:127.0.0.8", "typo", "hangs", "--halts-in", "5"
        )
        assert "no address is found for hangs" in result.text
        shown = json.loads(run(nut, "hosts", "--json").text)
        states = {each["host"]: each["logged_in"] for each in shown["hosts"]}
        assert [name for name, is_in in states.items() if is_in] == ["nas", "six", "127.0.0.8"]
        assert shown["unlisted"] == [{"ups": "ups", "address": "127.0.0.9"}]
        assert "3 of 6 hosts logged in, and 1 not listed" in run(nut, "hosts").text
        nameless, absent, unlisted = doctor(nut).problems
        assert ("typo, hangs" in nameless, "alias" in absent, "0.9" in unlisted) == (True,) * 3
        assert run(nut, "hosts", "remove", "alias", "typo", "hangs").code == 0
        add(nut, "--logged-in", "--halts-in", "5")
        assert doctor(nut).problems == []


@pytest.mark.parametrize(
    ("protocol", "options", "level", "delay"),
    [
        ("megatec", {}, "FAIL", 100),
        ("megatec", {"offdelay": 120}, "WARN", 100),
        ("sentry", {"offdelay": 60}, "FAIL", 40),
        ("sentry", {"offdelay": 120}, "OK", None),
        ("hipulse", {}, "OK", None),
    ],
)
def test_time_for_the_slowest_host(nut, simulate, protocol, options, level, delay):
    ups = simulate(protocol)
    ups.power.runtime = 1800
    room.serve(nut, ups, protocol, **options)
    nut.write(host_list.FILE, "FORMAT 1\nHOST nas 100\nHOST six 20\n")
    assert f"\n{level:4}  hosts          nas needs 100 s" in doctor(nut).text
    assert run(nut, "setup", "--yes").code == 0
    assert setting(nut, "upsmon.conf", "FINALDELAY") == delay
    before = files(nut)
    assert ("Nothing to change" in run(nut, "setup", "--yes").text, files(nut)) == (True, before)
    assert [e for e in doctor(nut).problems if e.split()[1] not in ("loaded", "power")] == [
        "WARN  hosts          not logged in, and so not protected: nas, six"
    ]


@pytest.mark.parametrize(
    ("options", "seconds", "advice"),
    [
        ({"runtimecal": "360,35,720,20"}, 150, "halt_below_runtime = 370 would do"),
        ({"runtimecal": "360,35,720,20"}, 900, "no halt_ option would do"),
        ({}, 900, "halt_below_runtime = 1300 would do"),
    ],
)
def test_battery_that_is_too_short(nut, simulate, options, seconds, advice):
    room.serve(nut, simulate("megatec"), "megatec", **options)
    for result in (add(nut, "nas", "--halts-in", str(seconds)), run(nut, "setup", "--yes")):
        assert (result.code, advice in result.text) == (1, True), result.text
    assert (setting(nut, "upsmon.conf", "FINALDELAY"), doctor(nut).code) == (
        None,
        2,
    )
    if "so run" in result.text:
        command = result.text.split("so run 'sudo nutbridge ")[1].split("'")[0]
        assert run(nut, *command.split(), "--yes").code == 0
        assert setting(nut, "upsmon.conf", "FINALDELAY") == seconds


def test_wait_is_covered_in_every_outage_and_by_an_ordered_cut(nut, simulate):
    options = {"runtimecal": "900,35,1800,20", "override.battery.runtime.low": 600}
    room.serve(nut, simulate("megatec"), "megatec", halt_after=240, **options)
    add(nut, "nas", "--halts-in", "120")
    assert [setting(nut, "ups.conf", key) for key in ("halt_below_runtime", "offdelay")] == [
        330,
        180,
    ]
    assert wait_for(nut.variables, "data")["ups.delay.shutdown"] == "180"
    before, result = files(nut), run(nut, "setup", "--yes", "--halt-below-runtime", "60")
    assert (result.code, "330 would do" in result.text, files(nut)) == (1, True, before)


@pytest.mark.parametrize("flag", ["--yes", "--watch-only"])
def test_second_ups_on_the_primary(nut, simulate, flag):
    password = room.serve(nut, simulate("megatec"), "megatec")
    (nut.drivers / "nutbridge").unlink()
    (nut.drivers / "nutbridge").symlink_to(NUTBRIDGE)
    run(nut, "setup", simulate("sentry").port.name, "--address", "0", "--name", "b", "--yes", flag)
    add(nut, "nas", "--halts-in", "120", "--name", "b")
    assert setting(nut, "upsmon.conf", "FINALDELAY") == 90
    assert (nut.config / "ups.conf").read_text().split("[b]")[0].count("halt_below_runtime") == 1
    nut.start_driver("b")
    nut.processes[1].send_signal(signal.SIGHUP)
    nut.wait_for_status("OL", name="b")
    with room.session(nut, SECONDARY_USER, password, "127.0.0.7") as ask:
        assert ask("LOGIN b") == "OK"
        assert ("so do the hosts on b" in doctor(nut).text) == (flag == "--watch-only")


def test_timer_on_the_primary_does_not_end_its_wait(nut, simulate):
    room.serve(nut, ups := simulate("megatec"), "megatec")
    add(nut, "nas", "--halts-in", "9")
    with_upssched(nut, 7)
    for file, old, new in (
        ("upssched.conf", "AT SHUTDOWN", "#AT SHUTDOWN"),
        ("upssched.conf", "SHUTDOWN *", f"SHUTDOWN {nut.target()}"),
        ("upssched.conf", "AT SHUTDOWN * CANCEL-TIMER long-outage", "AT SHUTDOWN * EXECUTE x"),
        ("upsmon.conf", "NOTIFYFLAG SHUTDOWN", "NOTIFYFLAG LOWBATT"),
    ):
        edit(nut, file, old, new)
        assert "ends that wait" in doctor(nut).text
        edit(nut, file, new, old)
    assert "ends that wait" not in doctor(nut).text
    edit(nut, "script.sh", "/sbin/upsmon -c fsd", f"touch {nut.flags}/signalled")
    text = (nut.config / "upssched.conf").read_text().replace("/run/nut", str(nut.flags))
    nut.write("upssched.conf", text, "nobody")
    nut.processes[-1].terminate()
    nut.processes[-1].wait()
    ups.control("mains off")
    room.start_upsmon(nut)
    wait_for((nut.flags / "upssched.pipe").exists, "the timer")
    ups.control("charge 15")
    wait_for((nut.flags / "halted").exists, "the halt", 40)
    assert not (nut.flags / "signalled").exists()


@pytest.fixture
def listed(nut, monkeypatch):
    monkeypatch.setenv("NUT_CONFPATH", str(nut.config))
    nut.configure({"ups": {"port": "/none", "protocol": "hipulse"}})
    nut.write("upsd.conf", f"LISTEN 127.0.0.1 {nut.port}\n")
    return shutil.copy(TOP / "tests/data/hosts-format-1.conf", nut.config / host_list.FILE)


def test_list_of_format_1_opens(listed):
    hosts = [Host("nas.example", 120), Host("192.0.2.7", 45, "ups"), Host("2001:db8::7", 60)]
    assert host_list.read(Installation()) == hosts


def test_edits_keep_what_a_person_wrote(nut, listed):
    before = listed.read_text()
    for words in (("add", "NAS.example", "--halts-in", "7"), ("add", "192.0.2.7"), ("add", "new")):
        assert run(nut, "hosts", *words).code == 0
    assert listed.read_text() == before.replace("120", "7") + "HOST new 60\n"
    assert "did you mean 'new'" in run(nut, "hosts", "remove", "nwe").text
    for bad in ("ups@nas", "a b", "10.0.0", "nas:3493", "x\nHOST y 1", "-"):
        assert "is no host name" in run(nut, "hosts", "add", "--", bad).text
    assert "drives no [rack]" in run(nut, "hosts", "add", "x", "--name", "rack").text
    assert {path.name for path in nut.config.iterdir()} == {"ups.conf", "upsd.conf", listed.name}


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("HOST a 1", ":1: .* begins with 'FORMAT 1'"),
        ("FORMAT 2", "begins with 'FORMAT 1'"),
        ("FORMAT 1\nHOST a", ":2: write 'HOST NAME SECONDS'"),
        ("FORMAT 1\nHOST a 2m", "whole number from 1 to 3600"),
        ("FORMAT 1\nHOST a 1\nhost A 2 ups", ":3: a is listed twice"),
        ("FORMAT 1\nHOST büro 1", "not ASCII"),
        ("FORMAT 1\n[a]", "no .sections"),
        ("FORMAT 1\n" + "HOST a 1\n" * 1001, "limit of 1000"),
    ],
    ids=range(8),
)
def test_mistakes_in_the_list(nut, listed, text, problem):
    listed.write_text(text)
    with pytest.raises(ConfigError, match=problem):
        host_list.read(Installation())
    assert (run(nut, "hosts", "add", "b").code, listed.read_text()) == (1, text)
    assert any(line.startswith("FAIL  hosts") for line in doctor(nut).problems)
