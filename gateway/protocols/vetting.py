"""What another package's decoder returns is checked, so that its mistakes cost values and not the gateway."""

import re
from collections.abc import Callable, Mapping
from math import isfinite

from gateway.protocols.base import Counters
from gateway.telemetry.alarms import Level
from gateway.telemetry.event import Reading
from gateway.telemetry.signals import RESERVED_NAMES, Signal

IDENTIFIER = re.compile(r"[a-z][a-z0-9_]*")


def vetted(
    decode: Callable[[bytes, float], Reading | None], signals: Mapping[str, Signal], counters: Counters
) -> Callable[[bytes, float], Reading | None]:
    def checked(data: bytes, now: float) -> Reading | None:
        try:
            reading = decode(data, now)
            return None if reading is None else _clean(reading, signals)
        except Exception:
            counters.malformed += 1
            return None

    return checked


def _clean(raw: Reading, signals: Mapping[str, Signal]) -> Reading:
    reading = Reading(str(raw.message), invalid=tuple(map(str, raw.invalid)), variant=int(raw.variant))
    for name, value in raw.values.items():
        kind = signals[name].type if name in signals and name not in RESERVED_NAMES else None
        value = float(value) if kind is float and type(value) is int else value
        if type(value) is kind and (isinstance(value, str) or (isfinite(value) and abs(value) < 2**63)):
            reading.values[name] = value
        else:
            reading.invalid += (str(name),)
    reading.cells = {int(number): float(volts) for number, volts in raw.cells.items() if isfinite(volts)}
    reading.temperatures = {str(n): float(c) for n, c in raw.temperatures.items() if isfinite(c) and str(n)}
    reading.invalid += tuple(
        str(n) for part in (raw.cells, raw.temperatures) for n, x in part.items() if not isfinite(x)
    )
    for source, report in raw.reports.items():
        reading.reports[source] = {name: Level(level) for name, level in report.items() if name.strip()}
    return reading
