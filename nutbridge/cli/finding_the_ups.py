"""For setup: which section to protect this host by, after adding, repairing or converting one."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass

import click

from nutbridge.admin import scanning
from nutbridge.admin.scanning import Place
from nutbridge.admin.services import Services
from nutbridge.admin.setup.plan import CONVERTIBLE, Standalone, check_storable
from nutbridge.admin.setup.survey import Filed
from nutbridge.cli.scan import NONE_FOUND, choose_places, confirm, search_places
from nutbridge.config.source import our_sections
from nutbridge.driver.detect import Unit
from nutbridge.errors import NutbridgeError
from nutbridge.nut import conf
from nutbridge.text import one_line


@dataclass
class Search:
    plan: Standalone
    services: Services
    pauses: ExitStack | None  # None in a dry run, which stops no driver
    port: str | None
    name: str | None
    address: int | None
    yes: bool
    is_lost: bool = False  # the section is there, and its UPS is not

    def section(self, convert: bool) -> str:
        plan = self.plan
        self.port = self.port and scanning.stable_name(self.port)
        check_storable(self.port)
        filed = {name: Filed.read(name, lines) for name, lines in plan.sections.items()}
        ours = our_sections(plan.sections)
        stock = [
            each
            for name, each in filed.items()
            if conf.value(plan.sections[name], "driver") in CONVERTIBLE and self._is_meant(each)
        ]
        asks = len(stock) == 1 and not (ours or self.yes or convert)
        if convert or (asks and confirm(f"Convert [{stock[0].name}] to nutbridge?")):
            return self._convert(stock)
        plan.section_for(self.port, self.address, self.name)  # refuses another driver's port
        if self.name and self.name not in ours:
            plan.check_new_name(self.name)

        alive = [filed[name] for name in ours if self._is_alive(filed[name])]
        dead = [filed[name] for name in ours if filed[name] not in alive]
        chosen = next((each.name for each in alive if self._is_meant(each)), None)
        if not chosen or (dead and not (self.port or self.name)):
            others = [each for name, each in filed.items() if name not in ours and each.config]
            chosen = self._find(dead, alive + others) or chosen
        if not chosen:
            lost = next((each.name for each in dead if self._is_meant(each)), None)
            if not lost:
                raise NutbridgeError(
                    NONE_FOUND + "; for the one in ups.conf, add --convert" * bool(stock)
                )
            self.is_lost = True
            return lost
        for each in dead:
            if each.name != chosen and plan.watching.lines_for(each.name, own_only=True):
                plan.retire(each.name)
        return chosen

    def _is_meant(self, section: Filed) -> bool:
        return (
            self.name in (None, section.name)
            and (not self.port or section.is_at(Place(self.port)))
            and (self.address is None or section.settings.address in (None, self.address))
        )

    def _is_alive(self, section: Filed) -> bool:
        if self.services.status(section.name):
            if running := section.as_running():
                self.plan.repoint(section.name, *running)
                return True
        elif not self._answers(section):
            return False
        if section.place.port != section.settings.port:
            self.plan.set_options(section.name, port=section.place.port)
        return True

    def _answers(self, section: Filed) -> bool:
        if self.pauses and self.services.status(section.name) is not None:
            click.echo(f"Stopping the driver of [{section.name}] for a moment, to free its port.")
            self.pauses.enter_context(self.services.paused(section.name))
        return section.answers()

    def _convert(self, stock: list[Filed]) -> str:
        if len(stock) != 1:
            raise NutbridgeError(
                f"give --name, one of: {', '.join(each.name for each in stock)}"
                if stock
                else f"ups.conf has no such section of {', '.join(CONVERTIBLE)}; drop --convert"
            )
        (section,) = stock
        section.require_valid()
        if not self.pauses and self.services.status(section.name) is not None:
            self.plan.notes.append("Its driver runs, so this dry run did not try the UPS.")
        elif not self._answers(section):
            if not (found := self._probe([section.place], section)):
                raise NutbridgeError(f"{NONE_FOUND}, so [{section.name}] keeps its driver")
            self.plan.repoint(section.name, *found)
        return section.name

    def _find(self, dead: list[Filed], taken: list[Filed]) -> str | None:
        wanted = [each for each in dead if self.name in (None, each.name)]
        if self.port:
            places = choose_places((self.port,), self.yes, lambda p: bool(p.usb) and _has(taken, p))
        else:
            places = [each.place for each in wanted if each.is_worth_probing()]
            busy = taken + [each for each in wanted if each.place in places]
            with suppress(*[NutbridgeError] * bool(dead)):
                places += choose_places((), self.yes, lambda place: _has(busy, place))
        if not (found := self._probe(places, next(iter(wanted), None))):
            return None
        place, unit = found
        wanted.sort(key=lambda e: (not e.is_at(place), e.settings.protocol != unit.protocol))
        name = wanted[0].name if wanted else self.name
        if name not in self.plan.sections:
            return self.plan.add_section(name, place.port, unit, dict(place.selectors))
        assert name
        self.plan.repoint(name, place, unit)
        return name

    def _probe(self, places: list[Place], like: Filed | None) -> tuple[Place, Unit] | None:
        options = {"cablepower": like.settings.cablepower} if like else {}
        for place, units in search_places(places, self.address, until_found=True, **options):
            units = [u for u in units if like and u.address == like.settings.address] or units
            if len(units) > 1:
                addresses = ", ".join(str(unit.address) for unit in units)
                raise NutbridgeError(
                    f"units answer at the addresses {addresses}; give --address for the one that "
                    "feeds this host ('nutbridge scan' prints sections for all)"
                )
            click.echo(one_line(f"Found a {units[0].protocol} UPS on {place}.") + "\n")
            return place, units[0]
        return None


def _has(sections: list[Filed], place: Place) -> bool:
    return any(each.is_at(place) for each in sections)
