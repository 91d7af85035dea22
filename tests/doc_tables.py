"""`make docs`: rewrites the generated parts of docs/ from the code and the mappings."""

import re
from collections import defaultdict
from itertools import groupby

from nutbridge.config.settings import OPTIONS, Settings
from nutbridge.simulators import SIMULATORS, controls
from nutbridge.state.mapping import load_mapping
from tests.real import TOP

_REGION = re.compile(r"(<!-- generated: (\w+) ?([\w-]*) -->\n).*?(<!-- end -->)", re.DOTALL)
_OPTION_COLUMNS = "Option", "Default", "Meaning", "Only for"

# Every option must be in exactly one group. The manual shows them in this order.
OPTION_GROUPS = {
    "What most owners need": """
        port protocol halt_after halt_below_charge halt_below_runtime offdelay ondelay
    """,
    "The serial line": "baud address shared cablepower nolock",
    "Choosing a USB device": """
        busport vendorid productid vendor product serial bus device allow_duplicates
    """,
    "USB bridges": "subdriver langid_fix cut_index",
    "Polling": "pollinterval staleafter",
    "Status words": "ignorelb ignoresab report_cal",
    "The power cut": """
        stayoff sdcommands allow_killpower instant_load_off shutdown_method delay_in_code6
    """,
    "The battery": "runtimecal chargetime idleload battery_voltage_reports_one_pack battery_record",
    "Several UPSes": "redundant parallel",
    "Adapting to a unit": "mapping norating novendor version gap",
    "Accounts": "user group",
    "Debugging": "debug_min trace tracesize",
}


def table(heading, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows))


def options(_):
    _check_option_groups()
    sections = []
    for title, names in OPTION_GROUPS.items():
        rows = [_option_row(name) for name in names.split()]
        sections.append(f"### {title}\n\n{table(_OPTION_COLUMNS, rows)}")
    return "\n".join(sections)


def _check_option_groups():
    grouped = [name for names in OPTION_GROUPS.values() for name in names.split()]
    if missing := [name for name in OPTIONS if name not in grouped]:
        raise ValueError(f"add these options to OPTION_GROUPS in {__file__}: {missing}")
    if unknown := [name for name in grouped if name not in OPTIONS]:
        raise ValueError(f"OPTION_GROUPS names options that do not exist: {unknown}")
    if repeated := [name for name in OPTIONS if grouped.count(name) > 1]:
        raise ValueError(f"OPTION_GROUPS names these options more than once: {repeated}")


def _option_row(name):
    option = OPTIONS[name]
    label = f"`{name}` *" if option.needs_restart else f"`{name}`"
    default = "flag" if option.parse is None else str(getattr(Settings(), name) or "")
    protocols = [each for each in option.protocols if each in ("sentry", "hipulse")]
    if len(option.protocols) > len(protocols):
        protocols.append("Q family")
    return label, default, option.help, ", ".join(protocols)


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
