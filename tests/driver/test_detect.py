import pytest

from nutbridge.config.settings import Settings
from nutbridge.driver.detect import NothingFound, find_units
from nutbridge.protocols.hipulse.conversation import Conversation
from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.wire import Wire
from tests.protocols.test_megatec import GOOD
from tests.virtual import ALL_PROTOCOLS, PROTOCOLS, Rig, Scripted, line_to

SPEEDS = {
    "megatec": [2400],
    "voltronic-qs": [2400],
    "sentry": [9600, 4800, 2400, 1200],
    "hipulse": [9600, 4800, 2400],
}
UNITS = [
    (protocol, baud, address)
    for protocol, addresses in zip(PROTOCOLS, ([None], [None], [0, 3, 7], [1, 200]), strict=True)
    for baud in SPEEDS[protocol]
    for address in addresses
]


def make(protocol, address=None, **traits):
    return SIMULATORS[protocol](**traits, **({} if address is None else {"address": address}))


def detect(wire, every=False, **settings):
    line = line_to(wire)
    started = line.clock.now()
    units = find_units(line, Settings(**{"port": "/dev/virtual"} | settings), every)
    return units, line.clock.now() - started


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize(("protocol", "baud", "address"), UNITS)
def test_found_in_time(protocol, baud, address, echo):
    wire = Wire([make(protocol, address)], baud)
    wire.echo = echo
    units, seconds = detect(wire)
    assert units == [(protocol, baud, address)]
    usual = baud == SPEEDS[protocol][0] and address in (None, 0, 1)
    assert seconds < (5 if usual else 30)


@pytest.mark.parametrize("sweep", [False, True])
@pytest.mark.parametrize(("protocol", "baud", "address"), UNITS)
def test_whole_probe_sequence_is_read_only(protocol, baud, address, sweep, monkeypatch):
    unit = make(protocol, address)
    if protocol == "sentry":
        unit.receive(bytes([192 + address]), 0)
        assert unit.text_mode
    wire = Wire([unit], baud)
    # The unit hears everything and is never heard.
    wire.faults.apply = lambda reply: []
    monkeypatch.setattr(Conversation, "heard_more_than_an_echo", lambda self: sweep)
    monkeypatch.setattr("nutbridge.driver.detect._LISTING_TIME_LIMIT", 600)
    line = line_to(wire)
    with pytest.raises(NothingFound):
        find_units(line, Settings(port="/dev/virtual"), every=True)
    line.link.read(1)
    assert len(line.link.sent) > 70 + 48 * sweep
    assert unit.taken == []


def test_the_read_only_check_can_fail():
    unit = make("sentry")
    unit.receive(b"\xc0", 0)
    unit.receive(b"1\r", 1)
    assert unit.taken == ["key 1"]


@pytest.mark.parametrize(("protocol", "addresses"), [("sentry", [0, 2, 7]), ("hipulse", [2, 3, 9])])
def test_every_unit_of_a_shared_line_is_listed(protocol, addresses):
    wire = Wire([make(protocol, address) for address in addresses])
    assert [unit.address for unit in detect(wire, every=True)[0]] == addresses


def test_every_unit_of_a_parallel_system_is_listed():
    wire = Wire([make("hipulse", 100, modules=2), make("hipulse", 101, slave=True)])
    assert [unit.address for unit in detect(wire, every=True)[0]] == [100, 101]


def test_given_address_and_speed_narrow_the_search():
    wire = Wire([make("hipulse", 77, slave=True)], 4800)
    units, seconds = detect(wire, address=77, baud=4800)
    assert units == [("hipulse", 4800, 77)]
    assert seconds < 1


def test_serial_server_has_no_speed_to_report():
    wire = Wire([make("sentry")])
    assert detect(wire, port="socket://127.0.0.1:1")[0] == [("sentry", None, 0)]


@pytest.mark.parametrize("protocol", [each for each in ALL_PROTOCOLS[4:] if each != "ablerex"])
@pytest.mark.parametrize("echo", [False, True])
def test_dialect_is_told_from_megatec(protocol, echo):
    wire = Wire([make(protocol)])
    wire.echo = echo
    units, seconds = detect(wire)
    assert (units, wire.units[0].taken) == ([(protocol, 2400, None)], [])
    assert seconds < 5


def test_unit_that_answers_nothing_but_q1_is_found_in_time():
    units, seconds = detect(Wire([Scripted({b"Q1\r": GOOD})]))
    assert (units[0].protocol, seconds < 5) == ("megatec", True)


def test_failure_says_what_was_tried_and_heard():
    wire = Wire([make("megatec")])
    wire.faults.silent = wire.echo = True
    with pytest.raises(NothingFound) as caught:
        detect(wire)
    assert r"megatec at 2400 baud: 'Q1\r'" in caught.value.report
    assert len(caught.value.report) == 12
    assert "the line said" in str(caught.value)


def test_driver_logs_the_lines_for_ups_conf(logged):
    rig = Rig("sentry", "protocol=auto", address=5, baud=4800)
    assert rig.status == "OL"
    assert logged()[0].endswith("'protocol = sentry', 'baud = 4800', 'address = 5'")
