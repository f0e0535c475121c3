"""What a charger is delivering, as far as anything shows it."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from gateway.control.rules.guarding import GuardingPack
from gateway.telemetry.state import DeviceState

NO_CURRENT_A = 0.2
NO_PACK_CURRENT_A = 1.0
"""A BMS's meter is made for hundreds of amperes."""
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
    packs_a: float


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
            packs_a = self._packs_a(now)
            self._last = _LastReport(seen.heard, amperes, amperes if packs_a is None else packs_a)
        return Flow(amperes if amperes > NO_CURRENT_A else 0.0, seen.heard, f"the charger reports {amperes:g} A")

    def _witness(self, now: float) -> Flow:
        last = self._last
        if last is None or last.charger_a <= NO_CURRENT_A or now - self._shown_at >= FORGET_S:
            return SILENT
        if (packs_a := self._packs_a(now)) is None:
            return SILENT
        left_a = last.charger_a + packs_a - last.packs_a
        if packs_a <= NO_PACK_CURRENT_A or left_a <= last.charger_a / 2:
            self._last = None  # Whatever flows in later is somebody else's.
            return SILENT
        self._shown_at = now
        return Flow(min(packs_a, left_a), -inf, f"the charger is silent, and its guards still measure {packs_a:g} A")

    def _packs_a(self, now: float) -> float | None:
        currents = [pack.charging_a(pack.state.snapshot(now)) for pack in self._packs]
        known = [amperes for amperes in currents if amperes is not None]
        return sum(known) if len(known) == len(currents) else None
