"""What every simulated UPS has in common."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, Field, dataclass, field, fields
from typing import Any, ClassVar, Self

from nutbridge.errors import ConfigError, suggest
from nutbridge.options import whole
from nutbridge.simulators.power import LONGEST_LAG, Power


def ranged(default: int, low: int, high: int) -> int:
    """A field that `simulate -x` may set to anything from `low` to `high`."""
    return field(default=default, metadata={"range": (low, high)})


@dataclass
class Unit(ABC):
    """A subclass's int, bool and str fields are its settings for `simulate -x`."""

    usual_baud: ClassVar[int]
    addresses: ClassVar[range] = range(0)
    turnaround: ClassVar[float] = 0.02  # seconds from a request to its reply

    power: Power = field(default_factory=Power)
    taken: list[str] = field(default_factory=list)  # every command and panel key acted on
    _: KW_ONLY
    # Seconds by which a flag, or the charge and the runtime, trail the rest of the status.
    mains_lag: int = ranged(0, 0, LONGEST_LAG)
    low_lag: int = ranged(0, 0, LONGEST_LAG)
    figures_lag: int = ranged(0, 0, LONGEST_LAG)
    zero_runtime_on_mains: bool = False

    @classmethod
    def settings(cls) -> dict[str, Field[Any]]:
        plain = (each for each in fields(cls) if isinstance(each.default, int | str))
        return {each.name: each for each in plain if each.name != "address"}

    @classmethod
    def with_settings(cls, power: Power, address: int | None, settings: list[str]) -> Self:
        unit = cls(power)
        for setting in settings:
            unit._apply_setting(setting)
        if address is not None:
            unit._set_address(address)
        return unit

    def _apply_setting(self, setting: str) -> None:
        known = self.settings()
        key, equals, text = setting.partition("=")
        if key not in known:
            raise ConfigError(f"-x {key}: no such setting; {suggest(key, known)}")
        default = known[key].default
        try:
            if isinstance(default, bool):
                setattr(self, key, whole(0, 1)(text) == 1 if equals else True)
            elif isinstance(default, int):
                low, high = known[key].metadata["range"]
                setattr(self, key, whole(low, high)(text))
            else:
                setattr(self, key, text.encode("ascii", "replace").decode())
        except ValueError as error:
            raise ConfigError(f"-x {setting}: {error}") from None

    def _set_address(self, address: int) -> None:
        valid = self.addresses
        if address not in valid:
            fix = f"give {valid[0]} to {valid[-1]}" if valid else "this protocol has none"
            raise ConfigError(f"--address {address}: {fix}")
        self.address = address

    @abstractmethod
    def receive(self, data: bytes, now: float) -> bytes:
        """Take bytes off the line, and give the reply."""

    def unasked(self) -> bytes:
        return b""

    @abstractmethod
    def swap(self) -> None:
        """Become another model of the same protocol."""

    def take(self, command: str) -> None:
        self.taken.append(command)
        self.power.announce(f"received {command}")

    @property
    def shows_low(self) -> bool:
        return self.power.earlier(self.low_lag).low

    @property
    def shown_charge(self) -> float:
        return self.power.earlier(self.figures_lag).charge

    @property
    def shown_runtime(self) -> float:
        power = self.power.earlier(self.figures_lag)
        return 0 if self.zero_runtime_on_mains and not power.discharging else power.seconds_left
