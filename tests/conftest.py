import gc
import logging
import os
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from nutbridge.admin import programs
from nutbridge.admin.sandbox import Sandbox
from nutbridge.admin.setup import last_run
from nutbridge.extras import Extra
from nutbridge.logs import log
from tests.real import NUTBRIDGE, simulation

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")
Extra.is_caught = False

REAL_FIXTURES = {"nut", "other", "simulate"}
REAL_FOLDERS = {"admin", "end_to_end"}
ADAPTER_LATENCY = 0.016  # seconds for which a USB serial adapter gathers bytes


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if REAL_FIXTURES & set(item.fixturenames) or item.path.parent.name in REAL_FOLDERS:
            item.add_marker("real")


def pytest_collection_finish():
    """Spares the garbage collector pytest's own objects, and most of its runs."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def driver_is_tried_once_as_each_user():
    """Doctor starts the driver to see that it can, which is half of the cost of its tests."""
    succeeds_as = programs.succeeds_as
    remembered = cache(succeeds_as)

    def sparing(user, *command):
        program, *arguments = command
        if arguments == ["-V"] and Path(program).resolve() == NUTBRIDGE:
            return succeeds_as(user, "test", "-x", program) and remembered(user, NUTBRIDGE, "-V")
        return succeeds_as(user, *command)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "succeeds_as", sparing)
        yield


@pytest.fixture(autouse=True)
def logged(caplog):
    """The driver's log, as a function that returns the messages so far."""
    log.handlers, log.propagate = [], True
    log.setLevel(logging.INFO)
    return lambda: caplog.messages


@pytest.fixture(autouse=True, scope="session")
def list_for_undo_is_private(tmp_path_factory):
    """Some tests pass a private NUT off as the system's."""
    last_run.SYSTEM_FOLDER = tmp_path_factory.mktemp("var-lib-nutbridge")


@pytest.fixture
def nut(simulate):
    """Ends before the simulators do, or a driver would reopen a terminal that is now another's."""
    with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def other():
    """The NUT of a second host."""
    with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def simulate():
    with ExitStack() as stack:

        def start(*arguments, **traits):
            return stack.enter_context(simulation(*arguments, tick=ADAPTER_LATENCY, **traits))

        yield start


@pytest.fixture
def root():
    if os.geteuid() != 0:
        assert not os.environ.get("CI"), "CI must run the tests as root"
        pytest.skip("needs root")


@pytest.fixture
def ups_conf(tmp_path, monkeypatch):
    """Writes ups.conf in a private folder, from text or bytes."""
    monkeypatch.setenv("NUT_CONFPATH", str(tmp_path))

    def write(content):
        (tmp_path / "ups.conf").write_bytes(
            content.encode() if isinstance(content, str) else content
        )

    return write
