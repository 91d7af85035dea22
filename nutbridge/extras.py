"""A net under the parts that the status can do without: the estimate, the record, a trace."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

from nutbridge.logs import log

_Result = TypeVar("_Result")


class Extra:
    """A part that the status can do without. If it raises, it is dropped until a restart."""

    is_caught: ClassVar[bool] = True  # the tests take the net away

    def __init__(self, name: str) -> None:
        self._name = name
        self.is_dropped = False

    def run(self, work: Callable[[], _Result]) -> _Result | None:
        if self.is_dropped:
            return None
        try:
            return work()
        except Exception as error:
            if not self.is_caught:
                raise
            self.is_dropped = True
            log.error(
                "going on without %s, which failed with %r; please report it", self._name, error
            )
            return None
