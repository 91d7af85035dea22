"""Follows each outage and test into the record, and keeps what the record teaches up to date."""

import time
from collections.abc import Callable

from nutbridge.battery import recall
from nutbridge.battery.charge import Charge, Recalled
from nutbridge.battery.identity import Identity
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.learning import learn
from nutbridge.battery.pruning import with_room_for
from nutbridge.battery.record import OUTAGE, TEST, Discharge, Record
from nutbridge.battery.recording import Entry, Recording, without_needless_load_on_mains
from nutbridge.battery.saving import SaveSchedule
from nutbridge.battery.verdicts import Verdict
from nutbridge.extras import Extra
from nutbridge.logs import log

_WARNING_LAG_SECONDS = 4  # by which a unit's warning may trail the end of the test that it stopped
_NO_BOOT = "none"  # in place of a boot's id, so that no driver goes on with the latest outage


class History:
    """The record of one battery while a driver runs. `boot` is the id of the host's boot."""

    def __init__(
        self,
        save: Callable[[Record], None] = lambda record: None,
        boot: str = "",
        wall: Callable[[], float] = time.time,
    ) -> None:
        self._save = save
        self._boot = boot
        self._wall = wall
        self.record = Record({})
        self.extra = Extra("the battery's record")  # for the calls that work on it
        self.knowledge = Knowledge()
        self.outage_seconds = 0.0  # to be stored for the next driver
        self.current: Discharge | None = None
        self.latest_test: Discharge | None = None  # that is over
        self.test_verdict: Verdict | None = None

        self._identity = Identity()
        self._schedule = SaveSchedule()
        self._recording = Recording(began=0.0)
        self._has_started = False
        self._previous: Entry | None = None
        self._latest_on_mains: Entry | None = None
        self._was_out_of_sight = False  # since the latest reading of the current discharge
        self._warning_awaited_until: float | None = None
        self._kind_changed_at = 0.0
        self._charge_at_change: Charge | None = None

    def open(self, record: Record | None) -> None:
        self.record = record or self.record
        self._relearn()

    def forget(self) -> None:
        """The next unit to answer may be another."""
        self._identity.forget()
        self._previous = None
        self._was_out_of_sight = True

    @property
    def is_settled(self) -> bool:
        is_beginning = self._previous and self._previous.kind
        return not (self.current or is_beginning or self._warning_awaited_until is not None)

    @property
    def is_of_this_ups(self) -> bool:
        return self.record.ups == self._identity.names

    @property
    def tested_at(self) -> float | None:
        """By the wall clock."""
        return self.latest_test.start if self.latest_test else None

    @property
    def replaced_at(self) -> float | None:
        return None if self._identity.contradicts(self.record) else self.record.replaced_at

    @property
    def seconds_until_recharged(self) -> float:
        """For where nothing says what the charge is."""
        return recall.seconds_until_recharged(self.record, self._wall())

    def recall_charge(self, now: float, chargetime: float) -> Recalled | None:
        return recall.charge(self.record, self._boot, now, self._wall(), chargetime)

    def outage_so_far(self, now: float) -> recall.TimeSoFar:
        return recall.outage_so_far(self.record, self._boot, now)

    def seconds_of_discharge(self, now: float) -> float:
        return now - self._recording.began if self.current else 0

    def identify(self, variables: dict[str, str], now: float) -> None:
        """Call it before each reading is judged."""
        has_changed = self._identity.follow(variables, now)
        if has_changed:
            if self._identity.is_recorded_by_other_names(self.record):
                self.record = self.record._replace(ups=self._identity.names)
            self._relearn()

    def replace_battery(self) -> None:
        self.current = self._warning_awaited_until = None
        if self._identity.contradicts(self.record):
            self.record = Record(self._identity.names)
        self.record = self.record.with_new_battery(self._wall())
        self._relearn()
        self._save(self.record)

    def take_up_outage(self, kind: str | None, now: float) -> Discharge | None:
        """At the first reading, go on with an outage that a restart of the driver interrupted."""
        if self._has_started:
            return None
        self._has_started = True
        last = self.record.last_of_this_battery
        if not last or not self.outage_so_far(now).was_on_battery:
            return None
        if kind != OUTAGE:  # it ended unseen, and the next driver must not take it up either
            self.record = self.record._replace(boot=_NO_BOOT)
            self._save(self.record)
            return None
        self.current = last
        self._recording = Recording(self.record.uptime - last.seconds, last.curve)
        return last

    def follow(self, entry: Entry, now: float) -> None:
        """Nothing begins, ends or goes low until two readings agree."""
        previous, self._previous = self._previous, entry
        if not previous or previous.kind != entry.kind:
            self._kind_changed_at = now
            self._charge_at_change = previous.charge if previous else entry.charge
            return
        if self.current and self.current.kind != entry.kind:
            self._end(self.current, next_kind=entry.kind)
        is_low = entry.low and previous.low
        if entry.kind:
            self._follow_discharge(entry.kind, entry, is_low, now)
        else:
            self._latest_on_mains = entry
            self._await_warning(is_low, now)

    def note_charge(self, share: float, now: float) -> None:
        """Saves each time it halves, since a battery that collapses may take the host with it."""
        has_halved = self._schedule.follow_charge(share, is_recording=self.current is not None)
        if has_halved:
            self.save(now)

    def save(self, now: float) -> None:
        self.record = self._identity.adopt(self.record, now)
        is_low = self.current is not None and self.current.low_after is not None
        self._schedule.note_save(now, now - self._recording.began, is_low)
        self._save(self.record)

    def _follow_discharge(self, kind: str, entry: Entry, is_low: bool, now: float) -> None:
        self._was_out_of_sight = False
        self._warning_awaited_until = None
        is_new = not self.current
        before = self.current or self._begin(kind)
        self.current = self._recording.extend(before, entry, is_low, now)
        self._update_latest(self.current, now)
        if is_low and before.low_after is None:
            self.save(now)
        if now >= self._schedule.due_at and kind != TEST:
            self.save(now)
        elif is_new:
            self.record = self._identity.adopt(self.record, now)

    def _begin(self, kind: str) -> Discharge:
        charge, on_mains = self._charge_at_change, self._latest_on_mains
        self._latest_on_mains = None
        self._recording = Recording(began=self._kind_changed_at)
        self._schedule.due_at = 0
        is_full = charge.is_surely_full if charge else self.seconds_until_recharged == 0
        self.current = Discharge(
            kind,
            start=self._wall(),
            charge_before=charge.percent if charge else None,
            charged=is_full and on_mains is not None and not on_mains.low,
            load_on_mains=on_mains.load if on_mains else None,
        )
        pruned = with_room_for(self.record, kind)
        self.record = pruned._replace(discharges=(*pruned.discharges, self.current))
        self._recall_latest_test()
        return self.current

    def _end(self, discharge: Discharge, next_kind: str | None) -> None:
        is_test = discharge.kind == TEST
        saw_mains = not next_kind and not (is_test and self._was_out_of_sight)
        self.current = None
        if is_test and saw_mains:
            self._warning_awaited_until = self._kind_changed_at + _WARNING_LAG_SECONDS
        self._update_latest(discharge._replace(ended=saw_mains), self._kind_changed_at)
        self.save(self._kind_changed_at)
        self._relearn()

    def _await_warning(self, is_low: bool, now: float) -> None:
        """A unit ends a test at low battery, so its warning may be seen only afterwards."""
        if self._warning_awaited_until is None:
            return
        test = self.record.last_of_this_battery
        if is_low and test and test.low_after is None:
            self._update_latest(test._replace(low_after=test.seconds), self._kind_changed_at)
            self.save(now)
            self._relearn()
        elif now > self._warning_awaited_until:
            self._warning_awaited_until = None

    def _update_latest(self, latest: Discharge, seen_at: float) -> None:
        self.record = self.record._replace(
            discharges=(*self.record.discharges[:-1], without_needless_load_on_mains(latest)),
            boot=self._boot,
            uptime=seen_at,
            outage_seconds=self.outage_seconds,
        )

    def _relearn(self) -> None:
        reason_before = self.knowledge.why_replace
        self.knowledge = learn(self.record.of_this_battery if self.is_of_this_ups else ())
        reason = self.knowledge.why_replace
        if reason and reason != reason_before:
            log.warning("the battery needs replacing: %s", reason)
        self._recall_latest_test()

    def _recall_latest_test(self) -> None:
        """It halts nobody, so it need not wait until the unit has named itself."""
        ours = () if self._identity.contradicts(self.record) else self.record.of_this_battery
        self.latest_test, self.test_verdict = recall.latest_test(ours, under_way=self.current)
