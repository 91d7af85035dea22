"""What a Q1 status says about the load."""

from nutbridge.protocols.megatec.frames import Status
from nutbridge.protocols.reading import Facts, raised

_REGULATION_RATIO = 1.04  # some units always set the bit; a real tap shifts by more than this
# These are shares of the usual voltage. A UPS leaves the mains somewhat outside them.
_LOWEST_HEALTHY, _HIGHEST_HEALTHY = 0.87, 1.12
_DEAD_INPUT = 0.25  # of the output's or the usual voltage, whichever is higher
_NEAR_HERTZ = 2.5
_LOW_MAINS, _HIGH_MAINS = (95, 135), (200, 255)  # the world's two bands, in volts
_BETWEEN_BANDS_VOLTS = 160


def input_is_healthy(
    status: Status, usual_voltages: list[float], usual_hertz: float | None = None
) -> bool:
    """Many units set the mains bit during a test, so the measurement has to tell."""
    volts = status.input_voltage
    output_volts = status.output_voltage or 0
    if not status.mains_failed:
        return volts is None or volts > _DEAD_INPUT * max([output_volts, *usual_voltages])
    if volts is None or not _is_usual_frequency(status.frequency, usual_hertz):
        return False
    if usual_voltages:
        return any(_LOWEST_HEALTHY <= volts / usual <= _HIGHEST_HEALTHY for usual in usual_voltages)
    # Half the output's voltage is a ghost on a dead line, though it would suit another country.
    bands = [_HIGH_MAINS] if output_volts > _BETWEEN_BANDS_VOLTS else [_LOW_MAINS, _HIGH_MAINS]
    return any(low <= volts <= high for low, high in bands)


def _is_usual_frequency(hertz: float | None, usual: float | None) -> bool:
    """A UPS leaves a generator that runs too fast or too slow, though its voltage is right."""
    expected = [usual] if usual else [50, 60]
    return hertz is None or any(abs(hertz - each) <= _NEAR_HERTZ for each in expected)


def flags(
    status: Status,
    usual_voltages: list[float],
    reports_bypass: bool,
    usual_hertz: float | None = None,
) -> frozenset[str]:
    healthy = input_is_healthy(status, usual_voltages, usual_hertz)
    mains_failed = status.mains_failed or (status.testing and not healthy)
    regulating = status.regulating and not mains_failed
    bypass = regulating and reports_bypass and not status.standby_type
    ratio = 1.0
    if regulating and not bypass and status.input_voltage and status.output_voltage:
        ratio = status.output_voltage / status.input_voltage
    facts = Facts(
        mains_failed=mains_failed,
        input_healthy=healthy,
        static_bypass=bypass,
        bypass_healthy=bypass,
        testing=status.testing,
    )
    return facts.flags() | raised(
        battery_low=status.battery_low,
        ups_failed=status.ups_failed,
        shutdown_pending=status.shutdown_pending,
        bypass=bypass,
        boost=ratio > _REGULATION_RATIO,
        trim=ratio < 1 / _REGULATION_RATIO,
        # This counts only where the mapping knows it, and the frequency is thus the output's.
        load_off=status.lacks_output and status.load == status.frequency == 0,
        no_output_voltage=status.lacks_output,
    )
