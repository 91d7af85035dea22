"""The harmless drill: pull the plug, watch the battery, plug it back. It sends no command."""

import time
from functools import partial

from nutbridge.admin import summary, upsd, upssched
from nutbridge.admin.drill import margins
from nutbridge.admin.drill.session import Failed, Inconclusive, Session, await_word
from nutbridge.admin.installation import is_this_host
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import Variables, number, status_words

WATCH_SECONDS = 30
PATIENCE = 120  # in seconds, for the plug to be pulled or put back
_SETTLE_SECONDS = 3  # for the battery's voltage, after it has taken the load
_SHOW_EVERY_SECONDS = 5
_URGE_EVERY_SECONDS = 10
_LOOK_EVERY_SECONDS = 0.2
_LONGEST_GAP_SECONDS = 5  # between looks; it is longer when the terminal is paused
PLUG_IN = "Plug it in now."


def check(session: Session) -> None:
    variables = upsd.variables(session.target)
    if reason := margins.why_not_start(variables, session.config.settings):
        raise NutbridgeError(f"no drill: {reason}")
    _warn_of_secondaries(session)
    _mind_timers(session)


def _mind_timers(session: Session) -> None:
    for each in upssched.reactions(session.nut, session.config.name):
        if each.may_halt and each.outlives_the_outage:
            raise NutbridgeError(
                f"no drill: upssched would run {each.program} after {each.seconds} s even with the "
                f"mains back, and that may halt this host; {upssched.CANCEL_ON_MAINS}"
            )
        if each.seconds >= margins.LEAST_TIMER_SECONDS:
            continue
        runs = f"{each.seconds} s into an outage, upsmon has {each.program} run"
        if each.may_halt:
            fix = f"raise its timer in upssched.conf to {margins.LEAST_TIMER_SECONDS} s or more"
            if not each.seconds:
                fix = "take EXEC out of upsmon.conf's NOTIFYFLAG ONBATT, and reload upsmon,"
            raise NutbridgeError(f"no drill: {runs}, which may halt this host; {fix} for the drill")
        session.owner.tell(f"Mind: {runs}. If that halts this host, press Ctrl-C now.", urgent=True)


def _warn_of_secondaries(session: Session) -> None:
    clients = upsd.clients(session.target)
    if own := next(filter(is_this_host, clients), None):
        clients.remove(own)  # only one, since a container may have this host's address
    if clients:
        session.owner.tell(
            f"Mind: other hosts watch this UPS ({', '.join(sorted(set(clients)))}), and their "
            "timers cannot be seen from here. One that halts within a minute of an outage will do "
            "so in this drill; press Ctrl-C now if that may be.",
            urgent=True,
        )


def run(session: Session) -> str:
    owner, read = session.owner, partial(upsd.variables, session.target)
    owner.tell(
        "Pull the UPS's plug from the wall now, and press Enter as you do. Better still, switch "
        "its socket off, which keeps the earth connected. Ctrl-C ends the drill."
    )
    pulled_at, since = time.monotonic(), "being asked for"

    def notice_enter() -> None:
        nonlocal pulled_at, since
        if owner.has_pressed_enter():
            pulled_at, since = time.monotonic(), "Enter"

    try:
        if not await_word(read, "OB", PATIENCE, notice_enter):
            _require_upsd(session)
            raise Failed(
                f"no OB reached upsd in {PATIENCE} s. If the plug was out, this host would not "
                "halt in an outage: check that the section names this UPS's port and protocol"
            )
        session.note(f"OB reached upsd {time.monotonic() - pulled_at:.1f} s after {since}.")
        trouble = _watch(session)
    finally:
        owner.tell(PLUG_IN, urgent=True)
    _await_mains(session)
    if trouble:
        raise trouble
    return "the outage and its end reached upsd, and the battery held"


def _await_mains(session: Session) -> None:
    read = partial(upsd.variables, session.target)
    for _ in range(max(PATIENCE // _URGE_EVERY_SECONDS, 1)):
        if variables := await_word(read, "OL", _URGE_EVERY_SECONDS):
            session.snapshots["Back on mains"] = variables
            session.note("OL is back.")
            return
        _require_upsd(session)
        session.owner.tell(PLUG_IN, urgent=True)
    raise Failed(f"no OL in {PATIENCE} s; the host will halt unless the mains comes back")


def _require_upsd(session: Session) -> None:
    try:
        upsd.names(session.target)
    except NutbridgeError as error:
        raise Inconclusive(f"upsd stopped during the drill: {error}") from None


def _watch(session: Session) -> NutbridgeError | None:
    """Returns why it was cut short."""
    started = time.monotonic()
    seconds = 0.0
    next_shown_at = 0
    settled_volts = None
    while seconds < WATCH_SECONDS:
        before, seconds = seconds, time.monotonic() - started
        if seconds - before > _LONGEST_GAP_SECONDS:
            return Inconclusive(
                f"the drill was held up for {seconds - before:.0f} s, and saw nothing"
            )
        try:
            variables = session.snapshots["On battery"] = upsd.variables(session.target)
        except NutbridgeError as error:
            _require_upsd(session)
            return Failed(f"the outage was seen, but then its data was lost: {error}")
        if "OB" not in status_words(variables):
            return Inconclusive(
                f"the mains came back after {seconds:.0f} s, too soon to show that the battery "
                "holds; drill again, and wait until it says to plug the UPS in"
            )
        if seconds > _SETTLE_SECONDS:
            settled_volts = settled_volts or number(variables, "battery.voltage")
        if reason := margins.why_stop(variables, session.config.settings, seconds, settled_volts):
            session.note(f"Stopping after {seconds:.0f} s: {reason}.")
            return Failed(
                f"the outage was seen, but {reason}; the battery may be worn or overloaded"
            )
        if seconds >= next_shown_at:
            session.note(f"{next_shown_at:3} s  {_battery(variables)}")
            next_shown_at += _SHOW_EVERY_SECONDS
        time.sleep(_LOOK_EVERY_SECONDS)
    return None


def _battery(variables: Variables) -> str:
    parts = {"battery.voltage": "{} V", "battery.charge": "charge {}%", "ups.load": "load {}%"}
    texts = [form.format(variables[name]) for name, form in parts.items() if name in variables]
    if (runtime := number(variables, "battery.runtime")) is not None:
        texts.append(f"{summary.duration(runtime)} left")
    return ", ".join(texts)
