"""Which device is on the line: attaching it, detecting it if need be, and letting it go."""

from collections.abc import Callable

from nutbridge.battery.face import History
from nutbridge.config.settings import Settings
from nutbridge.config.source import Config, for_protocol
from nutbridge.driver import detect
from nutbridge.errors import ConfigError
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols import device_class
from nutbridge.protocols.device import Device
from nutbridge.protocols.order import Handover, Order
from nutbridge.protocols.reading import Reading
from nutbridge.state.interpreter import Interpreter
from nutbridge.state.mapping import Mapping, load_mapping


class Connection:
    """Holds the device that is on the line, and the interpreter of its readings."""

    def __init__(
        self,
        config: Config,
        line: Line,
        on_answer: Callable[[], None],
        journal: History,
        on_reading: Callable[[Reading], None] = lambda reading: None,
        on_order: Callable[[], None] = lambda: None,
    ) -> None:
        self.config, self._line, self._battery_history = config, line, journal
        self._on_answer, self._on_reading, self._on_order = on_answer, on_reading, on_order
        self.device: Device | None = None
        self.interpreter: Interpreter | None = None
        self.detected: detect.Unit | None = None
        self.is_new_contact = True  # until its first reading
        self._handover: Handover | None = None
        self._lost: Device | None = None  # the device that detect_again let go
        if config.mapping:
            self._attach(config.settings, config.mapping)

    @property
    def mapping(self) -> Mapping:
        return self.interpreter.mapping if self.interpreter else Mapping({}, {}, {})

    def _attach(self, settings: Settings, mapping: Mapping) -> Device:
        device = self.device = device_class(settings.protocol)(self._line, settings)
        device.on_answer, device.on_reading = self._on_answer, self._on_reading
        device.on_order = self._on_order
        history = self._battery_history
        self.interpreter = Interpreter(settings, mapping, device.trust_one_reading, history)
        self.take_over(self._handover)
        lost = self._lost
        if lost and type(lost) is type(device):
            lost.reconfigure(settings)  # which keeps the delays that upsrw has set
            device.wanted, device.order = lost.wanted, lost.order
        return device

    def take_over(self, order: Handover | None) -> None:
        """Give an earlier driver's open order to the device, or keep it until one is found."""
        self._handover = order
        if order and self.device:
            self.device.order = Order.taken_over(self._line.clock, order)
            self._handover = None

    def open(self) -> Device:
        """The device on an open line, detected first if need be."""
        if self._line.link.was_replaced():
            self.close()
        device = self.device or self._detect()
        self._line.open(device.baud)
        return device

    def close(self) -> None:
        self._line.close()
        self.lose_contact()

    def lose_contact(self) -> None:
        self.is_new_contact = True
        if self.device and self.interpreter:
            self.device.forget()
            self.interpreter.rules.forget(same_unit=not self.device.may_be_swapped)
            self._battery_history.forget()

    def detect_again(self) -> None:
        if self.detected and self.device and not self.device.order.is_in_doubt:
            self._lost = self.device
            self.device = self.detected = None

    def _detect(self) -> Device:
        unit = self.detected = detect.find_units(self._line, self.config.settings)[0]
        lines = ", ".join(f"'{key} = {value}'" for key, value in unit.options().items())
        log.info(
            "found a %s UPS; to skip the search, put these in ups.conf: %s", unit.protocol, lines
        )
        settings = unit.applied_to(self.config.settings)
        try:
            for_protocol(self.config.name, settings)
        except ConfigError as error:  # too late to refuse to start, and monitoring still works
            log.error("%s", error)
        return self._attach(settings, load_mapping(device_class(unit.protocol).mapping_name))

    def reconfigure(self, config: Config) -> None:
        settings, mapping = config.settings, config.mapping
        if self.detected:
            as_detected = for_protocol(config.name, self.detected.applied_to(settings))
            settings, mapping = as_detected.settings, as_detected.mapping
        if self.device and self.interpreter and mapping:
            self.device.reconfigure(settings)
            if mapping.flags != self.interpreter.mapping.flags:
                self.interpreter.rules.forget()  # a stuck bit may only now stand for FSD
            self.interpreter.settings, self.interpreter.mapping = settings, mapping
        self.config = config
