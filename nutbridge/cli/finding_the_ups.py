"""For setup: the questions and messages of its search. admin/setup/choosing.py decides."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import click

from nutbridge.admin.scanning import Place
from nutbridge.admin.services import Services
from nutbridge.admin.setup.choosing import Chooser, Request
from nutbridge.admin.setup.plan import Standalone
from nutbridge.cli.scan import choose_places, confirm, search_places
from nutbridge.driver.detect import Unit
from nutbridge.text import one_line


@dataclass
class Search:
    """Runs the Chooser, and is its Prompter at the terminal."""

    plan: Standalone
    services: Services
    pauses: ExitStack | None  # None in a dry run, which stops no driver
    port: str | None
    name: str | None
    address: int | None
    yes: bool
    is_lost: bool = False  # the section is there, and its UPS is not

    def section(self, convert: bool) -> str:
        request = Request(self.port, self.name, self.address)
        chooser = Chooser(self.plan, self.services, self.pauses, request, self)
        section, self.is_lost = chooser.choose(convert)
        return section

    def tell(self, text: str) -> None:
        click.echo("\n".join(map(one_line, text.split("\n"))))

    def wants_conversion(self, name: str) -> bool:
        return not self.yes and confirm(f"Convert [{name}] to nutbridge?")

    def places(self, ports: tuple[str, ...], is_taken: Callable[[Place], bool]) -> list[Place]:
        return choose_places(ports, self.yes, is_taken)

    def probe(
        self, places: list[Place], address: int | None, **options: object
    ) -> Iterator[tuple[Place, list[Unit]]]:
        return search_places(places, address, until_found=True, **options)
