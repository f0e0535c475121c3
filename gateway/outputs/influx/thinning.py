"""`min_interval_s`: fewer points, with the peaks kept."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from gateway.telemetry.event import Device, Event

PEAKS = ("current_a", "voltage_v", "cell_min_v", "cell_max_v")
_NO_PEAK = -inf, None


@dataclass(slots=True)
class _Interval:
    ends: float
    last: Event
    peaks: dict[tuple[str, int], tuple[float, Event]] = field(default_factory=dict)

    def add(self, event: Event) -> None:
        self.last = event
        for name in PEAKS:
            if (value := event.reading.values.get(name)) is not None:
                for sign in (1, -1):
                    height = sign * float(value)
                    highest, _ = self.peaks.get((name, sign), _NO_PEAK)
                    if height >= highest:
                        self.peaks[name, sign] = height, event

    def kept(self) -> list[Event]:
        events = {id(event): event for event in (self.last, *(event for _, event in self.peaks.values()))}
        return sorted(events.values(), key=lambda event: event.time_ns)


class Thinner:
    """Of each message and interval, keeps the last event and those with the lowest and highest
    current and voltage. They stay whole and keep their own times: nothing is averaged."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._open: dict[tuple[Device, str, int], _Interval] = {}

    def thin(self, events: Iterable[Event], now: float) -> list[Event]:
        """Take events, and return those kept from the intervals that have ended by `now`."""
        if not self._interval_s:
            return list(events)
        kept: list[Event] = []
        for event in events:
            key = event.device, event.reading.message, event.reading.variant
            interval = self._open.get(key)
            if interval is None or event.received >= interval.ends:
                if interval:
                    kept += interval.kept()
                interval = self._open[key] = _Interval(event.received + self._interval_s, event)
            interval.add(event)
        for key in [key for key, interval in self._open.items() if now >= interval.ends]:
            kept += self._open.pop(key).kept()
        return kept
