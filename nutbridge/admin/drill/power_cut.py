"""The drill that cuts the power as a halt would, once, and asks the owner what the UPS did."""

import threading
import time

from nutbridge.admin import summary, upsd
from nutbridge.admin.doctor.section import Section
from nutbridge.admin.drill.lent_cut import LentCut
from nutbridge.admin.drill.session import Failed, Inconclusive, Session
from nutbridge.config.settings import Settings
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import Variables, number, status_words
from nutbridge.protocols.device import Plan

CONSENT = "nothing important is on the UPS"
_USUAL_RETURN_SECONDS = 180
_SHOWS_SECONDS = 8  # for the driver to see what the owner has seen, or to stop waiting for it
_LEAST_OUTPUT_VOLTS = 50
_BY_INDEX = ("krauler", "fabula", "hunnox", "snr")  # the bridges that take a cut as an index
_USUAL_CUT_INDEX = "0x18"
_RETURNS_BIT = 0x08  # of that index, by NUT's reading; one vendor has it the other way round
_SAFE_OFFDELAY_SECONDS = 60
_LOAD_OFF = "sdcommands = load.off"


def check(session: Session) -> Plan:
    _refuse_if_watched(session)
    section = Section(session.nut, session.config, live=True)
    _refuse_unless_fit(session.variables())
    for finding in section.is_loaded():
        raise NutbridgeError(f"{finding.text}; {finding.fix}")
    if isinstance(section.plan, NutbridgeError):
        raise section.plan
    return section.plan


def _refuse_unless_fit(variables: Variables) -> None:
    words = set(status_words(variables))
    if not words:
        raise NutbridgeError("the driver has no fresh data; run 'sudo nutbridge doctor'")
    if trouble := sorted(words & {"LB", "FSD", "OFF"}):
        raise NutbridgeError(f"no drill: the UPS shows {' '.join(trouble)}; try again later")


def _refuse_if_watched(session: Session) -> None:
    """An upsmon may halt its host when the output goes off, and only upsd knows of them."""
    try:
        names = upsd.names(session.target)
        hosts = {h for name in names for h in upsd.clients(session.target._replace(ups=name))}
    except NutbridgeError as error:
        raise NutbridgeError(
            f"without upsd, nothing shows whether an upsmon runs: {error}"
        ) from None
    if hosts:
        raise NutbridgeError(
            f"upsmon is logged in from {', '.join(sorted(hosts))}, and might halt its host; stop "
            "it there first, with 'systemctl stop nut-monitor'"
        )


def consent(session: Session, plan: Plan) -> None:
    owner, variables = session.owner, session.variables()
    model = summary.make_and_model(variables)
    which = ", ".join(filter(None, (model, f"on {session.config.settings.port}")))
    load = f"{variables['ups.load']}%" if "ups.load" in variables else "not known"
    ending = "and come back" if plan.returns else "and STAY OFF until you switch it on"
    owner.tell(
        f"This switches off the UPS [{session.config.name}] ({which}), whose load is now {load}.\n"
        f"Its output should go off after {plan.delay} s, {ending}.\n"
        "Move everything that matters off the UPS, THIS COMPUTER TOO, and plug a lamp into it.\n"
        "For the truest test, also pull the UPS's plug, as in an outage."
    )
    if owner.ask(f"To go on, type: {CONSENT}").lower().strip(" .'\"") != CONSENT.lower():
        raise NutbridgeError("those were not the words, so nothing was sent")


def run(session: Session, plan: Plan) -> str:
    before = session.variables()
    _refuse_unless_fit(before)  # time has passed since the first look
    _refuse_if_watched(session)
    has_shown_no_output = threading.Event()

    def look() -> None:
        _refuse_if_watched(session)
        variables = session.variables()
        if _why_not_back(variables) or "output.voltage" not in variables:
            has_shown_no_output.set()

    cut = LentCut(session, objection=look)
    with cut.sent():
        on_battery = "OB" in status_words(before)
        session.story.append(f"Sent {plan.wire} {'on battery' if on_battery else 'on mains'}.")
        _see_it_go_off(session, plan, before)
        if not cut.has_come_within(_SHOWS_SECONDS):
            raise Inconclusive("you say that the output went off, but the UPS still counts down")
        if not has_shown_no_output.wait(_SHOWS_SECONDS + session.config.settings.staleafter):
            raise Inconclusive("you say that the output went off, but the UPS measured no gap")
        session.note("The output went off.")
        if on_battery:
            session.owner.tell("Plug the UPS in now.", urgent=True)
        if plan.returns:
            _see_it_come_back(session, before)
        cut.leaves_output_as_it_is = True
    if plan.returns:
        return "the output went off, and came back by itself"
    return "the output went off; as configured, switch it on by hand"


def _see_it_go_off(session: Session, plan: Plan, before: Variables) -> None:
    session.owner.tell(f"Watch the lamp for {plan.delay} s. Ctrl-C cancels the cut.")
    time.sleep(plan.delay)
    session.snapshots["When the cut was due"] = session.variables()
    if not session.owner.confirm("Did the output go off? (Give it ten more seconds.)"):
        advice = next_to_try(session.config.settings, before, went_off=False)
        raise Failed(f"the output did not go off. {advice}")


def _see_it_come_back(session: Session, before: Variables) -> None:
    wait = before.get("ups.delay.start") or _USUAL_RETURN_SECONDS
    if not session.owner.confirm(f"Did it come back by itself? (Allow {wait} s and a minute.)"):
        advice = next_to_try(session.config.settings, before, went_off=True)
        raise Failed(f"the output went off, and did not come back. {advice}")
    deadline = time.monotonic() + _SHOWS_SECONDS
    while doubt := _why_not_back(session.variables()):
        if time.monotonic() > deadline:
            raise Inconclusive(f"you say that the output is back, but {doubt}")
        time.sleep(0.2)


def _why_not_back(variables: Variables) -> str | None:
    if not variables:
        return "the UPS does not answer"
    if "OFF" in status_words(variables):
        return "the UPS shows OFF"
    volts = number(variables, "output.voltage")
    if volts is not None and volts < _LEAST_OUTPUT_VOLTS:
        return f"the UPS measures {volts:g} V there"
    return None


def next_to_try(settings: Settings, variables: Variables, went_off: bool) -> str:
    """Advice on lines for ups.conf. The drill never tries another form itself."""
    lines = _untried_lines(settings, variables, went_off)
    if not lines:
        return "No other form is known: set POWEROFF_WAIT in nut.conf, and send the report in"
    listed = ", and then ".join(f"'{line}'" for line in lines)
    advice = f"In ups.conf, try {listed}; after each, restart the driver and drill again"
    if not went_off and "OB" not in variables.get("ups.status", ""):
        advice += ", with the plug pulled"
    if _LOAD_OFF in lines:
        advice += ". With load.off, the output STAYS OFF after an outage until a person restarts it"
    return advice


def _untried_lines(settings: Settings, variables: Variables, went_off: bool) -> list[str]:
    bridge, _, _ = variables.get("driver.version.usb", "").partition(" ")
    lines = []
    if "riello" in variables.get("ups.mfr", "").lower() or settings.protocol == "sentry":
        if "driver.flag.delay_in_code6" not in variables:
            lines.append("delay_in_code6")
        if "driver.parameter.shutdown_method" not in variables:
            lines.append("shutdown_method = keystrokes")
    elif bridge in _BY_INDEX:
        index = int(settings.cut_index or _USUAL_CUT_INDEX, 16)
        if index & _RETURNS_BIT:
            lines.append(f"cut_index = {index ^ _RETURNS_BIT:#x}")
    elif went_off:
        ondelay = int(variables.get("ups.delay.start", _USUAL_RETURN_SECONDS))
        if ondelay < _USUAL_RETURN_SECONDS:
            lines.append(f"ondelay = {_USUAL_RETURN_SECONDS}")
    else:
        if "load.off" not in settings.sdcommands:
            if int(variables.get("ups.delay.shutdown", 0)) < _SAFE_OFFDELAY_SECONDS:
                lines.append(f"offdelay = {_SAFE_OFFDELAY_SECONDS}")
            lines.append(_LOAD_OFF)
        if "driver.flag.instant_load_off" not in variables and bridge != "armac":
            lines.append("instant_load_off")
    return lines
