"""The unit's short and deep battery tests, run through the driver's socket."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from nutbridge.admin import summary
from nutbridge.config.source import Config
from nutbridge.errors import NutbridgeError
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.request import Outcome
from nutbridge.nut.variables import Variables, status_words

# A Sentry's only test is a short one, under the plain name.
_SHORT_COMMANDS = "test.battery.start.quick", "test.battery.start"
_DEEP_COMMAND, _STOP_COMMAND = "test.battery.start.deep", "test.battery.stop"
_HARMLESS_WORDS = {"OL", "CHRG", "RB", "TRIM", "BOOST", "ALARM", "HB"}
_POLL_SECONDS = 0.25
_START_SECONDS = 20  # for the test to show, behind a slow poll and lagging flags
_SHORT_TEST_SECONDS = 120  # the longest short test is a minute
_SILENCE_SECONDS = 30  # in which a driver restarts, or finds its UPS again

_DROP_RISK = "The battery will carry the load. A dead one can drop it, and the hosts with it."
_RESERVE_RISK = (
    "The test goes on until the battery is low, and leaves no reserve for hours: "
    "an outage in that time halts the hosts at once."
)
_CAL_RISK = "With report_cal, upsmon may halt the hosts, or miss the next outage; see its manual."


class Plan(NamedTuple):
    """A test that the unit is ready for, and what its owner should know first."""

    command: str
    is_deep: bool
    can_be_stopped: bool
    risks: list[str]


class Verdict(NamedTuple):
    """What a test has shown of the battery, in words for its owner."""

    text: str
    is_sound: bool


class _DriverView(NamedTuple):
    """What the running driver knows."""

    variables: Variables  # empty while the data is stale
    commands: set[str]
    battery: Variables  # its answers to QUERY battery

    @property
    def words(self) -> set[str]:
        return set(status_words(self.variables))


def _view(config: Config) -> _DriverView:
    with Instance(config.socket_path) as driver:
        battery = dict(answer.split("=", 1) for answer in driver.query("battery"))
        return _DriverView(driver.variables(), driver.commands(), battery)


def plan(config: Config, is_deep: bool) -> Plan:
    """Raises NutbridgeError if there should be no test now."""
    try:
        view = _view(config)
    except Unreachable as error:
        raise NutbridgeError(f"{error}; use sudo, or run 'sudo nutbridge setup --start'") from None
    except NutbridgeError:
        raise NutbridgeError("the running driver is too old; restart it, and try again") from None
    if not view.variables:
        raise NutbridgeError("the UPS does not answer; run 'sudo nutbridge doctor'")
    command = _command(view.commands, is_deep)
    _refuse_unless_ready(view)
    risks = [_DROP_RISK, _RESERVE_RISK] if is_deep else [_DROP_RISK]
    if config.settings.report_cal:
        risks.append(_CAL_RISK)
    return Plan(command, is_deep, _STOP_COMMAND in view.commands, risks)


def _command(offered: set[str], is_deep: bool) -> str:
    if is_deep:
        if {_DEEP_COMMAND, _STOP_COMMAND} <= offered:
            return _DEEP_COMMAND
        raise NutbridgeError(
            "this unit has no deep test; an outage that goes low calibrates the estimate too"
        )
    for command in _SHORT_COMMANDS:
        if command in offered:
            return command
    raise NutbridgeError("this unit takes no command for a battery test; use its panel")


def _refuse_unless_ready(view: _DriverView) -> None:
    if "testing" in view.battery or view.variables.get("ups.test.result") == "In progress":
        raise NutbridgeError(
            "the UPS shows a test already; wait for its end. If none comes, the unit's test bit "
            "is stuck, and the driver could not tell a test from an outage"
        )
    if view.words - _HARMLESS_WORDS:
        state = summary.state(view.variables)
        raise NutbridgeError(f"the UPS is {state}; test when it is plainly on mains")
    if "low_voltage" in view.battery:
        raise NutbridgeError(
            "the battery's voltage is low; let it charge, and check the charger if it stays so"
        )
    if seconds := float(view.battery["charged_in"]):
        whole_minutes = seconds // 60 + 1
        wait = summary.duration(60 * whole_minutes).removesuffix(" 00 s")
        raise NutbridgeError(f"the battery is not charged for certain; try again in about {wait}")


def run(config: Config, plan: Plan, show_progress: Callable[[float, Variables], None]) -> Verdict:
    """However this is interrupted, a test that can be stopped is."""
    before = _view(config)
    try:
        with Instance(config.socket_path) as driver:
            has_failed = driver.tracked(f"INSTCMD {plan.command}") != Outcome.SUCCESS
        after = None if has_failed else _await_end(config, plan, before, show_progress)
    except BaseException:
        if plan.can_be_stopped and not _stop(config):
            raise NutbridgeError(
                "the test could not be stopped, and may go on until the battery is low; "
                "stop it at the UPS's panel"
            ) from None
        raise
    has_a_result = after and _saw_a_test(before, after) and "passed" in after.battery
    if plan.can_be_stopped and not has_a_result:
        _stop(config)  # it may go on unseen, or be taken for an outage
    if not after:
        raise NutbridgeError("the UPS started no test; the driver's log says why")
    return _verdict(plan, before, after)


def _saw_a_test(before: _DriverView, after: _DriverView) -> bool:
    return after.battery.get("tested_at") != before.battery.get("tested_at")


def _await_end(
    config: Config,
    plan: Plan,
    before: _DriverView,
    show_progress: Callable[[float, Variables], None],
) -> _DriverView:
    began = heard_at = time.monotonic()
    while True:
        time.sleep(_POLL_SECONDS)
        now, view = time.monotonic(), None
        with suppress(NutbridgeError):  # the driver may be restarting
            view = _view(config)
        if not (view and view.variables):
            if now - heard_at > _SILENCE_SECONDS:
                raise NutbridgeError("contact with the UPS was lost during the test")
            continue
        heard_at = now
        if "testing" not in view.battery:
            if _saw_a_test(before, view) or now - began > _START_SECONDS:
                return view
        elif not plan.is_deep and now - began > _SHORT_TEST_SECONDS:
            raise NutbridgeError("the UPS did not end its short test")
        show_progress(now - began, view.variables)


def _stop(config: Config) -> bool:
    with suppress(NutbridgeError), Instance(config.socket_path) as driver:
        return driver.tracked(f"INSTCMD {_STOP_COMMAND}") == Outcome.SUCCESS
    return False


def _verdict(plan: Plan, before: _DriverView, after: _DriverView) -> Verdict:
    battery = after.battery if _saw_a_test(before, after) else {}
    result = battery.get("result", "The UPS took the command, but showed no test")
    new_alarms = set(summary.alarms(after.variables)) - set(summary.alarms(before.variables))
    if "RB" in after.words:
        reason = after.battery.get("why_replace", "the UPS says so")
        return Verdict(f"{result}.\nReplace the battery: {reason}.", False)
    if "passed" not in battery:
        raise NutbridgeError(f"no verdict. {result}")
    if new_alarms:
        reported = "; ".join(sorted(new_alarms))
        return Verdict(f"{result}.\nBut the UPS now reports: {reported}.", False)
    has_passed = battery["passed"] == str(True)
    if not (plan.is_deep and has_passed):
        return Verdict(f"{result}.", has_passed)
    if "calibrated_seconds" not in battery:
        raise NutbridgeError(
            "not calibrated, which takes a test that begins on a full battery and lasts until "
            f"the voltage shows that it is nearly empty. {result}"
        )
    runtime = summary.duration(float(battery["calibrated_seconds"]))
    return Verdict(f"{result}.\nCalibrated: {runtime} from full, at this load.", True)
