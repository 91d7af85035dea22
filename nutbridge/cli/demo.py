"""`nutbridge demo`."""

import signal
import time

import click

from nutbridge.admin import programs
from nutbridge.admin.sandbox import Sandbox, wait_for
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import status_words
from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.ports import PtyPort
from nutbridge.simulators.power import Power
from nutbridge.simulators.simulation import Simulation
from nutbridge.simulators.wire import Wire

_BATTERY_SECONDS = 10
_FAST_FORWARD = 60


@click.command()
@click.option("--protocol", type=click.Choice(list(SIMULATORS), False), default="megatec")
def demo(protocol: str) -> None:
    """Watch a simulated outage shut a host down, harmlessly.

    Runs the driver and the real upsd and upsmon in a temporary folder, on loopback.
    """
    for program in ("upsd", "upsmon", "upsdrvctl"):
        programs.find(program)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    wire = Wire([SIMULATORS[protocol](Power(runtime=_BATTERY_SECONDS, recharge_time=60))])
    with Simulation(wire, PtyPort()) as ups, Sandbox() as nut:
        try:
            _Story(ups, nut).tell(protocol)
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second Ctrl-C would leave litter
    click.echo("Done, and cleaned up. For a real UPS, run: sudo nutbridge setup")


class _Story:
    """Leads the UPS and NUT through an outage, and narrates it."""

    def __init__(self, ups: Simulation, nut: Sandbox) -> None:
        self._ups, self._nut = ups, nut
        self._started = time.monotonic()

    def _say(self, who: str, what: str) -> None:
        click.echo(f"{time.monotonic() - self._started:5.1f} s  {who:7}{what}")

    def _on_event(self, event: str) -> None:
        self._say("UPS", event)
        if self._ups.power.low:
            self._ups.power.runtime = 3600  # let the last fifth of the battery outlast the shutdown

    def _show_status(self, *words: str) -> None:
        variables = self._nut.wait_for_status(*words)
        status = click.style(variables["ups.status"], bold=True)
        charge = variables.get("battery.charge")
        self._say("upsd", f"{status}  (battery {charge}%)" if charge else status)
        if "RB" in status_words(variables):
            self._say("demo", "RB asks for a new battery, since this one was low within seconds")

    def tell(self, protocol: str) -> None:
        ups, nut = self._ups, self._nut
        click.echo(
            f"A simulated {protocol} UPS, with NUT in {nut.folder}. Nothing real shuts down."
        )
        click.echo(
            f"Its battery lasts {_BATTERY_SECONDS} s, too short for an estimated charge to follow."
        )
        ups.power.announce = self._on_event
        nut.configure({"ups": {"port": ups.port.name, "protocol": protocol}})
        driver = nut.start_driver()
        server = nut.start_upsd()
        self._show_status("OL")
        self._run_battery_down()
        for service in (server, driver):  # as at a real halt
            service.terminate()
            service.wait()
        self._cut_power()
        self._come_back()

    def _run_battery_down(self) -> None:
        halted = self._nut.start_upsmon()
        self._ups.control("mains off")
        self._show_status("OB")
        self._show_status("OB", "LB")
        wait_for(halted.exists, "upsmon's shutdown command")
        self._say("upsmon", "ran its shutdown command (here it only touches a file)")

    def _cut_power(self) -> None:
        ups, nut = self._ups, self._nut
        self._say("host", "last step of the halt: upsdrvctl shutdown")
        result = nut.run(programs.find("upsdrvctl"), "shutdown", "ups")
        if ups.power.cut_at is not None:
            self._say("demo", f"fast-forward, {_FAST_FORWARD} times")
            ups.power.speed = _FAST_FORWARD
            wait_for(lambda: not ups.power.output_on, "the power cut")
        elif "cuts no power" in result.stderr:
            self._say("driver", result.stderr.splitlines()[0].removeprefix("error: "))
        else:
            raise NutbridgeError(f"the power cut failed: {result.stderr}")

    def _come_back(self) -> None:
        ups, nut = self._ups, self._nut
        ups.control("mains on")
        wait_for(lambda: ups.power.output_on, "the power to come back")
        self._say("host", "starts again")
        nut.start_driver()
        nut.start_upsd()
        self._show_status("OL")
