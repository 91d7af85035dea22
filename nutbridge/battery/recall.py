"""What the record says of the present: the charge, an outage under way, the latest test. Pure."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nutbridge.battery.charge import Charge, Recalled, most_drawn, recharged
from nutbridge.battery.record import OUTAGE, TEST, Discharge, Record
from nutbridge.battery.saving import LONGEST_WAIT_SECONDS
from nutbridge.battery.verdicts import QUICK_SECONDS, Verdict, judge_test

_SAME_OUTAGE_SECONDS = 2 * LONGEST_WAIT_SECONDS
_SURELY_RECHARGED_SECONDS = 86400  # twice the default chargetime


class TimeSoFar(NamedTuple):
    """What an earlier driver knew of an outage."""

    seconds: float = 0
    seen_at: float = -math.inf
    was_on_battery: bool = False


def outage_so_far(record: Record, boot: str, now: float) -> TimeSoFar:
    is_recent = record.boot == boot and 0 <= now - record.uptime < _SAME_OUTAGE_SECONDS
    if not (record.discharges and is_recent):
        return TimeSoFar()
    last = record.discharges[-1]
    if last.kind != OUTAGE:
        return TimeSoFar()
    seconds = record.outage_seconds or last.seconds
    return TimeSoFar(seconds, seen_at=record.uptime, was_on_battery=not last.ended)


def charge(
    record: Record, boot: str, now: float, wall_time: float, chargetime: float
) -> Recalled | None:
    last = record.last_of_this_battery
    if not last or last.charge_after is None:
        return None
    share = min(last.charge_after / 100, 1)
    least = min(max(1 - most_drawn(last.curve), 0), share) if last.charged else 0
    left = Charge(share, doubt=share - least)
    if boot and record.boot == boot and now >= record.uptime:
        seconds_since = now - record.uptime
    else:
        seconds_since = wall_time - last.start - last.seconds
    if last.ended and seconds_since >= 0:
        return Recalled(recharged(left, seconds_since, chargetime), may_have_recharged=False)
    # If no driver saw the mains return, none knows for how long it has been back.
    return Recalled(left, may_have_recharged=True)


def seconds_until_recharged(record: Record, wall_time: float) -> float:
    last = record.last_of_this_battery
    if not last or (last.kind == TEST and last.seconds <= QUICK_SECONDS):
        return 0
    recharged_at = last.start + _SURELY_RECHARGED_SECONDS
    return min(max(recharged_at - wall_time, 0), _SURELY_RECHARGED_SECONDS)


def latest_test(
    discharges: Sequence[Discharge], under_way: Discharge | None
) -> tuple[Discharge, Verdict] | tuple[None, None]:
    following = None
    for each in reversed(discharges):
        if each.kind == TEST and each is not under_way:
            return each, judge_test(each, following)
        following = each
    return None, None
