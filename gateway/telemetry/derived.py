"""What every battery gets, whatever its protocol, from signals that arrive in separate messages."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

from gateway.telemetry.event import Reading
from gateway.telemetry.signals import Value

_INPUTS = {
    "voltage_v": "power_w", "current_a": "power_w", "cell_min_v": "cell_delta_v", "cell_max_v": "cell_delta_v",
}  # fmt: skip


def add_derived(values: dict[str, Any]) -> None:
    """Add power and cell spread, where their inputs are present. Rounding to an integer is the quick way."""
    if "current_a" in values and "voltage_v" in values:
        values["power_w"] = round(values["voltage_v"] * values["current_a"] * 1000) / 1000
    if "cell_min_v" in values and "cell_max_v" in values:
        # The extremes are sampled apart, so a real pack can report its minimum above its maximum.
        spread = round((values["cell_max_v"] - values["cell_min_v"]) * 10_000)
        values["cell_delta_v"] = spread / 10_000 if spread > 0 else 0.0


class Deriver:
    """A derived value joins the event of whichever input came last, and only while the others are fresh."""

    def __init__(self, own_extremes: frozenset[str]) -> None:
        """What the device sends itself is never derived, or ours could stand in for a missing or worse one."""
        self._from_cells = own_extremes.isdisjoint(("cell_min_v", "cell_max_v"))
        self._from_sensors = own_extremes.isdisjoint(("temperature_min_c", "temperature_max_c"))
        self._inputs: dict[str, tuple[Value, float]] = {}
        self._cells: dict[tuple[str, int], tuple[Mapping[int, float], float]] = {}
        self._sensors: dict[tuple[str, int], tuple[Mapping[int, float], float]] = {}

    def wants(self, reading: Reading) -> bool:
        values = reading.values
        if (self._from_cells and reading.cells) or (self._from_sensors and reading.temperatures):
            return True
        if reading.invalid and not _INPUTS.keys().isdisjoint(reading.invalid):
            return True
        if ("voltage_v" in values or "current_a" in values) and ("power_w" not in values or self._inputs):
            return True
        return ("cell_min_v" in values) != ("cell_max_v" in values)

    def complete(self, reading: Reading, now: float, expires: float) -> Reading:
        own, key, added = reading.values, (reading.message, reading.variant), {}
        withdrawn = tuple({_INPUTS[name] for name in reading.invalid if name in _INPUTS})
        for name in _INPUTS:
            if name in own or name in reading.invalid:
                self._inputs[name] = (own[name], expires) if name in own else (0, -inf)
        if outputs := {output for name, output in _INPUTS.items() if name in own}:
            known = {name: value for name, (value, until) in self._inputs.items() if now < until}
            add_derived(known)
            added = {name: known[name] for name in outputs if name in known}
        if self._from_cells and reading.cells:
            self._cells[key] = reading.cells, expires
            add_derived(extremes := _extremes(self._cells, now, "cell", "v"))
            added |= extremes
        if self._from_sensors and (sensors := {int(n): c for n, c in reading.temperatures.items() if n.isdecimal()}):
            self._sensors[key] = sensors, expires
            added |= _extremes(self._sensors, now, "temperature", "c")
        added = {name: value for name, value in added.items() if name not in own}
        return (
            replace(reading, values=own | added, invalid=reading.invalid + withdrawn) if added or withdrawn else reading
        )


def _extremes(
    parts: Mapping[tuple[str, int], tuple[Mapping[int, float], float]], now: float, what: str, unit: str
) -> dict[str, Value]:
    """Nothing, while a part of the pack has gone silent: the extremes of the rest would mislead."""
    merged: dict[int, float] = {}
    for part, until in parts.values():
        if now < until:
            merged.update(part)
    if any(not part.keys() <= merged.keys() for part, _ in parts.values()):
        return {}
    low, high = min(merged, key=merged.__getitem__), max(merged, key=merged.__getitem__)
    return {
        f"{what}_min_{unit}": merged[low], f"{what}_min_number": low,
        f"{what}_max_{unit}": merged[high], f"{what}_max_number": high,
    }  # fmt: skip
