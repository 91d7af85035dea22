"""Which sections of ups.conf still reach a UPS, and where."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

from nutbridge import logs
from nutbridge.admin import scanning
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.doctor.section import Section
from nutbridge.admin.installation import Installation
from nutbridge.admin.scanning import Place
from nutbridge.admin.services import Services
from nutbridge.config.settings import Settings
from nutbridge.config.source import Config, Source
from nutbridge.driver import commands, loaded
from nutbridge.driver.detect import Unit
from nutbridge.driver.polling import Monitor
from nutbridge.errors import NutbridgeError, UnitUnknown
from nutbridge.link.exchange import Line
from nutbridge.link.options import USB_KEYS
from nutbridge.link.usb import matching
from nutbridge.nut import conf
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.words import Line as ConfLine
from nutbridge.options import AUTO


def is_silent(services: Services, name: str) -> bool:
    """Whether the section's driver has no data or, if none runs, its UPS does not answer."""
    status = services.status(name)
    if status is None:
        return not ConfiguredSection.read(name, []).answers()
    return not status


def outlook_of(name: str) -> Outlook | None:
    """From the section's driver or, if none runs, from the UPS. None if it has a mistake."""
    try:
        with logs.collected_warnings():
            config = Source(name).load()
    except NutbridgeError:
        return None
    with suppress(Unreachable), Instance(config.socket_path) as driver:
        plan = Section(Installation(), config, live=True).plan
        return Outlook(config, driver.variables(), plan)
    return _outlook_by_polling(config)


@contextmanager
def _own_monitor(config: Config) -> Iterator[Monitor]:
    """It logs no warning, and keeps no trace, which is the driver's to write and not root's."""
    untraced = replace(config.settings, trace=None)
    with closing(Line.to(untraced)) as line, logs.collected_warnings():
        yield Monitor(config._replace(settings=untraced), line)


def _outlook_by_polling(config: Config) -> Outlook:
    with _own_monitor(config) as monitor:
        monitor.goes_on = False
        variables: dict[str, str] = {}
        if config.settings.shared or not scanning.obstacle(Place(config.settings.port)):
            monitor.poll_fully()
            variables = {} if monitor.error else dict(monitor.snapshot.variables)
        if not monitor.device:
            return Outlook(config, variables, UnitUnknown("no UPS has been found"))
        try:
            plan = commands.shutdown_plan(monitor.device, monitor.mapping)
        except NutbridgeError as error:
            return Outlook(config, variables, error)
        return Outlook(config, variables, plan)


class ConfiguredSection(NamedTuple):
    """A section as it is written, whichever driver it names."""

    name: str
    config: Config | None  # None if nutbridge would refuse it
    settings: Settings

    @classmethod
    def read(cls, name: str, lines: list[ConfLine]) -> "ConfiguredSection":
        with suppress(NutbridgeError), logs.collected_warnings():
            config = Source(name).load()
            return cls(name, config, config.settings)
        return cls(name, None, Settings(port=conf.value(lines, "port") or ""))

    @property
    def place(self) -> Place:
        given = ((key, getattr(self.settings, key)) for key in USB_KEYS)
        selectors = tuple((key, text) for key, text in given if isinstance(text, str))
        port = self.settings.port
        if port.startswith(scanning.NUMBERED):
            port = scanning.stable_name(port)
        return Place(port, selectors=selectors)

    def is_at(self, place: Place) -> bool:
        port = self.settings.port
        if not place.usb:
            return port == place.port or scanning.same_port(port, place.port)
        with suppress(NutbridgeError):
            return port == AUTO and bool(matching.matches([place.usb], self.settings))
        return False

    def require_valid(self) -> None:
        with logs.collected_warnings():
            Source(self.name).load()

    def is_worth_probing(self) -> bool:
        port = self.settings.port
        is_there = port == AUTO or "://" in port or os.path.exists(port)
        return is_there and not scanning.obstacle(self.place)

    def has_lost_its_port(self) -> bool:
        """As when an adapter or a USB unit has been plugged in elsewhere."""
        port = self.settings.port
        if port != AUTO:
            return port.startswith("/") and not os.path.exists(port)
        with suppress(NutbridgeError):
            return not any(map(self.is_at, scanning.usb_places()))
        return False

    def could_be(self, unit: Unit) -> bool:
        is_its_address = self.settings.address in (None, unit.address)
        return bool(self.config) and self.settings.protocol == unit.protocol and is_its_address

    def answers(self) -> bool:
        """As it is written. One with no protocol is searched for instead, which pins it."""
        if not (self.config and self.config.mapping):
            return False
        if not self.settings.shared and scanning.obstacle(self.place):
            return False
        with _own_monitor(self.config) as monitor, suppress(NutbridgeError):
            return bool(monitor.connect().read_status(tries=2))
        return False

    def as_running(self) -> tuple[Place, Unit] | None:
        """Where a driver with fresh data has its UPS, if that is not what the file says."""
        if not (running := loaded.running_settings(Source(self.name).locate())):
            return None
        in_file = {}
        if self.config:
            device = Monitor(self.config, Line.to(self.settings)).device  # opens nothing
            in_file = loaded.in_force(self.config, device)
        if all(in_file.get(key) == running.get(key) for key in loaded.OF_THE_LINE):
            return None
        has_moved = in_file.get("port") != running["port"]
        place = Place(scanning.stable_name(running["port"])) if has_moved else self.place
        baud = int(running["baud"]) if "baud" in running and place.port != AUTO else None
        address = int(running["address"]) if "address" in running else None
        return place, Unit(running["protocol"], baud, address)


Filed = ConfiguredSection  # a released name
