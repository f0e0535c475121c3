"""The interlocks. Each check returns the first thing that is wrong, or None.

The checks on values take a snapshot or a single reading, so that one offending frame trips a
lease even if the next frame is healthy again. Freshness is checked apart, on snapshots.
"""

from collections.abc import Collection, Iterable
from decimal import Decimal
from math import inf

from gateway.config import ChargerLimits
from gateway.control.rules.commands import Command, Refusal
from gateway.protocols.base import Guard
from gateway.protocols.xdy import XdyOptions
from gateway.telemetry.alarms import Level
from gateway.telemetry.event import Reading
from gateway.telemetry.state import Snapshot

# Any other alarm blocks a charge when it is critical.
BLOCKS_AT_ANY_LEVEL = frozenset({
    # Charging makes these worse.
    "cell_overvoltage", "pack_overvoltage", "charge_overcurrent", "insulation_low", "interlock_open",
    "overtemperature", "undertemperature", "mosfet_overtemperature", "precharge_overtemperature",
    # These put the measurements in doubt.
    "cmu_lost", "cmu_power_fault", "cell_untrusted", "cell_dropped", "extra_cell", "hardware_fault",
    "temperature_sensor_fault", "mosfet_sensor_fault", "protection_chip_fault", "internal_communication_fault",
    "wire_resistance", "cell_count_mismatch", "current_sensor_fault",
})  # fmt: skip
CURED_BY_CHARGING = frozenset({"cell_undervoltage", "pack_undervoltage", "soc_low", "discharge_overcurrent"})

# Each switch, and the position in which it forbids a charge.
FORBIDDING_SWITCHES = {
    "contactor_closed": False,
    "charge_enabled": False,
    "charge_requested": False,
    "secondary_protection": True,
}

ACQUAINTANCE_S = 3.0

# XDY's Status 2, bits 5 to 7: its document asks for the relay to open.
RELAY_ALARMS = ("overtemperature", "cell_undervoltage", "insulation_low")


def tenths(value: float) -> int:
    """Rounded down to the wire's resolution."""
    return int(Decimal(str(value)) * 10)


def first(refusals: Iterable[Refusal | None]) -> Refusal | None:
    return next(filter(None, refusals), None)


# The request


def check_request(command: Command, limits: ChargerLimits) -> Refusal | None:
    for name, value, ceiling in (
        ("voltage_v", command.voltage_v, limits.max_voltage_v),
        ("current_a", command.current_a, limits.max_current_a),
    ):
        if not 0.1 <= value <= ceiling:
            return Refusal("over_limit", f"{name} is {value:g}; it must be from 0.1 to {ceiling:g}")
    return check_duration(command, limits)


def check_duration(command: Command, limits: ChargerLimits) -> Refusal | None:
    if not 0 < command.duration_s <= limits.max_duration_s:
        detail = f"duration_s is {command.duration_s:g}; it must be above 0 and at most {limits.max_duration_s:g}"
        return Refusal("over_limit", detail)
    return None


def check_permitted(device: str, seen: Reading | Snapshot, signal: str, wanted: float) -> Refusal | None:
    """Against one of the BMS's own limits, if it states it."""
    if wanted > (limit := float(seen.values.get(signal, inf))):
        return Refusal("over_limit", f"{device}'s {signal} is {limit:g}, below {wanted:g}")
    return None


# The battery


def check_fresh(seen: Snapshot, guard: Guard) -> Refusal | None:
    optional = [name for group in guard.once_seen if seen.messages_seen.intersection(group) for name in group]
    missing = [
        *(name for name in guard.signals if name not in seen.values),
        *(f"message {name}" for name in (*guard.messages, *optional) if name not in seen.messages),
        *(f"temperature {name}" for name in guard.sensors if name not in seen.temperatures),
        *(f"cell {number}" for number in guard.cells if number not in seen.cells),
        *(f"alarm {name}" for name in seen.unknown_alarms),
    ]
    if guard.one_of and seen.messages.isdisjoint(guard.one_of):
        missing.append(f"message {' or '.join(guard.one_of)}")
    if missing:
        return Refusal("stale_telemetry", f"{seen.device.name} has no fresh {', '.join(missing)}")
    if guard.once_seen and seen.online_s < ACQUAINTANCE_S:
        return Refusal(
            "stale_telemetry", f"{seen.device.name} has not been online long enough to show all its messages"
        )
    return None


def check_battery(device: str, seen: Reading | Snapshot, guard: Guard, limits: ChargerLimits) -> Refusal | None:
    for name in seen.invalid:
        if name in guard.signals or name.isdigit():  # Cells, and the sensors on them, go by number.
            return Refusal("stale_telemetry", f"{device} sent an invalid value for {name}")
    for alarm, level in seen.alarms.items():
        if alarm in BLOCKS_AT_ANY_LEVEL or (level == Level.CRITICAL and alarm not in CURED_BY_CHARGING):
            return Refusal("battery_alarm", f"{device} reports {alarm} ({level.label})")
    volts = [*seen.cells.values(), *_present(seen, "cell_min_v", "cell_max_v")]
    if detail := _outside(volts, limits.min_cell_v, limits.max_cell_v, "V"):
        return Refusal("cell_voltage", f"{device} has a cell at {detail}")
    degrees = [value for sensor, value in seen.temperatures.items() if sensor.isdigit()]
    degrees += _present(seen, "temperature_min_c", "temperature_max_c")
    if detail := _outside(degrees, limits.min_temperature_c, limits.max_temperature_c, "°C"):
        return Refusal("temperature", f"{device} has a cell at {detail}")
    for switch, forbidding in FORBIDDING_SWITCHES.items():
        if seen.values.get(switch) == forbidding:
            return Refusal("contactor_open", f"{device} reports {switch} = {str(forbidding).lower()}")
    return None


def check_has_cells(seen: Snapshot) -> Refusal | None:
    """A pack that sends its cells one by one can send them all as absent."""
    if seen.cells or "cell_max_v" in seen.values:
        return None
    return Refusal("stale_telemetry", f"{seen.device.name} reports no cell voltage")


def _present(seen: Reading | Snapshot, *names: str) -> list[float]:
    return [float(seen.values[name]) for name in names if name in seen.values]


def _outside(values: Iterable[float], low: float, high: float, unit: str) -> str | None:
    for value in values:
        if not low <= value <= high:
            return f"{value:g} {unit}; the limits are {low:g} to {high:g} {unit}"
    return None


# The charger


def check_charger(device: str, seen: Reading | Snapshot, limits: ChargerLimits) -> Refusal | None:
    for alarm in seen.alarms:
        if alarm != "communication_timeout":  # That one is normal until somebody commands it.
            return Refusal("charger_fault", f"{device} reports {alarm}")
    if seen.values.get("ready") is False:
        return Refusal("charger_not_ready", f"{device} does not report ready")
    for volts in _present(seen, "voltage_v"):
        if volts > 1.2 * limits.max_voltage_v:
            detail = f"{device} reports {volts:g} V, over 1.2 × {limits.max_voltage_v:g} V: is its protocol right?"
            return Refusal("implausible_charger", detail)
    return None


def byte_order_is_proven(charger_v: float, pack_voltages: Collection[float]) -> bool:
    """The charger's voltage matches a pack's, or their sum, as we read it and not the other way round."""

    def matches(volts: float) -> bool:
        return any(abs(volts - pack_v) <= 0.05 * pack_v for pack_v in (*pack_voltages, sum(pack_voltages)))

    swapped_v = int.from_bytes(round(charger_v * 10).to_bytes(2, "big"), "little") / 10
    return matches(charger_v) and not matches(swapped_v)


def delivers_too_much(output_v: float, output_a: float, setpoint_v: float, setpoint_a: float) -> bool:
    return abs(output_a) > 1.2 * setpoint_a + 1 or (output_a > 1 and output_v > 1.05 * setpoint_v)


def obeys(output_v: float, output_a: float, setpoint_v: float, setpoint_a: float) -> bool:
    """It delivers current, or holds the set voltage on a full pack, and no more than it was asked for."""
    works = output_a >= min(0.5, setpoint_a / 2) or output_v >= 0.995 * setpoint_v
    return works and not delivers_too_much(output_v, output_a, setpoint_v, setpoint_a)


# The XDY relay

RELAY_GUARD = Guard(("voltage_v", "current_a", "key_on", "contactor_closed"))


def relay_emergency(pack: Snapshot, options: XdyOptions) -> str | None:
    """The cases in which XDY's document asks for the relay to open."""
    critical = {alarm for alarm, level in pack.alarms.items() if level == Level.CRITICAL}
    for alarm in RELAY_ALARMS:
        if alarm in critical:
            return f"{alarm} is critical"
    # Regenerative braking raises this alarm too, and must never cut a moving vehicle's power.
    if "cell_overvoltage" in critical and pack.values.get("pack_state") == "charging":
        return "cell_overvoltage is critical while charging"
    for volts in _present(pack, "voltage_v"):
        if options.min_pack_v is not None and volts < options.min_pack_v:
            return f"the pack is at {volts:g} V, under {options.min_pack_v:g} V"
    return None


def check_relay_load(pack: Snapshot, options: XdyOptions, own_charge_a: float) -> Refusal | None:
    """For a fresh pack. `own_charge_a` is charging current that we can stop before opening."""
    name, current = pack.device.name, float(pack.values["current_a"])
    if not -options.max_open_current_a <= current <= options.max_open_current_a + own_charge_a:
        return Refusal("under_load", f"{name} carries {current:g} A; the limit is {options.max_open_current_a:g} A")
    if pack.values["key_on"]:
        return Refusal("key_on", f"{name} reports that the key is on")
    return None
