"""What a charger is delivering, as far as anything shows it."""

from collections.abc import Sequence
from math import fsum, inf
from statistics import fmean
from typing import NamedTuple

from gateway.control.rules.guarding import GuardingPack
from gateway.telemetry.state import DeviceState, Snapshot

NO_CURRENT_A = 0.2
NO_PACK_CURRENT_A = 1.0
"""A BMS's meter is made for hundreds of amperes."""
IN_SERIES_ABOVE = 1.2
"""A charger at this many times its highest guard's voltage has them in series, each carrying all its current."""
FORGET_S = 60.0
"""When the guards have been silent too for this long, what they measure next may be a vehicle's braking."""


class Flow(NamedTuple):
    amperes: float
    """Zero if nothing shows any current."""
    reported_at: float
    """When the charger said so; -inf if it is silent."""
    detail: str

    @property
    def is_reported(self) -> bool:
        return self.reported_at > -inf


SILENT = Flow(0.0, -inf, "the charger is silent")


class _LastReport(NamedTuple):
    heard: float
    charger_a: float
    packs_a: dict[str, float]
    in_series: bool


class FlowMeter:
    """The charger's own word. Once it falls silent its guards are the witnesses: its current is still
    there for as long as theirs has not fallen by half of it. Other sources, such as solar, cancel out."""

    def __init__(self, charger: DeviceState, packs: Sequence[GuardingPack]) -> None:
        self._charger = charger
        self._packs = packs
        self._last: _LastReport | None = None
        self._shown_at = -inf

    def read(self, now: float) -> Flow:
        """Call this at every step of a charge and of its stop, so that it sees each report."""
        seen = self._charger.snapshot(now)
        if "current_a" not in seen.values:
            return self._witness(now)
        amperes, self._shown_at = abs(float(seen.values["current_a"])), now
        if self._last is None or self._last.heard != seen.heard:
            self._last = self._note(seen, amperes, now)
        return Flow(amperes if amperes > NO_CURRENT_A else 0.0, seen.heard, f"the charger reports {amperes:g} A")

    def _note(self, charger: Snapshot, amperes: float, now: float) -> _LastReport:
        packs = [pack.state.snapshot(now) for pack in self._packs]
        highest_v = max(float(pack.values.get("voltage_v", 0)) for pack in packs)
        in_series = 0 < IN_SERIES_ABOVE * highest_v < float(charger.values["voltage_v"])
        # A guard that is silent now is taken to carry its share of the charger's current, and no other.
        share_a = amperes if in_series else amperes / len(packs)
        packs_a = {pack.name: share_a for pack in self._packs} | self._packs_a(now)
        return _LastReport(charger.heard, amperes, packs_a, in_series)

    def _witness(self, now: float) -> Flow:
        last = self._last
        if last is None or last.charger_a <= NO_CURRENT_A or now - self._shown_at >= FORGET_S:
            return SILENT
        if not (heard := self._packs_a(now)):
            return SILENT
        together = fmean if last.in_series else fsum
        packs_a = together(heard.values())
        left_a = last.charger_a + packs_a - together(last.packs_a[name] for name in heard)
        if packs_a <= NO_PACK_CURRENT_A or left_a <= last.charger_a / 2:
            if len(heard) == len(self._packs):  # Whatever flows in later is somebody else's.
                self._last = None
            return SILENT
        self._shown_at = now
        return Flow(min(packs_a, left_a), -inf, f"the charger is silent, and its guards still measure {packs_a:g} A")

    def _packs_a(self, now: float) -> dict[str, float]:
        """Of the guards whose current is known."""
        currents = {pack.name: pack.charging_a(pack.state.snapshot(now)) for pack in self._packs}
        return {name: amperes for name, amperes in currents.items() if amperes is not None}
