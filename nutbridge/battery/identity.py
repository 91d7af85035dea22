"""Which UPS is answering, so that no battery is judged by the record of another."""

from nutbridge.battery.record import Record
from nutbridge.logs import log

IDENTITY = (
    "ups.mfr",
    "ups.model",
    "device.serial",
    "ups.power.nominal",
    "battery.voltage.nominal",
    "input.current.nominal",
    "output.current.nominal",
)
_IDENTIFIED_SECONDS = 10  # a unit's names and ratings come after its status


class Identity:
    """The names and ratings that the unit has given since contact was made."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self._met_at: float | None = None

    def forget(self) -> None:
        """The names stand until the next reading, which replaces them."""
        self._met_at = None

    def follow(self, variables: dict[str, str], now: float) -> bool:
        """True if the names have changed."""
        names = {name: variables[name] for name in IDENTITY if name in variables}
        if self._met_at is None:
            self._met_at = now
        else:
            names = self.names | names
        if names == self.names:
            return False
        self.names = names
        return True

    def contradicts(self, record: Record) -> bool:
        """A name that only one of the two has is no contradiction."""
        return any(
            name in record.ups and record.ups[name] != text for name, text in self.names.items()
        )

    def is_recorded_by_other_names(self, record: Record) -> bool:
        """The record was saved before the unit had told all, or it was then read as a Megatec."""
        if record.ups and record.ups.items() <= self.names.items():
            return True
        as_qs_reads_it = {
            "battery.voltage.nominal": record.ups.get("battery.voltage.nominal"),
            "output.current.nominal": record.ups.get("input.current.nominal"),
        }
        return self.names == as_qs_reads_it

    def adopt(self, record: Record, now: float) -> Record:
        """Make the record this UPS's own. Of another's, only the latest discharge comes along."""
        if record.ups == self.names:
            return record
        is_of_another = self.contradicts(record)
        has_told_all = self._met_at is not None and now - self._met_at >= _IDENTIFIED_SECONDS
        if len(record.discharges) > 1:
            if not (is_of_another or has_told_all):
                return record  # the names that are still to come may match it
            log.info("this is another UPS, so its battery's record begins anew")
        return record._replace(
            ups=self.names,
            discharges=record.discharges[-1:],
            replaced=0,
            replaced_at=None if is_of_another else record.replaced_at,
        )
