"""Greenway registers. The BMS returns as many bytes as were asked for, so the length decides."""

from collections.abc import Callable, Iterator
from datetime import date, datetime
from functools import partial
from typing import NamedTuple

from gateway.decoding.layout import (
    Alarm,
    Cell,
    Choice,
    Field,
    Layout,
    Number,
    Temperature,
    alarm,
    flag,
    text,
)
from gateway.telemetry.alarms import Level
from gateway.telemetry.event import Reading


class Fault(NamedTuple):
    counter: str
    alarm: str
    warns: bool
    """The warning bytes define this bit too."""


# By bit, from bit 0 of the first error byte. The warning bytes and the error counters follow the
# same order. Stages of one fault share its alarm; `error_flags` keeps them apart.
FAULTS = {
    0: Fault("protection_chip", "protection_chip_fault", True),
    1: Fault("cell_dropped", "cell_dropped", True),
    2: Fault("cell_imbalance", "cell_imbalance", True),
    3: Fault("gauge", "gauge_fault", True),
    4: Fault("record", "record_fault", True),
    5: Fault("clock", "clock_fault", True),
    6: Fault("discharge_mosfet", "discharge_mosfet_fault", False),
    7: Fault("charge_mosfet", "charge_mosfet_fault", False),
    8: Fault("overcharge", "cell_overvoltage", True),
    9: Fault("overdischarge1", "cell_undervoltage", True),
    10: Fault("overdischarge2", "cell_undervoltage", False),
    11: Fault("overcurrent1", "discharge_overcurrent", True),
    12: Fault("overcurrent2", "discharge_overcurrent", False),
    13: Fault("charge_overcurrent", "charge_overcurrent", True),
    14: Fault("precharge", "precharge_fault", False),
    16: Fault("mosfet_sensor", "mosfet_sensor_fault", True),
    17: Fault("cell_sensor", "temperature_sensor_fault", True),
    18: Fault("discharge_overtemperature", "overtemperature", True),
    19: Fault("charge_overtemperature", "overtemperature", True),
    20: Fault("discharge_undertemperature", "undertemperature", True),
    21: Fault("charge_undertemperature", "undertemperature", True),
    22: Fault("discharge_mosfet_overtemperature", "mosfet_overtemperature", True),
    23: Fault("charge_mosfet_overtemperature", "mosfet_overtemperature", True),
    28: Fault("overcurrent3", "discharge_overcurrent", False),
    29: Fault("overcurrent4", "discharge_overcurrent", False),
    30: Fault("configuration", "configuration_fault", False),
}

# Six bits of value under two of unit.
CHARGE_LIMITS = {code: (code & 0x3F) * (5, 10, 100, 200)[code >> 6] / 100 for code in range(256)}


def _alarms(last_byte: int) -> Iterator[Alarm]:
    """Each byte is its own source, so a short reply clears only what it carries."""
    for bit, fault in FAULTS.items():
        error, warning = 2 + bit // 8, 6 + bit // 8
        yield alarm(fault.alarm, error, bit % 8, Level.CRITICAL, source=f"status_byte{error}")
        if fault.warns and warning <= last_byte:
            yield alarm(fault.alarm, warning, bit % 8, Level.WARNING, source=f"status_byte{warning}")


SWITCHES = (
    flag("charge_enabled", 0, 7),
    flag("discharge_enabled", 0, 6),
    flag("charger_connected", 0, 3),
    flag("secondary_protection", 0, 0),
    Number("error_flags", 2, bits=32),
)


class Register:
    """A table of fields, read as far as the reply goes."""

    def __init__(self, name: str, *fields: Field, finish: Callable[[Reading, bytes], None] | None = None) -> None:
        self.name = name
        self._layout = Layout(*fields)
        self._finish = finish
        self._cut: dict[int, Layout] = {}

    def read(self, payload: bytes) -> Reading | None:
        """None if the payload is too short for any field."""
        length = min(len(payload), self._layout.length)
        if length not in self._cut:
            self._cut[length] = self._layout.cut_to(length)
        reading = self._cut[length].read(self.name, payload)
        if self._finish:
            self._finish(reading, payload)
        if reading == Reading(self.name):
            return None
        reading.variant = self._layout.length - length
        return reading


def _text(signal: str, reading: Reading, payload: bytes) -> None:
    if value := text(payload):
        reading.values[signal] = value
    else:
        reading.absent += 1


def _percent(signal: str, reading: Reading, payload: bytes) -> None:
    """Documented as four bytes; real hosts ask for one."""
    if (percent := int.from_bytes(payload[:4], "little")) <= 100:
        reading.values[signal] = float(percent)
    else:
        reading.invalid += (signal,)


def _versions(reading: Reading, payload: bytes) -> None:
    for signal, at in (("firmware", 0), ("hardware_version", 2)):
        if len(payload) >= at + 2:
            reading.values[signal] = f"{payload[at + 1]}.{payload[at]}"
    if len(payload) >= 8:
        _text("firmware_index", reading, payload[4:8])


def _calendar(signal: str, build: Callable[..., date], length: int, reading: Reading, payload: bytes) -> None:
    if len(payload) >= length:
        year, *month_onwards = payload[:length]
        try:
            reading.values[signal] = build(2000 + year, *month_onwards).isoformat()
        except ValueError:
            reading.invalid += (signal,)


def _balancing(reading: Reading, _payload: bytes) -> None:
    if "balancing_mask" in reading.values:
        reading.values["balancing"] = bool(reading.values["balancing_mask"])


def _summary_limit(reading: Reading, _payload: bytes) -> None:
    """A healthy pack sent zero here, so in this register zero is no limit at all."""
    if reading.values.get("charge_limit_a") == 0:
        del reading.values["charge_limit_a"]
        reading.absent += 1


def _milli(signal: str, byte: int = 0, *, bits: int = 32, signed: bool = False) -> Number:
    absent = () if signed else ((1 << bits) - 1,)
    return Number(signal, byte, bits=bits, signed=signed, scale=0.001, absent=absent)


def _cells(first: int) -> Iterator[Cell]:
    return (Cell(str(first + n), 2 * n, bits=16, scale=0.001, limits=(0, 65.534), absent=(0,)) for n in range(16))


REGISTERS = {
    0x00: Register("access", Number("access_code", 0, bits=32)),
    0x08: Register(
        "temperatures",
        Temperature("1", 0, signed=True),
        Temperature("2", 1, signed=True),
        Temperature("discharge_mosfet", 4, signed=True),
        Temperature("charge_mosfet", 5, signed=True),
        Temperature("precharge", 6, signed=True),
    ),
    0x09: Register("voltage", _milli("voltage_v")),
    0x0A: Register("current", _milli("current_a", signed=True)),
    0x0D: Register("soc", finish=partial(_percent, "soc_pct")),
    0x0E: Register("soh", finish=partial(_percent, "soh_pct")),
    0x0F: Register("remaining_capacity", _milli("remaining_ah")),
    0x10: Register("full_capacity", _milli("full_ah")),
    0x16: Register(
        "status",
        *SWITCHES,
        *_alarms(last_byte=8),
        Number("warning_flags", 6, bits=24),
        Choice("charge_limit_a", 10, bits=8, meanings=CHARGE_LIMITS),
        Number("balancing_mask", 12, bits=24),
        finish=_balancing,
    ),
    0x17: Register("cycles", Number("cycles", 0, bits=32)),
    0x18: Register("design_capacity", _milli("design_ah")),
    0x19: Register("design_voltage", _milli("design_voltage_v")),
    0x1A: Register("versions", finish=_versions),
    0x1B: Register("manufacture_date", finish=partial(_calendar, "manufacture_date", date, 3)),
    0x1D: Register("clock", finish=partial(_calendar, "clock", datetime, 6)),
    0x1E: Register(
        "charge_history",
        Number("time_to_full_min", 0, bits=16),
        Number("longest_uncharged_h", 2, bits=16),
        Number("charge_count", 4, bits=16),
    ),
    0x20: Register("manufacturer", finish=partial(_text, "manufacturer")),
    0x21: Register("model", finish=partial(_text, "model")),
    0x22: Register("cell_model", finish=partial(_text, "cell_model")),
    0x23: Register("serial", finish=partial(_text, "serial")),
    0x24: Register("cells_1_16", *_cells(1)),
    0x25: Register("cells_17_32", *_cells(17)),
    0x26: Register(
        "records",
        _milli("record_discharge_a", 0, signed=True),
        _milli("record_charge_a", 4, signed=True),
        _milli("record_cell_max_v", 8, bits=16),
        _milli("record_cell_min_v", 10, bits=16),
        Number("record_temperature_max_c", 12, signed=True),
        Number("record_temperature_min_c", 13, signed=True),
    ),
    0x27: Register(
        "error_counters",
        *(Number(f"{fault.counter}_errors", 2 * bit, bits=16, absent=(0xFFFF,)) for bit, fault in FAULTS.items()),
    ),
    0xA0: Register(
        "summary",
        *SWITCHES,
        *_alarms(last_byte=7),
        alarm("precharge_overtemperature", 5, 0, Level.CRITICAL),
        Number("soc_pct", 8, limits=(0, 100)),
        Number("soh_pct", 9, limits=(0, 100)),
        _milli("voltage_v", 10),  # The document says bytes 9 to 13.
        _milli("current_a", 14, signed=True),
        Number("temperature_max_c", 18, signed=True),
        Number("temperature_min_c", 19, signed=True),
        Temperature("mosfet", 20, signed=True),
        Temperature("other", 21, signed=True),
        Choice("charge_limit_a", 22, bits=8, meanings=CHARGE_LIMITS),
        Number("cycles", 24, bits=16),
        finish=_summary_limit,
    ),
}
