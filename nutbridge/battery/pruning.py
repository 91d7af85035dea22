"""Keeps the record small, by dropping the discharges that teach nothing. Pure."""

from nutbridge.battery.evidence import examine
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.learning import learn
from nutbridge.battery.record import TEST, Record

# A year of monthly tests and twice as many outages fit in half of the record's MAX_BYTES.
_MOST_TESTS_KEPT = 12
_MOST_OTHERS_KEPT = 24


def with_room_for(record: Record, kind: str) -> Record:
    """The oldest of its kind makes room, unless something would be forgotten with it."""
    if kind == TEST:
        alike = [index for index, each in enumerate(record.discharges) if each.kind == TEST]
        most = _MOST_TESTS_KEPT
    else:
        alike = [index for index, each in enumerate(record.discharges) if each.kind != TEST]
        most = _MOST_OTHERS_KEPT
    if len(alike) < most:
        return record
    known = learn(record.of_this_battery)
    for index in alike:
        if _can_be_spared(record, index, known):
            return _without(record, index)
    return _without(record, alike[0])


def _can_be_spared(record: Record, index: int, known: Knowledge) -> bool:
    if index < record.replaced:
        return True  # it was an earlier battery's
    before = record.discharges[record.replaced : index]
    after = record.discharges[index + 1 :]
    if examine(record.discharges[index]).calibration and not learn(before).calibration:
        return False  # wear is measured against the first calibration
    return learn(before + after) == known


def _without(record: Record, index: int) -> Record:
    discharges = record.discharges[:index] + record.discharges[index + 1 :]
    replaced = record.replaced - 1 if index < record.replaced else record.replaced
    return record._replace(discharges=discharges, replaced=replaced)
