"""Stopping a charger. It needs no telemetry, and no interlock stands in its way."""

from math import inf

from gateway.control.rules.allowlist import STOP_PAYLOAD
from gateway.control.rules.commands import Command, Report, Result, Status
from gateway.control.rules.gate import Gate
from gateway.telemetry.state import DeviceState

REPEAT_S = 0.5
GIVE_UP_S = 5.0
"""By then the charger's own time-out has stopped it."""
NO_CURRENT_A = 0.2
SETTLE_S = 0.1
"""A status that arrives sooner than this after our frame may have been composed before it."""


class Stopping:
    def __init__(self, can_id: int, charger: DeviceState, gate: Gate, report: Report) -> None:
        self.active = False
        self._can_id = can_id
        self._charger = charger
        self._gate = gate
        self._report = report
        self._asked_by: list[Command] = []
        self._began = self._first_sent = self._last_sent = inf

    def begin(self, now: float, *asked_by: Command) -> None:
        self.active = True
        self._asked_by += asked_by
        self._began, self._first_sent, self._last_sent = now, inf, -inf

    def abandon(self, why: str) -> None:
        self._finish("unconfirmed", why)

    def step(self, now: float) -> None:
        if not self.active:
            return
        seen = self._charger.snapshot(now)
        current = abs(float(seen.values.get("current_a", inf)))
        has_left = seen.heard >= self._first_sent + SETTLE_S and not self._gate.is_waiting(self._can_id)
        if has_left and current <= NO_CURRENT_A:
            self._finish("confirmed", f"the charger reports {current:g} A")
        elif now - self._began >= GIVE_UP_S:
            fault = self._gate.check_bus(now)
            seen_now = f"the charger reports {current:g} A" if current < inf else "the charger is silent"
            self.abandon(fault.detail if fault else seen_now)
        elif self._is_due(now) and self._gate.send(self._can_id, STOP_PAYLOAD, now):
            self._first_sent, self._last_sent = min(self._first_sent, now), now

    def _is_due(self, now: float) -> bool:
        if self._first_sent == inf:
            return True
        # Repeating against another controller would only make the charger flutter.
        return now - self._last_sent >= REPEAT_S and not self._gate.check_rival(self._can_id, now)

    def _finish(self, status: Status, detail: str) -> None:
        for command in self._asked_by:
            self._report(Result(command, status, detail=detail))
        self.active, self._asked_by = False, []
