"""QI and Q6, by which some QS and Megatec units give their own charge and runtime. No I/O."""

import re

from nutbridge.protocols.reading import Value

_PERCENT = rb"(?P<charge>100|0\d\d)"
_SECONDS = rb"(?P<runtime>\d{5})"
_QI = re.compile(
    rb"\(%s %s (?P<input_frequency>\d\d\.\d) (?P<output_current>\d{3}\.\d) "
    rb"(?P<transfer_low>\d{3}) (?P<transfer_high>\d{3}) [ -~]{1,24}" % (_PERCENT, _SECONDS)
)
# Three input voltages and their frequency, the same of the output, three loads, two battery
# voltages and the temperature come first. The mode, faults, warnings and topology come last.
_Q6 = re.compile(
    rb"\((?:[\d.-]{3,5} ){7}(?P<output_frequency>\d\d\.\d) (?:[\d.-]{3,5} ){6}%s %s [ -~]{1,32}"
    % (_SECONDS, _PERCENT)
)


def parse_qi(line: bytes) -> dict[str, Value] | None:
    return _figures(_QI.fullmatch(line))


def parse_q6(line: bytes) -> dict[str, Value] | None:
    return _figures(_Q6.fullmatch(line))


def _figures(match: re.Match[bytes] | None) -> dict[str, Value] | None:
    if not match:
        return None
    values: dict[str, Value] = {name: float(text) for name, text in match.groupdict().items()}
    if not values["charge"]:  # a unit that has no figures gives 0, which must not halt a host
        del values["charge"], values["runtime"]
    return values
