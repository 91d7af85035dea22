"""Cuts a story that ends badly down to the few things that make it so."""

from tests.stories.telling import Telling


def _shorter(story):
    for event in reversed(story.events):
        yield story._replace(events=tuple(each for each in story.events if each is not event))
    if story.least_interval:
        yield story._replace(least_interval=0)
    for part in ("options", "traits", "power"):
        for key in getattr(story, part):
            rest = {name: value for name, value in getattr(story, part).items() if name != key}
            if key == "ignorelb":  # the one is nothing without the other
                del rest["override.battery.charge.low"]
            is_the_only_cut = key == "sdcommands" and "ignore_timed_cuts" in story.traits
            if key != "override.battery.charge.low" and not is_the_only_cut:
                yield story._replace(**{part: rest})


def shrunk(story):
    """A story that ends well comes back as it is."""
    if not (violation := Telling(story).first_violation()):
        return story

    def ends_alike(other):
        found = Telling(other).first_violation()
        return found and found.kind == violation.kind

    while shorter := next(filter(ends_alike, _shorter(story)), None):
        story = shorter
    return story


def account(story):
    """The seed, the short story, and how it ends."""
    telling = Telling(shrunk(story))
    violation = telling.first_violation()
    return f"{telling.story}\n{telling.clock.now() - telling.began:6.1f} s  {violation}"
