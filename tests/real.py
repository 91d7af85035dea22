"""Helpers for tests with real processes, pseudo-terminals and sockets."""

import socket
from pathlib import Path

from nutbridge.admin import programs
from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.ports import PtyPort
from nutbridge.simulators.simulation import Simulation
from nutbridge.simulators.wire import Wire

TOP = Path(__file__).parent.parent
NUTBRIDGE = programs.own_executable()


def simulation(protocol, port=None, baud=None, addresses=(), tick=0.002, **traits):
    kind = SIMULATORS[protocol]
    units = [kind(address=address, **traits) for address in addresses] or [kind(**traits)]
    return Simulation(Wire(units, baud), port or PtyPort(), tick)


def configure(nut, ups, protocol, **options):
    nut.configure({"ups": {"port": ups.port.name, "protocol": protocol, **options}})


def serve(nut, ups, protocol, **options):
    """A driver and upsd, with fresh data. Returns the driver's process."""
    configure(nut, ups, protocol, **options)
    driver = nut.start_driver()
    nut.start_upsd()
    nut.wait_for_status("OL")
    return driver


def example(name, replacements):
    text = (TOP / "contrib" / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def parse_dump(text):
    return dict(line.split(": ", 1) for line in text.splitlines() if ": " in line)


def dump(nut, *command):
    result = nut.run(*command)
    assert result.returncode == 0, result.stderr
    return parse_dump(result.stdout)


def as_admin(nut, program, *arguments):
    """upscmd or upsrw, waiting for the driver's verdict."""
    return nut.run(programs.find(program), "-w", "-u", "admin", "-p", nut.password, *arguments)


def process_status(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return {key: value.split() for key, _, value in (line.partition(":") for line in lines)}


class Client:
    """A raw client of the driver's socket."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(30)
        self.socket.connect(str(path))
        self._reader = self.socket.makefile("r", encoding="ascii")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self.socket.close()

    def send(self, line):
        self.socket.sendall(f"{line}\n".encode())

    def line(self):
        return self._reader.readline().rstrip("\n")

    def until(self, start):
        lines = [self.line()]
        while not lines[-1].startswith(start):
            assert lines[-1], f"hung up before {start}"
            lines.append(self.line())
        return lines

    def ask(self, line, until):
        self.send(line)
        return self.until(until)
