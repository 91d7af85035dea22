"""Follows each outage and test into the record, and says when the record is worth saving."""

import time
from collections.abc import Callable
from typing import NamedTuple

from nutbridge.extras import Extra
from nutbridge.logs import log
from nutbridge.state import lessons
from nutbridge.state.battery import UNKNOWN, BatteryEstimate, counted_load, recharged
from nutbridge.state.curve import Curve, Point
from nutbridge.state.discharge import Guess
from nutbridge.state.episodes import TimeSoFar
from nutbridge.state.record import CHARGED, OUTAGE, TEST, Discharge, Record

IDENTITY = (
    *("ups.mfr", "ups.model", "device.serial", "ups.power.nominal", "battery.voltage.nominal"),
    *("input.current.nominal", "output.current.nominal"),
)
_IDENTIFIED_SECONDS = 10  # a unit's names and ratings come after its status
_FIRST_CHECKPOINT, _LONGEST_CHECKPOINT, _CHECKPOINT_WHEN_LOW = 60, 600, 15
_SAME_OUTAGE_SECONDS = 2 * _LONGEST_CHECKPOINT
_MOST_KEPT = {True: 12, False: 24}  # tests, and the rest
_SURE = 0.05
_NO_BOOT = "none"  # in place of a boot's id, so that no driver goes on with the latest outage


class Sample(NamedTuple):
    kind: str | None  # None while nothing drains the battery
    low: bool  # the UPS's own warning
    load: float | None
    volts: float | None  # per cell, if `cells` is known
    cells: float | None
    charge: Guess | None


class Journal:
    def __init__(
        self,
        save: Callable[[Record], None] = lambda record: None,
        boot: str = "",
        wall: Callable[[], float] = time.time,
    ) -> None:
        self.record, self._save, self._boot, self._wall = Record({}), save, boot, wall
        self.extra = Extra("the battery's record")  # for the calls that work on it
        self.outage_seconds = 0.0  # to be stored for the next driver
        self.current: Discharge | None = None
        self.test_result: str | None = None
        self.tested_at: float | None = None  # by the wall clock
        self._curve, self._began, self._checkpoint = Curve(), 0.0, 0.0
        self._previous: Sample | None = None
        self._idle: Sample | None = None  # the latest on mains
        self._ups: dict[str, str] = {}
        self._met_at: float | None = None
        self._briefed: BatteryEstimate | None = None
        self._started = False
        self._changed_at = 0.0
        self._charge_at_change: Guess | None = None
        self.why_replace: str | None = None
        self._study()

    def open(self, record: Record | None) -> None:
        self.record = record or self.record
        self._study()

    def forget(self) -> None:
        """The next unit to answer may be another."""
        self._met_at = self._previous = None

    @property
    def is_settled(self) -> bool:
        return not (self.current or (self._previous and self._previous.kind))

    def seconds_on_battery(self, now: float) -> float:
        """Of the present discharge alone. halt_after has a timer that spans several."""
        return now - self._began if self.current and self.current.kind == OUTAGE else 0

    def outage_so_far(self, now: float) -> TimeSoFar:
        """For a new driver."""
        record = self.record
        last = record.discharges[-1] if record.discharges else None
        is_recent = record.boot == self._boot and 0 <= now - record.uptime < _SAME_OUTAGE_SECONDS
        if not (last and last.kind == OUTAGE and is_recent):
            return TimeSoFar()
        return TimeSoFar(record.outage_seconds or last.seconds, record.uptime, not last.ended)

    def replace_battery(self) -> None:
        self.current, self._briefed = None, None
        record = Record(self._ups) if self._is_another_ups else self.record
        self.record = record.with_new_battery(self._wall())
        self._study()
        self._save(self.record)

    def _study(self) -> None:
        past = self.record.of_this_battery if self.record.ups == self._ups else ()
        self._experience, before = lessons.experience(past), self.why_replace
        self.why_replace = lessons.why_replace(past)
        if self.why_replace and self.why_replace != before:
            log.warning("the battery needs replacing: %s", self.why_replace)
        self._recall_latest_test()

    @property
    def _is_another_ups(self) -> bool:
        return any(self.record.ups.get(name, text) != text for name, text in self._ups.items())

    @property
    def replaced_at(self) -> float | None:
        return None if self._is_another_ups else self.record.replaced_at

    def _recall_latest_test(self) -> None:
        """It halts nobody, so it need not wait until the unit has named itself."""
        self.test_result = self.tested_at = None
        following = None
        for each in () if self._is_another_ups else reversed(self.record.of_this_battery):
            if each.kind == TEST and each is not self.current:
                self.tested_at = each.start
                self.test_result = lessons.result_of_any_test(each, following)
                return
            following = each

    def brief(
        self, battery: BatteryEstimate, read: dict[str, str], chargetime: float, now: float
    ) -> None:
        """Before each reading is judged: tell the estimate what is known of this UPS's battery."""
        ups = {name: read[name] for name in IDENTITY if name in read}
        if self._met_at is None:
            self._met_at = now
        else:
            ups = self._ups | ups
        if ups != self._ups:
            self._ups = ups
            if _was_read_as_megatec(self.record.ups, ups):
                self.record = self.record._replace(ups=ups)
            self._study()
        battery.experience = self._experience
        if battery is not self._briefed and self.record.ups == ups:
            self._briefed = battery
            last = next(reversed(self.record.of_this_battery), None)
            if last and last.charge_after is not None:
                since = max(self._wall() - last.start - last.seconds, 0)
                left = Guess(min(last.charge_after / 100, 1), _SURE if last.ended else UNKNOWN)
                # If the driver did not see the mains return, it cannot know for how long it has.
                battery.recall(recharged(left, since * (last.ended or since > 86400), chargetime))

    def resume(
        self, battery: BatteryEstimate, kind: str | None, now: float, idleload: float = 0
    ) -> None:
        """At the first reading: go on with an outage that a restart of the driver interrupted."""
        record, was_started, self._started = self.record, self._started, True
        last = next(reversed(record.of_this_battery), None)
        if was_started or not last or not self.outage_so_far(now).was_on_battery:
            return
        if kind != OUTAGE:  # it ended unseen, and the next driver must not take it up either
            self.record = record._replace(boot=_NO_BOOT)
            self._save(self.record)
            return
        self.current, self._curve = last, Curve(last.curve)
        self._began = record.uptime - last.seconds
        if last.cells and last.charge_before is not None:
            start = Guess(min(last.charge_before / 100, 1), 0 if last.charged else UNKNOWN)
            known = battery.experience
            curve = (p._replace(load=counted_load(p.load, idleload, known)) for p in last.curve)
            battery.resume(self._began, start, curve, last.cells)

    def follow(self, sample: Sample, now: float) -> None:
        """Nothing begins, ends or goes low until two readings agree."""
        previous, self._previous = self._previous, sample
        if not previous or previous.kind != sample.kind:
            self._changed_at, self._charge_at_change = now, (previous or sample).charge
            return
        if self.current and self.current.kind != sample.kind:
            self._end(sample.kind)
        if not sample.kind:
            self._idle = sample
            return
        is_new = not self.current
        self._extend(self.current or self._begin(sample.kind), sample, previous.low, now)
        if now >= self._checkpoint and sample.kind != TEST:
            self.save(now)
        elif is_new:
            self._adopt(now)

    def _begin(self, kind: str) -> Discharge:
        charge, idle, self._idle = self._charge_at_change, self._idle, None
        self._curve, self._began, self._checkpoint = Curve(), self._changed_at, 0
        if charge:
            full = charge.value >= CHARGED / 100 and charge.doubt <= _SURE
        else:
            last = next(reversed(self.record.of_this_battery), None)
            full = not last or last.kind == TEST or self._wall() - last.start > 86400
        self.current = Discharge(
            kind,
            self._wall(),
            charge_before=charge and 100 * charge.value,
            charged=bool(full and idle and not idle.low),
        )
        self.record = _with_room(self.record, self.current)
        self._recall_latest_test()
        return self.current

    def _extend(self, before: Discharge, sample: Sample, was_low: bool, now: float) -> None:
        seconds = now - self._began
        if sample.cells and not before.cells:
            self._curve = Curve()
        if sample.volts is not None and (sample.cells or not before.cells):
            self._curve.add(Point(seconds, sample.load or 0, sample.volts))
        load = before.load
        if sample.load is not None and (load is None or before.low_after is None):
            weight = (seconds - before.seconds) / seconds if load is not None and seconds else 1
            load = (load or 0) + (sample.load - (load or 0)) * weight
        goes_low = sample.low and was_low and before.low_after is None
        self.current = before._replace(
            seconds=seconds,
            load=load,
            charge_after=sample.charge and 100 * sample.charge.value,
            low_after=seconds if goes_low else before.low_after,
            cells=sample.cells or before.cells,
            curve=self._curve.whole(),
        )
        self._put(self.current, now)
        if goes_low:
            self.save(now)

    def _put(self, latest: Discharge, now: float) -> None:
        discharges = (*self.record.discharges[:-1], latest)
        self.record = self.record._replace(
            discharges=discharges, boot=self._boot, uptime=now, outage_seconds=self.outage_seconds
        )

    def _end(self, next_kind: str | None) -> None:
        assert self.current
        ended, self.current = self.current._replace(ended=not next_kind), None
        self._put(ended, self._changed_at)
        self.save(self._changed_at)
        self._study()

    def _adopt(self, now: float) -> None:
        """Make the record this UPS's own. Another's discharges do not come along."""
        record, ups, differs = self.record, self._ups, self._is_another_ups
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
        wait = min(max(seconds, _FIRST_CHECKPOINT), _LONGEST_CHECKPOINT)
        if self.current and self.current.low_after is not None:
            wait = max(_CHECKPOINT_WHEN_LOW, wait / 10)
        self._checkpoint = now + wait
        self._save(self.record)


def _was_read_as_megatec(recorded: dict[str, str], ups: dict[str, str]) -> bool:
    """A unit that answers both Q1 and QS gives the same ratings to each, under other names."""
    as_qs_reads_it = {
        "battery.voltage.nominal": recorded.get("battery.voltage.nominal"),
        "output.current.nominal": recorded.get("input.current.nominal"),
    }
    return ups == as_qs_reads_it


def _with_room(record: Record, new: Discharge) -> Record:
    """The oldest of its kind makes room, but never the first or last that gave a runtime."""
    discharges, replaced = [*record.discharges, new], record.replaced
    is_test = new.kind == TEST
    alike = [n for n, each in enumerate(discharges) if (each.kind == TEST) == is_test]
    if len(alike) > _MOST_KEPT[is_test]:
        telling = [n for n in alike if n >= replaced and lessons.runtime_of(discharges[n])]
        curves = [n for n in telling if discharges[n].low_after is not None]
        oldest = next(n for n in alike if n not in (*telling[:1], *telling[-1:], *curves[-1:]))
        del discharges[oldest]
        replaced -= oldest < replaced
    return record._replace(discharges=tuple(discharges), replaced=replaced)
