"""The replies of a QGS unit as values. No I/O."""

import re
from typing import NamedTuple

from nutbridge.protocols.megatec.frames import Fields, Status, layout_of, split_fields
from nutbridge.protocols.megatec.frames import parse_rating as megatec_rating
from nutbridge.protocols.reading import Value

USUAL_LAYOUT = layout_of(
    b"(230.0 50.0 230.0 50.0 001.5 034 380.0 380.0 054.7 ---.- 025.0 100000000001"
)
MODES = {
    "P": "starting",
    "S": "standby",
    "Y": "bypass",
    "L": "line",
    "B": "battery",
    "T": "test",
    "F": "fault",
    "E": "eco",
    "C": "converter",
    "D": "shutting down",
}
_AUTOMATIC_RESTART = b"r"
Values = dict[str, Value]


class _Measurements(NamedTuple):
    """The numbers of QGS, from the left."""

    input_voltage: float | None
    input_frequency: float | None
    output_voltage: float | None
    output_frequency: float | None
    output_current: float | None
    load: float | None
    positive_bus: float | None
    negative_bus: float | None
    battery_voltage: float | None
    negative_battery_voltage: float | None
    temperature: float | None


class _Flags(NamedTuple):
    """The flags of QGS, from the left."""

    online_type: bool
    line_interactive_type: bool
    mains_failed: bool
    battery_low: bool
    bypass_or_regulating: bool
    ups_failed: bool
    unknown_6: bool
    testing: bool
    shutdown_pending: bool
    beeper_muted: bool
    unknown_10: bool
    unknown_11: bool

    @property
    def topology(self) -> str:
        if self.online_type:
            return "online"
        return "line interactive" if self.line_interactive_type else "offline"


def status_fields(line: bytes) -> Fields | None:
    flags = rb"[01-]{2}[01]{2}[01-]{8}"  # a dash counts as 0, but never for mains or low battery
    return split_fields(line, len(_Measurements._fields), flags)


def to_status(fields: Fields) -> tuple[Status, Values]:
    """The part that Q1 has too, and the rest."""
    measured = _Measurements._make(fields.numbers)
    flags = _Flags._make(bit == ord("1") for bit in fields.bits)
    status = Status(
        input_voltage=measured.input_voltage,
        fault_voltage=None,
        output_voltage=measured.output_voltage,
        load=measured.load,
        frequency=measured.input_frequency,
        battery_voltage=measured.battery_voltage,
        temperature=measured.temperature,
        mains_failed=flags.mains_failed,
        battery_low=flags.battery_low,
        regulating=flags.bypass_or_regulating,
        ups_failed=flags.ups_failed,
        standby_type=not flags.online_type,
        testing=flags.testing,
        shutdown_pending=flags.shutdown_pending,
        beeper_on=not flags.beeper_muted,
    )
    return status, {
        "output_frequency": measured.output_frequency,
        "output_current": measured.output_current,
        "positive_bus": measured.positive_bus,
        "negative_bus": measured.negative_bus,
        "negative_battery_voltage": measured.negative_battery_voltage,
        "topology": flags.topology,
    }


def _numbers(pattern: bytes, line: bytes, *names: str) -> Values | None:
    match = re.fullmatch(pattern, line)
    return dict(zip(names, map(float, match.groups()), strict=True)) if match else None


def _text(pattern: bytes, line: bytes, name: str) -> Values | None:
    match = re.fullmatch(pattern, line)
    return {name: match[1].decode().strip("# ")} if match and line != b"(NAK" else None


def parse_battery(line: bytes) -> Values | None:
    pattern = rb"\([\d.]{5} \d\d (\d\d) (100|0\d\d) (\d{3}|\d{5})"
    return _numbers(pattern, line, "strings", "charge", "runtime_minutes")


def parse_eco_window(line: bytes) -> Values | None:
    return _numbers(rb"\((\d{3}) (\d{3})", line, "transfer_high", "transfer_low")


def parse_input_rating(line: bytes) -> Values | None:
    """Megatec's F, of which QRI and QMD give the rest."""
    rating = megatec_rating(line)
    return {"rated_input_frequency": rating.rated_frequency} if rating else None


def parse_switches(line: bytes) -> Values | None:
    """QFLAG: the letters after E are on, and those after D are off."""
    if not (match := re.fullmatch(rb"\(E([a-z]*)D([a-z]*)", line)):
        return None
    enabled, disabled = match.groups()
    if _AUTOMATIC_RESTART in enabled:
        return {"auto_restart": "yes"}
    return {"auto_restart": "no" if _AUTOMATIC_RESTART in disabled else None}


def parse_rating(line: bytes) -> Values | None:
    names = ("rated_output_voltage", "rated_current", "rated_battery_voltage", "rated_frequency")
    return _numbers(rb"\((\d{3}\.\d) (\d{3}) (\d{3}\.\d) (\d\d\.\d)", line, *names)


def parse_model(line: bytes) -> Values | None:
    pattern = rb"\(([ -~]{15}) [# ]*(\d{1,7}) (\d{2,3}) (\d)/(\d) (\d{3}) \d{3} \d\d [\d.]{4}"
    if not (match := re.fullmatch(pattern, line)):
        return None
    model, *numbers = match.groups()
    va, percent, phases_in, phases_out, volts = map(float, numbers)
    return {
        "model": model.decode().strip("# "),
        "rated_va": va,
        "rated_watts": va * percent / 100,
        "power_factor": percent / 100,
        "input_phases": phases_in,
        "output_phases": phases_out,
        "rated_voltage": volts,
    }


def parse_mode(line: bytes) -> Values | None:
    if not line.startswith(b"("):
        return None
    mode = MODES.get(line.removeprefix(b"(").decode("latin-1"))
    return {"mode": mode} if mode else None


def parse_protocol(line: bytes) -> Values | None:
    return _text(rb"\((PI\d\d)", line, "protocol")


def parse_firmware(line: bytes) -> Values | None:
    return _text(rb"\(VERFW:([ -~]{1,20})", line, "firmware")


def parse_serial(line: bytes) -> Values | None:
    values = _text(rb"\((\w{6,24})", line, "serial")
    is_all_zeros = not line.strip(b"(0")
    return {"serial": None} if values and is_all_zeros else values


def parse_maker(line: bytes) -> Values | None:
    return _text(rb"\(([# ]*[A-Za-z][ -~]{2,30})", line, "maker")


def parse_warnings(line: bytes) -> Values | None:
    return _text(rb"\(([01]{64})", line, "warnings")


def parse_fault(line: bytes) -> Values | None:
    """QFS gives OK, or a code and then the measurements at the time of the fault."""
    return _text(rb"\((OK|[0-9A-F]{2}(?= \d{3}\.\d \d\d\.\d ))(?: [ -~]+)?", line, "fault")
