"""The harmless drill: pull the plug, watch the battery, plug it back. It sends no command."""

import time
from functools import partial

from nutbridge.admin import summary, upsd
from nutbridge.admin.drill import margins
from nutbridge.admin.drill.session import Failed, Session, Variables, await_word
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import number

WATCH_SECONDS = 30
PATIENCE = 120
_SETTLE_SECONDS, _SHOW_EVERY, _URGE_EVERY = 3, 5, 10
PLUG_IN = "Plug it in now."


def check(session: Session) -> None:
    if reason := margins.why_not_start(upsd.variables(session.target), session.config.settings):
        raise NutbridgeError(f"no drill: {reason}")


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
            raise Failed(
                f"no OB reached upsd in {PATIENCE} s. If the plug was out, this host would not "
                "halt in an outage: check that the section names this UPS's port and protocol"
            )
        session.note(f"OB reached upsd {time.monotonic() - pulled_at:.1f} s after {since}.")
        cut_short = _watch(session)
    finally:
        owner.tell(PLUG_IN, urgent=True)
    for _ in range(PATIENCE // _URGE_EVERY):
        if variables := await_word(read, "OL", _URGE_EVERY):
            session.snapshots["Back on mains"] = variables
            session.note("OL is back.")
            break
        owner.tell(PLUG_IN, urgent=True)
    else:
        raise Failed(f"no OL in {PATIENCE} s; the host will halt unless the mains comes back")
    if cut_short:
        raise Failed(f"the outage was seen, but {cut_short}; the battery may be worn or overloaded")
    return "the outage and its end reached upsd, and the battery held"


def _watch(session: Session) -> str | None:
    """Returns why it was cut short."""
    started, shown, settled = time.monotonic(), 0, None
    while (seconds := time.monotonic() - started) < WATCH_SECONDS:
        try:
            variables = session.snapshots["On battery"] = upsd.variables(session.target)
        except NutbridgeError as error:
            session.story.append(str(error))
            return "contact with the UPS was lost on battery"
        if "OB" not in variables.get("ups.status", "").split():
            session.note(f"The mains came back after {seconds:.0f} s.")
            return None
        if seconds > _SETTLE_SECONDS:
            settled = settled or number(variables, "battery.voltage")
        if reason := margins.why_stop(variables, session.config.settings, seconds, settled):
            session.note(f"Stopping after {seconds:.0f} s: {reason}.")
            return reason
        if seconds >= shown:
            session.note(f"{shown:3} s  {_battery(variables)}")
            shown += _SHOW_EVERY
        time.sleep(0.2)
    return None


def _battery(variables: Variables) -> str:
    parts = {"battery.voltage": "{} V", "battery.charge": "charge {}%", "ups.load": "load {}%"}
    texts = [form.format(variables[name]) for name, form in parts.items() if name in variables]
    runtime = number(variables, "battery.runtime")
    return ", ".join(texts + [f"{summary.duration(runtime or 0)} left"] * (runtime is not None))
