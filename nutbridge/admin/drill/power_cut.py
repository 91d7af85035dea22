"""The drill that sends what -k would, once, and asks the owner what the UPS did."""

import signal
import time

from nutbridge.admin import processes, upsd
from nutbridge.admin.doctor.section import Section
from nutbridge.admin.drill.session import Failed, Session, Variables
from nutbridge.config.settings import Settings
from nutbridge.driver.publisher import KILLPOWER_FLAG
from nutbridge.errors import NutbridgeError
from nutbridge.nut import paths
from nutbridge.protocols.device import Plan

CONSENT = "nothing important is on the UPS"
_BY_INDEX = ("krauler", "fabula", "hunnox", "snr")


def check(session: Session) -> Plan:
    _refuse_if_watched(session)
    section = Section(session.nut, session.config, live=True)
    words = set(session.variables().get("ups.status", "").split())
    if not words:
        raise NutbridgeError("the driver has no fresh data; run 'sudo nutbridge doctor'")
    if trouble := words & {"LB", "FSD", "OFF"}:
        raise NutbridgeError(f"no drill: the UPS shows {' '.join(trouble)}; try again later")
    for finding in section.is_loaded():
        raise NutbridgeError(f"{finding.text}; {finding.fix}")
    if isinstance(section.plan, NutbridgeError):
        raise section.plan
    return section.plan


def _refuse_if_watched(session: Session) -> None:
    """A pending cut shows as FSD, on which every upsmon halts its host."""
    try:
        names = upsd.names(session.target)
    except NutbridgeError:
        if processes.upsd_in(paths.state_dir()):
            raise
        return
    if hosts := {h for name in names for h in upsd.clients(session.target._replace(ups=name))}:
        raise NutbridgeError(
            f"upsmon is logged in from {', '.join(sorted(hosts))}, and would halt its host; stop "
            "it there first, with 'systemctl stop nut-monitor'"
        )


def consent(session: Session, plan: Plan) -> None:
    owner = session.owner
    ending = "and come back" if plan.returns else "and STAY OFF until you switch it on"
    owner.tell(
        f"This sends {plan.wire}. The UPS's output should go off after {plan.delay} s, {ending}.\n"
        "Move everything that matters off the UPS, THIS COMPUTER TOO, and plug a lamp into it.\n"
        "For the truest test, also pull the UPS's plug, as in an outage."
    )
    if owner.ask(f"To go on, type: {CONSENT}").lower().strip(" .'\"") != CONSENT.lower():
        raise NutbridgeError("those were not the words, so nothing was sent")


def run(session: Session, plan: Plan) -> str:
    owner, before = session.owner, session.variables()
    on_battery, is_settled = "OB" in before.get("ups.status", "").split(), False
    _refuse_if_watched(session)  # time has passed since the first look
    try:
        with session.driver() as driver:
            driver.tracked(f"SET {KILLPOWER_FLAG} 1")
            if driver.tracked("INSTCMD driver.killpower"):
                raise Failed("the UPS refused the power cut; the driver's log says why")
        session.note(f"Sent {plan.wire} {'on battery' if on_battery else 'on mains'}.")
        owner.tell(f"Watch the lamp for {plan.delay} s. Ctrl-C cancels the cut.")
        time.sleep(plan.delay)
        session.snapshots["When the cut was due"] = session.variables()
        if not owner.confirm("Did the output go off? (Give it ten more seconds.)"):
            advice = next_to_try(session.config.settings, before, went_off=False)
            raise Failed(f"the output did not go off. {advice}")
        session.note("The output went off.")
        if on_battery:
            owner.tell("Plug the UPS in now.", urgent=True)
        if not plan.returns:
            is_settled = True
            return "the output went off; as configured, switch it on by hand"
        wait = before.get("ups.delay.start")
        if not owner.confirm(f"Did it come back by itself? (Allow {wait or 180} s and a minute.)"):
            advice = next_to_try(session.config.settings, before, went_off=True)
            raise Failed(f"the output went off, and did not come back. {advice}")
        is_settled = True
        return "the output went off, and came back by itself"
    finally:
        if not is_settled:
            _cancel(session)
        owner.tell(
            "Once 'nutbridge status' shows plain OL, start upsmon: systemctl start nut-monitor"
        )


def _cancel(session: Session) -> None:
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)  # a second Ctrl-C must not stop this
    try:
        with session.driver() as driver:
            cancelled = not driver.tracked("INSTCMD shutdown.stop")
    except NutbridgeError:
        cancelled = False
    finally:
        signal.signal(signal.SIGINT, handler)
    session.story.append("A cancellation was sent." if cancelled else "The cancellation failed.")
    session.owner.tell(
        session.story[-1] + " Expect the output to go off." * (not cancelled), not cancelled
    )


def next_to_try(settings: Settings, variables: Variables, went_off: bool) -> str:
    """One line of ups.conf. The drill never tries another form itself."""
    bridge = variables.get("driver.version.usb", "").partition(" ")[0]
    if "riello" in variables.get("ups.mfr", "").lower() or settings.protocol == "sentry":
        options = {
            "delay_in_code6": "driver.flag.delay_in_code6" not in variables,
            "shutdown_method = keystrokes": "driver.parameter.shutdown_method" not in variables,
        }
    elif bridge in _BY_INDEX:
        other = int(settings.cut_index or "0x18", 16) ^ 8
        options = {f"cut_index = {other:#x}": other % 16 == 0}
    elif went_off:
        options = {"ondelay = 180": int(variables.get("ups.delay.start", "180")) < 180}
    else:
        uses_it = "load.off" in settings.sdcommands
        options = {
            "offdelay = 60": not uses_it and int(variables.get("ups.delay.shutdown", "0")) < 60,
            "sdcommands = load.off": not uses_it,
            "instant_load_off": "driver.flag.instant_load_off" not in variables
            and bridge != "armac",
        }
    lines = [f"'{line}'" for line, is_untried in options.items() if is_untried]
    if not lines:
        return "No other form is known: set POWEROFF_WAIT in nut.conf, and send the report in"
    unplugged = (
        "" if went_off or "OB" in variables.get("ups.status", "") else ", with the plug pulled"
    )
    return (
        f"In ups.conf, try {', and then '.join(lines)}; after each, restart the driver "
        f"and drill again{unplugged}"
    )
