"""setup --join, and doctor on a secondary."""

import socket
from contextlib import ExitStack

import pytest

from nutbridge.admin import programs, upsd
from nutbridge.admin.doctor import late_halt
from nutbridge.admin.installation import Installation
from nutbridge.admin.sandbox import Sandbox, free_port, wait_for
from nutbridge.nut import paths
from tests import room
from tests.doctoring import doctor, edit, with_upssched
from tests.measure.room import SETUPS
from tests.real import NUTBRIDGE, simulation
from tests.room import files, run


@pytest.fixture(scope="module")
def served():
    with simulation("megatec") as ups, Sandbox() as primary:
        yield primary, room.serve(primary, ups, "megatec")


def test_join_twice_and_remove(served, other):
    assert ("Dry run" in room.join(other, *served, "--dry-run").text, files(other)) == (True, {})
    (other.flags / "password").write_bytes(b"\xef\xbb\xbf" + served[1].encode() + b"\r\n")
    result = room.join(other, served[0], "", "--password-file", f"{other.flags}/password")
    assert (result.code, served[1] in result.text) == (0, False)
    assert set(first := files(other)) == {"nut.conf", "upsmon.conf"}
    assert (first["nut.conf"], b"FINALDELAY 0" in first["upsmon.conf"]) == (
        b"MODE=netclient\n",
        True,
    )
    assert first["upsmon.conf"].decode().endswith(SETUPS)
    assert (other.config / "upsmon.conf").stat().st_mode & 0o777 == 0o640
    for again in (room.join(other, served[0], ""), run(other, "setup", "--yes")):
        assert ("Nothing to change" in again.text, files(other)) == (True, first)
    assert "on mains" in run(other, "status").text
    upsmon = room.start_upsmon(other)
    wait_for(lambda: "Logged into" in other.log("upsmon"), "its login")
    assert run(other, "setup", "--remove", "--yes").code == 0
    assert (b"MONITOR" in files(other)["upsmon.conf"], upsmon.wait(10)) == (False, 0)
    assert files(other)["nut.conf"] == b"MODE=none\n"


@pytest.mark.parametrize(
    ("target", "password", "cause"),
    [
        ("rack@{host}:{port}", "", "no UPS 'rack'"),
        ("ups@{host}:{port}", "wrong", "wrong password"),
        ("ups@{host}:{port}", "two words", "cannot send that password"),
        ("ups@{host}:{port}", "", "no password was given"),
        ("ups@{host}:{closed}", "", "refused the connection"),
        ("ups@{host}:{full}", "", "firewall"),
        ("ups@{host}:{mute}", "", "does not answer as upsd"),
        ("ups@nowhere.invalid", "", "no such host"),
        ("cable", "", "give UPS@HOST"),
        ("a b@c", "", "is not UPS"),
    ],
)
def test_each_failure_names_its_cause(served, other, monkeypatch, target, password, cause):
    look_up = socket.getaddrinfo

    def with_no_name_server(host, port, *_, **__):
        return look_up(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)

    monkeypatch.setattr(socket, "getaddrinfo", with_no_name_server)
    monkeypatch.setattr(upsd, "_TIMEOUT", 1 if "full" in target or "mute" in target else 10)
    with ExitStack() as stack:
        full, mute = (
            stack.enter_context(socket.create_server((room.SERVED_ON, 0), backlog=0)).getsockname()
            for _ in range(2)
        )
        stack.enter_context(socket.create_connection(full))  # so the next is dropped in silence
        ports = {"port": served[0].port, "closed": free_port(), "full": full[1], "mute": mute[1]}
        target = target.format(host=room.SERVED_ON, **ports)
        result = run(other, "setup", "--join", target, "--yes", typed=password)
    assert (result.code, cause in result.text, files(other)) == (1, True, {}), result.text


def test_no_join_on_stale_data_nor_into_a_halt(nut, other, simulate):
    password = room.serve(nut, ups := simulate("megatec"), "megatec", staleafter=1)
    for controls, is_there, cause in (
        (["silence"], lambda: not nut.variables(), "stale"),
        (["heal", "charge 5", "mains off"], lambda: nut.wait_for_status("FSD"), "would halt"),
    ):
        for control in controls:
            ups.control(control)
        wait_for(is_there, cause)
        assert (cause in room.join(other, nut, password).text, files(other)) == (True, {})


def test_flags_of_a_primary_are_not_dropped_in_silence(served, other):
    room.join(other, *served)
    assert "give that flag on" in run(other, "setup", "--halt-after", "60", "--yes").text


def test_early_halt_needs_a_way_back(served, other):
    room.join(other, *served)
    with_upssched(other, 300)
    assert "stays halted" in doctor(other).text


def test_secondary_of_a_redundant_ups_comes_back_by_waiting(nut, other, simulate):
    options = {"redundant": True, "runtimecal": "900,35,1800,20", "halt_after": 60}
    room.join(other, nut, room.serve(nut, simulate("megatec"), "megatec", **options))
    edit(other, "nut.conf", "POWEROFF_WAIT=30m", "POWEROFF_WAIT=300")
    assert "may fail 840 s after the halt" in doctor(other).text


def test_ups_that_will_not_restart(nut, other, simulate):
    ups = simulate("voltronic", no_automatic_restart=True)
    room.join(other, nut, room.serve(nut, ups, "voltronic"))
    wait_for(lambda: "ups.start.auto" in nut.variables(), "its flags")
    assert "automatic restart is off" in doctor(other).text


def test_closed_standard_input(served, other):
    result = other.run("sh", "-c", f"{NUTBRIDGE} setup --join {room.address_of(served[0])} <&-")
    assert (result.returncode, "no password was given" in result.stderr) == (1, True)


def test_primary_does_not_join_itself(served):
    assert "this host's own UPS" in room.join(served[0], *served).text


@pytest.mark.parametrize(
    ("file", "old", "new", "code", "problem"),
    [
        ("nut.conf", "", "", 0, "whether the switch is on the UPS"),
        ("upsmon.conf", "nutbridge-secondary ", "nutbridge-secondary x", 2, "wrong password"),
        ("upsmon.conf", "ups@", "rack@", 2, "no UPS 'rack'"),
        ("upsmon.conf", room.SERVED_ON, "127.0.0.3", 2, "no LISTEN line"),
        ("upsmon.conf", " secondary", " primary", 1, "takes itself for the primary"),
        ("upsmon.conf", " 1 nutbridge", " 0 nutbridge", 2, "never halts"),
        ("upsmon.conf", "MINSUPPLIES 1", "MINSUPPLIES 2", 2, "will not start"),
        ("upsmon.conf", "poweroff", "powerof", 2, "not a program"),
        ("upsmon.conf", "FINALDELAY 0", "FINALDELAY 30", 1, "usually waits only 15 s"),
        ("upsmon.conf", "FINALDELAY 0", "DEADTIME 900", 1, "waits 900 s"),
        ("upsmon.conf", "FINALDELAY 0", "FORCESSL 1", 1, "TLS"),
        ("upsmon.conf", 'SHUTDOWNCMD "', 'SHUTDOWNCMD "sleep 9; ', 1, "take that delay out"),
        ("nut.conf", "\n", "\nPOWEROFF_WAIT=20\n", 1, "reboots the host after 20 s"),
        ("nut.conf", "netclient", "none", 2, "MODE is none"),
    ],
)
def test_doctor_on_a_secondary(served, other, file, old, new, code, problem):
    room.join(other, *served)
    room.start_upsmon(other)
    wait_for(lambda: "Logged into" in other.log("upsmon"), "its login")
    edit(other, file, old, new)
    report = doctor(other)
    assert (report.code, problem in report.text) == (code, True), report.text


def test_doctor_is_not_fooled_by_another_login_from_its_address(served, other):
    room.join(other, *served)
    (problem,) = doctor(other).problems
    assert "not logged in" in problem


def test_newer_upsmon_must_not_halt_on_a_lost_alarm(served, other, monkeypatch):
    room.join(other, *served)
    monkeypatch.setattr(programs, "nut_version", lambda *_: (2, 8, 3))
    assert all(each in doctor(other).text for each in ("ALARMCRITICAL 0", "during BYPASS"))
    room.join(other, *served)
    assert "ALARMCRITICAL" not in doctor(other).text


def test_primary_with_a_stock_driver(nut, other, simulate):
    nut.configure(
        {
            "ups": {
                "driver": "nutdrv_qx",
                "port": simulate("megatec").port.name,
                "protocol": "megatec",
            }
        }
    )
    nut.start("ups", programs.find("nutdrv_qx"), "-a", "ups", "-F")
    wait_for((nut.state / "nutdrv_qx-ups").exists, "the stock driver", 60)
    nut.start_upsd("[second]\npassword = two\nupsmon secondary\n")
    nut.wait_for_status("OL")
    flags = "--join", str(nut.target()), "--user", "second", "--yes", *room.harmless(other)
    assert run(other, "setup", *flags, typed="two").code == 0
    room.start_upsmon(other)
    wait_for(lambda: nut.ask(upsd.clients), "its login")
    assert (doctor(other).problems, b"WAIT" in files(other)["nut.conf"]) == ([], False)


@pytest.mark.parametrize(("protocol", "traits"), [("hipulse", {}), ("sentry", {"kva": 60})])
def test_both_come_back_where_the_ups_cannot_cut(nut, other, simulate, protocol, traits):
    password = room.serve(nut, simulate(protocol, **traits), protocol)
    room.joined(other, nut, password)
    assert all(b"POWEROFF_WAIT=30m\n" in files(each)["nut.conf"] for each in (nut, other))
    assert doctor(other).problems == []
    for each in (nut, other):
        edit(each, "nut.conf", "30m", "30")
        assert "reboots the host after 30 s" in doctor(each).text
    edit(other, "nut.conf", "POWEROFF_WAIT", "#")
    (problem,) = doctor(other).problems
    assert "stays halted" in problem


def test_wait_of_over_90_s_gets_its_hook(served, other, monkeypatch):
    layout, hook = paths.system_layout()._replace(config=other.config), other.flags / "a/nutbridge"
    monkeypatch.setattr(paths, "system_layout", lambda: layout)
    monkeypatch.setattr(late_halt, "WAIT_HOOK", hook)
    monkeypatch.setenv("NUT_CONFPATH", str(other.config))
    other.write("nut.conf", "POWEROFF_WAIT=30m\n")
    (finding,) = late_halt.waiting(Installation(), None, 0)
    assert "90 s into POWEROFF_WAIT" in finding.text
    room.join(other, *served)
    assert list(late_halt.waiting(Installation(), None, 0)) == []


@pytest.mark.parametrize(
    ("flag", "needed"), [("--yes", 2), ("--redundant", 1), ("--watch-only", 1)]
)
def test_second_ups_of_a_secondary(served, nut, other, simulate, flag, needed):
    room.join(other, *served)
    assert room.join(other, nut, room.serve(nut, simulate("megatec"), "megatec"), flag).code == 0
    assert f"MINSUPPLIES {needed}\n".encode() in files(other)["upsmon.conf"]
    room.start_upsmon(other)
    wait_for(lambda: other.log("upsmon").count("Logged into") == 2, "both logins")
    assert doctor(other).problems == []
    assert run(other, "setup", "--join", room.address_of(nut), "--remove", "--yes").code == 0
    assert b"MINSUPPLIES 1\n" in files(other)["upsmon.conf"]
