"""`make stories`: tells many stories, and shrinks those that end badly."""

import logging
import sys
from argparse import ArgumentParser
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

from nutbridge.extras import Extra
from nutbridge.logs import WIRE, log
from tests.stories.script import invent
from tests.stories.shrinking import account, shrunk
from tests.stories.telling import Telling


def tell(seed):
    telling = Telling(invent(seed))
    violation = telling.first_violation()
    tally = Counter({f"with a halt by {cause}": 1 for cause in telling.halts})
    tally["commands"] = telling.orders.answered
    tally["simulated hours"] = (telling.clock.now() - telling.began) / 3600
    return seed, violation and violation.kind, tally


def tell_many(seeds, shown_of_a_kind):
    failed, total = defaultdict(list), Counter()
    with ProcessPoolExecutor() as pool:
        for seed, kind, tally in pool.map(tell, seeds, chunksize=20):
            total += tally
            if kind:
                failed[kind].append(seed)
                print(f"story {seed}: {kind}", file=sys.stderr)
        shown = [seed for alike in failed.values() for seed in alike[:shown_of_a_kind]]
        for text in pool.map(account, map(invent, shown)):
            print(text, end="\n\n")
    for kind, alike in failed.items():
        print(f"{kind}: {len(alike)} stories, such as {', '.join(map(str, alike[:12]))}")
    print(", ".join(f"{count:.0f} {name}" for name, count in sorted(total.items())))
    bad = sum(map(len, failed.values()))
    print(f"{len(seeds) - bad} passed, {bad} failed")
    return bool(bad)


def tell_one(seed, log_level):
    story = shrunk(invent(seed))
    print(story, end="\n\n")
    telling = Telling(story, watch=print)
    log.setLevel(log_level)
    log.addFilter(lambda record: telling.say(f"    {record.getMessage()}"))
    violation = telling.first_violation()
    telling.say(violation or "it ends well")
    return bool(violation)


if __name__ == "__main__":
    parser = ArgumentParser(prog="python -m tests.stories")
    parser.add_argument("seeds", help="a range such as 0-20000, or one seed to see it with the log")
    parser.add_argument("--shown", type=int, default=1, help="failures of each kind to shrink")
    parser.add_argument("--bytes", action="store_true", help="for one seed: every byte too")
    arguments = parser.parse_args()
    log.setLevel(logging.CRITICAL)
    Extra.is_caught = False
    first, is_range, end = arguments.seeds.partition("-")
    if is_range:
        sys.exit(tell_many(range(int(first), int(end)), arguments.shown))
    sys.exit(tell_one(int(first), WIRE if arguments.bytes else logging.INFO))
