"""battery.charge and battery.runtime, for units that give only the battery's voltage."""

import math
from collections import deque
from collections.abc import Iterable

from nutbridge.state import cells, discharge
from nutbridge.state.cells import FLOAT_VOLTS_PER_CELL
from nutbridge.state.curve import Curve, Point, interpolate
from nutbridge.state.discharge import USUAL_LOAD, Experience, Fit, Guess
from nutbridge.state.options import StateOptions
from nutbridge.state.variables import number

__all__ = ["FLOAT_VOLTS_PER_CELL", "BatteryEstimate", "charge_at", "full_runtime", "number"]

SOURCE = "experimental.battery.charge.source"
RUNTIME_SOURCE = "experimental.battery.runtime.source"
UNKNOWN = 0.25  # the doubt of a charge that nobody has followed
_CHARGER_HOLDS = 2.21  # a battery under load is below this, and so is one that is far from full
_ROUGH_VOLTS = (1.73, 1.80, 1.85, 1.90, 1.95, 2.00, 2.05, 2.10)
_ROUGH_CHARGES = (0, 5, 12, 25, 45, 68, 88, 100)
_LEAST_CAPACITY = 100 * 180  # three minutes at full load
_RECHARGE_DOUBT = 0.5


def charge_at(volts_per_cell: float) -> float:
    """Roughly, with nothing but one voltage to go by."""
    return interpolate(volts_per_cell, _ROUGH_VOLTS, _ROUGH_CHARGES)


def full_runtime(runtimecal: tuple[float, ...], load: float) -> float:
    """Seconds from a full battery: the power law through the two known points."""
    time1, load1, time2, load2 = runtimecal
    exponent = math.log(time2 / time1) / math.log(load1 / load2)
    return math.exp(min(math.log(time1) + exponent * math.log(load1 / load), 16))


def counted_load(load: float, idleload: float, known: Experience) -> float:
    """A UPS draws power itself, so a very light load counts as more."""
    return max(load, min(idleload, known.runtime[1] / 3 if known.runtime else 100), 1)


def _middle_of(latest: deque[float], value: float) -> float:
    """Of three readings, so that one corrupt reply moves nothing."""
    latest.append(value)
    return sorted(latest)[len(latest) // 2]


class _Drain:
    """One discharge under way."""

    def __init__(self, began: float, start: Guess, earlier: Iterable[Point] = ()) -> None:
        self.began, self.start, self.curve = began, start, Curve(earlier)
        self.fit: Fit | None = None
        self.left, self.runtime = start.value, 0.0
        self.is_telling = False

    def follow(self, now: float, load: float, volts: float, known: Experience) -> None:
        grew = self.curve.add(Point(now - self.began, load, volts))
        if self.curve.points and (grew or not self.fit):
            self.fit = discharge.fit(self.curve.points, self.start, known)
            far_enough = self.left < 0.85 * self.start.value
            self.is_telling |= far_enough and self.fit.is_telling(self.curve.points)
        if self.fit:
            # The charge is for the load so far, or a moment's surge would take it for good.
            self.left = self.fit.left(known.shape, self.curve.whole(), self.fit.load)[0]
            self.runtime = self.fit.left(known.shape, self.curve.whole(), load)[1]


class BatteryEstimate:
    def __init__(self) -> None:
        self.experience = Experience()
        self.load = USUAL_LOAD
        self.volts: float | None = None  # per cell
        self.cells: float | None = None  # of the whole battery
        self.charge: Guess | None = None  # as a share
        self._volts: deque[float] = deque(maxlen=3)
        self._loads: deque[float] = deque(maxlen=3)
        self._inferred_cells: int | None = None
        self._drain: _Drain | None = None
        self._recalled: Guess | None = None
        self._on_mains_at: float | None = None
        self.is_paused = False  # the mains is back, but perhaps only for a moment
        self._followed_at = 0.0
        self._runtime: float | None = None

    def resume(self, began: float, start: Guess, earlier: Iterable[Point], cells: float) -> None:
        """Go on with a discharge that began before the driver did."""
        self._drain, self._inferred_cells = _Drain(began, start, earlier), round(cells)
        self.charge = start

    def recall(self, charge: Guess) -> None:
        """What the record says of the charge, for a driver that has just started."""
        if not self._drain:
            self.charge, self._recalled = None, charge

    @property
    def lasting_charge(self) -> Guess | None:
        """Once the load is gone. However deep the sag, a few seconds cannot have taken much."""
        if not (self.charge and (drain := self._drain)):
            return self.charge
        least = drain.start.value - discharge.drawn(drain.curve.whole())[-1] / _LEAST_CAPACITY
        return self.charge._replace(value=max(self.charge.value, least))

    @property
    def is_floating(self) -> bool:
        return (self.volts or 0) > _CHARGER_HOLDS

    def update(
        self,
        variables: dict[str, str],
        settings: StateOptions,
        discharging: bool,
        now: float,
        in_earnest: bool = True,
    ) -> None:
        """Scale battery.voltage to the whole battery, and add the estimates."""
        if (load := number(variables, "ups.load")) is not None:
            self.load = -_middle_of(self._loads, -max(load, 0))
        if (reported := number(variables, "battery.voltage")) is None:
            return
        paused = self._drain if self.is_paused and self._volts else None
        # The charger's voltage says nothing of a discharge that is about to go on.
        volts = min(self._volts) if paused else _middle_of(self._volts, reported)
        packs = self._measure(volts, variables, settings, discharging or bool(paused))
        if packs is None:
            del variables["battery.voltage"]
        elif packs != 1 and "battery.voltage" not in settings.overrides:
            variables["battery.voltage"] = f"{reported * packs:.2f}"
        if paused:
            paused.began += now - self._followed_at
            self._on_mains_at = self._on_mains_at or now
        else:
            self._runtime = self._follow(settings, discharging, now)
        runtime, self._followed_at = self._runtime, now
        share = _on_users_line(volts, packs, variables)
        charge = self.charge if in_earnest else self.lasting_charge
        if share is None and charge and self.volts:
            share = charge.value
        if share is None:
            return
        variables |= {"battery.charge": f"{100 * share:.0f}", SOURCE: "estimate"}
        if settings.runtimecal and load is not None:
            load = max(self.load, settings.idleload, 1)
            runtime = full_runtime(settings.runtimecal, load) * share
        if runtime is not None:
            variables |= {"battery.runtime": f"{runtime:.0f}", RUNTIME_SOURCE: "estimate"}

    def _measure(
        self, volts: float, variables: dict[str, str], settings: StateOptions, discharging: bool
    ) -> float | None:
        full = self.charge is None or self.charge.value >= 1 or len(self._volts) < 3
        if not discharging and (full or not self._inferred_cells):
            self._inferred_cells = cells.cells_at_float(volts, variables) or self._inferred_cells
        span, packs = cells.layout(volts, variables, settings, self._inferred_cells)
        fits = span and cells.LEAST_PER_CELL < volts / span < cells.MOST_PER_CELL
        self.volts = volts / span if span and fits else None
        if span and fits and self.cells not in (None, span * (packs or 1)) and span != 1:
            self.charge = self._drain = None  # it was judged by the wrong number of cells
        self.cells = span * (packs or 1) if span and fits else self.cells
        return packs

    def _follow(self, settings: StateOptions, discharging: bool, now: float) -> float | None:
        """Bring the charge up to date. Returns the runtime, if there is enough to go on."""
        known, volts = self.experience, self.volts
        load = counted_load(self.load, settings.idleload, known)
        waited = 0 if self._on_mains_at is None else now - self._on_mains_at
        self._on_mains_at = None if discharging else now
        if volts is None:
            return None
        if self.charge is None or (len(self._volts) < 3 and not self._drain):
            self.charge = self._first_charge(volts, load, discharging)
        if not discharging:
            self.charge = recharged(self.lasting_charge or self.charge, waited, settings.chargetime)
            self._drain = None
        else:
            if settings.runtimecal and not known.runtime:
                known = known._replace(runtime=(full_runtime(settings.runtimecal, load), load))
            known = known.for_load(load)
            too_light = load > 1.2 * self.load and not settings.runtimecal
            drain = self._drain = self._drain or _Drain(now, self.charge)
            drain.follow(now, load, volts, known._replace(runtime=None) if too_light else known)
            left = min(self.charge.value, drain.left)
            self.charge = Guess(left, 0.03 if drain.is_telling else self.charge.doubt)
            if drain.fit and (drain.is_telling or (known.runtime and not too_light)):
                return drain.runtime
        from_full = known.runtime_at(load)
        return from_full and from_full * self.charge.value

    def _first_charge(self, volts: float, load: float, discharging: bool) -> Guess:
        if recalled := self._recalled:
            # If the charger has reached its float voltage unwatched, most of the charge is back.
            return Guess(1, UNKNOWN) if self.is_floating and recalled.doubt >= UNKNOWN else recalled
        if discharging:
            return Guess(self.experience.left_at(volts, load), UNKNOWN)
        return Guess(share := charge_at(volts) / 100, UNKNOWN * (share < 1))


def recharged(charge: Guess, seconds: float, chargetime: float) -> Guess:
    """By the clock, since a charger lifts the voltage long before the charge is back."""
    gained = seconds / chargetime
    if (surplus := charge.value + gained - 1) < 0:
        return Guess(charge.value + gained, min(charge.doubt + gained * _RECHARGE_DOUBT, UNKNOWN))
    return Guess(1, max(charge.doubt - surplus, 0))


def _on_users_line(volts: float, packs: float | None, variables: dict[str, str]) -> float | None:
    """Owners have tuned these two limits to the straight line that NUT's drivers draw."""
    low, high = (number(variables, f"battery.voltage.{end}") for end in ("low", "high"))
    if not (low and high and low < high):
        return None
    # The limits may be for the whole battery or for what the UPS reports.
    measured = min(volts, volts * (packs or 1), key=lambda each: abs(each - high))
    return (
        min(max((measured - low) / (high - low), 0), 1) if low / 2 < measured < high * 2 else None
    )
