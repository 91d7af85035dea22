"""Each check, by breaking what it checks in a NUT that otherwise runs."""

import os
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from nutbridge.admin import installation, programs, upsd
from nutbridge.admin.doctor import checks
from nutbridge.admin.sandbox import Sandbox, wait_for
from nutbridge.cli.main import main
from tests.real import configure, serve, simulation


def start(nut, ups, protocol):
    driver = serve(nut, ups, protocol)
    nut.start_upsmon()
    nut.write("upsmon.conf", (nut.config / "upsmon/upsmon.conf").read_text())
    nut.write("nut.conf", "MODE=standalone\n")
    # A stand-in that NUT's user can run wherever the checkout is; new_server.sh has the real one.
    link = nut.drivers / "nutbridge"
    link.unlink()
    link.symlink_to(programs.find("true"))
    return driver


def doctor(nut):
    result = CliRunner().invoke(main, ["doctor"], env=nut.environment, catch_exceptions=False)
    problems = [line for line in result.output.splitlines() if line[:5] in ("FAIL ", "WARN ")]
    return SimpleNamespace(code=result.exit_code, text=result.output, problems=problems)


@pytest.fixture(scope="module")
def running():
    with Sandbox() as nut, simulation("megatec") as ups:
        start(nut, ups, "megatec")
        yield nut, ups
        assert ups.unit.taken == []


@pytest.fixture
def healthy(running):
    nut, _ = running
    saved = {path: path.read_text() for path in nut.config.glob("ups*.*")}
    yield nut
    for path, text in saved.items():
        path.write_text(text)
    nut.write("nut.conf", "MODE=standalone\n")


def edit(nut, file, old, new):
    text = (nut.config / file).read_text()
    assert old in text
    (nut.config / file).write_text(text.replace(old, new))


def test_clean_bill(healthy):
    report = doctor(healthy)
    assert (report.code, report.problems) == (0, [])
    assert report.text.startswith("OK:")
    assert r"-k sends C\r S.5R0003\r; the output goes off after 30 s, and returns" in report.text


@pytest.mark.parametrize(
    ("file", "old", "new", "code", "problem"),
    [
        ("ups.conf", "driver = nutbridge", "driver = other", 2, "no section with"),
        ("ups.conf", "protocol", "protocl", 2, "did you mean 'protocol'"),
        ("ups.conf", "/drivers", "/elsewhere", 2, "which is missing"),
        ("ups.conf", "/dev/pts/", "/dev/none", 2, "does not exist"),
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
        ("upsmon.conf", "touch", "tuoch", 2, "tuoch is not a program"),
        ("upsmon.conf", "POWERDOWNFLAG", "#", 2, "never cut"),
        ("upsmon.conf", "flags/killpower", "none/killpower", 2, "cannot create"),
        ("upsmon.conf", "flags/killpower", "upsd.log", 1, "next reboot would cut"),
    ],
)
def test_broken_file(healthy, file, old, new, code, problem):
    edit(healthy, file, old, new)
    report = doctor(healthy)
    assert (report.code, len(report.problems)) == (code, 1), report.text
    assert problem in report.problems[0]
    assert "Fix:" in report.text or "; " in report.problems[0]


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
        ((2, 7, 4), "report_cal", 0, ["whether a command worked"]),
        ((2, 8, 0), "report_cal", 2, ["remove report_cal"]),
        ((2, 8, 2), "report_cal", 0, ["during an outage", "BYPASS"]),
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
        report = doctor(nut)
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
