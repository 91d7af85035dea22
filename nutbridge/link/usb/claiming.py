"""Which attached device a link takes: the section's first match, and after that only the same."""

import errno
from collections.abc import Callable
from dataclasses import replace

from nutbridge.clock import Clock
from nutbridge.errors import LinkError, OtherDevice, PortBusy, PortDenied
from nutbridge.link.options import LinkOptions
from nutbridge.link.usb import kinds, matching
from nutbridge.link.usb.bus import Attached, Bus, Handle
from nutbridge.link.usb.ours import Ours
from nutbridge.logs import log

GRANT_ACCESS = "run 'sudo udevadm trigger --subsystem-match=usb', or replug it"
_LOOK_AROUND_SECONDS = 2
_WAIT_FOR_PREFERRED_SECONDS = 10


class Claimant:
    """Picks and claims the section's USB device, and remembers it over a replug."""

    def __init__(self, options: LinkOptions, bus: Bus, clock: Clock) -> None:
        self._options, self._bus, self._clock = options, bus, clock
        self.ours: Ours | None = None
        self.preferred: Ours | None = None  # an earlier driver's, for as long as we have none
        self.on_change: Callable[[Ours], None] = lambda ours: None
        self._looked_around_at = self._began_at = clock.now()

    def claim(self) -> tuple[Attached, Handle]:
        try:
            attached = self._bus.attached()
            unit, handle = self._claim_one_of(self._candidates(attached))
        except OSError as error:
            raise LinkError(f"cannot use USB: {error.strerror}") from None
        earlier = self.ours or self.preferred
        if earlier and earlier.path != unit.path:
            log.warning("USB device %s is gone, and %s is taken in its place", earlier, unit)
        had_twin = bool(earlier and earlier.has_twin and earlier.path == unit.path)
        self._note(Ours.of(unit)._replace(has_twin=had_twin))
        self._note_twins(attached)
        return unit, handle

    @property
    def is_due_to_look(self) -> bool:
        return self._clock.now() - self._looked_around_at >= _LOOK_AROUND_SECONDS

    def look_around(self) -> list[Attached] | None:
        """For a like unit, while ours is there or has only just gone. Gives what is attached."""
        self._looked_around_at = self._clock.now()
        try:
            attached = self._bus.attached()
        except OSError:
            return None
        self._note_twins(attached)
        return attached

    def _note_twins(self, attached: list[Attached]) -> None:
        ours = self.ours
        if ours is None or ours.has_twin:
            return
        twins = ours.twins_among(attached)
        if not twins:
            return
        self._note(ours._replace(has_twin=True))
        is_there = any(unit.path == ours.path for unit in attached)
        if is_there and not self._options.busport:
            log.warning(
                "USB device %s is like ours, %s; give the section its 'busport', or the next boot "
                "may take the wrong one",
                twins[0],
                ours,
            )

    def _note(self, ours: Ours) -> None:
        if ours != self.ours:
            self.ours = ours
            self.on_change(ours)

    def _candidates(self, attached: list[Attached]) -> list[Attached]:
        if self.ours:
            return [self._find_again(self.ours, attached)]
        units = matching.matches(attached, self._options)
        if self.preferred:
            units = self._preferred_first(self.preferred, units)
        return units if self._options.allow_duplicates else units[:1]

    def _preferred_first(self, preferred: Ours, units: list[Attached]) -> list[Attached]:
        if earlier := preferred.find(units):
            return [earlier, *(unit for unit in units if unit.path != earlier.path)]
        if self._clock.now() - self._began_at < _WAIT_FOR_PREFERRED_SECONDS:
            raise OtherDevice(
                f"USB device {preferred} is gone; unless it returns within "
                f"{_WAIT_FOR_PREFERRED_SECONDS} s, {units[0]} takes its place"
            )
        return units

    def _find_again(self, ours: Ours, attached: list[Attached]) -> Attached:
        if unit := ours.find(attached):
            try:  # a replug changes the address
                return matching.matches([unit], replace(self._options, device=None))[0]
            except LinkError as error:
                raise OtherDevice(str(error)) from None
        others = " or ".join(str(unit) for unit in attached if matching.known_bridges(unit))
        if others:
            raise OtherDevice(
                f"USB device {ours} is gone, and {others} may be another UPS; plug ours in "
                "where it was, or restart the driver to take the other"
            )
        raise LinkError(f"USB device {ours} is gone; check its cable")

    def _claim_one_of(self, units: list[Attached]) -> tuple[Attached, Handle]:
        for unit in units:
            kinds.usable(unit, self._options)  # refuses before anything is touched
            try:
                return unit, self._bus.claim(unit)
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
