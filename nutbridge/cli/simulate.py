"""`nutbridge simulate`."""

import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import click

from nutbridge.errors import ConfigError
from nutbridge.link.trace import read_trace
from nutbridge.logs import log
from nutbridge.simulators import SIMULATORS, controls
from nutbridge.simulators.ports import Port, PtyPort, TcpPort
from nutbridge.simulators.power import Power
from nutbridge.simulators.replay import ReplayUnit
from nutbridge.simulators.simulation import Simulation
from nutbridge.simulators.unit import Unit
from nutbridge.simulators.usb.bridges import BRIDGES
from nutbridge.simulators.usb.redirection import UsbPort
from nutbridge.simulators.wire import Wire
from nutbridge.text import one_line


@click.command(epilog=f"\b\nControls, typed while it runs or given to --at:\n{controls.HELP}")
@click.argument("protocol", type=click.Choice(list(SIMULATORS), False), required=False)
@click.option(
    "--replay", type=click.Path(path_type=Path), help="Play a trace or a drill's report back."
)
@click.option("--link", type=click.Path(path_type=Path), help="Keep a symlink to the port here.")
@click.option("--tcp", type=click.IntRange(0, 65535), metavar="PORT", help="Listen on loopback.")
@click.option(
    "--usb", type=click.Choice(list(BRIDGES)), help="Be this bridge, for QEMU's usb-redir."
)
@click.option("--baud", type=click.IntRange(300, 115200), help="If not the protocol's usual speed.")
@click.option("--address", type=int, multiple=True, help="Repeat it for several units on a line.")
@click.option("--runtime", type=click.IntRange(1), default=600, help="Seconds of battery.")
@click.option("--echo", is_flag=True, help="Echo what is sent, like some RS-485 adapters.")
@click.option("--seed", type=int, default=0, help="For the random faults.")
@click.option("-x", "settings", metavar="KEY[=VALUE]", multiple=True, help="A trait of the unit.")
@click.option(
    "--at",
    "script",
    type=(click.FloatRange(0), str),
    metavar="SECONDS CONTROL",
    multiple=True,
    help="Script a control, as in: --at 10 'mains off'.",
)
def simulate(
    protocol: str | None,
    replay: Path | None,
    link: Path | None,
    tcp: int | None,
    usb: str | None,
    baud: int | None,
    address: tuple[int, ...],
    runtime: int,
    echo: bool,
    seed: int,
    settings: tuple[str, ...],
    script: tuple[tuple[float, str], ...],
) -> None:
    """Be a UPS on a pseudo-terminal or a TCP port.

    The first line printed is the value for 'port' in ups.conf or, with --usb, the address for QEMU.
    """
    units: list[Unit]
    if link and (usb or tcp is not None):
        raise click.UsageError("--link goes with neither --tcp nor --usb")
    if replay and not protocol:
        player = ReplayUnit(read_trace(replay))
        units, baud = [player], baud or player.baud
    elif protocol and not replay:
        addresses = dict.fromkeys(address or [None])  # None keeps the unit's usual one
        units = [
            SIMULATORS[protocol].with_settings(Power(runtime=runtime), each, list(settings))
            for each in addresses
        ]
    else:
        raise click.UsageError(f"give a protocol ({', '.join(SIMULATORS)}) or --replay FILE")
    wire = Wire(units, baud, seed)
    wire.echo = echo
    _print_events_of(units)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # a background job must not stop for input
    port = _open_port(wire, link, tcp, usb)
    with suppress(KeyboardInterrupt), Simulation(wire, port) as simulation:
        click.echo(port.name)
        for seconds, control in script:
            simulation.control(control, seconds)
        _obey_input(simulation)
        while True:
            signal.pause()


def _print_events_of(units: list[Unit]) -> None:
    started = time.monotonic()

    def announce(event: str) -> None:
        with suppress(BrokenPipeError):
            click.echo(f"{time.monotonic() - started:7.1f} s  {one_line(event)}")

    for unit in units:
        unit.power.announce = announce


def _open_port(wire: Wire, link: Path | None, tcp: int | None, usb: str | None) -> Port:
    if usb:
        return UsbPort(BRIDGES[usb](wire), tcp or 0)
    return PtyPort(link) if tcp is None else TcpPort(tcp)


def _obey_input(simulation: Simulation) -> None:
    if not sys.stdin:
        return
    with suppress(OSError):
        for line in sys.stdin.buffer:
            try:
                if control := line.decode(errors="replace").strip():
                    simulation.control(control)
            except ConfigError as error:
                log.error("%s", error)
