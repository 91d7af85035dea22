"""What happens in a story, all of it drawn from one seed. Nothing runs here."""

import random
from pathlib import Path
from typing import NamedTuple

from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.faults import KINDS as REPLY_FAULTS
from nutbridge.simulators.usb.bridges import BRIDGES, WRITE_FAULTS
from nutbridge.simulators.usb.bridges import FAULTS as USB_FAULTS

SERIAL = "serial"
LARGE = ("sentry", "hipulse")
OWN_CHARGE = ("sentry", "voltronic", "hunnox")
OWN_RUNTIME = ("sentry", "hipulse", "voltronic", "bestups")
REQUEST_FAULTS = ("lose", "garble", "cut short", "late")
BYPASS_IS_AN_OUTAGE = str(Path(__file__).with_name("bypass-is-an-outage.toml"))

_Q_FAMILY = [name for name in SIMULATORS if name not in LARGE]
_WITH_BYPASS = ("megatec", "voltronic", *LARGE)
# Every protocol on a serial line, every bridge, and every dialect behind the commonest bridge.
PAIRINGS = [
    *((protocol, SERIAL) for protocol in SIMULATORS),
    *(("megatec", bridge) for bridge in BRIDGES),
    *((protocol, "cypress") for protocol in _Q_FAMILY if protocol != "megatec"),
]
# Seeds take these in turn. The protocols with the most code of their own come more often.
_ROTA = [*PAIRINGS, *[(each, SERIAL) for each in ("sentry", "sentry", "hipulse", "voltronic")] * 4]


class Event(NamedTuple):
    at: float
    name: str
    details: tuple = ()

    def __str__(self):
        return f"{self.at:6.1f} s  {self.name}({', '.join(map(str, self.details))})"


class Story(NamedTuple):
    seed: int
    protocol: str
    link: str
    options: dict  # of ups.conf; True for a flag
    traits: dict  # of the simulated unit
    power: dict  # how its mains, load and battery begin
    events: tuple
    seconds: float
    least_interval: float = 0  # the unit ignores a request that follows its reply sooner

    def __str__(self):
        heading = f"story {self.seed}: {self.protocol} on {self.link}, for {self.seconds:.0f} s"
        parts = {"ups.conf": self.options, "unit": self.traits, "power": self.power}
        parts["least interval"] = self.least_interval
        settings = [f"  {title}: {values}" for title, values in parts.items() if values]
        return "\n".join([heading, *settings, *map(str, self.events)])


def invent(seed):
    return _Author(seed).story()


class _Author:
    """A story has a theme, which makes some things likely and leaves all others possible.

    With even chances, the three or four things that a fault needs would hardly ever meet.
    """

    def __init__(self, seed):
        self.seed, self.random = seed, random.Random(seed)
        self.protocol, self.link = _ROTA[seed % len(_ROTA)]
        self.theme = self._pick("limits", "flags", "commands", "anything")
        if self.theme == "commands" and self.protocol == "hipulse":
            self.theme = "limits"
        self.options = self._options()
        self.traits = self._traits()
        self._fit_to_armac()
        self.events, self.seconds = [], 0

    def story(self):
        power = self._power()
        kinds = [*self._events_of_the_theme(), *self.random.sample(self._all_events(), 2)]
        at = self._pick(0, 0, 3, 8)
        for _ in range(self.random.randint(3, 8)):
            self.random.choice(kinds)(at)
            at += self._seconds(*self._pick((0, 2), (2, 8), (2, 8), (8, 30)))
        self._perhaps_another_ups()
        events = tuple(sorted(self.events, key=lambda event: event.at))
        setting = self.protocol, self.link, self.options, self.traits, power
        # Until it is known to be slow, such a unit loses a first sending without the line's help.
        loses_requests = {"storm", "spoil_request", "break_line"} & {each.name for each in events}
        may_be_slow = self.protocol not in LARGE and self.link == SERIAL and not loses_requests
        if "refuse_commands" in self.traits:
            may_be_slow = False
        is_slow = may_be_slow and self.random.random() < 0.05
        return Story(self.seed, *setting, events, self.seconds, 0.5 if is_slow else 0)

    def _fit_to_armac(self):
        if "armac" in self.link and self.theme == "commands" and self.random.random() < 0.4:
            self.options["sdcommands"] = "load.off"
            self.traits["ignore_timed_cuts"] = True

    def _perhaps_another_ups(self):
        """Not beside a restart, after which a driver takes whichever fits its section."""
        restarts = {"restart", "crash"} & {each.name for each in self.events}
        if self.link != SERIAL and not restarts and self.random.random() < 0.25:
            at, seconds = self._seconds(1, self.seconds / 2), self._seconds(0.5, 6)
            self._add(at, "plug_in_another", self._pick(self.link, self.link, "cypress", "fabula"))
            at += self._pick(0.1, 3, 8)
            self._add(at, "break_line", "unplugged", seconds, lasts=seconds)

    @property
    def _rests_on_estimate(self):
        """Those are judged loosely, and on no worn battery. tests/battery/ holds them tighter."""
        if self.protocol not in OWN_RUNTIME and "halt_below_runtime" in self.options:
            return True
        by_charge = self.options.keys() & {"halt_below_charge", "ignorelb"}
        return self.protocol not in OWN_CHARGE and bool(by_charge)

    def _chance(self, theme):
        return 0.45 if self.theme == theme else 0.12

    def _pick(self, *choices):
        return self.random.choice(choices)

    def _seconds(self, least, most):
        return round(self.random.uniform(least, most), 1)

    def _some(self, chance, choices):
        """Each key with this chance, and with one of its values."""
        return {
            key: self.random.choice(values)
            for key, values in choices.items()
            if self.random.random() < chance
        }

    def _add(self, at, name, *details, lasts=0):
        self.events.append(Event(round(at, 1), name, details))
        self.seconds = max(self.seconds, at + lasts + 12)

    def _options(self):
        if self.protocol in _WITH_BYPASS and self.random.random() < 0.06:
            return {"mapping": BYPASS_IS_AN_OUTAGE, "halt_after": 10}
        limits = {
            "halt_after": (10, 20, 30),
            "halt_below_charge": (30, 60, 90),
            "halt_below_runtime": (120, 180, 600),
        }
        flags = {"ignoresab": [True], "report_cal": [True], "ignorelb": [True]}
        options = self._some(self._chance("limits"), limits) | self._some(0.12, flags)
        if "ignorelb" in options:
            options["override.battery.charge.low"] = 30
        options |= self._some(0.35, {"pollinterval": (1, 2, 2, 2, 10)})
        if self.protocol == "hipulse":
            return options
        cutting = {
            "offdelay": (12, 60, 120),
            "ondelay": (0, 240),
            "sdcommands": ["shutdown.return,shutdown.stayoff"],
        }
        rare = {"stayoff": [True]}
        if self.protocol == "sentry":
            rare |= {"delay_in_code6": [True], "shutdown_method": ["keystrokes"]}
        if self.link == "fabula":
            rare |= {"cut_index": ["0x18"]}
        return options | self._some(self._chance("commands"), cutting) | self._some(0.12, rare)

    def _traits(self):
        lags = {"mains_lag": (1, 3), "low_lag": (1, 3)}
        figures = {"figures_lag": (2, 5), "zero_runtime_on_mains": [True]}
        traits = self._some(self._chance("flags"), lags) | self._some(0.3, figures)
        if self.protocol == "sentry":
            models = {"kva": [60], "firmware": [10150], "parallel": [True], "echo": [True]}
            return traits | self._some(0.12, models) | self._some(0.3, {"hide_coded_cut": [True]})
        if self.protocol == "hipulse":
            # A blown battery fuse, an open breaker, a fan, a battery at the end of its life.
            alarms = {"forced_alarms": [{56: 0xF0}, {57: 0xF1}, {24: 0xF0}, {53: 0xF1}]}
            stuck_test = {"forced_switches": [{3: 0xE0}]}
            return traits | self._some(0.5, alarms) | self._some(0.1, stuck_test)
        return traits | self._q_family_traits()

    def _q_family_traits(self):
        status = {"test_lag": (1, 3), "unpadded": [True], "cells": [6], "per_cell": [False]}
        if "mapping" not in self.options:  # a standby unit has no bypass
            status["standby"] = [True]
        replies = {"acknowledge": [True], "refuse_idle_cancel": [True]}
        rare = {"stuck_test_bit": [True], "cut_at_once_if_low": [True], "ghost_output": [True]}
        if self.protocol == "megatec":
            replies["answers_q6"] = [True]
        if self.protocol == "voltronic-qs":
            status["model"] = ["H"]
        shutdown_bit = self._pick(
            *[{}] * 3,
            {"stuck_shutdown_bit": True},
            {"hide_shutdown_bit": True},
            {"shutdown_lag": self._pick(1, 2, 4)},
            {"first_order_stands": True},
        )
        traits = self._some(self._chance("flags"), status) | self._some(0.12, rare) | shutdown_bit
        if self.link in (SERIAL, "cypress"):  # other bridges may swallow a refusal
            traits |= self._some(0.03, {"refuse_commands": [True]})
        return traits | self._some(self._chance("commands"), replies)

    def _power(self):
        ways = self._some(0.25, {"dip": [True], "glitches": [True], "test_outlasts_low": [0]})
        if self.random.random() < 0.08:
            # At 65%, the resting voltage could be that of a full battery on a poor voltmeter.
            charges = (22, 35) if self._rests_on_estimate else (22, 35, 65)
            ways |= {"charger": False, "charge": self._pick(*charges)}
        if self._rests_on_estimate:
            return self._some(0.3, {"runtime": [3600], "load": (0, 10, 60)}) | ways
        power = {"charge": (22, 35, 65), "runtime": (60, 120, 3600), "load": (0, 10, 60)}
        worn = self._some(self._chance("flags"), {"health": (10, 30)})
        return self._some(0.4, power) | worn | self._some(0.1, {"faulty": [True]}) | ways

    def _events_of_the_theme(self):
        if "mapping" in self.options:
            return [self._outage, self._bypass]
        return {
            "limits": [
                *(self._outage, self._outage, self._long_outage, self._flapping),
                *(self._load, self._refusals, self._battery),
            ],
            "flags": [self._outage, self._test, self._test, self._battery],
            "commands": [self._command, self._command, self._kill_power],
            "anything": [self._outage, self.random.choice(self._all_events())],
        }[self.theme]

    def _all_events(self):
        kinds = [self._outage, self._flapping, self._test, self._load, self._rectifier_fault]
        kinds += [self._battery, self._line_fault, self._line_fault, self._storm, self._refusals]
        kinds += [self._reload, self._restart, self._restart, self._suspend, self._clock_jump]
        if self.protocol != "hipulse":
            kinds += [self._command, self._kill_power, self._foreign_cut]
        if self.protocol in _WITH_BYPASS:
            kinds.append(self._bypass)
        return kinds

    def _battery(self, at):
        if self.random.random() < 0.4:
            self._add(at, "battery_collapses")
            self._add(at + self._seconds(0, 5), "outage", 80, lasts=80)
        elif self._rests_on_estimate:
            self._load(at)
        else:
            self._add(at, "cell_fails", self._pick(10, 10, 30))

    def _outage(self, at):
        seconds = self._seconds(*self._pick((0.3, 3), (3, 15), (15, 50)))
        self._add(at, self._pick("outage", "outage", "outage", "generator"), seconds, lasts=seconds)

    def _long_outage(self, at):
        """Past the first minute, in which a voltage says little."""
        seconds = self._seconds(60, 150) if self._rests_on_estimate else self._seconds(15, 50)
        self._add(at, "outage", seconds, lasts=seconds)

    def _flapping(self, at):
        off, on, times = self._seconds(1, 7), self._seconds(0.5, 3), self.random.randint(2, 12)
        self._add(at, "flapping", off, on, times, lasts=times * (off + on))

    def _test(self, at):
        seconds = 6 if self.protocol == "sentry" else self._pick(10, 10, 30)
        self._add(at, "self_test", seconds, lasts=seconds)

    def _load(self, at):
        if self.random.random() < 0.5:
            self._add(at, "surge", self._pick(100, 150), self._seconds(0.5, 2))
        else:
            self._add(at, "load", self._pick(0, 9, 35, 60))

    def _rectifier_fault(self, at):
        name = (
            self._pick("rectifier_fault", "brownout")
            if self.protocol in LARGE
            else "rectifier_fault"
        )
        seconds = self._seconds(2, 40)
        self._add(at, name, seconds, lasts=seconds)

    def _bypass(self, at):
        seconds = self._seconds(2, 30)
        self._add(at, "bypass", self._pick("static", "eco", "manual"), seconds, lasts=seconds)

    def _line_fault(self, at):
        kind = self._pick("break", "break", "request", "request", "reply", "bridge")
        if self.link != SERIAL and self.random.random() < 0.3:
            self._add(at, "spoil_write", self._pick(*WRITE_FAULTS), self.random.randint(0, 5))
        elif kind == "break":
            seconds = self._seconds(*self._pick((0.2, 2), (0.2, 2), (2, 8), (8, 40)))
            how = self._pick("silent", "rubbish", "unplugged", "unplugged")
            self._add(at, "break_line", how, seconds, lasts=seconds)
        elif kind == "request":
            self._add(at, "spoil_request", self._pick(*REQUEST_FAULTS), self._pick(0, 0, 1, 2, 3))
        elif kind == "bridge" and self.link != SERIAL:
            self._add(at, "upset_bridge", self._pick(*USB_FAULTS))
            if self.link == "hunnox":
                self._add(at, "stall_on_index", self._pick(0, 1, 0x0C, 0x0D))
        else:
            self._add(at, "spoil_reply", self._pick(*REPLY_FAULTS), self._pick(0, 0, 1, 2, 3))

    def _storm(self, at):
        if "refuse_commands" in self.traits:  # three lost refusals would pass for consent
            return
        seconds = self._seconds(3, 30)
        self._add(at, "storm", self._pick(0.05, 0.15, 0.3), seconds, lasts=seconds)

    def _refusals(self, at):
        if self.protocol == "sentry":
            self._line_fault(at)
        elif self.link == SERIAL and self.random.random() < 0.4:
            self._add(at, "slow_replies", 0.3, 20)
        else:
            self._add(at, "stray_refusal", self._pick(0, 1, 2, 3, 4, 5))

    def _reload(self, at):
        key, values = self._pick(
            ("ignoresab", (True, None)), ("halt_after", (10, 30, None)), ("override.ups.id", ["a"])
        )
        self._add(at, "reload", key, self._pick(*values))

    def _restart(self, at):
        self._add(at, self._pick("restart", "restart", "crash"), self._pick(0.5, 2, 5), lasts=5)

    def _suspend(self, at):
        seconds = self._pick(5, 60)
        self._add(at, "suspend", seconds, lasts=seconds)

    def _clock_jump(self, at):
        self._add(at, "jump_wall_clock", self._pick(-3e7, -3600, 3600, 3e7))

    def _command(self, at):
        cuts = ["shutdown.return", "shutdown.return", "shutdown.stayoff", "shutdown.default"]
        others = ["test.battery.start" if self.protocol == "sentry" else "test.battery.start.quick"]
        others += ["bypass.start" if self.protocol == "sentry" else "beeper.toggle"]
        others += ["load.off.delay" if self.protocol == "sentry" else "load.off"]
        name = self._pick(*cuts, *others, "shutdown.stop", "shutdown.stop")
        if "ignore_timed_cuts" in self.traits:  # which no driver can tell from a hidden cut
            name = self._pick("load.off", "shutdown.default")
        self._mishap_around(at)
        self._add(at, "command", name, self._pick(None, None, None, None, 90, 300), lasts=10)
        if name in cuts and self.random.random() < 0.5:
            at += self._seconds(3, 12)
            self._mishap_around(at)
            self._add(at, "command", "shutdown.stop", None, lasts=10)

    def _kill_power(self, at):
        self._mishap_around(at)
        self._add(at, self._pick("kill_power", "kill_power_directly"), lasts=10)

    def _mishap_around(self, at):
        """Left to chance, a fault would seldom fall into the second that a command takes."""
        if self.random.random() < 0.6:
            mishap = self._pick(self._line_fault, self._line_fault, self._storm, self._refusals)
            mishap(at + self._pick(0, self._seconds(0, 1), self._seconds(0, 3)))

    def _foreign_cut(self, at):
        if self.protocol == "sentry" and self.random.random() < 0.5:
            self._add(at, "cut_at_panel")
        else:
            self._add(at, "cut_by_another_process", self._pick(12, 120))
