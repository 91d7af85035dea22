"""What it takes to make this host a secondary of a UPS that another host serves."""

import re

from nutbridge.admin.doctor.monitoring import REDUNDANT
from nutbridge.admin.doctor.time_budget import full_runtime
from nutbridge.admin.installation import UPSMON_MODES, Installation, Monitored
from nutbridge.admin.room.remote_ups import SECONDARY_USER, PowerCut, ServedUps
from nutbridge.admin.setup import poweroff_wait
from nutbridge.admin.setup.changes import Change
from nutbridge.admin.setup.files import NutFiles
from nutbridge.admin.setup.plan import Wishes
from nutbridge.admin.upsd import Target
from nutbridge.config.source import our_sections
from nutbridge.errors import ConfigError, NutbridgeError

_SENDABLE = re.compile(r"""(?:(?!["#=\\])[!-~]){1,200}""")  # upsmon sends both without quotes


def checked_target(text: str) -> Target:
    target = Target.parse(text)
    if "@" not in text or not re.fullmatch(r"[\w.-]+", target.ups, re.ASCII) or not target.port:
        raise ConfigError(f"--join {text}: give UPS@HOST, as 'setup --serve' printed it there")
    return target


def check_login(user: str, password: str) -> None:
    for what, text in (("user", user), ("password", password)):
        if not _SENDABLE.fullmatch(text):
            raise ConfigError(
                f"upsmon cannot send that {what}; it needs 1 to 200 ASCII characters, with no "
                "space, double quote, backslash, '#' or '='"
            )


def refuse_if_critical(target: Target, served: ServedUps) -> None:
    if served.words & {"FSD", "OFF"} or {"OB", "LB"} <= served.words:
        raise NutbridgeError(
            f"{target} shows {served.variables['ups.status']}, so upsmon would halt this host as "
            "soon as it started; try again when that is over (upsd keeps FSD until it restarts)"
        )


def sole_primary(nut: Installation) -> Target | None:
    """On a host that --join has set up and that has never had a UPS of its own."""
    entries = nut.joined()
    is_server = nut.listening() or our_sections(nut.sections("ups.conf"))
    if len(entries) == 1 and entries[0].user == SECONDARY_USER and not is_server:
        return entries[0].target
    return None


class Joining(NutFiles):
    """The plan for a secondary. It edits the texts, and writes nothing."""

    def stored_login(self, target: Target) -> Monitored | None:
        return next(iter(self.nut.monitored(str(target))), None)

    def refuse_own(self, target: Target) -> None:
        if self.nut.serves(target):
            raise ConfigError(f"{target} is this host's own UPS; run --join on the other hosts")

    def changes(
        self, target: Target, login: tuple[str, str], served: ServedUps, wishes: Wishes
    ) -> list[Change]:
        """Only what is not so already."""
        self.set_mode("netclient", UPSMON_MODES)
        self._watch(target, login, wishes)
        self.watching.settings(wishes.shutdown_command, wishes.powerdown_flag)
        self.watching.halt_without_delay()
        poweroff_wait.set_to(self, wishes.poweroff_wait)
        if served.power_cut is PowerCut.NONE and self.watching.feeds_the_host(str(target)):
            poweroff_wait.arrange(self, full_runtime(served.variables))
        return [*self.edited(), *poweroff_wait.hook(self), *self.privacy()]

    def _watch(self, target: Target, login: tuple[str, str], wishes: Wishes) -> None:
        watching, name = self.watching, str(target)
        is_one_more = watching.make_room_for(name, wishes.watch_only)
        watching.join(target, *login)
        if wishes.watch_only:
            watching.count_as_no_supply(name)
        elif wishes.redundant:
            watching.allow_the_loss_of(name)
            if not self.shell_value(REDUNDANT):
                self.set_shell_value(REDUNDANT, "true")
        elif is_one_more:
            self.notes.append(
                f"upsmon watches another UPS too, so MINSUPPLIES is raised. If the host can do "
                f"without {name}, add --redundant; if that does not feed it, add --watch-only. If "
                "it takes the other's place, take that out with --join and --remove."
            )

    def removal(self, target: Target) -> list[Change]:
        self.watching.leave(target)
        self.watching.refuse_if_only_watching()
        if len(self.watching.lines_for()) < 2:
            self.set_shell_value(REDUNDANT, None)
        others: list[Change] = []
        if not self.watching.lines_for():
            if self.shell_value("MODE") == "netclient":
                self.set_mode("none", good_enough=())
                others += poweroff_wait.remove(self)
            else:
                self.watching.need_no_supplies()
        return [*self.edited(), *others]
