import os
import signal
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest

from nutbridge.admin import upsd
from nutbridge.admin.drill import outage, power_cut
from nutbridge.admin.drill.session import Failed, Session
from nutbridge.admin.installation import Installation
from nutbridge.admin.sandbox import wait_for
from nutbridge.config.source import Source
from nutbridge.link.trace import read_trace
from nutbridge.simulators.replay import ReplayUnit
from tests.doctoring import with_upssched
from tests.real import NUTBRIDGE, TOP, as_admin, parse_dump, serve
from tests.virtual import Rig

WAY_OUT = "plug it back in", "start upsmon"


class Drill:
    def __init__(self, process):
        self.process, self.said = process, ""
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self):
        while data := self.process.stdout.read(1):
            self.said += data

    def hear(self, words, seconds=60):
        wait_for(lambda: words in self.said, f"'{words}'", seconds)

    def answer(self, question, text):
        self.hear(question)
        print(text, file=self.process.stdin, flush=True)

    def end(self):
        code = self.process.wait(60)
        self._listener.join(20)  # for its last words
        return code


@contextmanager
def drill(nut, *flags):
    command = [NUTBRIDGE, "drill", "-o", nut.folder / "report", *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=nut.environment, text=True, **pipes) as process:
        try:
            yield Drill(process)
        finally:
            process.kill()


def replayed(path, protocol):
    unit = ReplayUnit(read_trace(path))
    rig = Rig(protocol, unit=unit, baud=unit.baud)
    rig.run(120)
    return rig


def test_outage_drill_halts_nothing_and_its_report_replays(nut, simulate):
    ups = simulate("voltronic")
    serve(nut, ups, "voltronic")
    halted = nut.start_upsmon()
    serial = wait_for(lambda: nut.variables().get("device.serial"), "the serial number")
    with drill(nut) as run:
        run.answer("Pull the UPS's plug", "")
        ups.control("mains off")
        run.hear("Plug it in now")
        ups.control("mains on")
        assert run.end() == 0, run.said
    assert all(words in run.said for words in ("s after Enter", " 25 s  ", "PASSED"))
    assert (halted.exists(), ups.unit.taken) == (False, [])
    text = (nut.folder / "report").read_text()
    assert (serial in text, nut.password in text) == (False, False)
    assert parse_dump(text)["ups.status"] == "OL"
    rig = replayed(nut.folder / "report", "auto")
    assert (rig.ever("OB"), rig.variables["ups.model"]) == (True, nut.variables()["ups.model"])
    assert "device.serial" not in rig.variables


def test_report_stored_in_format_1_plays_back():
    rig = replayed(TOP / "tests/data/drill-format-1.txt", "megatec")
    assert rig.ever("OB")


@pytest.mark.parametrize("protocol", ["megatec", "sentry"])
def test_small_battery_is_plugged_in_well_before_lb(nut, simulate, protocol):
    ups = simulate(protocol)
    serve(nut, ups, protocol)
    with drill(nut) as run:
        run.hear("Pull the UPS's plug")
        ups.power.runtime = 25 if protocol == "megatec" else 400
        ups.control("speed 1" if protocol == "megatec" else "speed 16")
        ups.control("mains off")
        run.hear("Plug it in now")
        assert ups.power.charge > 30
        ups.control("mains on")
        assert (run.end(), "FAILED" in run.said) == (1, True)


@pytest.mark.parametrize(
    ("control", "options", "why"),
    [
        ("charge 60", {}, "the charge is 60%"),
        ("alarm on", {}, "ALARM"),
        ("load 35", {"halt_after": 30}, "halt_after"),
    ],
)
def test_refuses_to_start(nut, simulate, control, options, why):
    ups = simulate("sentry")
    ups.control(control)
    serve(nut, ups, "sentry", **options)
    result = nut.run(NUTBRIDGE, "drill")
    assert (result.returncode, why in result.stderr, "Pull" in result.stdout) == (1, True, False)


def test_outage_that_never_shows_fails(nut, simulate, monkeypatch):
    serve(nut, simulate("megatec"), "megatec")
    monkeypatch.setenv("NUT_CONFPATH", str(nut.config))
    monkeypatch.setattr(outage, "PATIENCE", 1)
    owner = type("Owner", (), {"tell": lambda *_, **__: None, "has_pressed_enter": lambda _: False})
    with pytest.raises(Failed, match="no OB reached upsd"):
        outage.run(Session(Installation(), Source("ups").load(), owner()))


def test_power_cut_needs_the_words_and_no_upsmon(nut, simulate):
    ups = simulate("megatec")
    serve(nut, ups, "megatec")
    with drill(nut, "--power-cut") as run:
        run.answer("To go on", "yes")
        assert run.end() == 1
    with drill(nut, "--power-cut") as run:
        run.hear("To go on")
        nut.start_upsmon()
        run.answer("To go on", power_cut.CONSENT)
        assert (run.end(), "upsmon is logged in" in run.said) == (1, True)
    assert "upsmon is logged in" in nut.run(NUTBRIDGE, "drill", "--power-cut").stderr
    assert ups.unit.taken == []


@pytest.mark.parametrize("ending", ["works", "ignored", "still off"])
def test_power_cut(nut, simulate, ending):
    ups = simulate("megatec")
    serve(nut, ups, "megatec", offdelay=12)
    with drill(nut, "--power-cut") as run:
        run.answer("To go on", power_cut.CONSENT)
        run.hear("Watch the lamp")
        assert ups.unit.taken == ["C", "S.2R0003"]
        if ending == "ignored":
            ups.power.cut_at = None
            run.answer("go off?", "n")
        else:
            run.hear("go off?")
            wait_for(lambda: not ups.power.output_on, "the cut")
            run.answer("go off?", "y")
            ups.power.output_on = ending == "works"
            run.answer("come back by itself", "y")
        assert run.end() == (ending != "works")
    verdict = {"works": "PASSED", "ignored": "FAILED", "still off": "INCONCLUSIVE"}[ending]
    assert all(each in run.said for each in (verdict, "[ups]", "load is now 35%", *WAY_OUT))
    assert set(ups.unit.taken[2:]) == (set() if ending == "works" else {"C"})
    assert ups.power.cut_at is None
    assert ("With load.off, the output STAYS OFF" in run.said) == (ending == "ignored")
    assert ("S.2R0003" in (nut.folder / "report").read_text(), "S.2R" in run.said) == (True, False)


@contextmanager
def counting_down(nut, ups):
    with drill(nut, "--power-cut") as run:
        run.answer("To go on", power_cut.CONSENT)
        wait_for(lambda: ups.power.cut_at, "the cut to be ordered")
        yield run
        wait_for(lambda: ups.power.cut_at is None, "its cancellation")
        assert ups.power.output_on


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGSTOP])
def test_cut_is_cancelled_however_the_drill_dies(nut, simulate, number):
    serve(nut, ups := simulate("megatec"), "megatec", offdelay=60)
    with counting_down(nut, ups) as run:
        for _ in range(3):
            run.process.send_signal(number)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP])
def test_cut_is_cancelled_when_the_driver_goes(nut, simulate, number):
    driver = serve(nut, ups := simulate("megatec"), "megatec", offdelay=60)
    with counting_down(nut, ups) as run:
        run.hear("Watch the lamp")
        driver.send_signal(number)
        assert run.end() == 1
        driver.kill()
    assert all(each in run.said for each in ("STOPPED", "is cancelled", *WAY_OUT)), run.said


def test_cut_is_cancelled_when_the_terminal_is_closed(nut, simulate):
    serve(nut, ups := simulate("sentry"), "sentry", offdelay=60)
    ours, theirs = os.openpty()
    command = ["setsid", "--ctty", NUTBRIDGE, "drill", "--power-cut", "-o", nut.folder / "report"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=nut.environment):
        os.close(theirs)
        os.write(ours, f"{power_cut.CONSENT}\n".encode())
        wait_for(lambda: ups.power.cut_at, "the cut to be ordered")
        os.close(ours)
        wait_for(lambda: ups.power.cut_at is None, "its cancellation")


def test_cut_in_earnest_is_left_and_not_called_cancelled(nut, simulate):
    serve(nut, ups := simulate("megatec"), "megatec", offdelay=60)
    with drill(nut, "--power-cut") as run:
        run.answer("To go on", power_cut.CONSENT)
        run.hear("Watch the lamp")
        as_admin(nut, "upscmd", str(nut.target()), "shutdown.return")
        assert run.end() == 1
    assert ("STILL COUNTING DOWN" in run.said, ups.power.cut_at is not None) == (True, True)


def test_upsmon_that_logs_in_cancels_the_cut_and_halts_nothing(nut, simulate):
    serve(nut, ups := simulate("megatec"), "megatec", offdelay=60)
    with counting_down(nut, ups) as run:
        run.hear("Watch the lamp")
        assert nut.variables()["ups.status"] == "OL"
        halted = nut.start_upsmon()
        assert (run.end(), "upsmon is logged in" in run.said) == (1, True)
    time.sleep(2)
    assert not halted.exists()


def test_power_cut_needs_upsd_and_answers_that_come_in_their_time(nut, simulate):
    serve(nut, ups := simulate("megatec"), "megatec")
    with drill(nut, "--power-cut") as run:
        run.answer("To go on", f"{power_cut.CONSENT}\ny\ny")
        assert (run.end(), "INCONCLUSIVE" in run.said) == (1, True)
    nut.processes[-1].terminate()
    nut.processes[-1].wait()
    result = nut.run(NUTBRIDGE, "drill", "--power-cut")
    assert ("without upsd" in result.stderr, ups.unit.taken) == (True, [])
    assert all(each in result.stdout for each in WAY_OUT)


@pytest.mark.parametrize("ending", ["the mains returns", "upsd stops"])
def test_outage_drill_that_shows_nothing_is_inconclusive(nut, simulate, ending):
    serve(nut, ups := simulate("megatec"), "megatec")
    with drill(nut) as run:
        run.hear("Pull the UPS's plug")
        ups.control("mains off")
        run.hear("  0 s  ")
        ups.control("mains on") if ending == "the mains returns" else nut.processes[-1].terminate()
        assert (run.end(), "INCONCLUSIVE" in run.said, "worn" in run.said) == (1, True, False)


def test_outage_drill_minds_upssched_and_other_hosts(nut, simulate):
    serve(nut, simulate("megatec"), "megatec")
    with_upssched(nut, 30)
    assert "30 s into an outage" in nut.run(NUTBRIDGE, "drill").stderr
    with_upssched(nut, 300)
    nut.start_upsmon()
    nut.start_upsmon_with("other", (nut.config / "upsmon/upsmon.conf").read_text())
    wait_for(lambda: len(nut.ask(upsd.clients)) == 2, "the second upsmon")
    with drill(nut) as run:
        run.hear("Pull the UPS's plug")
    assert "timers cannot be seen from here" in run.said


@pytest.mark.parametrize(
    ("options", "variables", "advice"),
    [
        (("protocol=sentry",), {}, "'delay_in_code6', and then 'shutdown_method = keystrokes'"),
        ((), {"driver.version.usb": "fabula bridge"}, "'cut_index = 0x10'"),
        (("cut_index=0x10",), {"driver.version.usb": "fabula bridge"}, "No other form"),
        (("sdcommands=load.off",), {}, "try 'instant_load_off'"),
    ],
)
def test_failure_names_the_option_to_try_next(options, variables, advice):
    settings = (
        Source("ups", ("port=auto" if variables else "port=/x", *options), False).load().settings
    )
    assert advice in power_cut.next_to_try(settings, variables, went_off=False)
