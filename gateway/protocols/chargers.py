"""TC (Elcon) and XDY chargers: the same ids and fields, in opposite byte orders.

84.0 V in the wrong order reads 1843.5 V, so the configured protocol decides and nothing guesses.
"""

from collections.abc import Iterator
from typing import ClassVar, Literal

from pydantic import Field

from gateway.protocols.base import Integer, Message, Options, OptionsT, Protocol, every
from gateway.protocols.layout import (
    Alarm,
    ByteOrder,
    Choice,
    Layout,
    Number,
    Temperature,
    add_derived,
    alarm,
    flag,
)
from gateway.telemetry.alarms import Level
from gateway.telemetry.event import Reading
from gateway.telemetry.frame import EXTENDED

DEFAULT_ADDRESS = 0xE5
RUN, STOP, SLEEP = 0, 1, 2

SETPOINT = (Number("setpoint_v", 0, bits=16, scale=0.1), Number("setpoint_a", 2, bits=16, scale=0.1))
VOLTAGE = Number("voltage_v", 0, bits=16, scale=0.1)

CLASSIC_FLAGS = (
    alarm("hardware_fault", 4, 0, Level.CRITICAL),
    alarm("overtemperature", 4, 1, Level.CRITICAL),
    alarm("input_voltage_fault", 4, 2, Level.WARNING),
    alarm("battery_not_detected", 4, 3, Level.WARNING),
    # Normal on a charger that nobody commands.
    alarm("communication_timeout", 4, 4, Level.INFO),
)

HK_FLAGS = (
    alarm("hardware_fault", 4, 0, Level.CRITICAL),
    alarm("overtemperature", 4, 1, Level.CRITICAL),
    Alarm("input_voltage_fault", 4, bit=2, bits=2, levels=dict.fromkeys((1, 2, 3), Level.WARNING)),
    Number("input_voltage_state", 4, bit=2, bits=2),
    alarm("output_undervoltage", 4, 4, Level.WARNING),
    alarm("output_overvoltage", 4, 5, Level.CRITICAL),
    alarm("output_overcurrent", 4, 6, Level.CRITICAL),
    alarm("short_circuit", 4, 7, Level.CRITICAL),
    alarm("communication_timeout", 5, 0, Level.INFO),
    Number("work_state", 5, bit=1, bits=2),
    flag("initialised", 5, 3),
    flag("fan_on", 5, 4),
    flag("pump_on", 5, 5),
    Temperature("charger", 7, offset=-40),
)


class Charger(Protocol[OptionsT]):
    kind = "charger"
    order: ClassVar[ByteOrder]
    status_signals: ClassVar[tuple[str, ...]] = ("voltage_v", "current_a")

    @property
    def address(self) -> int:
        return DEFAULT_ADDRESS

    @property
    def command_id(self) -> int:
        return EXTENDED | 0x180600F4 | self.address << 8

    @property
    def status_id(self) -> int:
        return EXTENDED | 0x18FF5000 | self.address

    def command_payload(self, decivolts: int, deciamperes: int, control: int) -> bytes:
        return decivolts.to_bytes(2, self.order) + deciamperes.to_bytes(2, self.order) + bytes((control, 0, 0, 0))

    def _command(self, *control: Choice) -> Message:
        layout = Layout(*SETPOINT, *control, order=self.order)
        return Message.from_layout("command", self.command_id, every(1, foreign=True), layout, shared=True)


class XdyCharger(Charger[Options]):
    name = "xdy-charger"
    order = "little"
    status_signals = ("voltage_v", "current_a", "ready")

    def messages(self) -> Iterator[Message]:
        status = Layout(VOLTAGE, Number("current_a", 2, bits=16, scale=0.1), *CLASSIC_FLAGS, flag("ready", 4, 5))
        yield Message.from_layout("status", self.status_id, every(1), status)
        yield self._command(Choice("output_enabled", 4, bits=8, meanings={RUN: True, STOP: False}))


class TcOptions(Options):
    address: Integer = Field(DEFAULT_ADDRESS, ge=0, le=0xFD)
    status_layout: Literal["classic", "hk"] = "classic"


class TcCharger(Charger[TcOptions]):
    name = "tc-charger"
    order = "big"
    options_type = TcOptions

    @property
    def address(self) -> int:
        return self.options.address

    def messages(self) -> Iterator[Message]:
        flags = HK_FLAGS if self.options.status_layout == "hk" else CLASSIC_FLAGS
        layout = Layout(VOLTAGE, Number("current_a", 2, bits=15, scale=0.1), *flags, order="big")

        def status(data: bytes, _now: float) -> Reading:
            reading = layout.read("status", data)
            if data[2] & 0x80:  # Sign and magnitude, not two's complement.
                reading.values["current_a"] = 0.0 - float(reading.values["current_a"])
                add_derived(reading.values)
            return reading

        yield Message("status", self.status_id, layout.length, every(1), status)
        yield self._command(
            Choice("output_enabled", 4, bits=8, meanings={RUN: True, STOP: False, SLEEP: False}),
            Choice("sleep_requested", 4, bits=8, meanings={RUN: False, STOP: False, SLEEP: True}),
        )


CHARGERS = (TcCharger.name, XdyCharger.name)
