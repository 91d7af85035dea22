import logging
import os
from contextlib import ExitStack

import pytest
from hypothesis import settings

from nutbridge.admin.sandbox import Sandbox
from nutbridge.extras import Extra
from nutbridge.logs import log
from tests.real import simulation

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")
Extra.is_caught = False


@pytest.fixture(autouse=True)
def logged(caplog):
    """The driver's log, as a function that returns the messages so far."""
    log.handlers, log.propagate = [], True
    log.setLevel(logging.INFO)
    return lambda: caplog.messages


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
        yield lambda *arguments, **traits: stack.enter_context(simulation(*arguments, **traits))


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
