"""Stopping a charger, and seeing that it stays stopped. No interlock stands in the way, and no telemetry is needed.

| Phase    | Sends the stop            | Moves on                                                             |
|----------|---------------------------|----------------------------------------------------------------------|
| IDLE     | never                     | to STOPPING when a lease ends, or on `charger.stop`                  |
| STOPPING | at once, then every 0.5 s | to WATCHING when no current shows; to IGNORED if it does after 5 s   |
| IGNORED  | while current shows       | to WATCHING when the charger reports none. `stop_ignored` is raised  |
| WATCHING | never                     | to STOPPING if current comes back; to IDLE if a rival takes over     |

A new lease leads to IDLE. The stop is never repeated against another controller, which would only make the
charger flutter.
"""

from enum import Enum, auto
from math import inf
from typing import NamedTuple

from gateway.control.rules.commands import Command, Report, Result, Status
from gateway.control.rules.flow import Flow, FlowMeter
from gateway.control.rules.gate import Gate
from gateway.decoding.abilities import Charging
from gateway.telemetry.alarms import Level
from gateway.telemetry.state import DeviceState

STOP_IGNORED = "stop_ignored"
REPEAT_S = 0.5
PATIENCE_S = 5.0
"""By then the charger's own time-out should have stopped it, even if no stop reached it."""
SILENT_PATIENCE_S = 8.0
"""A guard may take 3 s more to show that."""
SETTLE_S = 0.1
"""A status that arrives sooner than this after our frame may have been composed before it."""


class Phase(Enum):
    IDLE = auto()
    STOPPING = auto()
    IGNORED = auto()
    WATCHING = auto()


class _Asked(NamedTuple):
    command: Command
    at: float


class Stopping:
    def __init__(self, charging: Charging, charger: DeviceState, meter: FlowMeter, gate: Gate, report: Report) -> None:
        self.phase = Phase.IDLE
        self.stopped_at = -inf
        """When the charger last reported that it had obeyed a stop."""
        self._can_id, self._payload = charging.command_id, charging.stop
        self._charger = charger
        self._meter = meter
        self._gate = gate
        self._report = report
        self._ended: Command | None = None
        """The lease that ended, or else the first `charger.stop`. It is told if the stop is ignored."""
        self._unanswered: list[_Asked] = []
        """Each `charger.stop`, oldest first."""
        self._began = self._first_sent = self._last_sent = inf
        self._is_repeat = False
        """Current has come back, so not even the first stop is sent against another controller."""

    @property
    def active(self) -> bool:
        """It is too soon to say whether the charger has stopped."""
        return self.phase == Phase.STOPPING or bool(self._unanswered)

    @property
    def ignored(self) -> bool:
        return self.phase == Phase.IGNORED

    def end_lease(self, lease: Command, now: float) -> None:
        self._ended = lease
        self._begin(now)
        self.step(now)

    def obey(self, stop: Command, now: float) -> None:
        self._ended = self._ended or stop
        self._unanswered.append(_Asked(stop, now))
        self._begin(now)

    def give_way(self) -> None:
        """To a new lease."""
        self._answer("unconfirmed", None, "a new charge began")
        self.phase, self._ended = Phase.IDLE, None

    def step(self, now: float) -> None:
        if self.phase == Phase.WATCHING:
            self._watch(now)
        if self.phase not in (Phase.STOPPING, Phase.IGNORED):
            return
        flow = self._meter.read(now)
        if self._has_stopped(flow):
            self._answer("confirmed", None, flow.detail)
            self.phase, self._charger.raised = Phase.WATCHING, {}
            self.stopped_at = flow.reported_at
            return
        if self.phase == Phase.STOPPING:
            self._judge(flow, now)
        reason = STOP_IGNORED if self.ignored else None
        self._answer("unconfirmed", reason, self._describe(flow, now), asked_by=now - PATIENCE_S)
        if self._is_due(flow, now) and self._gate.send(self._can_id, self._payload, now):
            self._first_sent, self._last_sent = min(self._first_sent, now), now

    def _begin(self, now: float, *, is_repeat: bool = False) -> None:
        """Asking again sends again, but does not put off the alarm."""
        if self.phase in (Phase.IDLE, Phase.WATCHING):
            self.phase, self._began = Phase.STOPPING, now
        self._first_sent, self._last_sent, self._is_repeat = inf, -inf, is_repeat

    def _watch(self, now: float) -> None:
        if self._gate.dry_run or self._gate.check_rival(self._can_id, now):
            self.phase, self._ended = Phase.IDLE, None
        elif self._meter.read(now).amperes:
            self._begin(now, is_repeat=True)

    def _has_stopped(self, flow: Flow) -> bool:
        if flow.amperes or not flow.is_reported:
            return False
        if self.ignored and not self._unanswered:
            return True
        return flow.reported_at >= self._first_sent + SETTLE_S and not self._gate.is_waiting(self._can_id)

    def _judge(self, flow: Flow, now: float) -> None:
        waited_s = now - self._began
        if waited_s < PATIENCE_S:
            return
        if not flow.amperes or self._gate.dry_run:  # In a dry run, no stop was sent to be ignored.
            if all(now - asked.at >= PATIENCE_S for asked in self._unanswered):
                self.phase = Phase.WATCHING
        elif flow.is_reported or waited_s >= SILENT_PATIENCE_S:
            self.phase, self._charger.raised = Phase.IGNORED, {STOP_IGNORED: Level.CRITICAL}
            if self._ended and all(self._ended is not asked.command for asked in self._unanswered):
                self._report(Result(self._ended, "unconfirmed", STOP_IGNORED, self._describe(flow, now)))

    def _describe(self, flow: Flow, now: float) -> str:
        obstacle = self._gate.check_bus(now) or self._gate.check_rival(self._can_id, now)
        return f"{flow.detail}; {obstacle.detail}" if obstacle else flow.detail

    def _is_due(self, flow: Flow, now: float) -> bool:
        if not (self.active or (self.ignored and flow.amperes)):
            return False
        if self._first_sent == inf and self.active and not self._is_repeat:
            return True
        return now - self._last_sent >= REPEAT_S and not self._gate.check_rival(self._can_id, now)

    def _answer(self, status: Status, reason: str | None, detail: str, asked_by: float = inf) -> None:
        while self._unanswered and self._unanswered[0].at <= asked_by:
            self._report(Result(self._unanswered.pop(0).command, status, reason, detail))
