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
    """Turns the words that one reading claims into the words that are safe to publish."""

    def __init__(self, trust_one_reading: bool) -> None:
        self._trusted = trust_one_reading
        self._previous: set[str] | None = None
        self._seen_without_fsd = False
        self.wants_second_reading = False

    def forget(self, same_unit: bool = False) -> None:
        """The next reading may be another unit's, whose shutdown bit may be stuck."""
        if not same_unit and self._previous is not None and "FSD" not in self._previous:
            self._seen_without_fsd = False
        self._previous = None

    def admit(self, claimed: set[str]) -> set[str]:
        previous = claimed if self._trusted else self._previous
        self._previous = claimed
        agreed = claimed & (previous or set())
        # One corrupt reply can clear a stuck bit as well as set a clear one.
        if previous is not None and "FSD" not in claimed | previous:
            self._seen_without_fsd = True
        doubted = (claimed - agreed) & {"LB", "FSD"}
        if "LB" in claimed and "OB" in claimed - agreed:
            doubted.add("LB")  # a true LB beside a corrupt OB would halt the host all the same
        unsettled = not self._seen_without_fsd and "FSD" not in claimed
        # If contact were lost now, upsmon would halt or not by this one reading.
        changed_feed = previous is not None and "OB" in claimed ^ previous
        self.wants_second_reading = bool(doubted) or unsettled or changed_feed
        return claimed - doubted - (set() if self._seen_without_fsd else {"FSD"})


def alarms(flags: list[Flag], words: set[str], in_outage: bool | None = None) -> list[str]:
    """The faults among the raised flags, worst first."""
    if in_outage is None:
        in_outage = "OB" in words
    faults = [flag for flag in flags if flag.alarm and not (flag.outage and in_outage)]
    return list(dict.fromkeys(flag.text for flag in sorted(faults, key=lambda flag: flag.alarm)))


def notices(flags: list[Flag]) -> dict[str, str]:
    texts = [flag.text for flag in flags if flag.notice and not flag.alarm]
    return {"experimental.ups.notice": ALARM_SEPARATOR.join(texts)} if texts else {}


def status_variables(words: set[str], faults: list[str]) -> dict[str, str]:
    ordered = [word for word in STATUS_WORDS if word in words]
    if "OB" not in words:
        ordered.insert("FSD" in words, "OL")
    if not faults:
        return {"ups.status": " ".join(ordered)}
    variables = {}
    for shown in range(len(faults), -1, -1):
        more = [f"+{len(faults) - shown} more"] if shown < len(faults) else []
        variables["ups.alarm"] = ALARM_SEPARATOR.join(faults[:shown] + more)
        if len(escape(variables["ups.alarm"])) <= MAX_VALUE:
            break
    if more:
        variables |= {f"experimental.alarm.{n}": text for n, text in enumerate(faults, 1)}
    return variables | {"ups.status": " ".join(["ALARM", *ordered])}
