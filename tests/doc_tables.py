"""`make docs`: rewrites the generated parts of docs/ from the code and the mappings."""

import re
from collections import defaultdict
from itertools import groupby

from nutbridge.config.settings import OPTIONS, Settings
from nutbridge.simulators import SIMULATORS, controls
from nutbridge.state.mapping import load_mapping
from tests.real import TOP

_REGION = re.compile(r"(<!-- generated: (\w+) ?([\w-]*) -->\n).*?(<!-- end -->)", re.DOTALL)


def table(heading, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows))


def options(_):
    def row(name, option):
        default = getattr(Settings(), name)
        shown = "flag" if option.parse is None else str(default or "")
        apart = [each for each in option.protocols if each in ("sentry", "hipulse")]
        protocols = apart + ["Q family"] * (len(option.protocols) > len(apart))
        return f"`{name}`{' *' * option.needs_restart}", shown, option.help, ", ".join(protocols)

    rows = [row(name, option) for name, option in OPTIONS.items()]
    return table(["Option", "Default", "Meaning", "Only for"], rows)


def variables(protocol):
    names = {
        re.sub(r"L\d", "Lx", re.sub(r"(?<=L\d-)L\d", "Ly", name))
        for name in load_mapping(protocol).variables
    }
    groups = groupby(sorted(names), lambda name: name.split(".")[0])
    rows = [
        (f"`{prefix}.`", ", ".join(f"`{name.partition('.')[2]}`" for name in group))
        for prefix, group in groups
    ]
    return table(["Prefix", "Variables"], rows)


def simulator_settings(_):
    alike = defaultdict(list)
    for protocol, unit in SIMULATORS.items():
        alike[", ".join(f"`{name}`" for name in unit.settings())].append(protocol)
    rows = [(", ".join(protocols), traits) for traits, protocols in alike.items()]
    return table(["Simulator", "Traits for `-x`"], rows)


def simulator_controls(_):
    return f"```\n{controls.HELP}\n```\n"


def regenerated(text):
    return _REGION.sub(lambda part: part[1] + globals()[part[2]](part[3]) + part[4], text)


def pages():
    return sorted((TOP / "docs").rglob("*.md"))


if __name__ == "__main__":
    for page in pages():
        page.write_text(regenerated(page.read_text()))
