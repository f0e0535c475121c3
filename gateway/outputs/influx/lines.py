"""The database schema, as line protocol."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import quote

from gateway import __version__
from gateway.outputs import Health
from gateway.telemetry.event import Device, Event, Reading
from gateway.telemetry.signals import Value


@lru_cache(maxsize=8192)
def tag(text: str) -> str:
    """A tag or field name. Servers disagree on backslashes and none takes a line break, so those
    are percent-encoded."""
    return "".join(
        f"\\{character}" if character in " ,="
        else character if character.isprintable() and character not in '\\"'
        else quote(character, safe="")
        for character in text
    )  # fmt: skip


def _field(value: Value) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        if not value.isprintable():  # Spelt out, so that one point is always one line.
            value = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in value)
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return f"{value}i" if isinstance(value, int) else repr(value)


def fields(values: Mapping[str, Value]) -> str:
    """Field names are identifiers, so they need no escaping."""
    return ",".join(
        [f"{name}={value!r}" if type(value) is float else f"{name}={_field(value)}" for name, value in values.items()]
    )


@dataclass(slots=True)
class _Last:
    """The last event of one message."""

    reading: Reading | None
    lines: list[str]
    """Without their time, and ending in an empty string: joining them by the time gives the points."""
    time_ns: int


class LineEncoder:
    def __init__(self, gateway_id: str) -> None:
        self._gateway = f"gateway={tag(gateway_id)}"
        self._last: dict[tuple[Device, str], _Last] = {}

    def events(self, events: Iterable[Event]) -> str:
        points = []
        for event in events:
            reading, time_ns = event.reading, event.time_ns
            last = self._last.get((event.device, reading.message))
            if last is None:
                last = self._last[event.device, reading.message] = _Last(None, [], -1000)
            if reading is not last.reading:
                last.reading, last.lines = reading, self._lines(event.device, reading)
            # Logs have coarse clocks, and a second point at the same time would replace the first.
            if 0 <= last.time_ns - time_ns < 1000:
                time_ns = last.time_ns + 1
            last.time_ns = time_ns
            points.append(f" {time_ns}\n".join(last.lines))
        return "".join(points)

    def _lines(self, device: Device, reading: Reading) -> list[str]:
        name, gateway = tag(device.name), self._gateway
        lines = [f"{device.kind},device={name},{gateway} {fields(reading.values)}"] if reading.values else []
        for number, volts in reading.cells.items():
            lines.append(f"cell,cell={number:03},device={name},{gateway} voltage_v={volts!r}")
        for sensor, degrees in reading.temperatures.items():
            lines.append(f"temperature,device={name},{gateway},sensor={tag(sensor)} temperature_c={degrees!r}")
        lines.append("")
        return lines

    def point(self, measurement: str, tags: Mapping[str, str], values: Mapping[str, Value], time_ns: int) -> str:
        tag_text = "".join(f",{name}={tag(value)}" for name, value in tags.items())
        return f"{measurement}{tag_text},{self._gateway} {fields(values)} {time_ns}\n"

    def known_good_point(self) -> bytes:
        """To tell a server that rejects our data from one that rejects everything."""
        return self.point("gateway", {}, {"version": __version__}, time.time_ns()).encode()

    def alarm(self, device: Device, alarm: str, level: int, time_ns: int) -> str:
        return self.point("alarm", {"alarm": alarm, "device": device.name}, {"level": int(level)}, time_ns)

    def health(self, health: Health, time_ns: int) -> str:
        overall = {"uptime_s": health["uptime_s"], "version": health["version"]}
        for output in ("mqtt", "influx"):
            overall |= {f"{output}_{name}": value for name, value in health.get(output, {}).items()}
        points = [self.point("gateway", {"bus": name}, bus, time_ns) for name, bus in health["buses"].items()]
        for name, device in health["devices"].items():
            points.append(self.point("availability", {"device": name}, {"online": int(device["online"])}, time_ns))
        return self.point("gateway", {}, overall, time_ns) + "".join(points)
