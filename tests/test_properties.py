"""Any bytes give a value or one of our own errors, and any chunking gives the same frames."""

import tracemalloc
from contextlib import suppress
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nutbridge.config.settings import OPTIONS
from nutbridge.config.source import Source
from nutbridge.errors import ConfigError
from nutbridge.link.trace import RECEIVED, Recorder, parse_trace
from nutbridge.nut import conf
from nutbridge.nut.words import MAX_VALUE, quote, split_words
from nutbridge.protocols.hipulse import frames as hipulse
from nutbridge.simulators import SIMULATORS
from nutbridge.state.mapping import parse_overlay
from tests.config.test_config import FROM_NUTDRV_QX, HEAD
from tests.protocols.test_hipulse import NO_ALARMS, NORMAL, read, reply
from tests.protocols.test_sentry import frame
from tests.protocols.test_sentry import read as read_sentry
from tests.real import TOP
from tests.virtual import ALL_PROTOCOLS, PROTOCOLS, Rig, scripted

with_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
few = settings(max_examples=40)


@st.composite
def damaged(draw, sample):
    """A valid input with a few stretches replaced, which reaches deeper than pure noise."""
    data = sample
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(data)))
        insert = draw(st.binary(max_size=4) | st.text('01-. "=#\\[]\n', max_size=3).map(str.encode))
        data = data[:start] + insert + data[start + draw(st.integers(0, 4)) :]
    return data


def near(sample):
    return st.binary(max_size=300) | damaged(sample)


def assert_sound(rig):
    if rig.status is not None:
        assert len(rig.words & {"OL", "OB"}) == 1
    assert not {"nan", "inf", "-inf", ""} & set(rig.variables.values())


@given(
    st.sampled_from(["megatec", "voltronic-qs"]),
    near(b"(230.0 230.0 230.0 034 50.0 2.25 25.0 00101001\r"),
    near(b"#230.0 004 24.00 50.0\r"),
    near(b"#TS -222  091225 Senoid  32 V01020805A\r"),
)
def test_any_q1_reply(protocol, status, rating, identity):
    replies = {"Q1": status, "QS": status, "F": rating, "I": identity, "M": identity}
    assert_sound(scripted(protocol, replies, "runtimecal=240,100,720,50"))


@given(st.binary(min_size=99, max_size=99), st.binary(max_size=120))
def test_any_sentry_message(body, noise):
    rig = read_sentry(noise + frame({2: body.hex()}))
    assert rig.status is not None
    assert_sound(rig)


INFO = st.binary(max_size=120) | st.sampled_from([NORMAL, NO_ALARMS]).map(bytes.fromhex).flatmap(
    damaged
)
FLOATS = st.binary(max_size=70).map(
    lambda data: bytes((0, len(data) // 4)) + data[: len(data) // 4 * 4]
)


@given(st.dictionaries(st.sampled_from(hipulse.Request), INFO | FLOATS), st.booleans())
def test_any_hipulse_contents(contents, spaces):
    texts = {request: info.hex().upper() for request, info in contents.items()}
    assert_sound(read({r: reply(t.replace("20", "  ") if spaces else t) for r, t in texts.items()}))


@given(near(reply(NORMAL)))
def test_any_hipulse_frame(data):
    assert_sound(read({0x43: data}))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@few
@given(st.lists(st.integers(1, 240), max_size=8), st.sampled_from([0.001, 0.03, 0.2]))
def test_any_chunking_gives_the_same_variables(protocol, cuts, pause):
    def pieces(data):
        edges = sorted({0, len(data), *(cut % len(data) for cut in cuts)})
        # A long pause ends a Q1 line that has no CR, so an I reply cannot survive one.
        gap = min(pause, 0.03) if data.startswith(b"#") else pause
        return [(gap * bool(start), data[start:end]) for start, end in pairwise(edges)]

    rig = Rig(protocol, start=False)
    rig.faults.apply = pieces
    rig.monitor.poll_fully()
    assert dict(rig.variables, **{"ups.time": ""}) == dict(
        Rig(protocol).variables, **{"ups.time": ""}
    )


@few
@given(st.sampled_from(ALL_PROTOCOLS[4:]), st.data())
def test_any_reply_of_a_dialect(protocol, data):
    rig = Rig(protocol, start=False)
    rig.faults.apply = lambda reply: [(0, data.draw(damaged(reply)))]
    rig.run(3)
    assert_sound(rig)


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
@few
@given(st.binary(max_size=200))
def test_simulators_bear_any_bytes(protocol, data):
    assert isinstance(SIMULATORS[protocol]().receive(data + b"\r", 0), bytes)


SETTING = st.tuples(
    st.sampled_from([*OPTIONS, "default.battery.packs", "override.ups.delay.start"]),
    st.text("0123456789.,-+ex:/[", max_size=12) | st.text(max_size=8),
).map(lambda pair: f"{HEAD}{pair[0]} = {pair[1]}".encode())


@with_fixtures
@given(near(FROM_NUTDRV_QX.encode()) | SETTING)
def test_any_ups_conf(ups_conf, data):
    ups_conf(data)
    with suppress(ConfigError):
        assert Source("ups").load().settings.port


@given(st.binary(max_size=1024))
def test_any_socket_line(data):
    assert all(word.isascii() and word.isprintable() for word in split_words(data))


@given(st.text(max_size=400) | st.text('\\"#\n a', max_size=400))
def test_any_text_is_one_word_on_one_line(text):
    quoted = quote(text)
    assert "\n" not in quoted
    assert len(quoted) <= MAX_VALUE + 2
    before, value, after = split_words(f"a {quoted} b".encode())
    assert (before, after) == ("a", "b")
    assert "".join(c if " " <= c <= "~" else "?" for c in text).startswith(value)


@given(near((TOP / "tests/data/mapping-format-1.toml").read_bytes()))
def test_any_mapping(data):
    with suppress(ConfigError):
        assert "ups.status" not in parse_overlay("megatec", data, "x").apply(
            {"load": 1, "beeper": "on"}
        )


@given(near(b"nutbridge-trace 1\nbaud 2400\n0.000 > Q1\\r\n0.250 < (2\\x00\\\\\n"))
def test_any_trace(data):
    with suppress(ConfigError):
        assert all(event.data for event in parse_trace(data, "x"))


@with_fixtures
@given(st.binary(min_size=1, max_size=600))
def test_any_bytes_survive_a_trace(tmp_path, data):
    path = tmp_path / "trace"
    path.unlink(missing_ok=True)
    Recorder(path, 65536).record(0, RECEIVED, data, 2400)
    assert b"".join(event.data for event in parse_trace(path.read_bytes(), "x")) == data


@pytest.mark.parametrize("unit", [b'"', b"\\", b"a=", b"[a]\n", b"\\\n", b"\xff"])
def test_largest_hostile_config_takes_bounded_memory(unit):
    data = unit * (conf.MAX_BYTES // 8 // len(unit))
    tracemalloc.start()
    conf.parse(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * len(data)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("flood", [b"(", b"~0", b"\xc0\x67", b"#\r"])
def test_flood_without_a_terminator_ends_the_exchange(protocol, flood):
    rig = Rig(protocol)
    rig.link.read = lambda timeout: flood * 2000
    started = rig.clock.now()
    rig.monitor.poll_fully()
    assert rig.monitor.misses == 1
    assert len(rig.line.heard) <= 4096
    assert rig.clock.now() - started < 5
