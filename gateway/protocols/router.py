"""From the frames of one bus to events and device state. This is the hot path."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from gateway.protocols.base import Message, Protocol
from gateway.telemetry.event import Change, Device, Event, Reading
from gateway.telemetry.frame import ERROR, FD, REMOTE, Frame
from gateway.telemetry.state import DeviceState


@dataclass(slots=True)
class FrameCounters:
    frames: int = 0
    unknown_frames: int = 0
    error_frames: int = 0
    unsupported_frames: int = 0
    """Remote and CAN FD frames."""


@dataclass(slots=True)
class _Route:
    message: Message
    protocol: Protocol[Any]
    state: DeviceState
    # Most frames repeat their last payload, and then share its reading.
    last_payload: bytes | None = None
    last_reading: Reading | None = None


class Router:
    def __init__(self, protocols: Mapping[str, Protocol[Any]]) -> None:
        """`protocols` is keyed by device name."""
        self.protocols = protocols
        self.counters = FrameCounters()
        self.changes: list[Change] = []
        self.hints: dict[tuple[str, str], None] = {}
        """Device name and advice, in the order first seen."""
        self.states = {
            name: DeviceState(Device(name, protocol.name, protocol.kind), self.changes)
            for name, protocol in protocols.items()
        }
        self._routes: dict[int, list[_Route]] = {}
        for name, protocol in protocols.items():
            for message in protocol.messages():
                self._routes.setdefault(message.can_id, []).append(_Route(message, protocol, self.states[name]))

    @property
    def can_ids(self) -> frozenset[int]:
        return frozenset(self._routes)

    def route(self, frames: Iterable[Frame], now: float) -> list[Event]:
        """Decode frames that arrived at monotonic time `now`."""
        events = []
        for time_ns, can_id, data in frames:
            self.counters.frames += 1
            routes = self._routes.get(can_id)
            if routes is None:
                self._count_stray(can_id)
                continue
            for route in routes:
                reading = route.last_reading if data == route.last_payload else self._decode(route, data, now)
                if reading is None:
                    continue
                counters = route.protocol.counters
                counters.events += 1
                if reading.invalid or reading.absent:
                    counters.invalid_values += len(reading.invalid)
                    counters.absent_values += reading.absent
                lifetime = route.message.lifetime
                event = Event(time_ns, now, now + lifetime.max_age_s, route.state.device, reading)
                route.state.apply(event, lifetime)
                events.append(event)
        return events

    def take_changes(self, now: float) -> list[Change]:
        """Notice silence, and hand over the alarm and availability changes since the last call."""
        for state in self.states.values():
            state.expire(now)
        changes = self.changes.copy()
        self.changes.clear()
        return changes

    def _decode(self, route: _Route, data: bytes, now: float) -> Reading | None:
        message = route.message
        if len(data) < message.length:
            route.protocol.counters.malformed += 1
            return None
        reading = message.decode(data, now)
        if reading is None:
            return None
        if route.protocol.options.invert_current:
            for name in ("current_a", "power_w"):
                if name in reading.values:
                    reading.values[name] = 0.0 - float(reading.values[name])
        if reading.hint:
            self.hints[route.state.device.name, reading.hint] = None
        if not message.stateful:
            route.last_payload, route.last_reading = data, reading
        return reading

    def _count_stray(self, can_id: int) -> None:
        if can_id & ERROR:
            self.counters.error_frames += 1
        elif can_id & (REMOTE | FD):
            self.counters.unsupported_frames += 1
        else:
            self.counters.unknown_frames += 1
