"""A Voltronic on-line unit, which answers QGS as well as Q1."""

from dataclasses import KW_ONLY, dataclass

from nutbridge.simulators.megatec import CELLS_PER_BLOCK, RATED_AMPS, MegatecUnit, binary_digits
from nutbridge.simulators.power import NOMINAL_VOLTS
from nutbridge.simulators.unit import ranged

_WARNING_COUNT = 64
_BATTERY_LOW_WARNING, _OVERLOAD_WARNING = 7, 8  # positions in QWS
_ON_LINE_TYPE = "10"  # the first two digits of QGS's flags


@dataclass
class VoltronicUnit(MegatecUnit):
    longest_delay_minutes = 99

    acknowledge: bool = True
    warning: int = ranged(-1, 0, _WARNING_COUNT - 1)  # a position in QWS
    _: KW_ONLY
    no_automatic_restart: bool = False

    def _refusal(self, request: str) -> str:
        return "(NAK"

    def _mode(self) -> str:
        power = self.power.earlier(self.figures_lag)
        match power.feed:
            case "none":
                return "S"  # standby
            case "bypass" if power.bypass == "eco":
                return "E"
            case "bypass" | "manual":
                return "Y"
            case "battery":
                return "T" if power.testing else "B"
        return "F" if power.faulty else "L"  # fault, or line

    def _general_status(self) -> str:
        power, bits = self.power, self._status_bits()
        emergency_power_off = False
        flags = (
            bits.utility_failed,
            bits.battery_low,
            bits.bypass_or_boost,
            bits.ups_failed,
            emergency_power_off,
            bits.test_in_progress,
            bits.shutdown_active,
            not bits.beeper_on,
        )
        return (
            f"({power.input_volts:05.1f} {self._frequency():04.1f} {self._output_volts():05.1f} "
            f"{power.output_hertz:04.1f} {self._output_amps():05.1f} "
            f"{self._load()} 361.8 361.6 {self._battery_volts():05.1f} "
            f"---.- 031.0 {_ON_LINE_TYPE}{binary_digits(flags)}01{self.trailer}"
        )

    def _warnings(self) -> str:
        raised = {self.warning}
        if self.power.earlier(self.figures_lag).low:
            raised.add(_BATTERY_LOW_WARNING)
        if self.power.overloaded:
            raised.add(_OVERLOAD_WARNING)
        return binary_digits(position in raised for position in range(_WARNING_COUNT))

    def _identity(self, request: str) -> str | None:
        if request == "QGS":
            return self._general_status()
        blocks = self.cells // CELLS_PER_BLOCK
        replies = {
            "QPI": "(PI01",
            "QMOD": f"({self._mode()}",
            "QBV": f"({self._battery_volts():05.1f} {blocks:02} 01 "
            f"{self.shown_charge:03.0f} {self._minutes_left()}",
            "QMD": f"({self.model:#>15.15} ###3000 80 1/1 230 230 {blocks:02} 12.0",
            "QRI": f"({NOMINAL_VOLTS:05.1f} {RATED_AMPS:03} {2 * self.cells:05.1f} 50.0",
            "QVFW": "(VERFW:01213.00",
            "QMF": "(######Simulated",
            "QID": "(83320903100329",
            "QHE": "(242 218",
            "QFLAG": "(EpbahczDrovegfjlm" if self.no_automatic_restart else "(EpbrahczDovegfjlm",
            "QWS": f"({self._warnings()}",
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
            self.power.schedule_cut(delay=0, restart_after=None)
        else:
            return command not in ("C", "Q") and super()._obey(command)
        return True
