import socket
import threading
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from nutbridge.clock import Clock
from nutbridge.nut.request import Outcome
from nutbridge.nut.server import MAX_CLIENTS, Server
from nutbridge.nut.snapshot import Snapshot
from tests.real import Client

FOREVER = float("inf")
DUMP = [
    'SETINFO ups.status "OL"',
    'SETINFO ups.delay.start "180"',
    "ADDRANGE ups.delay.start 0 600",
    "SETFLAGS ups.delay.start RW NUMBER",
    "ADDCMD load.off",
    "DATAOK",
    "DUMPDONE",
]


@pytest.fixture
def driver(nut):
    variables = {"ups.status": "OL", "ups.delay.start": "180"}
    snapshot = Snapshot(variables, {"ups.delay.start": (0, 600)}, frozenset({"load.off"}), FOREVER)
    state = SimpleNamespace(path=nut.state / "socket", snapshot=snapshot, requests=[], running=True)

    def handle(request):
        state.requests.append((request.verb, request.name, request.argument))
        request.finish(Outcome.FAILED)

    def update(**changes):
        state.snapshot = state.snapshot._replace(**changes)
        server.wakeup.set()

    def serve():
        while state.running:
            server.serve(0.1)

    server = Server(state.path, lambda: state.snapshot, handle, Clock())
    state.update = update
    thread = threading.Thread(target=serve)
    thread.start()
    with Client(state.path) as state.client:
        state.client.ask("DUMPALL", "DUMPDONE")
        yield state
    state.running = False
    thread.join()
    server.close()
    assert not state.path.exists()


def test_dumps(driver):
    client = driver.client
    assert driver.path.stat().st_mode & 0o777 == 0o660
    assert client.ask("DUMPALL", "DUMPDONE") == DUMP
    assert client.ask("dumpstatus\r", "DUMPDONE") == [DUMP[0], *DUMP[-2:]]
    assert client.ask("DUMPVALUE UPS.Delay.Start", "DUMPDONE") == [*DUMP[1:4], *DUMP[-2:]]
    assert client.ask("GETPID", "PID")[0].split()[1].isdecimal()
    assert (client.ask("LOGOUT", "OK"), client.line()) == (["OK Goodbye"], "")


def test_only_changes_are_broadcast(driver):
    variables = {"ups.status": "OB", "ups.delay.start": "180", "ups.id": "a"}
    driver.update(variables=variables, commands=frozenset())
    expected = ['SETINFO ups.status "OB"', 'SETINFO ups.id "a"', "DELCMD load.off"]
    assert driver.client.until("DELCMD") == expected
    driver.update(variables={"ups.status": "OB", "ups.id": "A"}, fresh_until=0)
    expected = ["DELINFO ups.id", 'SETINFO ups.id "A"', "DELINFO ups.delay.start", "DATASTALE"]
    assert driver.client.until("DATASTALE") == expected
    dump = driver.client.ask("DUMPALL", "DUMPDONE")
    assert dump[0] == "DATASTALE"
    assert "DATAOK" not in dump


def test_data_goes_stale_even_if_the_line_thread_is_stuck(driver):
    driver.update(fresh_until=Clock().now() + 0.2)
    assert driver.client.line() == "DATASTALE"


@pytest.mark.parametrize("off", ["NOBROADCAST", "BROADCAST 0"])
def test_broadcasts_can_be_switched(driver, off):
    driver.client.ask(f"{off}\nPING", "PONG")
    driver.update(fresh_until=0)
    assert driver.client.ask("BROADCAST\nPING", "PONG") == ["PONG"]
    driver.update(fresh_until=FOREVER)
    assert driver.client.line() == "DATAOK"


def test_requests_and_tracking(driver):
    client = driver.client
    assert client.ask("INSTCMD Load.Off TRACKING a-1", "TRACKING") == ["TRACKING a-1 3"]
    client.send("INSTCMD load.off.delay 60")
    assert client.ask('SET ups.id "a \\"b\\"" TRACKING a-1', "TRACKING") == ["TRACKING a-1 3"]
    assert driver.requests == [
        ("INSTCMD", "load.off", None),
        ("INSTCMD", "load.off.delay", "60"),
        ("SET", "ups.id", 'a "b"'),
    ]


def test_rubbish_and_overlong_lines_are_passed_over(driver):
    overlong = b"INSTCMD load.off" + b" " * 5000 + b"INSTCMD load.off\n"
    driver.client.socket.sendall(bytes(range(256)) + b'\n"\nSET\nINSTCMD\n' + overlong)
    assert driver.client.ask("PING", "PONG") == ["PONG"]
    assert driver.requests == []


def test_client_that_never_reads_is_dropped_and_delays_nobody(driver):
    with Client(driver.path) as greedy:
        with pytest.raises(ConnectionError):
            for _ in range(10_000):
                greedy.socket.sendall(b"DUMPALL\n" * 100)
                assert driver.client.ask("PING", "PONG") == ["PONG"]
        assert driver.client.ask("DUMPALL", "DUMPDONE") == DUMP


def test_idle_connections_cannot_lock_upsd_out(driver):
    with ExitStack() as stack:
        for _ in range(MAX_CLIENTS + 5):
            stack.enter_context(Client(driver.path)).ask("PING", "PONG")
        assert stack.enter_context(Client(driver.path)).ask("DUMPALL", "DUMPDONE") == DUMP
        assert driver.client.ask("PING", "PONG") == ["PONG"]


def test_one_client_too_many_is_refused(driver):
    with ExitStack() as stack:
        for _ in range(MAX_CLIENTS - 1):
            stack.enter_context(Client(driver.path)).ask("DUMPALL", "DUMPDONE")
        assert stack.enter_context(Client(driver.path)).line() == ""


def test_request_of_a_client_that_left_at_once_is_still_taken(driver):
    with suppress(OSError), socket.socket(socket.AF_UNIX) as hasty:
        hasty.connect(str(driver.path))
        hasty.sendall(b"PING\nINSTCMD load.off TRACKING 1\n")
    for _ in range(3):
        driver.client.ask("PING", "PONG")
    assert driver.requests == [("INSTCMD", "load.off", None)]
