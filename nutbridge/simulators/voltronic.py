"""A Voltronic on-line unit, which answers QGS as well as Q1."""

from dataclasses import KW_ONLY, dataclass

from nutbridge.simulators.megatec import MegatecUnit
from nutbridge.simulators.power import NOMINAL_VOLTS
from nutbridge.simulators.unit import ranged


@dataclass
class VoltronicUnit(MegatecUnit):
    longest_delay_minutes = 99

    acknowledge: bool = True
    warning: int = ranged(-1, 0, 63)  # a position in QWS
    _: KW_ONLY
    no_automatic_restart: bool = False

    def _refusal(self, request: str) -> str:
        return "(NAK"

    def _mode(self) -> str:
        power = self.power.earlier(self.figures_lag)
        if power.feed == "bypass" and power.bypass == "eco":
            return "E"
        modes = {"none": "S", "bypass": "Y", "manual": "Y", "battery": "BT"[power.testing]}
        return modes.get(power.feed, "F" if power.faulty else "L")

    def _general_status(self) -> str:
        power = self.power
        volts_out, (failed, low, bypass, fault, _, testing, pending, beeper) = self._state()
        flags = (True, False, failed, low, bypass, fault, False, testing, pending, not beeper)
        return (
            f"({power.input_volts:05.1f} {self._frequency():04.1f} {volts_out:05.1f} "
            f"{50 * power.output_on:04.1f} {13 * power.output_load / 100:05.1f} "
            f"{self._load()} 361.8 361.6 {power.volts_per_cell * self.cells:05.1f} "
            f"---.- 031.0 {''.join('01'[flag] for flag in flags)}01{self.trailer}"
        )

    def _identity(self, request: str) -> str | None:
        power, blocks = self.power, self.cells // 6
        if request == "QGS":
            return self._general_status()
        warnings = {self.warning}
        if power.earlier(self.figures_lag).low:
            warnings.add(7)
        if power.output_load > 100:
            warnings.add(8)
        replies = {
            "QPI": "(PI01",
            "QMOD": f"({self._mode()}",
            "QBV": f"({power.volts_per_cell * self.cells:05.1f} {blocks:02} 01 "
            f"{self.shown_charge:03.0f} {min(self.shown_runtime // 60, 999):03.0f}",
            "QMD": f"({self.model:#>15.15} ###3000 80 1/1 230 230 {blocks:02} 12.0",
            "QRI": f"({NOMINAL_VOLTS:05.1f} 013 {2 * self.cells:05.1f} 50.0",
            "QVFW": "(VERFW:01213.00",
            "QMF": "(######Simulated",
            "QID": "(83320903100329",
            "QHE": "(242 218",
            "QFLAG": "(EpbahczDrovegfjlm" if self.no_automatic_restart else "(EpbrahczDovegfjlm",
            "QWS": "(" + "".join("01"[n in warnings] for n in range(64)),
            # It keeps the last fault for ever.
            "QFS": "(44 230.0 50.0 230.0 50.0 020 004.8 361.8 361.6 081.0 031.0 00001000",
        }
        return replies.get(request) or super()._identity(request)

    def _obey(self, command: str) -> bool:
        if command in ("BZON", "BZOFF"):
            self.beeper = command == "BZON"
        elif command == "CS":
            return self._cancel()
        elif command == "SON":
            self.power.cancel_cut()
        elif command == "SOFF":
            self.power.schedule_cut(0, None)
        else:
            return command not in ("C", "Q") and super()._obey(command)
        return True
