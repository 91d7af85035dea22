"""Which section is to protect this host: one that is there, repaired, converted or new.

Only a section that was named, by its name, by its port or by naming none, is probed or changed.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import NamedTuple, Protocol

from nutbridge.admin import scanning
from nutbridge.admin.scanning import NONE_FOUND, Place
from nutbridge.admin.services import Services
from nutbridge.admin.setup.plan import CONVERTIBLE, Standalone, check_storable
from nutbridge.admin.setup.survey import ConfiguredSection
from nutbridge.config.source import our_sections
from nutbridge.driver.detect import Unit
from nutbridge.errors import NutbridgeError
from nutbridge.nut import conf


class Request(NamedTuple):
    """What the owner has named."""

    port: str | None = None
    name: str | None = None
    address: int | None = None


class Choice(NamedTuple):
    """The section that setup goes on with."""

    section: str
    is_lost: bool = False  # the section is there, and its UPS is not


class Prompter(Protocol):
    """The owner's end of a search."""

    def tell(self, text: str) -> None: ...
    def wants_conversion(self, name: str) -> bool: ...
    def places(self, ports: tuple[str, ...], is_taken: Callable[[Place], bool]) -> list[Place]: ...
    def probe(
        self, places: list[Place], address: int | None, **options: object
    ) -> Iterator[tuple[Place, list[Unit]]]: ...


class Chooser:
    """Picks the section for a request, and puts any repair of it into the plan."""

    def __init__(
        self,
        plan: Standalone,
        services: Services,
        pauses: ExitStack | None,
        request: Request,
        prompter: Prompter,
    ) -> None:
        """`pauses` is None in a dry run, which stops no driver."""
        self._plan, self._services, self._pauses = plan, services, pauses
        self._request = request._replace(port=request.port and scanning.stable_name(request.port))
        self._prompter = prompter
        check_storable(self._request.port)
        self._all = {
            name: ConfiguredSection.read(name, lines) for name, lines in plan.sections.items()
        }
        self._ours = [self._all[name] for name in our_sections(plan.sections)]

    def choose(self, convert: bool) -> Choice:
        name = self._request.name
        stock = [each for each in self._stock_sections() if self._is_named(each)]
        if not convert and len(stock) == 1 and not self._ours:
            convert = self._prompter.wants_conversion(stock[0].name)
        if convert:
            section = self._the_one_to_convert(stock)
            self._convert(section)
            return Choice(section)
        self._refuse_another_drivers_port()
        if name and name not in our_sections(self._plan.sections):
            self._plan.check_new_name(name)
        if choice := self._repair_or_add():
            return choice
        raise NutbridgeError(
            f"{NONE_FOUND}; for the one in ups.conf, add --convert" if stock else NONE_FOUND
        )

    def _refuse_another_drivers_port(self) -> None:
        port, name, address = self._request
        self._plan.section_for(port, address, name)  # raises if the port is not ours

    def _stock_sections(self) -> list[ConfiguredSection]:
        """Those of NUT's own drivers that can be converted."""
        sections = self._plan.sections
        return [
            each
            for each in self._all.values()
            if conf.value(sections[each.name], "driver") in CONVERTIBLE
        ]

    def _is_named(self, section: ConfiguredSection) -> bool:
        port, name, address = self._request
        return (
            name in (None, section.name)
            and (not port or section.is_at(Place(port)))
            and (address is None or section.settings.address in (None, address))
        )

    def _repair_or_add(self) -> Choice | None:
        working, silent = self._survey()
        chosen = None
        if silent or not working:
            found = self._search(silent)
            if found:
                place, unit = found
                chosen = self._take(place, unit, silent, has_working=bool(working))
        if not chosen and working:
            chosen = working[0].name
        if not chosen:
            return Choice(silent[0].name, is_lost=True) if silent else None
        for each in silent:
            if each.name != chosen:
                self._plan.notes.append(
                    f"No UPS answers for [{each.name}], which is left as it is. If that UPS is "
                    f"gone for good, run 'sudo nutbridge setup --remove --name {each.name}'."
                )
        return Choice(chosen)

    def _survey(self) -> tuple[list[ConfiguredSection], list[ConfiguredSection]]:
        """Of our sections that were named: those that work, and those that are silent."""
        name = self._request.name
        named = [each for each in self._ours if self._is_named(each)]
        if name and not named:  # with another port, the owner asks to move it there
            to_move = [each for each in self._ours if each.name == name]
            self._refuse_to_move_if_working(to_move)
            return [], to_move
        silent = [each for each in named if not self._update_if_working(each)]
        return [each for each in named if each not in silent], silent

    def _refuse_to_move_if_working(self, sections: list[ConfiguredSection]) -> None:
        for each in sections:
            if self._services.is_running(each.name):
                answers = self._services.has_data(each.name)
            else:
                answers = each.answers()
            if answers:
                raise NutbridgeError(
                    f"the UPS of [{each.name}] still answers on {each.settings.port}; for another "
                    "UPS give another --name, or first take it out with --remove"
                )

    def _update_if_working(self, section: ConfiguredSection) -> bool:
        """False if its UPS is silent. Else the plan brings it up to date with where that is."""
        if self._services.has_data(section.name):
            if running := section.as_running():
                self._plan.repoint(section.name, *running)
                return True
        elif not self._pause_and_probe(section):
            return False
        if section.place.port != section.settings.port:
            self._plan.set_options(section.name, port=section.place.port)
        return True

    def _pause_and_probe(self, section: ConfiguredSection) -> bool:
        if self._pauses and self._services.is_running(section.name):
            self._prompter.tell(
                f"Stopping the driver of [{section.name}] for a moment, to free its port."
            )
            self._pauses.enter_context(self._services.paused(section.name))
        return section.answers()

    def _the_one_to_convert(self, named: list[ConfiguredSection]) -> str:
        if len(named) == 1:
            return named[0].name
        if named:
            raise NutbridgeError(f"give --name, one of: {', '.join(each.name for each in named)}")
        if others := [each.name for each in self._stock_sections()]:
            raise NutbridgeError(
                f"that names none of the sections that can be converted: {', '.join(others)}; "
                "correct the section's port if need be, and give its --name alone"
            )
        drivers = ", ".join(CONVERTIBLE)
        raise NutbridgeError(f"ups.conf has no such section of {drivers}; drop --convert")

    def _convert(self, name: str) -> None:
        self._plan.translate_stock_options(name)
        with self._plan.as_if_written():
            section = ConfiguredSection.read(name, self._plan.sections[name])
            section.require_valid()
        if not self._pauses and self._services.is_running(name):
            self._plan.notes.append("Its driver runs, so this dry run did not try the UPS.")
        elif not self._pause_and_probe(section):
            if not (found := self._probe([section.place], section)):
                raise NutbridgeError(f"{NONE_FOUND}, so [{name}] keeps its driver")
            self._plan.repoint(name, *found)

    def _search(self, silent: list[ConfiguredSection]) -> tuple[Place, Unit] | None:
        """At the port that was named, or else wherever no other section is."""
        others = [each for each in self._all.values() if each not in silent]
        taken = [each for each in others if each.config or each in self._ours]
        like = next(iter(silent), None)
        if port := self._request.port:
            places = self._prompter.places((port,), lambda p: bool(p.usb) and _any_is_at(taken, p))
            return self._probe(places, like)
        own_places = [each.place for each in silent if each.is_worth_probing()]
        taken += [each for each in silent if each.place in own_places]
        try:
            elsewhere = self._prompter.places((), lambda place: _any_is_at(taken, place))
        except NutbridgeError:
            if not silent:
                raise
            elsewhere = []
        return self._probe(own_places + elsewhere, like)

    def _probe(
        self, places: list[Place], like: ConfiguredSection | None
    ) -> tuple[Place, Unit] | None:
        """`like` is the section whose UPS is sought, if there is one."""
        options = {"cablepower": like.settings.cablepower} if like else {}
        for place, units in self._prompter.probe(places, self._request.address, **options):
            if like:
                units = [each for each in units if each.address == like.settings.address] or units
            if len(units) > 1:
                addresses = ", ".join(str(unit.address) for unit in units)
                raise NutbridgeError(
                    f"units answer at the addresses {addresses}; give --address for the one that "
                    "feeds this host ('nutbridge scan' prints sections for all)"
                )
            self._prompter.tell(f"Found a {units[0].protocol} UPS on {place}.\n")
            return place, units[0]
        return None

    def _take(
        self, place: Place, unit: Unit, silent: list[ConfiguredSection], has_working: bool
    ) -> str | None:
        """The section for the unit that was found."""
        port, name, _ = self._request
        if its_own := self._section_of(place, unit, silent):
            if not (name or its_own.is_at(place)):
                self._plan.notes.append(
                    f"The port of [{its_own.name}] is gone, so this is taken for the same UPS, "
                    "moved. If it is another, give it a --name of its own instead."
                )
            self._plan.repoint(its_own.name, place, unit)
            return its_own.name
        if port or not silent:
            self._refuse_a_second_section(place, unit)
            return self._plan.add_section(name, place.port, unit, dict(place.selectors))
        advice = (
            f"The {unit.protocol} UPS on {place} may not be that of [{silent[0].name}]. If it is, "
            f"run 'sudo nutbridge setup {place.port} --name {silent[0].name}'; if it is one more, "
            "leave --name out."
        )
        if not has_working:
            raise NutbridgeError(f"nothing was changed. {advice}")
        self._plan.notes.append(advice)
        return None

    def _refuse_a_second_section(self, place: Place, unit: Unit) -> None:
        for each in self._ours:
            if each.is_at(place) and each.settings.address in (None, unit.address):
                raise NutbridgeError(
                    f"[{each.name}] is this UPS's section already; to rename it, take it out "
                    "with --remove first"
                )

    def _section_of(
        self, place: Place, unit: Unit, silent: list[ConfiguredSection]
    ) -> ConfiguredSection | None:
        """A UPS that is silent may be back in a moment, so another must not take its section."""
        if self._request.name:
            return next(iter(silent), None)
        if here := [each for each in silent if each.is_at(place)]:
            at_its_address = [each for each in here if each.settings.address == unit.address]
            return (at_its_address or here)[0]
        moved = [
            each
            for each in self._ours
            if each.has_lost_its_port()
            and each.could_be(unit)
            and not self._services.has_data(each.name)
        ]
        return moved[0] if len(moved) == 1 else None


def _any_is_at(sections: list[ConfiguredSection], place: Place) -> bool:
    return any(each.is_at(place) for each in sections)
