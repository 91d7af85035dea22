"""What a process uses, from /proc, and how results are printed."""

import compileall
import os
import platform
from pathlib import Path

from nutbridge.admin import programs
from tests.real import TOP, process_status


def cpu_seconds(pid):
    return (
        sum(int(f.read_text().split()[0]) for f in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        / 1e9
    )


def resident_mb(pid):
    return int(process_status(pid)["VmRSS"][0]) * 1024 / 1e6


def descriptors(pid):
    return len(os.listdir(f"/proc/{pid}/fd"))


def prepare():
    """Compile, as an installation would, and name the machine."""
    compileall.compile_dir(TOP / "nutbridge", quiet=1)
    nut = ".".join(map(str, programs.nut_version()))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, NUT {nut}")


def print_table(heading, rows):
    print()
    for row in (heading, ["---"] * len(heading), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
