"""Some USB bridges come to repeat one old status for ever. A healthy unit may be as steady."""

from nutbridge.link.exchange import Line
from nutbridge.logs import log

_SUSPECT_SECONDS = 3600


class FrozenWatch:
    """Notices when the status from a USB bridge has not changed for an hour."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self.is_suspect = False
        self._reply, self._since = b"", line.clock.now()

    def follow(self, reply: bytes) -> None:
        """Give each status as it came. Reopens the device once it has stood still for long."""
        line = self._line
        if reply != self._reply or not line.carrier.is_usb:
            self._reply, self._since = reply, line.clock.now()
            self.is_suspect = False
        elif not self.is_suspect and line.clock.now() - self._since >= _SUSPECT_SECONDS:
            self.is_suspect = True
            log.warning(
                "no digit of the status has changed for an hour, so the USB device is opened "
                "anew; to see whether an outage would show, run 'nutbridge drill'"
            )
            line.close()
            line.open(line.baud)
