"""Kept for callers of nutbridge.state.journal: the History, under its released names."""

from nutbridge.battery.charge import Charge
from nutbridge.battery.history import History
from nutbridge.battery.identity import IDENTITY
from nutbridge.battery.record import OUTAGE
from nutbridge.battery.recording import Entry
from nutbridge.retired.estimate import BatteryEstimate

__all__ = ["IDENTITY", "Journal", "Sample"]

Sample = Entry


class Journal(History):
    _briefed: BatteryEstimate | None = None

    @property
    def why_replace(self) -> str | None:
        return self.knowledge.why_replace

    @property
    def test_result(self) -> str | None:
        return self.test_verdict.text if self.test_verdict else None

    def seconds_on_battery(self, now: float) -> float:
        return self.seconds_of_discharge(now) if self.current and self.current.kind == OUTAGE else 0

    def brief(
        self, battery: BatteryEstimate, read: dict[str, str], chargetime: float, now: float
    ) -> None:
        self.identify(read, now)
        battery.knowledge = self.knowledge
        if battery is not self._briefed and self.is_of_this_ups:
            self._briefed = battery
            if recalled := self.recall_charge(now, chargetime):
                battery.estimator.counter.recall(recalled)

    def resume(self, battery: BatteryEstimate, kind: str | None, now: float) -> None:
        if outage := self.take_up_outage(kind, now):
            battery.estimator.resume(outage, now - self.seconds_of_discharge(now))

    def follow(self, sample: Entry, now: float) -> None:
        """Its charge may be a Guess."""
        charge = Charge(*sample.charge) if sample.charge else None
        super().follow(sample._replace(charge=charge), now)
