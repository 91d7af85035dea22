"""What is known of one UPS's next outage: its figures, and what the halt will do to its output."""

from typing import NamedTuple

from nutbridge.config.source import Config
from nutbridge.errors import NO_POWER_CUT, NutbridgeError, UnitUnknown
from nutbridge.protocols import device_class
from nutbridge.protocols.device import Plan


class Outlook(NamedTuple):
    """One UPS's settings, figures and planned power cut, from which its next outage is judged."""

    config: Config
    variables: dict[str, str]  # empty if there is no fresh data
    plan: Plan | NutbridgeError  # the power cut at a halt, or why there is none

    @property
    def offdelay(self) -> int:
        if isinstance(self.plan, Plan):
            return self.plan.delay
        if self._is_sentry and isinstance(self.plan, UnitUnknown):
            return device_class("sentry").configured_delays(self.config.settings)["offdelay"]
        return 0

    @property
    def sure_offdelay(self) -> int:
        """Only a Sentry is trusted to wait at low battery. Falcon's document (6b) cuts at once."""
        return self.offdelay if self._is_sentry else 0

    @property
    def cannot_cut(self) -> bool:
        """True only if that is sure. Whether a Sentry can is not known until it has answered."""
        if isinstance(self.plan, Plan | UnitUnknown) or (self._is_sentry and not self.variables):
            return False
        return str(self.plan).startswith(NO_POWER_CUT)  # from the driver, it comes as text

    @property
    def _is_sentry(self) -> bool:
        return self.config.settings.protocol == "sentry"
