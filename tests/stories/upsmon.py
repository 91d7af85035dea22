"""When a primary upsmon halts its host, with DEADTIME as Debian sets it."""

POLL_SECONDS = 1
DEADTIME = 15


def critical_words(words):
    """What would halt the host if upsmon polled now; for OFF, from NUT 2.8.1 and in a while."""
    if "OFF" in words:
        return "OFF"
    if "FSD" in words:
        return "FSD"
    return "OB LB" if {"OB", "LB"} <= words and "CAL" not in words else None


class Upsmon:
    """It goes on after a halt, so that the rest of the story is judged too."""

    def __init__(self):
        self._words, self._heard_at, self._due = set(), 0, 0

    def poll(self, words, now):
        """`words` is empty while the data is stale. Returns why the host halts, if it does."""
        if now < self._due:
            return None
        self._due = now + POLL_SECONDS
        if words:
            self._words, self._heard_at = words, now
            return critical_words(words)
        if "OB" in self._words and now - self._heard_at > DEADTIME:
            self._words = set()
            return "DEADTIME"
        return None
