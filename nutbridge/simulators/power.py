"""The mains, battery and output behind every simulated UPS."""

import math
from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

NOMINAL_VOLTS = 230.0
NOMINAL_HERTZ = 50.0
LOW_CHARGE = 20.0
BYPASSES = ("off", "static", "eco", "manual")
LONGEST_LAG = 10  # seconds

_USUAL_LOAD = 35  # percent
_GENERATOR_HERTZ = 57.0
_BROWNOUT_SHARE = 0.82  # of the mains voltage
_STEP_SECONDS, _LEAST_STEP_SECONDS = 0.25, 0.05
_LEAST_SECONDS_OFF = 10
_SECONDS_PER_DAY = 86400
_UNCHARGED_PERCENT_PER_DAY = 25  # which a unit's own electronics may take

# The battery's voltages are all per cell.
_LOW_VOLTS, _LEAST_VOLTS = 1.8, 1.5
_CHARGING_VOLTS_WHEN_EMPTY, _CHARGING_RISE_VOLTS = 2.15, 0.10
_RESTING_VOLTS_WHEN_FULL = 2.16
# At rest the voltage falls along a line, and then over a knee as the battery empties.
_SLOPE_VOLTS, _KNEE_VOLTS, _KNEE_SHARE = 0.2, 0.03, 0.2
_USUAL_SAG_VOLTS, _SAG_SECONDS = 0.06, 8
# These come from logs of real units. One dips at a minute, and then holds low.
_STANDING_SAG_VOLTS, _DIP_VOLTS, _DIP_SECONDS = 0.1, 0.03, 60
_GLITCH_VOLTS, _GLITCH_SECONDS, _GLITCH_PERIOD = 0.08, 2, 23
# Nobody has logged a collapse. Owners tell of a minute or two.
_COLLAPSE_SECONDS, _COLLAPSE_VOLTS = 90, (2.1, 1.67)


def _settled_share(time_constants: float) -> float:
    """How far an exponential approach has come, from 0 to 1."""
    return -math.expm1(-time_constants)


@dataclass
class Power:
    """The electrical side of one UPS, whatever its protocol."""

    mains: bool = True
    mains_volts: float = NOMINAL_VOLTS
    load: float = _USUAL_LOAD
    charge: float = 100.0
    runtime: float = 600.0  # seconds from full to empty at the usual load
    recharge_time: float = 3600.0
    faulty: bool = False
    speed: float = 1.0  # of the battery and the timers; the wire keeps real time
    announce: Callable[[str], None] = lambda event: None
    rectifier: bool = True
    brownout: bool = False  # the rectifier gives what it can, and the battery the rest
    bypass: str = "off"  # one of BYPASSES
    bypass_line: bool = True
    isolated: bool = False  # switched out of a parallel system, which goes on without it
    health: float = 100.0  # a worn battery holds less, and sags more
    generator: bool = False  # in an outage, the input has its voltage at a frequency of no use
    dip: bool = False  # on battery the voltage dips, recovers a little, and holds low
    glitches: bool = False  # the battery's voltage reads low for a moment, again and again
    collapsing: bool = False  # the battery empties in a minute and a half, whatever the load
    warns: bool = True  # if not, the unit dies with no low-battery warning
    charger: bool = True
    # Seconds. The documents say none; owners have seen a poll show both the test and the warning.
    test_outlasts_low: float = 1.0

    def __post_init__(self) -> None:
        self.time = 0.0
        self.output_on = True
        self.has_backup = True  # if not, the output goes with the mains
        self._slow_sag = self._seconds_discharging = 0.0
        self.last_sag: float | None = None
        self.cut_at: float | None = None
        self._test_ends = -math.inf
        self._test_is_held = False
        self._restart_after: float | None = 0.0
        self._restart_at: float | None = None
        self._mains_wait = 0.0
        self._mains_since = self._off_since = 0.0
        self._cut_when_low = False
        self._real_time: float | None = None
        self._past: deque[Power] | None = None  # kept only once a unit asks for it

    def earlier(self, seconds: float) -> "Power":
        """As it was, for a unit that reports some things late."""
        if not seconds:
            return self
        if self._past is None:
            self._past = deque([copy(self)], maxlen=round(LONGEST_LAG / _STEP_SECONDS) + 1)
        old_enough = (each for each in reversed(self._past) if each.time <= self.time - seconds)
        return next(old_enough, self._past[0])

    @property
    def testing(self) -> bool:
        return self.time < self._test_ends

    @property
    def bypass_volts(self) -> float:
        return self.mains_volts if self.mains and self.bypass_line else 0.0

    @property
    def feed(self) -> str:
        """What feeds this unit's load: mains, joint, battery, bypass, manual or none."""
        if self.bypass == "manual":
            return "manual"
        if self.isolated or not self.output_on:
            return "none"
        if self.bypass != "off" and self.bypass_volts:
            return "bypass"
        if self.testing or not (self.mains and self.rectifier):
            return "battery"
        return "joint" if self.brownout else "mains"

    @property
    def discharging(self) -> bool:
        return self.feed in ("battery", "joint")

    @property
    def is_serviced(self) -> bool:
        """The fitter has opened the input and output switches."""
        return self.bypass == "manual" or self.isolated

    @property
    def charging(self) -> bool:
        return self.charger and self._could_charge

    @property
    def _could_charge(self) -> bool:
        return self.mains and self.rectifier and not self.discharging and not self.is_serviced

    @property
    def low(self) -> bool:
        sags_too_low = self.discharging and self._true_volts < _LOW_VOLTS
        return self.warns and (self.charge < LOW_CHARGE or sags_too_low)

    @property
    def input_volts(self) -> float:
        if not self.mains:
            return self.mains_volts if self.generator else 0.0
        return self.mains_volts * _BROWNOUT_SHARE if self.brownout else self.mains_volts

    @property
    def input_hertz(self) -> float:
        if not self.mains:
            return _GENERATOR_HERTZ if self.generator else 0.0
        return NOMINAL_HERTZ

    @property
    def output_hertz(self) -> float:
        return NOMINAL_HERTZ if self.output_on else 0.0

    @property
    def restart_after(self) -> float | None:
        """Of the latest cut that was ordered. None stays off."""
        return self._restart_after

    @property
    def output_load(self) -> float:
        return 0.0 if self.feed == "none" else self.load

    @property
    def overloaded(self) -> bool:
        return self.output_load > 100

    @property
    def seconds_left(self) -> float:
        if self.collapsing:
            return _COLLAPSE_SECONDS * self.charge / 100
        at_usual_load = self.runtime * self.charge / 100
        return at_usual_load * _USUAL_LOAD / max(self.load, 1) * self.health / 100

    @property
    def volts_per_cell(self) -> float:
        """As the unit measures them."""
        is_glitch = self.glitches and self.time % _GLITCH_PERIOD > _GLITCH_PERIOD - _GLITCH_SECONDS
        return self._true_volts - _GLITCH_VOLTS if is_glitch else self._true_volts

    @property
    def _true_volts(self) -> float:
        """Shepherd's equation. Half the sag comes and goes at once, and half in a while."""
        share = self.charge / 100
        if self.charging:
            return _CHARGING_VOLTS_WHEN_EMPTY + _CHARGING_RISE_VOLTS * share - self._slow_sag
        if self.collapsing and self.discharging:
            full, empty = _COLLAPSE_VOLTS
            return empty + (full - empty) * share
        steepness = _SLOPE_VOLTS + _KNEE_VOLTS / (share + _KNEE_SHARE)
        resting = _RESTING_VOLTS_WHEN_FULL - (1 - share) * steepness
        return max(resting - self._quick_sag - self._slow_sag - self._dip_sag, _LEAST_VOLTS)

    @property
    def _dip_sag(self) -> float:
        if not (self.dip and self.discharging):
            return 0
        phase = self._seconds_discharging / _DIP_SECONDS
        standing = _STANDING_SAG_VOLTS * _settled_share(3 * phase)  # nearly all of it by the dip
        dip = _DIP_VOLTS * phase * math.exp(1 - phase)  # deepest at phase 1
        return (standing + dip) * self.charge / 100

    @property
    def _discharge_rate(self) -> float:
        """As a multiple of what the usual load takes from a new battery."""
        share = {"battery": 1, "joint": 0.5}.get(self.feed, 0)
        return share * self.load / _USUAL_LOAD * 100 / self.health

    @property
    def _quick_sag(self) -> float:
        return _USUAL_SAG_VOLTS / 2 * self._discharge_rate

    def start_test(self, seconds: float) -> None:
        if self.mains and not self.low:
            self._test_ends = self.time + seconds

    def hold_test(self) -> None:
        """A test that goes on past low battery, until it is stopped."""
        self._test_ends, self._test_is_held = math.inf, True

    def stop_test(self) -> None:
        self._test_ends, self._test_is_held = -math.inf, False

    def schedule_cut(
        self,
        delay: float,
        restart_after: float | None,
        mains_wait: float = 0,
        when_low: bool = False,
    ) -> None:
        """`restart_after` counts from the cut, and None stays off. Then mains must be back."""
        self.cut_at, self._restart_after = self.time + delay, restart_after
        self._mains_wait, self._cut_when_low = mains_wait, when_low

    def cancel_cut(self) -> None:
        self.cut_at, self.has_backup = None, True
        if not self.output_on:
            self._restart_at = self._off_since + _LEAST_SECONDS_OFF

    def advance(self, now: float) -> None:
        remaining = 0 if self._real_time is None else (now - self._real_time) * self.speed
        if 0 < remaining < _LEAST_STEP_SECONDS:
            return  # a step for each byte on the wire would be most of the simulator's work
        self._real_time = max(now, self._real_time or now)
        while remaining > 0:
            step = remaining if self._is_idle else min(remaining, _STEP_SECONDS)
            if self._past and self.time >= self._past[-1].time + _STEP_SECONDS:
                self._past.append(copy(self))
            self._step(step)
            remaining -= step

    @property
    def _is_idle(self) -> bool:
        """Nothing is about to happen, so a step may be of any length."""
        return self._could_charge and self.output_on and self.cut_at is None and not self.testing

    def _step(self, seconds: float) -> None:
        was_low = self.low
        self._step_battery(seconds)
        self.time += seconds
        if not self.mains:
            self._mains_since = self.time
        self._end_test_early()
        became_low = self.low and not was_low
        if became_low:
            self.announce("battery low")
        self._switch_output(became_low)

    def _step_battery(self, seconds: float) -> None:
        self._seconds_discharging = self._seconds_discharging + seconds if self.discharging else 0
        self.charge = self._charge_after(seconds)
        sag_to_come = self._quick_sag - self._slow_sag
        self._slow_sag += sag_to_come * _settled_share(seconds / _SAG_SECONDS)

    def _charge_after(self, seconds: float) -> float:
        if self.charging:
            return min(100.0, self.charge + seconds * 100 / self.recharge_time)
        if self.discharging and self.collapsing:
            lost = seconds * 100 / _COLLAPSE_SECONDS
        elif self.discharging:
            lost = seconds * 100 / self.runtime * self._discharge_rate
        elif not self.charger:
            lost = seconds * _UNCHARGED_PERCENT_PER_DAY / _SECONDS_PER_DAY
        else:
            return self.charge
        return max(0.0, self.charge - lost)

    def _end_test_early(self) -> None:
        if not self.mains or self.charge == 0:
            self.stop_test()
        elif self.low and not self._test_is_held:
            self._test_ends = min(self._test_ends, self.time + self.test_outlasts_low)

    def _switch_output(self, became_low: bool) -> None:
        if self._is_cut_due(became_low):
            self._switch_off("as ordered", self._restart_after)
        elif self.discharging and not self.has_backup:
            self.has_backup = True
            self.schedule_cut(delay=0, restart_after=0)
        elif self.discharging and self.charge == 0:
            self._switch_off("battery empty", 0 if self.cut_at is None else self._restart_after)
        elif self._is_restart_due():
            self.output_on = True
            self.announce("output on")

    def _is_cut_due(self, became_low: bool) -> bool:
        if self.cut_at is None:
            return False
        return self.time >= self.cut_at or (self._cut_when_low and became_low)

    def _is_restart_due(self) -> bool:
        if self.output_on or self._restart_at is None or not self._can_start:
            return False
        seconds_of_mains = self.time - max(self._mains_since, self._off_since)
        return seconds_of_mains >= self._mains_wait and self.time >= self._restart_at

    @property
    def _can_start(self) -> bool:
        """Not on a battery that it would only empty again."""
        return self.mains and self.rectifier and not self.brownout

    def _switch_off(self, reason: str, restart_after: float | None) -> None:
        self.output_on, self.cut_at, self._off_since = False, None, self.time
        self._restart_at = None if restart_after is None else self.time + restart_after
        self.announce(f"output off ({reason})")
