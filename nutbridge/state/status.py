"""The rules for ups.status and ups.alarm, for every protocol. upsmon halts hosts on these."""

from typing import NamedTuple

from nutbridge.nut.words import MAX_VALUE, escape

# What a flag may give, in the order published. OL and ALARM follow from the rest.
STATUS_WORDS = (
    *("FSD", "OB", "LB", "HB", "RB", "CHRG", "DISCHRG"),
    *("BYPASS", "CAL", "OFF", "OVER", "TRIM", "BOOST"),
)
ALARM_SEPARATOR = "; "


class Flag(NamedTuple):
    text: str
    status: str = ""
    alarm: int = 0  # 1 is the worst; 0 is no fault
    outage: bool = False  # comes with any outage, so it is a fault only on mains
    notice: bool = False  # worth showing, and no fault
    pinned: bool = False  # the user's mapping gave the status, so it holds in any situation


class StatusRules:
    """Holds LB and FSD back until a second reading agrees, and drops a stuck shutdown bit."""

    def __init__(self, trust_one_reading: bool) -> None:
        self._trusted = trust_one_reading
        self._previous: set[str] | None = None
        self._seen_without_fsd = False
        self.wants_second_reading = False

    def forget(self, same_unit: bool = False) -> None:
        """The next reading may be another unit's, whose shutdown bit may be stuck."""
        # A cut that was being announced may be why contact was lost, so its bit stays believed.
        bit_was_clear = self._previous is not None and "FSD" not in self._previous
        if bit_was_clear and not same_unit:
            self._seen_without_fsd = False
        self._previous = None

    def admit(self, claimed: set[str]) -> set[str]:
        previous = claimed if self._trusted else self._previous
        self._previous = claimed
        # One corrupt reply can clear a stuck bit as well as set a clear one.
        if previous is not None and "FSD" not in claimed and "FSD" not in previous:
            self._seen_without_fsd = True
        doubted = _doubted(claimed, previous or set())
        fsd_is_unsettled = not self._seen_without_fsd and "FSD" not in claimed
        # If contact were lost now, upsmon would halt or not by this one reading.
        changed_feed = previous is not None and ("OB" in claimed) != ("OB" in previous)
        self.wants_second_reading = bool(doubted) or fsd_is_unsettled or changed_feed
        admitted = claimed - doubted
        if not self._seen_without_fsd:
            admitted.discard("FSD")  # a bit that was never seen clear may be stuck
        return admitted


def _doubted(claimed: set[str], previous: set[str]) -> set[str]:
    """The words that could halt a host, and that only one reading has claimed."""
    new = claimed - previous
    doubted = new & {"LB", "FSD"}
    if "LB" in claimed and "OB" in new:
        doubted.add("LB")  # a true LB beside a corrupt OB would halt the host all the same
    return doubted


def alarms(flags: list[Flag], words: set[str], in_outage: bool | None = None) -> list[str]:
    """The faults among the raised flags, worst first."""
    if in_outage is None:
        in_outage = "OB" in words
    faults = [flag for flag in flags if flag.alarm and not (flag.outage and in_outage)]
    faults.sort(key=lambda flag: flag.alarm)
    return list(dict.fromkeys(flag.text for flag in faults))  # two flags may share a text


def notices(flags: list[Flag]) -> dict[str, str]:
    texts = [flag.text for flag in flags if flag.notice and not flag.alarm]
    return {"experimental.ups.notice": ALARM_SEPARATOR.join(texts)} if texts else {}


def status_variables(words: set[str], faults: list[str]) -> dict[str, str]:
    ordered = [word for word in STATUS_WORDS if word in words]
    if "OB" not in words:
        position = 1 if "FSD" in words else 0  # OL comes first, but after FSD
        ordered.insert(position, "OL")
    if not faults:
        return {"ups.status": " ".join(ordered)}
    return _alarm_variables(faults) | {"ups.status": " ".join(["ALARM", *ordered])}


def _alarm_variables(faults: list[str]) -> dict[str, str]:
    """If ups.alarm cannot hold all the faults, each also gets a variable of its own."""
    alarm = ALARM_SEPARATOR.join(faults)
    if _fits_a_value(alarm):
        return {"ups.alarm": alarm}
    for shown in reversed(range(len(faults))):
        alarm = ALARM_SEPARATOR.join([*faults[:shown], f"+{len(faults) - shown} more"])
        if _fits_a_value(alarm):
            break
    numbered = {f"experimental.alarm.{n}": text for n, text in enumerate(faults, 1)}
    return {"ups.alarm": alarm} | numbered


def _fits_a_value(text: str) -> bool:
    return len(escape(text)) <= MAX_VALUE
