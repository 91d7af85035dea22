"""Follows each outage and test into the record, and says when the record is worth saving."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from nutbridge.battery import verdicts
from nutbridge.battery.charge import Charge, Recalled, most_drawn, recharged
from nutbridge.battery.curve import Curve, Point
from nutbridge.battery.evidence import examine
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.learning import learn
from nutbridge.battery.model import differ, first_load, is_transferring
from nutbridge.battery.record import OUTAGE, TEST, Discharge, Record
from nutbridge.extras import Extra
from nutbridge.logs import log

IDENTITY = (
    *("ups.mfr", "ups.model", "device.serial", "ups.power.nominal", "battery.voltage.nominal"),
    *("input.current.nominal", "output.current.nominal"),
)
_IDENTIFIED_SECONDS = 10  # a unit's names and ratings come after its status
# Saves are spaced to spare a flash disk, and to lose little when the power goes.
_SAVE_SECONDS, _SAVE_SECONDS_WHEN_LOW = (60, 600), (15, 60)  # at least, and at most
_SHARE_BETWEEN_SAVES_WHEN_LOW = 0.1  # of the discharge so far; before that, all of it
_LEAST_CHARGE_TO_SAVE_FOR = 0.1  # a share; under it, the voltage has shown the battery low
_SAME_OUTAGE_SECONDS = 2 * _SAVE_SECONDS[1]
_WARNING_LAG_SECONDS = 4  # by which a unit's warning may trail the end of the test that it stopped
_SURELY_RECHARGED_SECONDS = 86400  # twice the default chargetime
_MOST_TESTS_KEPT, _MOST_OTHERS_KEPT = 12, 24  # a year of monthly tests, in half of MAX_BYTES
_NO_BOOT = "none"  # in place of a boot's id, so that no driver goes on with the latest outage


class Entry(NamedTuple):
    """What the history takes of one reading."""

    kind: str | None  # None while nothing drains the battery
    low: bool  # the UPS's own warning
    load: float | None
    volts: float | None  # per cell, if `cells` is known
    cells: float | None
    charge: Charge | None


class TimeSoFar(NamedTuple):
    """What an earlier driver knew of an outage."""

    seconds: float = 0
    seen_at: float = -math.inf
    was_on_battery: bool = False


class History:
    def __init__(
        self,
        save: Callable[[Record], None] = lambda record: None,
        boot: str = "",
        wall: Callable[[], float] = time.time,
    ) -> None:
        self.record, self._save, self._boot, self._wall = Record({}), save, boot, wall
        self.extra = Extra("the battery's record")  # for the calls that work on it
        self.knowledge = Knowledge()
        self.outage_seconds = 0.0  # to be stored for the next driver
        self.current: Discharge | None = None
        self.test_verdict: verdicts.Verdict | None = None
        self.latest_test: Discharge | None = None  # that is over
        self._curve, self._began, self._checkpoint = Curve(), 0.0, 0.0
        self._charge_now = self._charge_when_saved = 0.0
        self._previous: Entry | None = None
        self._on_mains: Entry | None = None  # the latest
        self._ups: dict[str, str] = {}
        self._met_at: float | None = None
        self._has_started = False
        self._was_out_of_sight = False  # since the latest reading of the current discharge
        self._warning_awaited_until: float | None = None
        self._changed_at = 0.0
        self._charge_at_change: Charge | None = None

    def open(self, record: Record | None) -> None:
        self.record = record or self.record
        self._study()

    def forget(self) -> None:
        """The next unit to answer may be another."""
        self._met_at = self._previous = None
        self._was_out_of_sight = True

    @property
    def is_settled(self) -> bool:
        is_beginning = self._previous and self._previous.kind
        return not (self.current or is_beginning or self._warning_awaited_until is not None)

    @property
    def is_of_this_ups(self) -> bool:
        return self.record.ups == self._ups

    @property
    def tested_at(self) -> float | None:
        """By the wall clock."""
        return self.latest_test.start if self.latest_test else None

    @property
    def replaced_at(self) -> float | None:
        return None if self._is_of_another_ups else self.record.replaced_at

    @property
    def _is_of_another_ups(self) -> bool:
        return any(self.record.ups.get(name, text) != text for name, text in self._ups.items())

    @property
    def _last(self) -> Discharge | None:
        return next(reversed(self.record.of_this_battery), None)

    @property
    def seconds_until_recharged(self) -> float:
        """For where nothing says what the charge is."""
        last = self._last
        if not last or (last.kind == TEST and last.seconds <= verdicts.QUICK_SECONDS):
            return 0
        return min(
            max(last.start + _SURELY_RECHARGED_SECONDS - self._wall(), 0), _SURELY_RECHARGED_SECONDS
        )

    def identify(self, variables: dict[str, str], now: float) -> None:
        """Before each reading is judged."""
        ups = {name: variables[name] for name in IDENTITY if name in variables}
        if self._met_at is None:
            self._met_at = now
        else:
            ups = self._ups | ups
        if ups != self._ups:
            self._ups = ups
            if _is_same_unit_by_other_names(self.record.ups, ups):
                self.record = self.record._replace(ups=ups)
            self._study()

    def replace_battery(self) -> None:
        self.current = self._warning_awaited_until = None
        record = Record(self._ups) if self._is_of_another_ups else self.record
        self.record = record.with_new_battery(self._wall())
        self._study()
        self._save(self.record)

    def _study(self) -> None:
        before = self.knowledge.why_replace
        self.knowledge = learn(self.record.of_this_battery if self.is_of_this_ups else ())
        if self.knowledge.why_replace not in (None, before):
            log.warning("the battery needs replacing: %s", self.knowledge.why_replace)
        self._recall_latest_test()

    def _recall_latest_test(self) -> None:
        """It halts nobody, so it need not wait until the unit has named itself."""
        self.test_verdict = self.latest_test = None
        following = None
        for each in () if self._is_of_another_ups else reversed(self.record.of_this_battery):
            if each.kind == TEST and each is not self.current:
                self.latest_test = each
                self.test_verdict = verdicts.judge_test(each, following)
                return
            following = each

    def recall_charge(self, now: float, chargetime: float) -> Recalled | None:
        if not (last := self._last) or last.charge_after is None:
            return None
        share = min(last.charge_after / 100, 1)
        least = min(max(1 - most_drawn(last.curve), 0), share) if last.charged else 0
        charge = Charge(share, share - least)
        if self._boot and self.record.boot == self._boot and now >= self.record.uptime:
            since = now - self.record.uptime
        else:
            since = self._wall() - last.start - last.seconds
        # If no driver saw the mains return, none knows for how long it has been back.
        is_timed = last.ended and since >= 0
        return Recalled(recharged(charge, since, chargetime) if is_timed else charge, not is_timed)

    def outage_so_far(self, now: float) -> TimeSoFar:
        """For a new driver."""
        record = self.record
        last = record.discharges[-1] if record.discharges else None
        is_recent = record.boot == self._boot and 0 <= now - record.uptime < _SAME_OUTAGE_SECONDS
        if not (last and last.kind == OUTAGE and is_recent):
            return TimeSoFar()
        return TimeSoFar(record.outage_seconds or last.seconds, record.uptime, not last.ended)

    def take_up_outage(self, kind: str | None, now: float) -> Discharge | None:
        """At the first reading: go on with an outage that a restart of the driver interrupted."""
        record, last = self.record, self._last
        has_started, self._has_started = self._has_started, True
        if has_started or not last or not self.outage_so_far(now).was_on_battery:
            return None
        if kind != OUTAGE:  # it ended unseen, and the next driver must not take it up either
            self.record = record._replace(boot=_NO_BOOT)
            self._save(self.record)
            return None
        self.current, self._curve = last, Curve(last.curve)
        self._began = record.uptime - last.seconds
        return last

    def seconds_of_discharge(self, now: float) -> float:
        return now - self._began if self.current else 0

    def follow(self, entry: Entry, now: float) -> None:
        """Nothing begins, ends or goes low until two readings agree."""
        previous, self._previous = self._previous, entry
        if not previous or previous.kind != entry.kind:
            self._changed_at, self._charge_at_change = now, (previous or entry).charge
            return
        if self.current and self.current.kind != entry.kind:
            self._end(entry.kind)
        if not entry.kind:
            self._on_mains = entry
            self._await_warning(entry.low and previous.low, now)
            return
        self._was_out_of_sight, self._warning_awaited_until = False, None
        is_new = not self.current
        self._extend(self.current or self._begin(entry.kind), entry, previous.low, now)
        if now >= self._checkpoint and entry.kind != TEST:
            self.save(now)
        elif is_new:
            self._adopt(now)

    def _await_warning(self, is_low: bool, now: float) -> None:
        """A unit ends a test at low battery, so its warning may be seen only afterwards."""
        if self._warning_awaited_until is None:
            return
        if is_low and (test := self._last) and test.low_after is None:
            self._put(test._replace(low_after=test.seconds), self._changed_at)
            self.save(now)
            self._study()
        elif now > self._warning_awaited_until:
            self._warning_awaited_until = None

    def note_charge(self, share: float, now: float) -> None:
        """Saves each time it halves, since a battery that collapses may take the host with it."""
        self._charge_now, saved = share, self._charge_when_saved
        if not self.current or share > saved:
            self._charge_when_saved = share
        elif saved > _LEAST_CHARGE_TO_SAVE_FOR and share <= saved / 2:
            self.save(now)

    def _begin(self, kind: str) -> Discharge:
        charge, on_mains = self._charge_at_change, self._on_mains
        self._curve, self._began, self._checkpoint = Curve(), self._changed_at, 0
        full = charge.is_surely_full if charge else not self.seconds_until_recharged
        self.current = Discharge(
            kind,
            self._wall(),
            charge_before=charge and 100 * charge.share,
            charged=bool(full and on_mains and not on_mains.low),
            load_on_mains=on_mains.load if on_mains else None,
        )
        self._on_mains, self.record = None, _with_room(self.record, self.current)
        self._recall_latest_test()
        return self.current

    def _extend(self, before: Discharge, entry: Entry, was_low: bool, now: float) -> None:
        seconds = now - self._began
        if entry.cells and not before.cells:
            self._curve = Curve()
        if entry.volts is not None and (entry.cells or not before.cells):
            self._curve.add(Point(seconds, entry.load or 0, entry.volts))
        load = before.load
        if entry.load is not None and (load is None or before.low_after is None):
            weight = (seconds - before.seconds) / seconds if load is not None and seconds else 1
            load = (load or 0) + (entry.load - (load or 0)) * weight
        goes_low = entry.low and was_low and before.low_after is None
        self.current = before._replace(
            seconds=seconds,
            load=load,
            charge_after=entry.charge and 100 * entry.charge.share,
            low_after=before.seconds if goes_low else before.low_after,
            cells=entry.cells or before.cells,
            curve=self._curve.whole(),
        )
        if not (is_transferring(self.current.curve) or _load_changed_on_battery(self.current)):
            self.current = self.current._replace(load_on_mains=None)  # for good
        self._put(self.current, now)
        if goes_low:
            self.save(now)

    def _put(self, latest: Discharge, now: float) -> None:
        if not _load_changed_on_battery(latest):
            latest = latest._replace(load_on_mains=None)
        discharges = (*self.record.discharges[:-1], latest)
        self.record = self.record._replace(
            discharges=discharges, boot=self._boot, uptime=now, outage_seconds=self.outage_seconds
        )

    def _end(self, next_kind: str | None) -> None:
        assert self.current
        is_test = self.current.kind == TEST
        saw_mains = not next_kind and not (is_test and self._was_out_of_sight)
        ended, self.current = self.current._replace(ended=saw_mains), None
        if is_test and saw_mains:
            self._warning_awaited_until = self._changed_at + _WARNING_LAG_SECONDS
        self._put(ended, self._changed_at)
        self.save(self._changed_at)
        self._study()

    def _adopt(self, now: float) -> None:
        """Make the record this UPS's own. Another's discharges do not come along."""
        record, ups, differs = self.record, self._ups, self._is_of_another_ups
        identified = self._met_at is not None and now - self._met_at >= _IDENTIFIED_SECONDS
        if record.ups != ups and (differs or identified or len(record.discharges) < 2):
            if len(record.discharges) > 1:
                log.info("this is another UPS, so its battery's record begins anew")
            replaced_at = None if differs else record.replaced_at
            self.record = record._replace(
                ups=ups, discharges=record.discharges[-1:], replaced=0, replaced_at=replaced_at
            )

    def save(self, now: float) -> None:
        self._adopt(now)
        seconds = now - self._began
        least, most = _SAVE_SECONDS
        if self.current and self.current.low_after is not None:
            (least, most), seconds = _SAVE_SECONDS_WHEN_LOW, seconds * _SHARE_BETWEEN_SAVES_WHEN_LOW
        wait = min(max(seconds, least), most)
        self._checkpoint, self._charge_when_saved = now + wait, self._charge_now
        self._save(self.record)


def _load_changed_on_battery(each: Discharge) -> bool:
    on_mains = each.load_on_mains
    return bool(on_mains and each.curve and differ(on_mains, first_load(each.curve)))


def _is_same_unit_by_other_names(recorded: dict[str, str], ups: dict[str, str]) -> bool:
    """The record was saved before the unit had told all, or it was then read as a Megatec."""
    if recorded and recorded.items() <= ups.items():
        return True
    as_qs_reads_it = {
        "battery.voltage.nominal": recorded.get("battery.voltage.nominal"),
        "output.current.nominal": recorded.get("input.current.nominal"),
    }
    return ups == as_qs_reads_it


def _with_room(record: Record, new: Discharge) -> Record:
    """The oldest of its kind makes room, unless something would be forgotten with it."""
    discharges, replaced = list(record.discharges), record.replaced
    is_test = new.kind == TEST
    alike = [n for n, each in enumerate(discharges) if (each.kind == TEST) == is_test]
    if len(alike) >= (_MOST_TESTS_KEPT if is_test else _MOST_OTHERS_KEPT):
        ours = record.of_this_battery
        known = learn(ours)
        spare = (n for n in alike if n < replaced or _can_be_spared(ours, n - replaced, known))
        oldest = next(spare, alike[0])
        del discharges[oldest]
        if oldest < replaced:
            replaced -= 1
    return record._replace(discharges=(*discharges, new), replaced=replaced)


def _can_be_spared(discharges: tuple[Discharge, ...], index: int, known: Knowledge) -> bool:
    """The first calibration stays too, since wear is measured against it."""
    before, after = discharges[:index], discharges[index + 1 :]
    if examine(discharges[index]).calibration and not learn(before).calibration:
        return False
    return learn(before + after) == known
