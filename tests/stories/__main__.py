"""`make stories`: tells many stories, and shrinks those that end badly.

python -m tests.stories 0-20000    these seeds
python -m tests.stories 4711       one story, shrunk, with the driver's log
"""

import logging
import os
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

from nutbridge.logs import log
from tests.stories.script import invent
from tests.stories.shrinking import account, shrunk
from tests.stories.telling import Telling

_SHOWN_OF_A_KIND = int(os.environ.get("SHOWN", 1))


def tell(seed):
    telling = Telling(invent(seed))
    violation = telling.tell()
    tally = Counter({f"halts by {cause}": 1 for cause in telling.halts.count})
    tally["commands"] = telling.orders.answered
    tally["simulated hours"] = (telling.clock.now() - telling.began) / 3600
    return seed, violation and violation.kind, tally


def tell_many(seeds):
    failed, total = defaultdict(list), Counter()
    with ProcessPoolExecutor() as pool:
        for seed, kind, tally in pool.map(tell, seeds, chunksize=20):
            total += tally
            if kind:
                failed[kind].append(seed)
        shown = [seed for alike in failed.values() for seed in alike[:_SHOWN_OF_A_KIND]]
        for text in pool.map(account, map(invent, shown)):
            print(text, end="\n\n")
    for kind, alike in failed.items():
        print(f"{kind}: {len(alike)} stories, such as {', '.join(map(str, alike[:12]))}")
    print(", ".join(f"{count:.0f} {name}" for name, count in sorted(total.items())))
    bad = sum(map(len, failed.values()))
    print(f"{len(seeds) - bad} passed, {bad} failed")
    return bad


def tell_one(seed):
    story = shrunk(invent(seed))
    print(story, end="\n\n")
    telling = Telling(story, watch=print)
    log.setLevel(os.environ.get("LEVEL", logging.INFO))
    log.addFilter(lambda record: telling.say(f"    {record.getMessage()}"))
    violation = telling.tell()
    telling.say(violation or "it ends well")
    return bool(violation)


if __name__ == "__main__":
    log.setLevel(logging.CRITICAL)
    first, is_range, last = sys.argv[1].partition("-")
    failures = tell_many(range(int(first), int(last))) if is_range else tell_one(int(first))
    sys.exit(bool(failures))
