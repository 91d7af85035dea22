"""One section of ups.conf: its driver, its port, and what is running for it now."""

import os
import re
import stat
from contextlib import suppress
from functools import cached_property

from nutbridge import __version__
from nutbridge.admin import processes, programs, scanning, upsd
from nutbridge.admin.doctor import surprises
from nutbridge.admin.doctor.boot import upsd_user
from nutbridge.admin.doctor.finding import (
    RUN_SETUP,
    Finding,
    Findings,
    failure,
    fine,
    note,
    warning,
    with_detail,
)
from nutbridge.admin.doctor.late_halt import is_mounted_to_the_end
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.installation import Installation
from nutbridge.admin.services import Services
from nutbridge.config.source import Config
from nutbridge.driver import commands, loaded
from nutbridge.driver.polling import Monitor
from nutbridge.driver.usb_file import UsbFile
from nutbridge.errors import NO_POWER_CUT, NutbridgeError
from nutbridge.link.exchange import Line
from nutbridge.link.usb import kinds, libusb, matching
from nutbridge.link.usb.claiming import GRANT_ACCESS
from nutbridge.nut import conf, instance, paths
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.process import account
from nutbridge.options import AUTO
from nutbridge.protocols.device import Plan

_RESTART = "restart the driver: sudo nutbridge setup --start"
_MOST_SETTINGS_SHOWN = 4
_TROUBLE = {
    "FSD": "a shutdown is under way",
    "OB": "the UPS is on battery",
    "LB": "the battery is low, so an outage would halt this host at once",
    "RB": "the battery needs replacing",
    "OFF": "the output is off",
    "BYPASS": "on bypass, the battery may not take over",
    "OVER": "the UPS is overloaded",
    "ALARM": "the UPS reports a fault",
}


def state_of_the_ups(target: upsd.Target, variables: dict[str, str]) -> Finding:
    status = variables.get("ups.status", "WAIT")
    if status == "WAIT":
        return failure("upsd has no data from the driver yet", "wait a moment, and try again")
    trouble = [text for word, text in _TROUBLE.items() if word in status.split()]
    if not trouble:
        return fine(f"{target} has fresh data: {status}")
    text = f"{target} shows {status}: {'; '.join(trouble)}"
    if why := variables.get("ups.alarm") or variables.get("experimental.battery.replace.reason"):
        text += f" ({why})"
    return warning(text, "see to the UPS; 'nutbridge status' shows more")


def _no_power_cut(error: NutbridgeError, reboots: bool) -> Finding:
    why = str(error).replace(NO_POWER_CUT, "a halt will not switch the UPS off")
    if reboots:
        why, _, _ = why.partition("; set POWEROFF_WAIT")
        return note(f"{why}. With POWEROFF_WAIT, a host that keeps its power reboots")
    return warning(
        f"{why}. If mains returns during a shutdown, the host stays halted",
        "run 'sudo nutbridge setup --poweroff-wait SECONDS', with more than the battery lasts",
    )


def _as_written(setting: str | None) -> str:
    """The driver gives a flag and a list as Python writes them."""
    if not setting:
        return "unset"
    if setting.startswith("('"):
        return ",".join(re.findall(r"'([^']*)'", setting))
    return "set" if setting == "True" else setting


class Section:
    """The checks of one section of ups.conf. Unless `live`, they ask upsd nothing."""

    def __init__(self, nut: Installation, config: Config, live: bool) -> None:
        self._nut, self.config, self._name, self._live = nut, config, config.name, live
        self._user = account(config.settings.user).pw_name
        self._target = nut.own_upsd(self._name)
        self._as_configured = Monitor(config, Line.to(config.settings))  # opens nothing

    @cached_property
    def variables(self) -> dict[str, str]:
        """Empty if there is no fresh data."""
        with suppress(NutbridgeError):
            return upsd.variables(self._target) if self._live else {}
        return {}

    def has_secondaries(self) -> bool:
        return self._live and len(Services(self._nut).upsmons(self._name)) > 1

    def validity(self) -> Findings:
        settings, lines = self.config.settings, self._nut.sections("ups.conf")[self._name]
        yield from self._sdorder(is_never_cut=conf.value(lines, "sdorder") == "-1")
        driver = conf.value(lines, "driver")
        ours = self.config.socket_path.parent
        if driver != paths.DRIVER:
            yield failure(
                f"NUT takes '{driver}' for a name, not a path", "write 'driver = nutbridge'"
            )
        elif str(ours) != self._where_upsd_looks():
            yield failure(
                f"the driver's socket is in {ours}, where upsd does not look",
                "remove statepath from ups.conf and STATEPATH from upsd.conf",
            )
        else:
            yield fine(f"[{self._name}] is valid: protocol {settings.protocol} on {settings.port}")
        if settings.protocol == AUTO:
            yield note(f"with no protocol line, a halt cannot switch off a silent UPS; {RUN_SETUP}")

    def _where_upsd_looks(self) -> str:
        return os.path.abspath(self._nut.value("upsd.conf", "STATEPATH") or paths.state_dir())

    def _sdorder(self, is_never_cut: bool) -> Findings:
        entries = []
        with suppress(NutbridgeError):
            entries = self._nut.monitored(self._name)
        is_only_watched = entries and all(each.supplies == "0" for each in entries)
        if is_never_cut and not is_only_watched:
            yield warning("sdorder = -1 keeps the power cut from this UPS", "remove that line")
        elif is_only_watched and not is_never_cut:
            yield note("a halt of this host cuts this UPS too, unless its section has sdorder = -1")

    def driver(self) -> Findings:
        path = self._nut.driver_path()
        if not path.is_file():
            yield failure(f"upsdrvctl looks for {path}, which is missing", RUN_SETUP)
        elif not programs.succeeds_as(self._user, path, "-V"):
            yield failure(
                f"user {self._user} cannot run {path.resolve()}",
                "install the .deb, or use a venv under /opt made with /usr/bin/python3",
            )
        elif not is_mounted_to_the_end(path.resolve().parent):
            yield warning(
                f"{path.resolve()} is on a file system that is unmounted before the power cut",
                "install nutbridge on the root file system",
            )
        else:
            yield fine(f"user {self._user} can run {path}")

    def port(self) -> Findings:
        port = self.config.settings.port
        if "://" in port:
            yield note(f"{port} is over the network, which may be down when the power cut is due")
        elif port == AUTO:
            yield from self._usb()
        elif not os.path.exists(port):
            yield failure(f"{port} does not exist", f"plug the adapter in, or {RUN_SETUP}")
        elif not stat.S_ISCHR(os.stat(port).st_mode):
            yield failure(f"{port} is not a serial port", RUN_SETUP)
        elif not programs.can_use(self._user, port):
            yield failure(
                f"user {self._user} cannot open {port}",
                f"{RUN_SETUP}, which adds {self._user} to the port's group",
            )
        elif rival := self._rival(port):
            yield warning(f"{port} is also used by {rival}", "stop that, or it will take replies")
        elif port.startswith(scanning.NUMBERED) and scanning.stable_name(port) != port:
            yield warning(
                f"{port} may be another device after a reboot",
                f"write 'port = {scanning.stable_name(port)}', or {RUN_SETUP}",
            )
        else:
            yield fine(f"user {self._user} can open {port}")

    def _rival(self, port: str) -> str | None:
        config = self.config
        if processes.is_console(port):
            return "the kernel's console"
        if config.settings.shared:
            return None
        for name, lines in self._nut.sections("ups.conf").items():
            if name != self._name and scanning.same_port(conf.value(lines, "port") or "", port):
                return f"[{name}], without the flag 'shared'"
        own = instance.running_pid(self._name, config.socket_path, config.pid_path)
        others = (each for each in processes.holders(port) if each.pid != own)
        return next(map(str, others), None) if self._live else None

    def _usb(self) -> Findings:
        settings = self.config.settings
        attached = libusb.SystemBus().attached()
        ours = UsbFile(self.config).read()  # the device that the driver has taken, if any
        fitting = matching.matches(attached, settings)
        unit = (ours and ours.find(fitting)) or fitting[0]
        twins = [each for each in fitting if each.path != unit.path]
        kinds.usable(unit, settings)  # raises if no bridge fits
        if self._live and ours and not ours.find(attached):
            yield failure(
                f"the driver and the power cut keep to USB device {ours}, which is gone",
                f"plug it in where it was or, to take {unit}, {_RESTART}",
            )
        elif not programs.can_use(self._user, unit.node):
            yield failure(f"user {self._user} cannot open USB device {unit}", GRANT_ACCESS)
        elif twins:
            yield warning(
                f"the section fits {unit} and {twins[0]}, so after a boot the driver may watch, "
                "and a halt may cut the wrong one",
                "give the section its 'busport'",
            )
        elif settings.device:
            yield warning("'device' changes at each replug", "use 'busport' instead")
        else:
            yield fine(f"user {self._user} can open USB device {unit}")

    def socket(self) -> Findings:
        path = self.config.socket_path
        try:
            with Instance(path):
                pass
        except Unreachable as error:
            yield failure(str(error), "start it: sudo nutbridge setup --start")
            return
        if programs.can_use(upsd_user(self._nut), path):
            yield fine(f"the driver answers on {path}")
        else:
            yield failure(f"upsd's user cannot open {path}", "set 'group' in ups.conf to its group")

    def data(self) -> Findings:
        yield state_of_the_ups(self._target, upsd.variables(self._target))

    @cached_property
    def _unloaded(self) -> dict[str, tuple[str | None, str | None]]:
        """Each setting that differs: in the file, and in the running driver."""
        running = loaded.running_settings(self.config) if self._live else None
        if not running:
            return {}
        in_file = loaded.in_force(self.config, self._as_configured.device)
        if self._as_configured.device is None:  # what detection found is no difference
            detected = {key: running[key] for key in loaded.OF_THE_LINE if key in running}
            in_file = detected | in_file | {"protocol": running["protocol"]}
        return {
            key: (in_file.get(key), running.get(key))
            for key in in_file | running
            if in_file.get(key) != running.get(key)
        }

    def is_loaded(self) -> Findings:
        version = self.variables.get("driver.version", __version__)
        if version != __version__:
            yield warning(f"the running driver is {version}, and this is {__version__}", _RESTART)
        elif self._unloaded:
            shown = "; ".join(
                f"{key} is {_as_written(in_file)} there, and {_as_written(running)} now"
                for key, (in_file, running) in list(self._unloaded.items())[:_MOST_SETTINGS_SHOWN]
            )
            report = failure if self._unloaded.keys() & loaded.OF_THE_LINE else warning
            yield report(
                f"the next boot and the power cut follow ups.conf, where it differs: {shown}",
                f"correct ups.conf (a value set by upsrw does not last), or {_RESTART}",
            )

    @cached_property
    def plan(self) -> Plan | NutbridgeError:
        """What -k will send at a halt, when no driver runs and the file decides."""
        try:
            with suppress(Unreachable), Instance(self.config.socket_path) as driver:
                if not self._unloaded:
                    wire, delay, returns = driver.query("plan")
                    return Plan(wire, int(delay), returns == "True")
            if self._as_configured.device is None:
                return NutbridgeError("unknown until the driver runs these settings")
            return commands.shutdown_plan(self._as_configured.device, self._as_configured.mapping)
        except NutbridgeError as error:
            return error

    @property
    def outlook(self) -> Outlook:
        return Outlook(self.config, self.variables, self.plan)

    def power_cut(self, reboots: bool) -> Findings:
        """`reboots` says that POWEROFF_WAIT is set."""
        settings, plan = self.config.settings, self.plan
        if isinstance(plan, NutbridgeError):
            yield _no_power_cut(plan, reboots)
            return
        goes_off = f"after a halt, the UPS's output goes off after {plan.delay} s"
        stays_off = f"{goes_off}, and STAYS OFF until a person restarts it"
        if plan.returns:
            finding = fine(f"{goes_off}, and returns by itself with the mains")
        elif settings.stayoff or "shutdown.stayoff" in settings.sdcommands:
            finding = note(stays_off)
        else:
            finding = warning(stays_off, "remove sdcommands or, if that is meant, add 'stayoff'")
        yield with_detail(finding, f"-k sends {plan.wire}")
        yield from surprises.of_the_return(plan, self.variables)
        yield from surprises.of_the_cut(settings, plan)
