"""Units that differ from Megatec's or from the text QS in a few replies."""

from dataclasses import dataclass

from nutbridge.simulators.megatec import MegatecUnit, QsUnit, StatusBits, restart_seconds
from nutbridge.simulators.unit import ranged


@dataclass
class QsHexUnit(QsUnit):
    """A standby QS unit, whose status is binary."""

    longest_delay_minutes = 9

    model: str = "T"  # or P

    def swap(self) -> None:
        self._swap_battery()

    def _identity(self, request: str) -> str | None:
        return self.model if request == "M" else None

    def _refusal(self, request: str) -> str:
        return "" if self.model == "P" and request.startswith(("T", "CT")) else "N"

    def _test(self, command: str) -> bool:
        return self.model == "T" and super()._test(command)

    def _cut(self, delay: float, restart: str | None) -> bool:
        if restart is None:
            return False
        # Without mains, the load returns with it whatever was asked.
        self.power.schedule_cut(delay, restart_seconds(restart) if self.power.mains else 0)
        return True


@dataclass
class OldMegatecUnit(MegatecUnit):
    status_query = "D"

    wide_battery: bool = True


@dataclass(kw_only=True)
class Q6Unit(MegatecUnit):
    answers_q6: bool = True


@dataclass
class ZintoUnit(MegatecUnit):
    def _identity(self, request: str) -> str | None:
        if request == "I":
            return None
        return super()._identity("I" if request == "FW?" else request)


@dataclass
class MecerUnit(MegatecUnit):
    acknowledge: bool = True

    def _identity(self, request: str) -> str | None:
        return "(PI98" if request == "QPI" else super()._identity(request)

    def _refusal(self, request: str) -> str:
        return "(NAK"


@dataclass
class HunnoxUnit(MegatecUnit):
    cells: int = ranged(6, 3, 48)
    per_cell: bool = False
    standby: bool = True

    def _identity(self, request: str) -> str | None:
        if request == "BL":
            return f"BL{self.shown_charge:03.0f}"
        return super()._identity("I" if request == "FW?" else request)  # nutdrv_qx insists on FW?


@dataclass
class BestUnit(MegatecUnit):
    longest_delay_minutes = 99

    model: str = "FOR"
    cells: int = ranged(12, 3, 48)
    per_cell: bool = False
    standby: bool = True

    def swap(self) -> None:
        self.model = "AX1"
        self._swap_battery()

    def _status_bits(self) -> StatusBits:
        bits = super()._status_bits()._replace(beeper_on=False)
        if self.model in ("PRO", "PR2"):  # a Patriot Pro sends this bit inverted
            return bits._replace(bypass_or_boost=not bits.bypass_or_boost)
        return bits

    def _identity(self, request: str) -> str | None:
        if request == "ID":
            empty_volts, full_volts = self.cells * 5 / 3, self.cells * 2.3
            return f"{self.model},750,230,230,{empty_volts:.1f},{full_volts:.1f}"
        if request == "RT" and self.model not in ("PRO", "320"):
            return self._minutes_left()
        return "01" if request == "BP?" and self.model in ("AX1", "620") else None

    def _obey(self, command: str) -> bool:
        return command != "Q" and super()._obey(command)

    def _cut(self, delay: float, restart: str | None) -> bool:
        return restart is not None and super()._cut(delay, restart)
