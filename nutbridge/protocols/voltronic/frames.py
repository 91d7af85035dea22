"""The replies of a QGS unit as values. No I/O."""

import re

from nutbridge.protocols.megatec.frames import Fields, Status, split_fields
from nutbridge.protocols.megatec.frames import parse_rating as megatec_rating
from nutbridge.protocols.reading import Value

USUAL_LAYOUT = (6, 11, 17, 22, 28, 32, 38, 44, 50, 56, 62, 75, 75)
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


def status_fields(line: bytes) -> Fields | None:
    return split_fields(line, 11, rb"[01-]{2}[01]{2}[01-]{8}")  # never guess mains or low


def to_status(fields: Fields) -> tuple[Status, Values]:
    """The part that Q1 has too, and the rest."""
    volts_in, hertz_in, volts, hertz, amps, load, bus, minus_bus, battery, minus, celsius = (
        fields.numbers
    )
    on = [bit == ord("1") for bit in fields.bits]
    status = Status(
        *(volts_in, None, volts, load, hertz_in, battery, celsius),
        mains_failed=on[2],
        battery_low=on[3],
        regulating=on[4],
        ups_failed=on[5],
        standby_type=not on[0],
        testing=on[7],
        shutdown_pending=on[8],
        beeper_on=not on[9],
    )
    return status, {
        "output_frequency": hertz,
        "output_current": amps,
        "positive_bus": bus,
        "negative_bus": minus_bus,
        "negative_battery_voltage": minus,
        "topology": "online" if on[0] else "line interactive" if on[1] else "offline",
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
    va, percent, phases_in, phases_out, volts = map(float, match.groups()[1:])
    return {
        "model": match[1].decode().strip("# "),
        "rated_va": va,
        "rated_watts": va * percent / 100,
        "power_factor": percent / 100,
        "input_phases": phases_in,
        "output_phases": phases_out,
        "rated_voltage": volts,
    }


def parse_mode(line: bytes) -> Values | None:
    mode = MODES.get(line.decode("latin-1").removeprefix("(")) if line[:1] == b"(" else None
    return {"mode": mode} if mode else None


def parse_protocol(line: bytes) -> Values | None:
    return _text(rb"\((PI\d\d)", line, "protocol")


def parse_firmware(line: bytes) -> Values | None:
    return _text(rb"\(VERFW:([ -~]{1,20})", line, "firmware")


def parse_serial(line: bytes) -> Values | None:
    values = _text(rb"\((\w{6,24})", line, "serial")
    return {"serial": None} if values and not line.strip(b"(0") else values


def parse_maker(line: bytes) -> Values | None:
    return _text(rb"\(([# ]*[A-Za-z][ -~]{2,30})", line, "maker")


def parse_warnings(line: bytes) -> Values | None:
    return _text(rb"\(([01]{64})", line, "warnings")


def parse_fault(line: bytes) -> Values | None:
    return _text(rb"\((OK|[0-9A-F]{2}(?= \d{3}\.\d \d\d\.\d ))(?: [ -~]+)?", line, "fault")
