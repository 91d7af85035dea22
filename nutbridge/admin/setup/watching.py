"""What upsd.conf, upsd.users and upsmon.conf need, so that upsmon halts this host."""

import re
import secrets

from nutbridge.admin import programs, releases
from nutbridge.admin.installation import UPSMON_DEFAULTS, Installation, Monitored, whole_number
from nutbridge.admin.setup.editing import ConfEdit
from nutbridge.admin.supplies import power_values
from nutbridge.admin.upsd import DEFAULT_PORT, Target
from nutbridge.errors import ConfigError
from nutbridge.nut.words import MAX_WORD, Line, quote, word

_OUR_USER = re.compile(r"nutbridge\d*")
_PASSWORD_BYTES = 16
_OLD_ROLES = {"primary": "master", "secondary": "slave"}
_ONE_MORE = "drop that flag or, if this is one more UPS, give it a --name of its own"


def _supplies_of(lines: list[Line]) -> int:
    entries = [Monitored.from_line(line) for line in lines]
    return sum(power_values(entries).values())


def _target_of(line: Line) -> Target:
    return Monitored.from_line(line).target


class Watching:
    """The edits of MONITOR lines, and of the login and the settings that they need."""

    def __init__(self, nut: Installation, edits: dict[str, ConfEdit]) -> None:
        nut.monitored()  # refuses a malformed line
        self._nut = nut
        self._version = programs.nut_version() or programs.nut_version("upsmon") or ()
        self._upsd, self._users = edits["upsd.conf"], edits["upsd.users"]
        self._upsmon = edits["upsmon.conf"]

    def lines_for(self, name: str | None = None, own_only: bool = False) -> list[Line]:
        """MONITOR lines: all, those for the UPS `name`, or those that setup wrote for its own."""

        def fits(line: Line) -> bool:
            entry = Monitored.from_line(line)
            is_own = bool(_OUR_USER.fullmatch(entry.user)) and not self._nut.is_joined(entry)
            if own_only and not is_own:
                return False
            return not name or self._nut.is_line_for(name, entry)

        return [line for line in self._heeded_lines("MONITOR") if fits(line)]

    def _heeded_lines(self, key: str) -> list[Line]:
        """upsmon passes over a directive that is not in capitals."""
        return [line for line in self._upsmon.lines(key) if line.words[0] == key]

    def _value_of(self, key: str) -> str | None:
        values = [line.words[1] for line in self._heeded_lines(key) if len(line.words) > 1]
        return values[-1] if values else None

    def word_for(self, role: str) -> str:
        """Before 2.8, NUT takes any word that it does not know for a secondary."""
        return role if self._version >= releases.KNOWS_PRIMARY else _OLD_ROLES[role]

    def drop_own_lines_except(self, names: list[str]) -> None:
        kept = {name.lower() for name in names}
        own = self.lines_for(own_only=True)
        self._remove([line for line in own if _target_of(line).ups.lower() not in kept])

    @property
    def total_supplies(self) -> int:
        return _supplies_of(self.lines_for())

    @property
    def _needed_supplies(self) -> int:
        return whole_number(self._value_of("MINSUPPLIES"), 1)

    def _need_supplies(self, count: int) -> None:
        if count != self._needed_supplies:
            self._upsmon.set_directive("MINSUPPLIES", str(count))

    def feeds_the_host(self, name: str) -> bool:
        return _supplies_of(self.lines_for(name)) > 0

    def can_spare(self, name: str) -> bool:
        own = _supplies_of(self.lines_for(name))
        return own > 0 and self.total_supplies - own >= self._needed_supplies

    def make_room_for(self, name: str, only_watched: bool) -> bool:
        """Before its line is written. True if it is one more beside others that feed this host."""
        if self.lines_for(name) or only_watched:
            return False
        self._need_one_more_supply()
        return self.total_supplies > 0

    def _need_one_more_supply(self) -> None:
        """For a UPS that is about to be added, which must not let the host outlive the others."""
        if self.total_supplies >= self._needed_supplies:
            self._need_supplies(self._needed_supplies + 1)

    def allow_the_loss_of(self, name: str) -> None:
        if not self.feeds_the_host(name):
            self._set_supplies(name, 1)
        others = self.total_supplies - _supplies_of(self.lines_for(name))
        if not others:
            raise ConfigError(f"upsmon knows of no other UPS that feeds this host; {_ONE_MORE}")
        self._need_supplies(min(self._needed_supplies, others))

    def count_as_no_supply(self, name: str) -> None:
        self._set_supplies(name, 0)
        if not self.total_supplies:
            raise ConfigError(f"then no UPS would halt this host; {_ONE_MORE}")
        self._need_supplies(min(self._needed_supplies, self.total_supplies))

    def _set_supplies(self, name: str, count: int) -> None:
        for line in self.lines_for(name):
            keyword, target, present, *rest = line.words
            if present != str(count):
                words = [keyword, target, str(count), *map(word, rest)]
                self._upsmon.rewrite(line, " ".join(words))

    def need_no_supplies(self) -> None:
        """For an upsmon that is started with nothing to watch."""
        self._need_supplies(0)

    def _remove(self, lines: list[Line]) -> None:
        """upsmon does not start if it needs more supplies than its lines give."""
        self._upsmon.remove(lines)
        if lines and self._needed_supplies > self.total_supplies:
            self._need_supplies(self.total_supplies if self.lines_for() else 1)

    def drop(self, name: str) -> None:
        self._remove(self.lines_for(name))
        if not self.lines_for(own_only=True):
            for user in filter(_OUR_USER.fullmatch, self._users.sections):
                if self._nut.primary_password(user):
                    self._users.remove_section(user)

    def watch(self, name: str, listen_port: int | None) -> None:
        own = self.lines_for(name, own_only=True)
        if self.lines_for(name) and not own:  # the owner's line stays as it is
            target = self._nut.monitored(name)[0].target
            if not self._nut.reaches_upsd(target) or listen_port:
                self._listen(name, listen_port)
            return
        role = self.word_for("primary")
        target = self._listen(name, listen_port)
        user, password = self._account(role)
        if own:
            present = _target_of(own[0])
            is_as_good = present.port == target.port and present.host in ("127.0.0.1", "::1")
            if is_as_good and self._nut.reaches_upsd(present):
                target = target._replace(host=present.host)
        self._monitor(own, target, user, password, role)

    def join(self, target: Target, user: str, password: str) -> None:
        present = self.lines_for(str(target))
        self._monitor(present, target, user, password, self.word_for("secondary"))

    def leave(self, target: Target) -> None:
        self._remove(self.lines_for(str(target)))

    def refuse_if_only_watching(self) -> None:
        if (left := self.lines_for()) and not self.total_supplies:
            raise ConfigError(
                f"no UPS would be left to halt this host, since {left[0].words[1]} is only "
                "watched; remove that first, or give it the power value 1 in upsmon.conf"
            )

    def halt_without_delay(self) -> None:
        """The default FINALDELAY only uses the battery up, on a host that waits for no other."""
        is_primary = any(Monitored.from_line(line).is_primary for line in self.lines_for())
        if not is_primary and self._is_at_default("FINALDELAY"):
            self._upsmon.set_directive("FINALDELAY", "0")

    def _monitor(
        self, present: list[Line], target: Target, user: str, password: str, role: str
    ) -> None:
        power = Monitored.from_line(present[0]).supplies if present else "1"
        words = ["MONITOR", str(target), power, user, password, role]
        text = " ".join(["MONITOR", str(target), *map(word, (power, user, password, role))])
        if not present:
            self._upsmon.append(f"{text}\n")
        elif present[0].words != words:
            self._upsmon.rewrite(present[0], text)

    def _listen(self, name: str, port: int | None) -> Target:
        target = self._nut.upsd_on_loopback(name)
        if target is None:
            target = Target(name, "127.0.0.1", port or DEFAULT_PORT)
            self._upsd.append(f"LISTEN {target.host} {target.port}\n")
        elif port not in (None, target.port):
            raise ConfigError(
                f"upsd.conf listens on port {target.port} already; drop --listen-port"
            )
        return target

    def _account(self, role: str) -> tuple[str, str]:
        """The first user of ours that is free, or may act as primary already; and its password."""
        user, number = "nutbridge", 0
        while user in self._users.sections and not self._nut.primary_password(user):
            number += 1
            user = f"nutbridge{number}"
        password = self._nut.primary_password(user)
        if password is None:
            password = self.add_user(user, role)
        for line in self._users.lines("upsmon", user):
            if role == "master" and [each.lower() for each in line.words[1:]] == ["primary"]:
                self._users.rewrite(line, "upsmon master")
        return user, password

    def add_user(self, user: str, role: str, fixed_password: str | None = None) -> str:
        """To upsd.users. Returns its password."""
        password = fixed_password or secrets.token_hex(_PASSWORD_BYTES)
        self._users.append(f"[{user}]\n    password = {password}\n    upsmon {role}\n")
        return password

    def settings(self, shutdown_command: str | None, powerdown_flag: str | None) -> None:
        self._settle("MINSUPPLIES", usual="1")
        self._settle("SHUTDOWNCMD", wished=shutdown_command, usual="/sbin/shutdown -h +0")
        self._settle("POWERDOWNFLAG", wished=powerdown_flag, usual="/etc/killpower")
        if self._is_at_default("POLLFREQALERT"):
            self._settle("POLLFREQALERT", wished="1")
        if self._version >= releases.HAS_ALARMCRITICAL:
            self._settle("ALARMCRITICAL", usual="0")

    def _is_at_default(self, key: str) -> bool:
        return self._nut.upsmon_number(key) == UPSMON_DEFAULTS[key]

    def _settle(self, key: str, wished: str | None = None, usual: str | None = None) -> None:
        """A wish replaces what upsmon.conf has, and the usual value only fills a gap."""
        present = self._value_of(key)
        value = wished or present or usual
        if value and value != present:
            text = quote(value, MAX_WORD) if key == "SHUTDOWNCMD" else word(value)
            self._upsmon.set_directive(key, text)
