"""The executable. A driver that NUT starts runs for years, so it is spared click's 1.7 MB."""

import getopt
import sys

from nutbridge import logs
from nutbridge.cli.driving import Flags, drive
from nutbridge.errors import NutbridgeError


def run() -> None:
    flags = flags_of_a_start(sys.argv[1:])
    if flags is None:
        from nutbridge.cli.main import main

        main(prog_name="nutbridge")
        return
    logs.to_stderr()
    logs.set_verbosity(flags.debug_level)
    try:
        sys.exit(drive(flags))
    except NutbridgeError as error:
        logs.log.error("%s", error)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(1)


def flags_of_a_start(arguments: list[str]) -> Flags | None:
    """None unless they are only those that upsdrvctl gives to start a driver."""
    try:
        pairs, others = getopt.getopt(arguments, "a:u:BDF")
    except getopt.GetoptError:
        return None
    values, given = dict(pairs), [flag for flag, _ in pairs]
    if others or not values.get("-a"):
        return None
    return Flags(
        section=values["-a"],
        user=values.get("-u"),
        background="-B" in given,
        debug=given.count("-D"),
        foreground=given.count("-F"),
    )
