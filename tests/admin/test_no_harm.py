"""No run of setup makes a protected host unprotected, and a second run changes nothing.

The installations are generated, and the UPSes are stand-ins, so that a run takes milliseconds.
"""

import random
import re
from typing import NamedTuple

import pytest
from click.testing import CliRunner

from nutbridge.admin import programs, scanning
from nutbridge.admin.setup.survey import Filed
from nutbridge.cli.main import main
from nutbridge.driver.detect import Unit
from nutbridge.errors import NoReply
from tests.doctoring import harmless_halts

PROTOCOLS = "megatec", "megatec", "sentry"
STATES = "answers", "answers", "silent", "unplugged"


class Ups(NamedTuple):
    port: str
    protocol: str
    state: str


class World:
    def __init__(self, nut, seed):
        self.nut, self.random = nut, random.Random(seed)
        pick = self.random.choice
        self.upses = [
            Ups(str(nut.flags / f"tty{n}"), pick(PROTOCOLS), pick(STATES)) for n in range(4)
        ]
        for path in [*nut.flags.glob("tty*"), *nut.config.iterdir(), *nut.state.iterdir()]:
            path.unlink()
        for each in self.upses:
            if each.state != "unplugged":
                open(each.port, "x").close()
        self._write_files(dict(zip("abc"[: pick((0, 1, 1, 2, 2, 3))], self.upses, strict=False)))

    def _write_files(self, sections):
        pick, nut = self.random.choice, self.nut
        ups_conf, monitors = [f"driverpath = {nut.drivers}"], []
        for name, ups in sections.items():
            driver = pick(("nutbridge", "nutbridge", "nutbridge", "nutdrv_qx"))
            extra = pick(("halt_after = 300", "halt_aftr = 300", "user = root", 'desc = x # "y"'))
            ups_conf.append(f"[{name}]\ndriver = {driver}\nport = {ups.port}")
            ups_conf.append(f"protocol = {ups.protocol}\n{extra}")
            login = pick(("nutbridge one", "mine two"))
            monitors.append(f"MONITOR {name}@127.0.0.1 {pick((1, 1, 1, 0, 2))} {login} primary")
        monitors += pick(([], [], [], ["MONITOR far@192.0.2.1 1 u p secondary"]))
        total = sum(int(each.split()[2]) for each in monitors)
        needed = pick(("", f"MINSUPPLIES {total}", f"MINSUPPLIES {self.random.randint(0, 3)}"))
        users = (
            "[nutbridge]\npassword = one\nupsmon primary\n[mine]\npassword = two\nupsmon primary"
        )
        for file, lines in {
            "ups.conf": ups_conf,
            "nut.conf": [f"MODE={pick(('standalone', 'standalone', 'netserver', 'none'))}"],
            "upsd.conf": [pick(("", "LISTEN 127.0.0.1", "LISTEN 0.0.0.0 3493"))],
            "upsd.users": [users],
            "upsmon.conf": [*monitors, needed, f"SHUTDOWNCMD {nut.drivers}/poweroff"],
        }.items():
            nut.write(file, "\n".join(lines) + pick(("\n", "")))

    def flags(self):
        pick = self.random.choice
        name = pick(([], [], ["--name", pick("abcd")]))
        if self.random.random() < 0.2:
            return ["--remove", *name]
        port = pick(([], *([each.port] for each in self.upses)))
        more = ["--convert"], ["--halt-after", "60"], ["--shutdown-command", "reboot"]
        more += ["--redundant"], ["--watch-only"]
        return [*port, *name, *pick(([], [], [], *more))]

    def unit_on(self, port):
        answering = (each for each in self.upses if each.state == "answers")
        return next(
            (Unit(each.protocol, None, None) for each in answering if each.port == port), None
        )

    def files(self):
        return {p.name: p.read_text() for p in self.nut.config.iterdir() if p.suffix != ".bak"}


def sections(files):
    parts = re.split(r"(?m)^\[(\w+)\]\n", files["ups.conf"])[1:]
    return {name: text.strip() for name, text in zip(parts[::2], parts[1::2], strict=True)}


def halting_upses(files):
    """By upsmon's rules, and none of setup's code. None if it is started and gives up."""
    values = dict(re.findall(r"(?m)^MONITOR (\w+)@\S+ (\d+)", files["upsmon.conf"]))
    needed = int(["1", *re.findall(r"(?m)^MINSUPPLIES (\d+)", files["upsmon.conf"])][-1])
    total = sum(map(int, values.values()))
    if "MODE=none" in files["nut.conf"]:
        return set()
    if total < needed:
        return None
    return {name for name, value in values.items() if total - int(value) < needed}


@pytest.fixture
def run_in(nut, monkeypatch):
    for key in ("NUT_CONFPATH", "NUT_STATEPATH", "NUT_ALTPIDPATH", "PATH"):
        monkeypatch.setenv(key, nut.environment[key])
    nut.configure({})
    harmless_halts(nut)
    monkeypatch.setattr(programs, "succeeds_as", lambda *_: True)
    monkeypatch.setattr(scanning, "obstacle", lambda place: None)
    monkeypatch.setattr(scanning, "usb_places", list)

    def run(world, flags):
        def answers(section):
            unit = section.config and world.unit_on(section.settings.port)
            return bool(unit) and unit.protocol == section.settings.protocol

        def probe(places, *_, **__):
            units = {place: world.unit_on(place.port) for place in places}
            return [(place, [unit] if unit else NoReply("silent")) for place, unit in units.items()]

        ports = [(each.port, "") for each in world.upses if each.state != "unplugged"]
        monkeypatch.setattr(scanning, "serial_ports", lambda: ports)
        monkeypatch.setattr(scanning, "probe", probe)
        monkeypatch.setattr(Filed, "answers", answers)
        return CliRunner().invoke(main, ["setup", "--yes", *flags], catch_exceptions=False)

    return run


@pytest.mark.parametrize("first", range(0, 240, 60))
def test_setup_does_no_harm(nut, run_in, first):
    changed = 0
    for seed in range(first, first + 60):
        world = World(nut, seed)
        flags, before = world.flags(), world.files()
        story = seed, flags, world.upses, before, run_in(world, flags).output
        if (after := world.files()) == before:
            continue
        changed += 1
        removed = sections(before).keys() - sections(after).keys()
        assert len(removed) == ("--remove" in flags), story
        assert halting_upses(after) is not None, story
        spared = (halting_upses(before) or set()) - removed - halting_upses(after)
        assert len(spared) <= flags.count("--watch-only") or "--redundant" in flags, story
        for name, ups in zip(sections(before), world.upses, strict=False):
            is_named = name in flags or ups.port in flags
            has_moved = ups.state == "unplugged" and f"= {ups.protocol}" in sections(after).get(
                name, ""
            )
            if not (is_named or has_moved or name in removed):
                assert f"port = {ups.port}\nprotocol = {ups.protocol}" in sections(after)[name], (
                    story
                )
        if flags != ["--remove"] and (flags or len(sections(after)) == 1):
            run_in(world, flags)
            assert world.files() == after, story
        run_in(world, ["--undo"])
        assert world.files() == before, story
    assert changed >= 15
