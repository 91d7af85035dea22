"""The answers that a Q-family unit has given to one command, over all of its sendings."""

from itertools import pairwise
from typing import NamedTuple


class Answer(NamedTuple):
    refusal: str | None = None
    needs_extra_sending: bool = False


class Sendings:
    """A sending counts as taken unless it was refused, since most units obey in silence."""

    def __init__(self) -> None:
        self._answers: list[Answer] = []

    def add(self, answer: Answer) -> None:
        self._answers.append(answer)

    def were_taken_in_a_row(self, times: int) -> bool:
        if any(each.needs_extra_sending for each in self._answers):
            times += 1
        latest = self._answers[-times:]
        return len(latest) == times and not any(each.refusal for each in latest)

    @property
    def refusals(self) -> int:
        return len([each for each in self._answers if each.refusal])

    @property
    def refused_repeats(self) -> int:
        return len([pair for pair in pairwise(self._answers) if _is_refused_repeat(*pair)])

    @property
    def last_was_a_refused_repeat(self) -> bool:
        return len(self._answers) > 1 and _is_refused_repeat(*self._answers[-2:])

    @property
    def has_repeated_a_taken_one(self) -> bool:
        return any(not each.refusal for each in self._answers[:-1])


def _is_refused_repeat(first: Answer, second: Answer) -> bool:
    return not first.refusal and bool(second.refusal)
