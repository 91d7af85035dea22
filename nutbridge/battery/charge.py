"""The charge from one reading to the next: falling on battery, and coming back on mains."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from nutbridge.battery.curve import Curve, Point
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.model import (
    LIGHT_LOAD,
    ON_CHARGER_VOLTS,
    first_load,
    is_transferring,
    mean_load,
    resting_charge,
    rough_percent,
    vanished_load,
    with_loads_raised,
)
from nutbridge.battery.options import BatteryOptions
from nutbridge.battery.record import CHARGED
from nutbridge.battery.remaining import Remaining, Start, remaining
from nutbridge.battery.verdicts import QUICK_SECONDS

# Of a charge that nobody has followed. It is what a charger adds after its bulk phase.
UNKNOWN_DOUBT = 0.25
_LEAST_CAPACITY = 100 * 180  # percent-seconds: the smallest UPSes hold full load for three minutes
_LEAST_RISE = 0.05  # of the charge on battery; a smaller one is the rounding's
_MOST_RECOVERY = 0.15  # of the charge; the first guess has been that far short
_LEFT_AT_A_WARNING = 0.05  # the logged units warn at 3 and 4%
_SELF_TEST_SECONDS = 15  # the vendors' ten, and a lagging frame
_FIRST_SECONDS = 5  # for which the first reading may turn out to have been a glitch
_RESTED_SECONDS = 600  # on mains, for a voltage to show whether anything charges the battery
# A working charger gets lead-acid to 12.4 V in 12 well within this, even from empty.
_DEAD_CHARGER_SECONDS = 3 * 3600
_DEAD_CHARGER_VOLTS = 2.06


class Charge(NamedTuple):
    share: float
    doubt: float  # by how much less it may be

    @property
    def percent(self) -> float:
        return 100 * self.share

    @property
    def lacks_to_be_surely_full(self) -> float:
        return max(CHARGED / 100 - (self.share - self.doubt), 0)

    @property
    def is_surely_full(self) -> bool:
        return self.lacks_to_be_surely_full == 0


class Recalled(NamedTuple):
    """What the record says of the charge, for a driver that has just started."""

    charge: Charge
    may_have_recharged: bool  # for a time that no clock can tell


def recharged(charge: Charge, seconds: float, chargetime: float) -> Charge:
    """By the clock, since a charger lifts the voltage long before the charge is back."""
    share, doubt = charge
    gained = seconds / chargetime
    likely, least = min(share + gained, 1), min(share - doubt + gained, 1)
    return Charge(likely, likely - least)


def most_drawn(points: Sequence[Point]) -> float:
    """The share of its charge that a discharge can have taken from a sound battery."""
    if not points:
        return 0
    return max(mean_load(points), LIGHT_LOAD) * points[-1].seconds / _LEAST_CAPACITY


class RunningDischarge:
    """The discharge under way. Its time runs only while the battery feeds the load."""

    def __init__(
        self, start: Charge, load_on_mains: float | None, earlier: Iterable[Point] = ()
    ) -> None:
        self._start = start
        self._load_on_mains = load_on_mains
        self._curve = Curve(earlier)
        self._seconds = max((point.seconds for point in self._curve.whole()), default=0.0)
        self._vanished_load: float | None = None
        self._lowest_charge = 1.0  # once the fall was plain, or the UPS has warned
        self.remaining = Remaining(start.share)

    def follow(
        self, step: float, load: float, volts: float, known: Knowledge, options: BatteryOptions
    ) -> None:
        """`step` is the seconds since the reading before."""
        self._seconds += step
        self._curve.add(Point(self._seconds, load, volts))
        points = self._with_believable_loads(self._curve.whole(), known, options.idleload)
        before = self.remaining
        start = Start(self._start.share, self._start.is_surely_full)
        left = remaining(points, start, known, options, before.has_enough_fall)
        if before.charge < left.charge < before.charge + _LEAST_RISE:
            left = left._replace(charge=before.charge)
        self.remaining = left
        if left.has_enough_fall and self._seconds > QUICK_SECONDS:
            self._lowest_charge = min(self._lowest_charge, left.charge)

    def note_warning(self) -> None:
        self._lowest_charge = min(self._lowest_charge, _LEFT_AT_A_WARNING)

    def _with_believable_loads(
        self, points: Sequence[Point], known: Knowledge, idleload: float
    ) -> tuple[Point, ...]:
        if self._vanished_load is None or is_transferring(points):
            expected = self._load_on_mains
            if known.calibration and (expected or first_load(points) == 0):
                expected = known.calibration.load_on_battery(expected or 0)
            self._vanished_load = vanished_load(points, expected)
        return with_loads_raised(points, self._vanished_load, known.counted_load(0, idleload))

    @property
    def lasting_charge(self) -> Charge:
        """Once the load is gone. Neither a short sag nor a late recovery of the voltage lasts."""
        share, doubt = self._start
        at_most = most_drawn(self._curve.whole())
        if self._seconds <= QUICK_SECONDS:
            likely = max(self.remaining.charge, share - at_most)
        else:
            likely = min(self.remaining.charge, self._lowest_charge + _MOST_RECOVERY)
        least = min(max(share - doubt - at_most, 0), likely)
        return Charge(likely, likely - least)


def _no_more_than_at_rest(charge: Charge, volts_on_mains: float) -> Charge:
    if volts_on_mains >= _DEAD_CHARGER_VOLTS:
        return charge
    share = min(charge.share, resting_charge(volts_on_mains))
    return Charge(share, min(charge.doubt, share))


class _Charging:
    """What the voltage says on mains, where the clock alone would fill any battery."""

    def __init__(self, now: float) -> None:
        self._began = self._low_since = self._peak_at = now
        self._peak_volts = 0.0

    def follow(self, volts: float, now: float) -> None:
        """Keeps the recent peak, since a unit may test itself with no bit to show it."""
        if volts >= self._peak_volts or now - self._peak_at > _RESTED_SECONDS:
            self._peak_volts, self._peak_at = volts, now
        if volts >= _DEAD_CHARGER_VOLTS:
            self._low_since = now

    def capped(self, charge: Charge, now: float) -> Charge:
        if now - self._began < _RESTED_SECONDS:
            return charge
        return _no_more_than_at_rest(charge, self._peak_volts)

    def voltage_is_low(self, now: float) -> bool:
        return now - self._low_since > _SELF_TEST_SECONDS

    def charger_is_dead(self, now: float) -> bool:
        return now - self._low_since >= _DEAD_CHARGER_SECONDS


class ChargeCounter:
    """Keeps the charge through each discharge and the recharging after it."""

    def __init__(self) -> None:
        self.discharge: RunningDischarge | None = None
        self.voltage_is_low = self.charger_is_dead = False  # on mains
        self._charge: Charge | None = None  # on mains, or as the discharge began
        self._recalled: Recalled | None = None
        self._charging: _Charging | None = None
        self._load_on_mains: float | None = None
        self._followed_at = math.inf  # so that the first step takes no time
        self._first_reading_at = -math.inf

    @property
    def lasting_charge(self) -> Charge | None:
        if self.discharge:
            return self.discharge.lasting_charge
        if self._charge and self.voltage_is_low:
            return self._charge._replace(doubt=self._charge.share)
        return self._charge

    def recall(self, recalled: Recalled) -> None:
        if not self.discharge:
            self._charge, self._recalled = None, recalled

    def resume(self, discharge: RunningDischarge, followed_at: float) -> None:
        """Go on with a discharge that began before the driver did."""
        self.discharge, self._followed_at = discharge, followed_at

    def forget(self) -> None:
        self._charge = self.discharge = self._charging = None

    def pause(self, now: float) -> None:
        """The mains is back, but perhaps only for a moment."""
        self._followed_at = now

    def follow_battery(
        self, volts: float, load: float, now: float, known: Knowledge, options: BatteryOptions
    ) -> None:
        step = self._step_to(now)
        if not self.discharge:
            start = self.lasting_charge or self._first_charge(volts)
            self.discharge = RunningDischarge(start, self._load_on_mains)
            step = 0
        self._charging = None
        self._first_reading_at = -math.inf
        self.voltage_is_low = self.charger_is_dead = False
        self.discharge.follow(step, load, volts, known, options)

    def follow_mains(
        self, volts: float, load: float, now: float, known: Knowledge, options: BatteryOptions
    ) -> None:
        step = self._step_to(now)
        charge = self._charge_before_step(volts, now, known)
        self._charge = recharged(charge, step, options.chargetime)
        self.discharge = None
        self._load_on_mains = load
        if known.voltage_never_moves:
            return
        self._charging = self._charging or _Charging(now)
        self._charging.follow(volts, now)
        self._charge = self._charging.capped(self._charge, now)
        self.voltage_is_low = self._charging.voltage_is_low(now)
        self.charger_is_dead = self._charging.charger_is_dead(now)

    def _step_to(self, now: float) -> float:
        """Returns the seconds since the reading before."""
        step = max(now - self._followed_at, 0)
        self._followed_at = now
        return step

    def _charge_before_step(self, volts: float, now: float, known: Knowledge) -> Charge:
        """On mains. In its first seconds, the charge is judged anew from each reading."""
        if self.discharge:
            return self.discharge.lasting_charge
        if self._charge is None:
            self._first_reading_at = now
        elif now - self._first_reading_at >= _FIRST_SECONDS:
            return self._charge
        charge = self._first_charge(volts)
        return charge if known.voltage_never_moves else _no_more_than_at_rest(charge, volts)

    def _first_charge(self, volts: float) -> Charge:
        is_floating = volts >= ON_CHARGER_VOLTS
        if not self._recalled:
            return Charge(rough_percent(volts) / 100, 0 if is_floating else UNKNOWN_DOUBT)
        charge = self._recalled.charge
        if is_floating and self._recalled.may_have_recharged:  # most of the charge is back by then
            least = charge.share - charge.doubt
            return Charge(1, doubt=1 - least)
        return charge
