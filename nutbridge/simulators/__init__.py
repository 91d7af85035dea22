"""The UPS end of each protocol.

Written from the vendors' documents, with no table shared with the decoders: a shared mistake
would pass every test.
"""

from nutbridge.simulators import dialects
from nutbridge.simulators.hipulse import HipulseUnit
from nutbridge.simulators.megatec import MegatecUnit, QsUnit
from nutbridge.simulators.sentry import SentryUnit
from nutbridge.simulators.unit import Unit
from nutbridge.simulators.voltronic import VoltronicUnit

SIMULATORS: dict[str, type[Unit]] = {
    "megatec": MegatecUnit,
    "voltronic-qs": QsUnit,
    "sentry": SentryUnit,
    "hipulse": HipulseUnit,
    "voltronic": VoltronicUnit,
    "voltronic-qs-hex": dialects.QsHexUnit,
    "megatec/old": dialects.OldMegatecUnit,
    "bestups": dialects.BestUnit,
    "mecer": dialects.MecerUnit,
    "zinto": dialects.ZintoUnit,
    "hunnox": dialects.HunnoxUnit,
    "q6": dialects.Q6Unit,
    "ablerex": MegatecUnit,  # only its USB bridge differs
}
