"""The UPS end of each protocol.

Written from the vendors' documents, with no table shared with the decoders: a shared mistake
would pass every test.
"""

from nutbridge.simulators.hipulse import HipulseUnit
from nutbridge.simulators.megatec import MegatecUnit, QsUnit
from nutbridge.simulators.sentry import SentryUnit
from nutbridge.simulators.unit import Unit

SIMULATORS: dict[str, type[Unit]] = {
    "megatec": MegatecUnit,
    "voltronic-qs": QsUnit,
    "sentry": SentryUnit,
    "hipulse": HipulseUnit,
}
