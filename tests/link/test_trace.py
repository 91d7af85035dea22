import errno
import os

import pytest

from nutbridge.errors import ConfigError
from nutbridge.link.trace import Recorder, read_trace
from nutbridge.simulators.replay import ReplayUnit
from tests.real import TOP
from tests.virtual import PROTOCOLS, Rig, subset

LIMIT = 64 * 1024


def recording(protocol, path):
    rig = Rig(protocol, start=False)
    rig.line._recorder = Recorder(path, LIMIT)
    rig.run(6)
    return rig


def replaying(protocol, path):
    unit = ReplayUnit(read_trace(path))
    return Rig(protocol, unit=unit, baud=unit.baud)


def test_trace_stored_in_format_1_plays_back():
    rig = replaying("megatec", TOP / "tests/data/trace-format-1.txt")
    rig.run(3)
    expected = {"ups.status": "OB LB", "battery.voltage": "64.80", "ups.model": "MicroSinus"}
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_replay_gives_what_was_recorded(protocol, tmp_path):
    rig = recording(protocol, tmp_path / "trace")
    rig.power.mains, rig.power.charge = False, 10
    rig.run(6)
    replay = replaying(protocol, tmp_path / "trace")
    replay.run(30)
    assert [words for _, words in replay.statuses] == [words for _, words in rig.statuses]
    by_time = dict.fromkeys(["battery.charge"] * (protocol != "sentry"))  # an estimate
    assert replay.variables | by_time == rig.variables | by_time


@pytest.mark.long
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_capped_trace_keeps_the_opening_and_the_latest(protocol, tmp_path):
    path = tmp_path / "trace"
    rig = recording(protocol, path)
    for _ in range(40):
        rig.run(20)
        assert path.stat().st_size <= LIMIT
    events = read_trace(path)
    assert "dropped" in path.read_text()
    assert (events[0].seconds, events[-1].seconds > 800) == (0, True)
    assert replaying(protocol, path).status == "OL"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_full_disk_stops_only_the_trace(protocol, tmp_path, monkeypatch, logged):
    rig = recording(protocol, tmp_path / "trace")
    write = os.pwrite

    def write_half(file, data, offset):
        write(file, data[:3], offset)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", write_half)
        rig.power.mains = False
        rig.run(100)
    assert "OB" in rig.words
    assert sum("No space left" in message for message in logged()) == 1
    rig.run(40)
    assert read_trace(tmp_path / "trace")[-1].seconds > 140


def test_another_file_is_never_overwritten(tmp_path, logged):
    (tmp_path / "notes").write_text("precious")
    assert recording("megatec", tmp_path / "notes").status == "OL"
    assert (tmp_path / "notes").read_text() == "precious"
    assert any("holds something else" in message for message in logged())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hello\n", "not a trace"),
        ("nutbridge-trace 2\n", "upgrade nutbridge"),
        ("nutbridge-trace 1\n0.1 > Q1\nwhat\n", "trace:3: expected"),
        ("nutbridge-trace 1\n0.1 > Q1\n", "no reply to play"),
    ],
)
def test_bad_trace(tmp_path, text, message):
    (tmp_path / "trace").write_text(text)
    with pytest.raises(ConfigError, match=message):
        ReplayUnit(read_trace(tmp_path / "trace"))
