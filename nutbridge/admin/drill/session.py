"""What both drills share: the running driver and upsd, the owner, and what was seen."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol

from nutbridge.admin.installation import Installation
from nutbridge.config.source import Config
from nutbridge.errors import NutbridgeError
from nutbridge.link.trace import Event
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.variables import Variables, status_words

_MOST_EVENTS = 50_000


class Owner(Protocol):
    """The person at the terminal."""

    def tell(self, text: str, urgent: bool = False) -> None: ...
    def ask(self, question: str) -> str: ...
    def confirm(self, question: str) -> bool: ...
    def has_pressed_enter(self) -> bool: ...


class Failed(NutbridgeError):
    """The drill ran, and found a fault."""


class Inconclusive(NutbridgeError):
    """The drill ran, and showed nothing either way."""


class Session:
    """One run of a drill, which gathers what its report will hold."""

    def __init__(self, nut: Installation, config: Config, owner: Owner) -> None:
        self.nut, self.config, self.owner = nut, config, owner
        self.target = nut.own_upsd(config.name)
        self.story: list[str] = []
        self.snapshots: dict[str, Variables] = {}
        self.events: list[Event] = []

    def note(self, text: str) -> None:
        self.story.append(text)
        self.owner.tell(text)

    @contextmanager
    def driver(self) -> Iterator[Instance]:
        with ExitStack() as connection:
            try:
                driver = connection.enter_context(Instance(self.config.socket_path))
            except Unreachable as error:
                raise NutbridgeError(f"{error}; run 'sudo nutbridge setup --start' first") from None
            yield driver

    def variables(self) -> Variables:
        with self.driver() as driver:
            return driver.variables()

    @contextmanager
    def tracing(self) -> Iterator[None]:
        def collect() -> None:
            for row in driver.later_answers():
                seconds, direction, data, baud = row.split()
                if len(self.events) < _MOST_EVENTS:
                    self.events.append(
                        Event(float(seconds), direction, bytes.fromhex(data), int(baud))
                    )

        with self.driver() as driver:
            try:
                list(driver.query("trace"))
            except NutbridgeError as error:
                raise NutbridgeError(
                    f"the driver cannot record ({error}); run 'sudo nutbridge setup --start'"
                ) from None
            reader = threading.Thread(target=collect, daemon=True)
            reader.start()
            try:
                yield
            finally:
                driver.hang_up()
                reader.join()


def await_word(
    read: Callable[[], Variables],
    word: str,
    seconds: float,
    meanwhile: Callable[[], None] = lambda: None,
) -> Variables | None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        meanwhile()
        with suppress(NutbridgeError):
            if word in status_words(variables := read()):
                return variables
        time.sleep(0.05)
    return None
