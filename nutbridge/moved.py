"""Keeps every released import path working. New code imports from the homes on the right."""

import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

HOMES = {
    "admin.changes": "admin.setup.changes",
    "admin.checks": "admin.doctor.checks",
    "admin.finding": "admin.doctor.finding",
    "admin.standalone": "admin.setup.plan",
    "admin.traps": "admin.doctor.traps",
    "battery": "retired.estimate",
    "commands": "driver.commands",
    "config": "config.source config.entries",
    "detect": "driver.detect",
    "driver": "driver.loop",
    "interpreter": "state.interpreter",
    "line": "link.exchange",
    "link": "link.serial_port link.interface",
    "mapping": "state.mapping",
    "monitor": "driver.polling driver.publisher",
    "nut.state": "nut.snapshot",
    "oneshot": "driver.dump driver.kill_power driver.control",
    "pace": "driver.pace",
    "portlock": "link.lock",
    "protocols.hipulse.meaning": "protocols.hipulse.conditions",
    "service": "driver.daemon",
    "settings": "config.settings options link.options",
    "state.battery": "retired.estimate",
    "state.cells": "battery.cells",
    "state.curve": "battery.curve",
    "state.discharge": "retired.discharge",
    "state.gauge": "retired.gauge",
    "state.journal": "retired.journal",
    "state.lessons": "retired.lessons",
    "state.record": "battery.record",
    "state.variables": "nut.variables",
    "status": "state.status",
    "trace": "link.trace",
}
_PREFIX = "nutbridge."


def _home_names(old: str) -> list[str]:
    return [_PREFIX + home for home in HOMES[old.removeprefix(_PREFIX)].split()]


def _homes(old: str) -> Iterator[dict[str, Any]]:
    """The namespace of each home, which is imported only when it is reached."""
    for name in _home_names(old):
        yield vars(import_module(name))


def forwarder(old: str) -> Callable[[str], Any]:
    """A module-level __getattr__ that looks in the homes of the module `old`."""
    folders = vars(sys.modules[old]).get("__path__")

    def look_up(name: str) -> Any:
        if name == "__all__":
            return [each for home in _homes(old) for each in home if not each.startswith("_")]
        # `from package import submodule` asks here first, and must not load the homes.
        if not name.startswith("__") and not (folders and PathFinder.find_spec(name, folders)):
            for home in _homes(old):
                if name in home:
                    return home[name]
        raise AttributeError(f"module '{old}' has no attribute '{name}'")

    return look_up


class _Importer:
    """Imports a module by its old path. It is asked last, so only if no file has that path."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        known = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in HOMES
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home, *more = _home_names(module.__name__)
        if more:
            vars(module)["__getattr__"] = forwarder(module.__name__)
        else:
            sys.modules[module.__name__] = import_module(home)


def install() -> None:
    sys.meta_path.append(_Importer())
