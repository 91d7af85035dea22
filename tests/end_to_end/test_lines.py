"""Real ports: replugging, serial servers, shared lines, scanning, history and traces."""

import json
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack

import pytest
from click.testing import CliRunner

from nutbridge.admin import programs, scanning
from nutbridge.admin.sandbox import free_port, wait_for
from nutbridge.cli.main import main
from nutbridge.simulators.ports import PtyPort, TcpPort
from tests.real import NUTBRIDGE, TOP, Client, configure, dump, serve
from tests.virtual import PROTOCOLS


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_adapter_returns_as_another_device_behind_its_symlink(nut, simulate, protocol):
    link = nut.folder / "by-id"
    ups = simulate(protocol, PtyPort(link))
    driver, before = serve(nut, ups, protocol), link.resolve()
    ups.control("unplug")
    ups.control("mains off")
    time.sleep(1.5)
    ups.control("plug")
    assert link.resolve() != before
    nut.wait_for_status("OB")
    assert (driver.poll(), nut.log("ups").count("still trying")) == (None, 1)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_serial_server_resets_and_goes_half_open(nut, simulate, protocol):
    ups = simulate(protocol, TcpPort())
    serve(nut, ups, protocol)
    for fault, mains, status in (("reset", "off", "OB"), ("half-open", "on", "OL")):
        ups.control(fault)
        ups.control(f"mains {mains}")
        nut.wait_for_status(status)
    assert ups.unit.taken == []


def test_driver_starts_without_its_port_and_answers_while_the_ups_is_silent(nut, simulate):
    ups = simulate("megatec", PtyPort(nut.folder / "by-id"))
    ups.control("unplug")
    configure(nut, ups, "megatec", staleafter=1)
    nut.start_driver()
    with Client(nut.state / "nutbridge-ups") as client:
        assert client.ask("DUMPALL", "DUMPDONE")[0] == "DATASTALE"
        ups.control("plug")
        assert 'SETINFO ups.status "OL"' in client.until("DATAOK")
        ups.control("silence")
        client.until("DATASTALE")
        assert client.ask("PING", "PONG")[-1] == "PONG"


@pytest.mark.parametrize(
    ("protocol", "url", "example_port"),
    [("megatec", "socket://{}", "3001"), ("sentry", "rfc2217://{}", "3002")],
)
def test_through_real_ser2net(nut, simulate, protocol, url, example_port):
    ups = simulate(protocol, baud=2400)
    ports = {"3001": free_port(), "3002": free_port()}
    example = (
        (TOP / "contrib/ser2net/ser2net.yaml").read_text().replace("/dev/ttyUSB0", ups.port.name)
    )
    for old, new in ports.items():
        example = example.replace(f",{old}\n", f",{new}\n")
    nut.write("ser2net.yaml", example)
    command = (programs.find("ser2net"), "-n", "-u", "-c", nut.config / "ser2net.yaml")
    server = nut.start("ser2net", *command)
    serve(nut, ups, protocol, port=url.format(f"127.0.0.1:{ports[example_port]}"), baud=2400)
    server.kill()
    server.wait()
    ups.control("mains off")
    nut.start("ser2net", *command)
    nut.wait_for_status("OB")
    assert nut.run(NUTBRIDGE, "-a", "ups", "-k").returncode == 0
    assert ups.power.cut_at is not None


def test_rfc2217_server_that_lost_its_adapter_costs_one_message(nut, simulate):
    ups, port = simulate("sentry", PtyPort(nut.folder / "by-id")), free_port()
    nut.write(
        "ser2net.yaml",
        f"connection: &ups\n  accepter: telnet(rfc2217),tcp,127.0.0.1,{port}\n"
        f"  connector: serialdev,{ups.port.name},9600n81,local\n",
    )
    nut.start("ser2net", programs.find("ser2net"), "-n", "-u", "-c", nut.config / "ser2net.yaml")
    serve(nut, ups, "sentry", port=f"rfc2217://127.0.0.1:{port}")
    before = nut.log("ups")
    ups.control("unplug")
    ups.control("mains off")
    time.sleep(6)
    ups.control("plug")
    nut.wait_for_status("OB")
    lost, found = nut.log("ups").removeprefix(before).splitlines()
    assert (lost.endswith("still trying"), found) == (True, "the UPS answers again")


@pytest.mark.parametrize("port", [PtyPort, TcpPort])
def test_second_opener_is_refused(nut, simulate, port):
    section = {"port": simulate("sentry", port()).port.name, "protocol": "sentry"}
    nut.configure({"ups": section, "other": section, "sharer": section | {"shared": True}})
    nut.start_driver()
    for name in ("other", "sharer"):
        result = nut.run(NUTBRIDGE, "-a", name)
        assert (result.returncode, "is in use" in result.stderr) == (1, True)


def share(nut, ups, protocol):
    section = {"port": ups.port.name, "protocol": protocol, "shared": True}
    addresses = [unit.address for unit in ups.wire.units]
    nut.configure({f"u{address}": section | {"address": address} for address in addresses})
    return [nut.start_driver(f"u{address}") for address in addresses]


def watchers(stack, nut, addresses):
    clients = [stack.enter_context(Client(nut.state / f"nutbridge-u{n}")) for n in addresses]
    assert all("DATAOK" in client.ask("DUMPALL", "DUMPDONE") for client in clients)
    return clients


@pytest.mark.parametrize("protocol", ["sentry", "hipulse"])
def test_four_units_on_one_echoing_line(nut, simulate, protocol):
    ups = simulate(protocol, addresses=[1, 2, 3, 4])
    ups.wire.echo = True
    first, second, third, dead = ups.wire.units
    for unit in ups.wire.units:
        unit.power.load = 10 * unit.address
    drivers = share(nut, ups, protocol)
    with ExitStack() as stack:
        clients = watchers(stack, nut, [1, 2, 3, 4])
        for n, client in enumerate(clients, 1):
            assert f'SETINFO ups.load "{10 * n}"' in client.ask("DUMPVALUE ups.load", "DUMPDONE")
        ups.wire.units.remove(dead)
        drivers[2].kill()
        clients[3].until("DATASTALE")
        second.power.mains = False
        seen = [clients[1].until('SETINFO ups.status "OB'), clients[0].ask("PING", "PONG")]
        assert not any("DATASTALE" in lines for lines in seen)
        assert not any("ups.status" in line for line in seen[1])
    assert first.taken == second.taken == third.taken == []


def test_keystrokes_are_not_interrupted_and_nobody_goes_stale(nut, simulate):
    ups = simulate("sentry", addresses=[0, 2, 3, 7], firmware=10150)
    share(nut, ups, "sentry")
    with ExitStack() as stack:
        clients = watchers(stack, nut, [0, 2, 3, 7])
        clients[2].send("INSTCMD shutdown.stayoff TRACKING 1")
        wait_for(lambda: ups.wire.units[2].taken, "the first key")
        typing = clients[2].ask("PING", "PONG")
        assert not any(line.startswith("TRACKING") for line in typing)
        typing += clients[2].until("TRACKING")
        assert typing[-1] == "TRACKING 1 0"
        assert clients[2].ask("INSTCMD shutdown.stop TRACKING 2", "TRACKING")[-1] == "TRACKING 2 0"
        for client in clients:
            assert "DATASTALE" not in typing + client.ask("PING", "PONG")
    assert [unit.taken for unit in ups.wire.units] == [[], [], [f"key {k}" for k in "37472638"], []]


TURN_TAKER = """
import sys, time
from nutbridge.link.lock import PortLock
lock = PortLock(sys.argv[1], None, shared=True, unlocked=False)
lock.acquire()
while True:
    with lock.turn():
        print(sys.argv[2], flush=True)
        time.sleep(0.02)
"""


def test_turns_are_fair_and_outlive_a_killed_holder(nut, simulate):
    port = simulate("sentry").port.name
    with open(nut.folder / "turns.log", "a") as log:
        takers = [
            subprocess.Popen([sys.executable, "-c", TURN_TAKER, port, n], stdout=log)
            for n in "abcd"
        ]
    try:
        wait_for(lambda: set(nut.log("turns").split()) == set("abcd"), "all four")
        start = len(nut.log("turns").split())
        wait_for(lambda: len(nut.log("turns").split()) > start + 80, "eighty turns")
        assert min(Counter(nut.log("turns").split()[start:][:80])[name] for name in "abcd") >= 16
        for taker in takers[:3]:
            taker.kill()
        wait_for(lambda: nut.log("turns").endswith("d\n" * 10), "the survivor's turns")
    finally:
        for taker in takers:
            taker.kill()
            taker.wait()


def test_unasked_message_brings_the_poll_forward(nut, simulate):
    ups = simulate("sentry", echo=True)
    serve(nut, ups, "sentry", pollinterval=600)
    ups.control("mains off")
    assert nut.wait_for_status("OB")


@pytest.mark.parametrize("running", [False, True])
def test_history(nut, simulate, running):
    ups = simulate("sentry", events=5)
    configure(nut, ups, "sentry")
    if running:
        nut.start_driver()
    events = json.loads(nut.run(NUTBRIDGE, "history", "--json").stdout)
    assert [(event["record"], event["present"]) for event in events[:2]] == [(5, True), (4, False)]
    assert (len(events), events[1]["time"]) == (6, "2024-02-29T12:00:00")
    assert "Battery voltage low" in events[1]["alarms"]
    assert "Input voltage low on L2" in events[1]["diagnostics"]
    assert events[1]["measurements"]["battery.charge"] == "15"
    table = nut.run(NUTBRIDGE, "history", "ups").stdout.splitlines()
    assert len(table) == 7
    assert "2024-02-29 12:00:00" in table[2]


def test_scan_prints_sections_that_work(nut, simulate):
    ports = [
        simulate("sentry", baud=4800, addresses=[0, 5]).port.name,
        simulate("megatec").port.name,
    ]
    result = nut.run(NUTBRIDGE, "scan", *ports, "/dev/ttyNONE")
    assert "cannot open /dev/ttyNONE" in result.stderr
    assert result.stdout.count("shared") == 2
    nut.write("ups.conf", result.stdout)
    assert dump(nut, NUTBRIDGE, "-a", "ups2", "-d", "1")["driver.parameter.address"] == "5"
    assert dump(nut, NUTBRIDGE, "-a", "ups3", "-d", "1")["ups.model"] == "Tower 3000"


def test_scan_asks_first_and_prefers_stable_names(nut, simulate, monkeypatch):
    wanted, modem = simulate("sentry"), simulate("megatec")
    heard = []
    modem.wire.send = lambda data, now: heard.append(data)
    (nut.flags / "usb-Adapter-if00").symlink_to(wanted.port.name)
    monkeypatch.setattr(scanning, "BY_ID", nut.flags)
    ports = [(modem.port.name, "Modem"), (wanted.port.name, "Adapter")]
    monkeypatch.setattr(scanning, "serial_ports", lambda: ports)
    result = CliRunner().invoke(main, ["scan"], input="n\ny\n")
    assert f"port = {nut.flags}/usb-Adapter-if00" in result.output
    assert heard == []


def test_scan_explains_silence(nut, simulate):
    ups = simulate("hipulse")
    ups.control("silence")
    result = nut.run(NUTBRIDGE, "scan", "--address", "99", ups.port.name)
    assert result.returncode == 1
    assert "hipulse at 4800 baud: silence" in result.stderr
    assert "cable" in result.stderr


def test_simulate_is_scripted_steered_traced_and_replayed(nut):
    link, trace = nut.folder / "port", nut.state / "ups.trace"
    nut.configure({"ups": {"port": link, "protocol": "megatec", "trace": trace.name}})
    command = [NUTBRIDGE, "simulate", "megatec", "--link", link, "--at", "0.1", "load 77"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as ups:
        try:
            assert ups.stdout.readline() == f"{link}\n"
            assert "load 77" in ups.stdout.readline()
            print("nonsense\nmains off", file=ups.stdin, flush=True)
            assert "mains off" in ups.stdout.readline()
            recorded = dump(nut, NUTBRIDGE, "-a", "ups", "-d", "1")
        finally:
            ups.terminate()
    assert (ups.returncode, link.is_symlink()) == (0, False)
    assert (recorded["ups.status"], recorded["ups.load"]) == ("OB", "77")
    nut.start("replay", NUTBRIDGE, "simulate", "--replay", trace, "--link", link)
    wait_for(link.exists, "the replay")
    assert dump(nut, NUTBRIDGE, "-a", "ups", "-d", "1") == recorded
