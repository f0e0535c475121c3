"""Every frame that this gateway can ever send, derived from its configuration."""

from collections.abc import Callable, Iterable
from enum import Enum
from functools import partial
from typing import TypeAlias

from gateway.config import ChargerLimits, DeviceConfig
from gateway.control.rules.interlocks import tenths
from gateway.decoding.layout import ByteOrder
from gateway.protocols import xdy
from gateway.protocols.chargers import Charger
from gateway.protocols.greenway.packets import read_request


class Purpose(Enum):
    SETPOINT = "set-point"
    STOP = "charger stop"
    RELAY_OPEN = "relay-open"
    READ = "read request"


AllowList: TypeAlias = dict[int, Callable[[bytes], Purpose | None]]
"""For each id, what a payload is for; None if it may not be sent."""

STOP_PAYLOAD = bytes.fromhex("0000000001000000")
RELAY_OPEN_PAYLOAD = bytes.fromhex("A500000000000000")

DONGLE_ID = 0x528
# Greenway registers, with their documented lengths.
FAST_REGISTERS = {0x16: 16, 0x09: 4, 0x0A: 4, 0x24: 32, 0x25: 32, 0x08: 32, 0x0D: 4, 0x0E: 4, 0x0F: 4, 0x10: 4, 0x17: 4}
IDENTITY_REGISTERS = {0x18: 4, 0x19: 4, 0x1A: 8, 0x1B: 4, 0x20: 16, 0x21: 32, 0x22: 16, 0x23: 32}
READ_REQUESTS = {register: read_request(register, n) for register, n in (FAST_REGISTERS | IDENTITY_REGISTERS).items()}


def allow_list(devices: Iterable[DeviceConfig], actions: frozenset[str]) -> AllowList:
    """For the devices of one bus. It names our own protocols, so no other can widen it."""
    allowed: AllowList = {}
    for device in devices:
        protocol = device.build()
        if isinstance(protocol, Charger) and device.limits and "charger.stop" in actions:
            ceilings = device.limits if "charger.set" in actions else None
            allowed[protocol.command_id] = partial(_charger_command, protocol.order, ceilings)
        if device.protocol == "xdy" and "relay.open" in actions:
            allowed[xdy.RELAY_ID] = {RELAY_OPEN_PAYLOAD: Purpose.RELAY_OPEN}.get
        if device.protocol == "greenway" and protocol.options.poll:
            allowed[DONGLE_ID] = dict.fromkeys(READ_REQUESTS.values(), Purpose.READ).get
    return allowed


def _charger_command(order: ByteOrder, ceilings: ChargerLimits | None, data: bytes) -> Purpose | None:
    if data == STOP_PAYLOAD:
        return Purpose.STOP
    if ceilings is None or data[4:] != bytes(4):
        return None
    decivolts, deciamperes = int.from_bytes(data[:2], order), int.from_bytes(data[2:4], order)
    if 0 < decivolts <= tenths(ceilings.max_voltage_v) and deciamperes <= tenths(ceilings.max_current_a):
        return Purpose.SETPOINT
    return None
