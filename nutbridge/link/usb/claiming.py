"""Which attached device a link takes: the section's first match, and after that only the same."""

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from nutbridge.errors import LinkError, PortBusy, PortDenied
from nutbridge.link.options import LinkOptions
from nutbridge.link.usb import kinds, matching
from nutbridge.link.usb.bus import Attached, Bus, Handle
from nutbridge.link.usb.ours import Ours

GRANT_ACCESS = "run 'sudo udevadm trigger --subsystem-match=usb', or replug it"


class Claimant:
    def __init__(self, options: LinkOptions, bus: Bus) -> None:
        self._options, self.bus = options, bus
        self.ours: Ours | None = None
        self.on_change: Callable[[Ours], None] = lambda ours: None

    def claim(self) -> tuple[Attached, Handle]:
        try:
            attached = self.bus.attached()
            unit, handle = self._claim_one_of(self._candidates(attached))
        except OSError as error:
            raise LinkError(f"cannot use USB: {error.strerror}") from None
        had_twin = bool(self.ours and self.ours.has_twin)
        self._note(Ours.of(unit)._replace(has_twin=had_twin).seen_beside(attached))
        return unit, handle

    def look_around(self) -> None:
        """For a like unit, while ours is there or has only just gone."""
        if self.ours:
            with suppress(OSError):
                self._note(self.ours.seen_beside(self.bus.attached()))

    def _note(self, ours: Ours) -> None:
        if ours != self.ours:
            self.ours = ours
            self.on_change(ours)

    def _candidates(self, attached: list[Attached]) -> list[Attached]:
        if self.ours is None:
            units = matching.matches(attached, self._options)
            return units if self._options.allow_duplicates else units[:1]
        if unit := self.ours.find(attached):
            # A replug changes the address.
            return matching.matches([unit], replace(self._options, device=None))
        others = [unit for unit in attached if matching.known_bridges(unit)]
        if not others:
            raise LinkError(f"USB device {self.ours} is gone; check its cable")
        raise LinkError(
            f"USB device {self.ours} is gone, and {others[0]} may be another UPS; plug it into "
            "the same socket, or restart the driver to take the other"
        )

    def _claim_one_of(self, units: list[Attached]) -> tuple[Attached, Handle]:
        for unit in units:
            kinds.usable(unit, self._options)  # refuses before anything is touched
            try:
                return unit, self.bus.claim(unit)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EPERM):
                    raise PortDenied(
                        f"no permission to open USB device {unit}; NUT's udev rules give "
                        f"{unit.node} to its group: {GRANT_ACCESS}"
                    ) from None
                if error.errno != errno.EBUSY:
                    raise
        raise PortBusy(
            f"USB device {unit} is claimed by another driver; stop that one or, for two like "
            "units, give each section its 'busport'"
        )
