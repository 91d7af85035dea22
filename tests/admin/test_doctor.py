"""Each check, by breaking what it checks in a NUT that otherwise runs."""

import json
import os
import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nutbridge.admin import installation, programs, shell_file, upsd, upssched
from nutbridge.admin.doctor import checks, monitoring, primary, shutdown_command
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.room.host_list import Host
from nutbridge.admin.sandbox import Sandbox, wait_for
from nutbridge.config.source import Source
from nutbridge.nut.words import quote
from nutbridge.protocols.device import Plan
from tests.doctoring import doctor, edit, start, with_upssched
from tests.real import as_admin, configure, simulation

IGNORELB = "[ups]\nignorelb\noverride.battery.charge.low"
UNREACHABLE_LINE = "default.battery.voltage.low = 10\ndefault.battery.voltage.high = 80"


@pytest.fixture(scope="module")
def running():
    with Sandbox() as nut, simulation("megatec") as ups:
        start(nut, ups, "megatec")
        yield nut, ups
        assert ups.unit.taken == []


@pytest.fixture
def healthy(running):
    nut, _ = running
    saved = {path.name: path.read_text() for path in nut.config.glob("*.*")}
    yield nut
    for path in nut.config.glob("*.*"):
        path.unlink()
    for name, text in saved.items():
        nut.write(name, text)


def test_clean_bill(healthy):
    report = doctor(healthy)
    assert (report.code, report.problems) == (0, [])
    assert report.text.startswith("OK:")
    assert "the UPS's output goes off after 30 s, and returns" in report.text
    assert not re.search(r"-k\b|S\.5R0003|CAL|1 of 1", report.text)
    for flag in ("--verbose", "--json"):
        assert "S.5R0003" in doctor(healthy, flag).text


@pytest.mark.parametrize(
    ("file", "old", "new", "code", "problem"),
    [
        ("ups.conf", "driver = nutbridge", "driver = other", 2, "no section with"),
        ("ups.conf", "[ups]", "[ups]\nSDORDER = -1", 2, "in lower case only"),
        ("ups.conf", "protocol", "protocl", 2, "did you mean 'protocol'"),
        ("ups.conf", "/drivers", "/elsewhere", 2, "which is missing"),
        ("ups.conf", "/dev/pts/", "/dev/none", 2, "does not exist"),
        ("ups.conf", "= megatec", "= voltronic-qs", 2, "protocol is voltronic-qs there"),
        ("ups.conf", "[ups]", "[ups]\nbaud = 9600", 2, "baud is 9600 there, and 2400 now"),
        ("ups.conf", "[ups]", "[ups]\noverride.ups.id = 1", 1, "where it differs"),
        ("ups.conf", "= nutbridge", "= /usr/bin/nutbridge", 2, "not a path"),
        ("ups.conf", "[ups]", "[ups]\nlocalcalculation", 1, "has no effect"),
        ("ups.conf", "[ups]", "[ups]\nondelay = 60", 1, "never restarts"),
        ("ups.conf", "[ups]", "[ups]\npollinterval = 300", 1, "pollinterval 301"),
        ("ups.conf", "[ups]", "[ups]\nstaleafter = 900", 1, "waits 915 s"),
        ("ups.conf", "[ups]", f"{IGNORELB} = 30", 1, "first guess, and with ignorelb nothing else"),
        ("ups.conf", "[ups]", f"{IGNORELB} = 0", 2, "cannot fall below 0"),
        ("ups.conf", "[ups]", f"{IGNORELB} = 30\noverride.battery.charge = 100", 2, "overridden"),
        ("ups.conf", "[ups]", f"{IGNORELB} = 30\noverride.battery.voltage = 80", 2, "overridden"),
        ("ups.conf", "[ups]", f"{IGNORELB} = 30\n{UNREACHABLE_LINE}", 2, "too low for a 72 V"),
        ("nut.conf", "MODE=", "MODE = ", 2, "with no spaces"),
        ("nut.conf", "\n", "\r\n", 2, "CRLF"),
        ("nut.conf", "MODE", "\ufeffMODE", 2, "MODE is not set"),
        ("nut.conf", "\n", "\nMODE=netclient\n", 2, "MODE is netclient"),
        ("nut.conf", "\n", "\nUPSD_OPTIONS='-u\n", 2, "cannot read"),
        ("nut.conf", "\n", "\nPOWEROFF_WAIT = 5m\n", 1, "no plain NAME=VALUE"),
        ("nut.conf", "\n", '\nPOWEROFF_WAIT="30m"\n', 2, "reboots at once"),
        ("nut.conf", "\n", "\nPOWEROFF_WAIT=30min\n", 2, "reboots at once"),
        ("nut.conf", "\n", "\nPOWEROFF_WAIT=30m # wait\n", 2, "reboots at once"),
        ("nut.conf", "\n", "\nPOWEROFF_WAIT=15\n", 2, "before the UPS cuts"),
        ("nut.conf", "\n", "\nexport POWEROFF_WAIT=30m\n", 1, "does not see"),
        ("nut.conf", "\n", "\nNUT_IGNORE_CHECKPROCNAME=false\n", 1, "cannot stop the driver"),
        ("upsd.conf", "\n", "\nLISTEN 192.0.2.1\n", 1, "not known as this host's"),
        ("upsmon.conf", "127.0.0.1", "127.0.0.2", 2, "does not listen"),
        ("upsmon.conf", "\nMINS", "\nMONITOR old@127.0.0.1:1 1 u p master\nMINS", 2, "for ever"),
        ("upsmon.conf", "\nMINS", "\nMONITOR far@127.0.0.1:1 1 u p slave\nMINS", 2, "alone runs"),
        ("upsmon.conf", "MINSUPPLIES 1", "MINSUPPLIES 2", 2, "will not start"),
        ("upsmon.conf", "MINSUPPLIES 1", "MINSUPPLIES = 1", 2, "never halts"),
        ("upsmon.conf", " 1 admin", " 0 admin", 2, "never halts"),
        ("upsmon.conf", "FINALDELAY 0", "FINALDELAY 600", 1, "FINALDELAY 600"),
        ("upsmon.conf", "POLLFREQ 1", "POLLFREQ 300", 1, "POLLFREQ 300"),
        ("upsmon.conf", "FINALDELAY 0", "FORCESSL 1", 2, "TLS"),
        ("upsmon.conf", "FINALDELAY 0", "FINALDELAY 1m", 1, "another number"),
        ("upsmon.conf", "FINALDELAY 0", "FINALDELY 9", 1, "does not know what FINALDELY"),
        ("upsmon.conf", "FINALDELAY 0", "DEADTIME 0", 1, "in any outage"),
        ("upsmon.conf", "poweroff\n", "shutdown -h now\n", 1, "only the first word"),
        ("upsd.conf", "\n", "\nMAXCONN 1\n", 1, "shut upsmon out"),
        ("upsmon.conf", "FINALDELAY 0", "[extra]\nMINSUPPLIES 2", 2, "will not start"),
        ("upsmon.conf", "killpower", "killpower/", 2, "cannot create"),
        ("nut.conf", "\n", '\nUPSD_OPTIONS="-u nosuchuser"\n', 2, "no user"),
        ("upsd.users", "password =", "password", 2, "log in as primary"),
        ("nut.conf", "\n", "\nUPSMON_OPTIONS=-K\n", 1, "upsmon may not start"),
        ("nut.conf", "\n", "\nNUT_CONFPATH=/elsewhere\n", 1, "NUT_CONFPATH"),
        ("ups.conf", "[ups]", "nowait\n[ups]", 2, "off before the power cut"),
        ("ups.conf", "[ups]", "maxretry = 0\n[ups]", 1, "may not start the driver"),
        ("ups.conf", "[ups]", "halt_after = 60\n[ups]", 1, "what halt_after does here"),
        ("ups.conf", "[ups]", "[ups]\nmaxstartdelay = 1", 1, "before the power cut"),
        ("ups.conf", "[ups]", "[ups]\nuser = root", 1, "user is root there"),
        ("ups.conf", "[ups]", "[ups]\nsdcommands = load.off", 1, "STAYS OFF"),
        ("ups.conf", "[ups]", f"{IGNORELB} = -1\nhalt_after = 86400", 1, "not known that the"),
        ("upsmon.conf", "FINALDELAY 0", "RUN_AS_USER nobodyy", 2, "no user"),
        ("upsmon.conf", "FINALDELAY 0", 'NOTIFYCMD "a#b"', 2, "quote is not closed"),
        ("upsmon.conf", "FINALDELAY 0", "POWERDOWNFLAG /proc/killpower", 2, "read-only"),
        ("ups.conf", "[ups]", "[ups]\nsdorder = -1", 1, "sdorder = -1"),
        ("nut.conf", "standalone", "none", 2, "MODE is none"),
        ("upsd.conf", "LISTEN", "STATEPATH /elsewhere\nLISTEN", 2, "upsd does not look"),
        ("upsd.users", "upsmon master", "upsmon slave", 2, "log in as primary"),
        ("upsd.users", "password = ", "password = x", 2, "log in as primary"),
        ("upsmon.conf", " master", " slave", 2, "no primary upsmon"),
        ("upsmon.conf", "MONITOR", "#", 2, "no primary upsmon"),
        ("upsmon.conf", " master", "", 2, "upsmon.conf:1"),
        ("upsmon.conf", "MINSUPPLIES 1", "MINSUPPLIES 0", 2, "never halts"),
        ("upsmon.conf", "SHUTDOWNCMD", "#", 2, "no usable command"),
        ("upsmon.conf", "poweroff", "powerof", 2, "powerof is not a program"),
        ("upsmon.conf", "POWERDOWNFLAG", "#", 2, "never cut"),
        ("upsmon.conf", "flags/killpower", "none/killpower", 2, "cannot create"),
        ("upsmon.conf", "flags/killpower", "upsd.log", 1, "some other file"),
        ("upsmon.conf", "\nMINS", "\nMONITOR ups@127.0.0.1:1 1 u p master\nMINS", 2, "for ever"),
        ("upsmon.conf", "FINALDELAY 0", 'NOTIFYMSG ONBATT "%s 100% now"', 1, "may crash"),
        ("upsmon.conf", "FINALDELAY 0", 'NOTIFYMSG ONBATT "%s, %s left"', 1, "may crash"),
        (
            "ups.conf",
            "[ups]",
            f"{IGNORELB} = -1\nhalt_below_charge = 30\noverride.battery.voltage = 80",
            2,
            "overridden",
        ),
    ],
)
def test_broken_file(healthy, file, old, new, code, problem):
    edit(healthy, file, old, new)
    report = doctor(healthy)
    assert (report.code, len(report.problems) <= 2) == (code, True), report.text
    assert any(problem in line for line in report.problems), report.text
    assert "doctor'" not in report.text


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("nut.conf", "standalone", "'standalone'"),
        ("nut.conf", "MODE=standalone", '  export MODE="netserver" # two hosts; it\'s fine'),
        ("nut.conf", "\n", "\nPOWEROFF_WAIT=1.5h\n"),
        ("upsmon.conf", "ups@127.0.0.1", "UPS@localhost"),
        ("upsmon.conf", " master", " PRIMARY"),
        ("upsmon.conf", "\nMINS", "\nMONITOR far@far.invalid 0 u p slave\nMINS"),
        ("upsd.users", "upsmon master", "actions = LOGIN MASTER FSD"),
        ("upsd.users", "upsmon master", "upsmon Primary"),
        ("upsd.users", "upsmon master", "upsmon = master"),
        ("ups.conf", "[ups]", "maxretry = 3\n[ups]\nredundant"),
        ("upsmon.conf", "FINALDELAY 0", "FORCESSL 0\nDEADTIME 15\nNOTIFYMSG ONBATT %s:9%%"),
        ("ups.conf", "protocol = megatec", "protocol = MEGATEC\nbaud = 2400\ndesc = x"),
    ],
)
def test_other_ways_to_write_what_works(healthy, file, old, new):
    edit(healthy, file, old, new)
    assert doctor(healthy).problems == []


@pytest.mark.parametrize(
    ("command", "level", "delay"),
    [
        ("sync; poweroff", "OK", 0),
        ("sync && sleep 5 && nohup systemctl poweroff >/dev/null 2>&1", "OK", 5),
        ("LANG=C exec poweroff --no-wall >> /tmp/halt.log", "OK", 0),
        ("missing > /none/log; poweroff", "OK", 0),
        ("/none/sudo poweroff", "FAIL", 0),
        ("poweroff > /none/log", "FAIL", 0),
        ("poweroff 2>/proc/log", "FAIL", 0),
        ("sync > /none/log && poweroff", "FAIL", 0),
        ("poweroff &&", "FAIL", 0),
        ("sync /none && poweroff", "WARN", 0),
        ("echo bye > /tmp/log && poweroff", "WARN", 0),
        ("upsdrvctl shutdown; poweroff", "WARN", 0),
        ("poweroff; upsdrvctl shutdown", "WARN", 0),
        ("shutdown -p now", "WARN", 0),
        ("systemctl poweroff -H nas", "WARN", 0),
        ("systemctl --user poweroff", "WARN", 0),
        ("poweroff nas", "WARN", 0),
        ("nice -n 5 poweroff", "WARN", 0),
        ("exec touch x; poweroff", "WARN", 0),
        ("sleep soon && poweroff", "WARN", 0),
        ("poweroff )", "FAIL", 0),
        ("poweroff; fi", "FAIL", 0),
        ("nohup LANG=C poweroff", "FAIL", 0),
        ("nice exec poweroff", "FAIL", 0),
        (": > /none/log; poweroff", "FAIL", 0),
        ("poweroff >& /tmp/log", "WARN", 0),
        ("poweroff < /none", "WARN", 0),
        (". /none; poweroff", "WARN", 0),
        ("echo ';' poweroff", "WARN", 0),
        ("sh -c 'logger bye; shutdown -hP now'", "OK", 0),
        ("shutdown", "OK", 60),
        ("shutdown -h +10 'going down'", "OK", 600),
        ("touch x", "WARN", 0),
        ("echo poweroff", "WARN", 0),
        ("touch x && poweroff", "WARN", 0),
        ("true || poweroff", "WARN", 0),
        ("if false; then poweroff; fi", "WARN", 0),
        ("systemctl suspend", "WARN", 0),
        ("poweroff -f", "WARN", 0),
        ("shutdown -r now", "FAIL", 0),
        ("shutdown -k now", "FAIL", 0),
        ("shutdown -h 23:00", "FAIL", 0),
        ("=", "FAIL", 0),
        ("'", "FAIL", 0),
    ],
)
def test_shutdown_command(healthy, monkeypatch, command, level, delay):
    """Only judged, never run."""
    for key in ("NUT_CONFPATH", "PATH"):
        monkeypatch.setenv(key, healthy.environment[key])
    healthy.write("upsmon.conf", f"SHUTDOWNCMD {quote(command)}\n")
    verdict = shutdown_command.judge(installation.Installation())
    assert (verdict.finding.level.name, verdict.delay) == (level, delay)


@pytest.mark.parametrize(
    ("command", "least", "most"),
    [
        ("sleep 120; poweroff", 120, 120),
        ("sync && sleep 1m && sleep 60; shutdown -h +1", 180, 180),
        ("test -e /nowhere && sleep 120; poweroff", 0, 120),
        ("true || sleep 120; sleep 5; poweroff", 5, 125),
        ("sleep 120 & poweroff", 0, 120),
        ("sleep 120 && true & poweroff", 0, 120),
        ("sleep 120 >/nowhere/log; poweroff", 0, 120),
        ("test -e /tmp && poweroff; sleep 120; poweroff", 0, 120),
        ("sleep 120 | cat; poweroff", 0, 120),
        ("shutdown -h +2; poweroff", 0, 120),
        ("sleep 5; shutdown -h +2 && poweroff", 5, 125),
        ("timeout 9 poweroff; sleep 120; poweroff", 0, 120),
        ("sleep 20; /usr/local/bin/site-halt; sleep 100; poweroff", 20, 120),
        ("/usr/local/bin/test & sleep 120; poweroff", 0, 120),
        ("exec shutdown -h +2 & poweroff", 0, 120),
        ("shutdown -h +2 outage#1; poweroff", 0, 120),
        ("echo bye | wall; sleep 120; poweroff", 120, 120),
        ("sleep 120; echo bye | cat; poweroff", 120, 120),
        ("true & sleep 120; poweroff", 120, 120),
    ],
)
def test_only_a_sure_sleep_gives_other_hosts_time(healthy, monkeypatch, command, least, most):
    for key in ("NUT_CONFPATH", "PATH"):
        monkeypatch.setenv(key, healthy.environment[key])
    healthy.write("upsmon.conf", f"FINALDELAY 0\nSHUTDOWNCMD {quote(command)}\n")
    nut = installation.Installation()
    verdict = shutdown_command.judge(nut)
    assert (verdict.finding.level.name, verdict.least_delay, verdict.delay) == ("OK", least, most)
    outlook = Outlook(Source("ups").load(), {}, Plan("", 30, returns=True))
    assert primary.seconds_short(nut, outlook, Host("nas", 200)) == 200 - least


@given(
    st.lists(
        st.sampled_from([*"'\" ;#=\\\r\n\t", "MODE=", "standalone", "export ", "\nMODE="]),
        max_size=7,
    )
)
def test_nut_conf_is_read_as_the_shell_reads_it(pieces):
    text = "MODE=" + "".join(pieces) + "\n"
    read = shell_file.parse(text.encode())
    if not (read.other_lines or read.syntax_error):
        shell = subprocess.run(
            ["/bin/sh", "-c", f'{text}printf "<%s>" "$MODE"'],
            capture_output=True,
            env={"PATH": "/none"},
        )
        assert shell.stdout.decode().endswith(f"<{read.values['MODE']}>")


def test_edit_that_is_not_loaded_shows_what_the_halt_will_send(healthy):
    edit(healthy, "ups.conf", "[ups]", "[ups]\nstayoff")
    report = doctor(healthy, "--verbose")
    assert (report.code, "R0000" in report.text, "returns by itself" in report.text) == (
        1,
        True,
        False,
    )


def test_delay_set_by_upsrw_does_not_last(healthy):
    as_admin(healthy, "upsrw", "-s", "ups.delay.shutdown=300", str(healthy.target()))
    report = doctor(healthy)
    as_admin(healthy, "upsrw", "-s", "ups.delay.shutdown=30", str(healthy.target()))
    assert (report.code, "off after 30 s" in report.text, "300 now" in report.text) == (
        1,
        True,
        True,
    )


def test_ignorelb_with_no_threshold_rests_on_upssched(healthy):
    edit(healthy, "ups.conf", "[ups]", f"{IGNORELB} = -1")
    with_upssched(healthy, 300)
    assert "upssched halts the host instead, after 300 s, and it is not" in doctor(healthy).text


@pytest.mark.parametrize(("seconds", "code"), [(300, 0), (900, 2)])
@pytest.mark.parametrize("timer", ["halt_after", "upssched"])
def test_timer_must_be_shorter_than_the_battery(nut, simulate, timer, seconds, code):
    options = {"ignorelb": True, "override.battery.charge.low": -1, "runtimecal": "600,35,1200,20"}
    if timer == "halt_after":
        options["halt_after"] = seconds
    start(nut, simulate("megatec"), "megatec", **options)
    if timer == "upssched":
        with_upssched(nut, seconds)
    report = doctor(nut)
    assert (report.code, f"{timer} halts the host instead" in report.text) == (code, True)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("upsmon.conf", "/sbin/upssched", "/none/upssched"),
        ("upssched.conf", "CMDSCRIPT", "AT ONLINE * EXECUTE a\nCMDSCRIPT"),
        ("upssched.conf", "PIPEFN /run/nut", "PIPEFN /none"),
        ("upssched.conf", "START-TIMER long-outage", "START-TIMER other"),
        ("upssched.conf", "ONLINE * CANCEL", "ONBATT * CANCEL"),
        ("script", "/sbin/upsmon -c fsd", 'logger "please halt; upsmon -c fsd"'),
        ("script", "/sbin/upsmon -c fsd", "poweroff"),
        ("script", "/sbin/upsmon", "/none/upsmon"),
        ("upssched.conf", "PIPEFN /run/nut", "PIPEFN /usr"),
        ("upssched.conf", "START-TIMER", "START-TIMER-SHARED"),
        ("upsmon.conf", "ONBATT SYSLOG+EXEC", "ONBATT syslog+exec"),
    ],
)
def test_upssched_that_may_not_get_to_the_halt_is_no_rescue(healthy, monkeypatch, file, old, new):
    monkeypatch.setenv("NUT_CONFPATH", str(healthy.config))
    with_upssched(healthy, 300)
    assert upssched.latest_halt(installation.Installation(), "ups") == 300
    edit(healthy, file.replace("script", "script.sh"), old, new)
    (healthy.config / "script.sh").chmod(0o755)
    assert upssched.latest_halt(installation.Installation(), "ups") is None


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("upsmon.conf", "NOTIFYFLAG ONLINE", "#"),
        ("upssched.conf", "AT ONLINE", "#"),
        ("upssched.conf", "ONLINE *", "ONLINE ups@localhost"),
    ],
)
def test_timer_that_the_mains_does_not_cancel(healthy, file, old, new):
    with_upssched(healthy, 300)
    edit(healthy, file, old, new)
    (problem,) = doctor(healthy).problems
    assert "even a short outage" in problem
    assert "even with the mains back" in healthy.run(programs.own_executable(), "drill").stderr


def test_script_that_halts_behind_upsmons_back(healthy):
    with_upssched(healthy, 300)
    edit(healthy, "script.sh", "/sbin/upsmon -c fsd", "shutdown -h now")
    (problem,) = doctor(healthy).problems
    assert "no power is cut" in problem


def test_timer_with_a_unit(healthy):
    with_upssched(healthy, "5m")
    assert "act at another time" in doctor(healthy).problems[0]


def test_timer_whose_branch_only_logs(healthy):
    with_upssched(healthy, 300)
    edit(healthy, "upssched.conf", "AT ONLINE", "AT ONBATT * START-TIMER warn 9\nAT ONLINE")
    branches = "warn) logger hello ;;\nlong-outage|other)\n  /sbin/upsmon -c fsd\n  ;;"
    (healthy.config / "script.sh").write_text(f'#!/bin/sh\ncase "$1" in\n{branches}\nesac\n')
    assert doctor(healthy).problems == []
    edit(healthy, "script.sh", "|other", "|w*")
    assert "even a short outage" in doctor(healthy).problems[0]


def test_flag_left_by_a_halt(healthy):
    (healthy.flags / "killpower").write_text("upsmon-shutdown-file")
    (problem,) = doctor(healthy).problems
    (healthy.flags / "killpower").unlink()
    assert "next reboot would cut" in problem


def test_forcessl_with_a_certificate_that_this_upsd_refuses(healthy):
    edit(healthy, "upsmon.conf", "MINS", "FORCESSL 1\nMINS")
    edit(healthy, "upsd.conf", "LISTEN", "CERTFILE /etc/nut/upsd.pem\nLISTEN")
    assert doctor(healthy).code == 2


@pytest.mark.parametrize(
    ("values", "needed", "flags", "level", "text"),
    [
        ((1, 0), 1, "", "OK", "when a runs low"),
        ((1, 1), 2, "", "OK", "when a or b runs low"),
        ((1, 1), 1, "", "WARN", "a or b alone runs empty"),
        ((1, 1), 1, "a", "WARN", "when b alone runs empty"),
        ((1, 1), 1, "ab", "OK", "all the UPSes that feed it"),
    ],
)
def test_two_upses(ups_conf, tmp_path, values, needed, flags, level, text):
    declared = {name: "redundant" if name in flags else "" for name in "ab"}
    ups_conf("".join(f"[{n}]\ndriver = nutbridge\n{flag}\n" for n, flag in declared.items()))
    lines = [
        f"MONITOR {n}@localhost {value} u p primary" for n, value in zip("ab", values, strict=True)
    ]
    (tmp_path / "upsmon.conf").write_text("\n".join([*lines, f"MINSUPPLIES {needed}\n"]))
    (finding,) = monitoring.supplies(installation.Installation(), ["a", "b"], live=False)
    assert (finding.level.name, text in finding.text) == (level, True), finding


@pytest.mark.parametrize(("runtime", "code"), [(900, 0), (50, 1), (20, 2)])
def test_time_budget_against_the_known_runtime(nut, simulate, runtime, code):
    start(nut, simulate("megatec"), "megatec", runtimecal=f"{runtime},35,{2 * runtime},20")
    edit(nut, "upsmon.conf", "FINALDELAY 0", "FINALDELAY 20")
    report = doctor(nut)
    assert report.code == code
    assert "82 s from low battery to the cut (pollinterval 1.5, POLLFREQALERT 1, " in report.text
    assert f"the battery lasts {runtime} s" in report.text


@pytest.mark.parametrize(("control", "word"), [("alarm on", "ALARM"), ("charge 15", "LB")])
def test_ups_in_trouble_now(nut, simulate, control, word):
    start(nut, ups := simulate("megatec"), "megatec")
    ups.control(control)
    nut.wait_for_status(word)
    (problem,) = doctor(nut).problems
    assert problem.startswith("WARN  upsd")


def test_files_that_too_many_or_too_few_can_read(healthy, root):
    (healthy.config / "upsmon.conf").chmod(0o644)
    os.chown(healthy.config / "upsd.users", 0, 0)
    cannot, anyone = doctor(healthy).problems
    assert ("cannot read" in cannot, "anyone can open" in anyone) == (True, True)


def test_upsd_as_root_can_open_roots_socket(nut, simulate, root):
    start(nut, simulate("megatec"), "megatec", upsd_user="root", user="root")
    assert doctor(nut).problems == []


def test_upsd_and_upsmon_on_an_address_other_than_the_usual(nut, simulate):
    start(nut, simulate("megatec"), "megatec", address_of_upsd="127.0.0.2")
    assert doctor(nut).problems == []


def test_driver_folder_is_asked_of_upsdrvctl(healthy, monkeypatch):
    assert programs.driver_folder().samefile(programs.find("nutdrv_qx").parent)
    newer = healthy.flags / "upsdrvctl"
    newer.write_text('#!/bin/sh\necho "[D2] exec:  /usr/libexec/none/nutbridge -a ups -k" >&2\n')
    newer.chmod(0o755)
    monkeypatch.setitem(
        healthy.environment, "PATH", f"{healthy.flags}:{healthy.environment['PATH']}"
    )
    edit(healthy, "ups.conf", "driverpath", "#")
    (problem,) = doctor(healthy).problems
    newer.unlink()
    assert "/usr/libexec/none/nutbridge, which is missing" in problem


def test_json(healthy):
    edit(healthy, "nut.conf", "standalone", "none")
    report = doctor(healthy, "--json")
    facts = json.loads(report.text)
    assert (report.code, facts["code"], facts["verdict"]) == (2, 2, "CRITICAL")
    assert [each["check"] for each in facts["findings"] if each["level"] == "FAIL"] == ["config"]


@pytest.mark.parametrize("what", ["port", "socket", "driver"])
def test_nuts_user_lacks_permission(running, root, what):
    nut, ups = running
    (nut.flags / "nutbridge").write_text("#!/bin/sh\n")
    (nut.flags / "nutbridge").chmod(0o700)
    if what == "driver":
        edit(nut, "ups.conf", "/drivers", "/flags")
    path = {"port": ups.port.name, "socket": nut.state / "nutbridge-ups"}.get(what)
    if path:
        os.chmod(path, 0)
    report = doctor(nut)
    if path:
        os.chmod(path, 0o660)
    else:
        edit(nut, "ups.conf", "/flags", "/drivers")
    (problem,) = report.problems
    assert problem.split()[:2] == ["FAIL", what]


@pytest.mark.parametrize("content", [None, "#!/bin/sh\nexit 0\n"])
def test_late_hook(healthy, tmp_path, monkeypatch, content):
    hook = tmp_path / "nutshutdown"
    if content:
        hook.write_text(content)
        hook.chmod(0o755)
    monkeypatch.setattr(checks, "SHUTDOWN_HOOKS", [hook])
    (problem,) = doctor(healthy).problems
    assert "late hook" in problem


@pytest.mark.parametrize(
    ("version", "line", "code", "words"),
    [
        ((2, 7, 4), "", 0, ["whether a command worked"]),
        ((2, 7, 4), "report_cal", 1, ["ignores CAL"]),
        ((2, 8, 0), "report_cal", 2, ["remove report_cal"]),
        ((2, 8, 2), "", 0, ["during an outage", "BYPASS"]),
        ((2, 8, 5), "", 1, ["ALARMCRITICAL 0", "NUT_IGNORE_CHECKPROCNAME"]),
        ((2, 8, 5), "sdorder = 1", 2, ["sdorder 0 alone"]),
    ],
)
def test_traps_of_each_release(healthy, monkeypatch, tmp_path, version, line, code, words):
    monkeypatch.setattr(programs, "nut_version", lambda: version)
    monkeypatch.setattr(installation, "PACKAGED_GENERATOR", tmp_path / "absent")
    edit(healthy, "ups.conf", "[ups]", f"[ups]\n{line}")
    report = doctor(healthy)
    assert report.code == code
    assert all(word in report.text for word in words)


def test_primary_on_a_nut_that_knows_only_master(healthy, monkeypatch):
    monkeypatch.setattr(programs, "nut_version", lambda: (2, 7, 4))
    edit(healthy, "upsmon.conf", " master", " primary")
    assert "as a secondary" in doctor(healthy).problems[0]


def test_services_that_fail_one_after_another(nut, simulate):
    ups = simulate("megatec")
    driver = start(nut, ups, "megatec")
    _, server, upsmon = nut.processes
    upsmon.terminate()
    wait_for(lambda: nut.ask(upsd.clients) == [], "upsmon to leave")
    assert "not logged in" in doctor(nut).problems[0]
    configure(nut, ups, "megatec", staleafter=1)
    nut.run(programs.own_executable(), "-a", "ups", "-c", "reload-or-error")
    wait_for(lambda: nut.variables().get("driver.parameter.staleafter"), "the reload")
    ups.control("silence")
    wait_for(lambda: not nut.variables(), "stale data")
    assert "stale" in doctor(nut).problems[0]
    for process, problem in ((driver, "no driver answers"), (server, "no upsd answers")):
        process.terminate()
        process.wait()
        report = doctor(nut, "--verbose")
        assert (report.code, problem in report.text) == (2, True)
    assert "S.5R0003" in report.text


@pytest.mark.parametrize(
    ("protocol", "traits", "why"),
    [("sentry", {"kva": 60}, "SWBY"), ("hipulse", {}, "POWEROFF_WAIT")],
)
def test_unit_that_will_not_power_cycle_the_host(nut, simulate, protocol, traits, why):
    ups = simulate(protocol, **traits)
    start(nut, ups, protocol)
    report = doctor(nut)
    assert (report.code, why in report.problems[0]) == (1, True)
    nut.write("nut.conf", "MODE=standalone\nPOWEROFF_WAIT=15m\n")
    assert (doctor(nut).code, ups.unit.taken) == (0, [])


@pytest.mark.parametrize(
    ("low", "high", "options", "warnings"),
    [
        (78, 90, {"halt_below_charge": 50}, 1),
        (104, 130, {}, 1),
        (63, 78, {"halt_below_charge": 50, "override.battery.charge": 30}, 0),
    ],
)
def test_voltage_limits_of_another_battery(nut, simulate, low, high, options, warnings):
    limits = {"default.battery.voltage.low": low, "default.battery.voltage.high": high}
    start(nut, simulate("megatec"), "megatec", **limits, **options)
    wait_for(lambda: "battery.voltage" in nut.variables(), "its rating")
    assert doctor(nut).text.count("on mains is a charge of") == warnings
