"""Units that differ from Megatec's or from the text QS in a few replies."""

from dataclasses import dataclass

from nutbridge.simulators.megatec import MegatecUnit, QsUnit
from nutbridge.simulators.unit import ranged


@dataclass
class QsHexUnit(QsUnit):
    longest_delay_minutes = 9

    model: str = "T"  # or P

    def swap(self) -> None:
        self.cells = 6 if self.cells != 6 else 12

    def _identity(self, request: str) -> str | None:
        return self.model if request == "M" else None

    def _refusal(self, request: str) -> str:
        return "" if self.model == "P" and request.startswith(("T", "CT")) else "N"

    def _test(self, command: str) -> bool:
        return self.model == "T" and super()._test(command)

    def _cut(self, delay: float, restart: str | None) -> bool:
        if restart is not None:  # without mains, the load returns with it whatever was asked
            self.power.schedule_cut(delay, (int(restart) * 60 or None) if self.power.mains else 0)
        return restart is not None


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
        return None if request == "I" else super()._identity("I" if request == "FW?" else request)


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
        self.model, self.cells = "AX1", 6 if self.cells != 6 else 12

    def _state(self) -> tuple[float, tuple[bool, ...]]:
        volts, (failed, low, bit5, *rest, _) = super()._state()
        return volts, (failed, low, bit5 != (self.model in ("PRO", "PR2")), *rest, False)

    def _identity(self, request: str) -> str | None:
        if request == "ID":
            return f"{self.model},750,230,230,{self.cells * 5 / 3:.1f},{self.cells * 2.3:.1f}"
        if request == "RT" and self.model not in ("PRO", "320"):
            return f"{min(self.shown_runtime // 60, 999):03.0f}"
        return "01" if request == "BP?" and self.model in ("AX1", "620") else None

    def _obey(self, command: str) -> bool:
        return command != "Q" and super()._obey(command)

    def _cut(self, delay: float, restart: str | None) -> bool:
        return restart is not None and super()._cut(delay, restart)
