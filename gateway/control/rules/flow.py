"""What a charger is delivering, as far as anything shows it."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from gateway.control.rules.guarding import GuardingPack
from gateway.telemetry.state import DeviceState

NO_CURRENT_A = 0.2
NO_PACK_CURRENT_A = 1.0
"""A BMS's meter is made for hundreds of amperes."""


class Flow(NamedTuple):
    amperes: float
    """Zero if nothing shows any current."""
    reported_at: float
    """When the charger said so; -inf if it is silent."""
    detail: str

    @property
    def is_reported(self) -> bool:
        return self.reported_at > -inf


class _LastReport(NamedTuple):
    heard: float
    charger_a: float
    packs_a: float | None


class FlowMeter:
    """The charger's own word. Once it falls silent its guards are the witnesses: its current is still
    there for as long as theirs has not fallen by half of it. Other sources, such as solar, cancel out."""

    def __init__(self, charger: DeviceState, packs: Sequence[GuardingPack]) -> None:
        self._charger = charger
        self._packs = packs
        self._last: _LastReport | None = None

    def read(self, now: float) -> Flow:
        """Call this at every step of a charge and of its stop, so that it sees each report."""
        seen = self._charger.snapshot(now)
        if "current_a" in seen.values:
            amperes = abs(float(seen.values["current_a"]))
            if self._last is None or self._last.heard != seen.heard:
                self._last = _LastReport(seen.heard, amperes, self._packs_a(now))
            return Flow(amperes if amperes > NO_CURRENT_A else 0.0, seen.heard, f"the charger reports {amperes:g} A")
        last, packs_a = self._last, self._packs_a(now)
        if last and last.packs_a is not None and packs_a is not None:
            left_a = min(packs_a, last.charger_a + packs_a - last.packs_a)
            if last.charger_a > NO_CURRENT_A and left_a > max(NO_PACK_CURRENT_A, last.charger_a / 2):
                return Flow(left_a, -inf, f"the charger is silent, and its guards still measure {packs_a:g} A")
        self._last = None  # Whatever flows in later may be anybody's.
        return Flow(0.0, -inf, "the charger is silent")

    def _packs_a(self, now: float) -> float | None:
        currents = [pack.charging_a(pack.state.snapshot(now)) for pack in self._packs]
        known = [amperes for amperes in currents if amperes is not None]
        return sum(known) if len(known) == len(currents) else None
