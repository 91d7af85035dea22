"""`nutbridge battery --test` and `--calibrate`, with a real driver and no upsd."""

import os
import signal
import subprocess

import pytest

from nutbridge.admin.sandbox import wait_for
from tests.real import NUTBRIDGE, TOP, configure


def driven(nut, simulate, protocol="megatec", traits=None, **power):
    ups = simulate(protocol, **traits or {})
    vars(ups.power).update(power)
    configure(nut, ups, protocol)
    nut.start_driver()
    return ups


def battery(nut, *flags):
    result = nut.run(NUTBRIDGE, "battery", *flags)
    assert "Traceback" not in result.stderr
    return result.returncode, result.stdout + result.stderr


@pytest.mark.parametrize("protocol", ["megatec", "sentry"])
def test_short_test_says_the_risk_first_and_then_the_verdict(nut, simulate, protocol):
    driven(nut, simulate, protocol, speed=2)
    code, text = battery(nut, "--test")
    assert code == 0, text
    assert "A dead one can drop it" in text.splitlines()[0]
    assert text.splitlines()[-1].startswith("Done and passed")


def test_worn_battery_fails(nut, simulate):
    driven(nut, simulate, health=10)
    code, text = battery(nut, "--test", "--yes")
    assert (code, "Replace the battery" in text) == (2, True), text


def test_deep_test_calibrates_and_a_second_must_wait(nut, simulate):
    ups = driven(nut, simulate, runtime=42)
    assert "the charge is a first guess" in battery(nut)[1]
    code, text = battery(nut, "--calibrate")
    assert "no reserve for hours" in text
    assert " V, load 35%, charge " in text
    assert (code, "Calibrated: " in text) == (0, True), text
    assert "the charge and runtime are calibrated" in battery(nut)[1]
    ups.control("charge 100")
    wait_for(lambda: "not charged for certain" in battery(nut, "--test")[1], "a refusal")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP, signal.SIGQUIT])
def test_deep_test_is_stopped_however_the_command_is_interrupted(nut, simulate, number):
    ups = driven(nut, simulate)
    process = nut.start("battery", NUTBRIDGE, "battery", "--calibrate")
    wait_for(lambda: ups.power.testing, "the test")
    for _ in range(2):
        process.send_signal(number)
    assert (process.wait(20), ups.power.testing) == (1, False)
    assert "The test was stopped" in nut.log("battery")


def test_outage_in_a_deep_test_gives_no_verdict(nut, simulate):
    ups = driven(nut, simulate)
    process = nut.start("battery", NUTBRIDGE, "battery", "--calibrate")
    wait_for(lambda: nut.log("battery").count(" V, ") > 1, "the test")
    ups.control("mains off")
    assert process.wait(20) == 1
    assert "Aborted: the battery had to take the load" in nut.log("battery")


@pytest.mark.parametrize(
    ("protocol", "flag", "traits", "power", "reason"),
    [
        ("megatec", "--test", {}, {"charge": 40}, "not charged for certain; try again in about"),
        ("sentry", "--test", {}, {"charge": 80}, "not charged for certain"),
        ("megatec", "--calibrate", {}, {"mains": False}, "the UPS is on battery"),
        ("megatec", "--calibrate", {"stuck_test_bit": True}, {}, "shows a test already"),
        ("sentry", "--calibrate", {}, {}, "no deep test"),
        ("hipulse", "--test", {}, {}, "takes no command"),
    ],
)
def test_refusals_send_nothing(nut, simulate, protocol, flag, traits, power, reason):
    ups = driven(nut, simulate, protocol, traits, **power)
    code, text = battery(nut, flag)
    assert (code, reason in text, ups.unit.taken) == (1, True, []), text


def test_with_no_driver_or_with_flags_that_exclude_each_other(nut, simulate):
    configure(nut, simulate("megatec"), "megatec")
    assert "no driver answers" in battery(nut, "--test")[1]
    assert "go with neither" in battery(nut, "--test", "--calibrate")[1]


def test_timer_is_valid_and_monthly(tmp_path):
    for unit in (TOP / "packaging/systemd").glob("nutbridge-battery-test@.*"):
        text = unit.read_text().replace("=nutbridge battery", f"={NUTBRIDGE} battery")
        (tmp_path / unit.name).write_text(text)
    timer = tmp_path / "nutbridge-battery-test@ups.timer"
    verified = subprocess.run(
        ["systemd-analyze", "verify", "--man=no", timer], capture_output=True, text=True
    )
    assert (verified.returncode, verified.stderr) == (0, "")
    when = (tmp_path / "nutbridge-battery-test@.timer").read_text().split("OnCalendar=")[1]
    listed = subprocess.check_output(
        ["systemd-analyze", "calendar", "--iterations=12", when.splitlines()[0]], text=True
    )
    days = [line.split()[-3] for line in listed.splitlines() if "Next" in line or "Iter" in line]
    assert len({day[:7] for day in days}) == len(days) == 12


def test_deep_test_that_the_driver_takes_for_an_outage_is_stopped(nut, simulate):
    ups = driven(nut, simulate, traits={"standby": True, "mains_lag": 7})
    code, text = battery(nut, "--calibrate")
    assert (code, "no verdict" in text, ups.power.testing) == (1, True, False), text


def test_terminal_is_asked_first(nut, simulate):
    ups, (ours, theirs) = driven(nut, simulate), os.openpty()
    os.write(ours, b"n\n")
    command = [NUTBRIDGE, "battery", "--calibrate"]
    result = subprocess.run(command, stdin=theirs, capture_output=True, env=nut.environment)
    os.close(ours), os.close(theirs)
    assert (result.returncode, b"Start the test?" in result.stdout, ups.unit.taken) == (1, True, [])
