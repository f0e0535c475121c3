"""Asking a device that speaks only when asked: one read request at a time, and never beside another asker."""

from math import inf

from gateway.control.rules.gate import Gate
from gateway.decoding.abilities import Polling, Request
from gateway.telemetry.state import DeviceState

ROUND_S = 1.0
REPLY_TIMEOUT_S = 0.3
TRIES = 3
"""Of a request that is made once."""


class Poller:
    def __init__(self, polling: Polling, device: DeviceState, gate: Gate) -> None:
        self.reply_ids = polling.reply_ids
        self._polling = polling
        self._device = device
        self._gate = gate
        self._request_ids = {request.can_id for request in (*polling.each_round, *polling.once)}
        self._listener = polling.new_listener()
        self._round: list[Request] = []
        self._round_began = self._asked_at = -inf
        self._asked: Request | None = None
        self._tries_left = dict.fromkeys(polling.once, TRIES)

    def hear(self, can_id: int, data: bytes, now: float) -> None:
        """A frame with one of `reply_ids`."""
        answered = self._listener(can_id, data, now)
        if answered and answered == self._asked:
            self._asked = None
            self._tries_left.pop(answered, None)

    def step(self, now: float) -> None:
        if self._gate.check_bus(now) or any(self._gate.check_alone(can_id, now) for can_id in self._request_ids):
            return
        if self._asked is not None and now - self._asked_at < REPLY_TIMEOUT_S:
            return
        if not self._round and now - self._round_began >= ROUND_S:
            self._round, self._round_began = [*self._polling.each_round, *self._due_once(now)], now
        if self._round and self._gate.send(self._round[0].can_id, self._round[0].data, now):
            self._asked, self._asked_at = self._round.pop(0), now

    def _due_once(self, now: float) -> list[Request]:
        if not self._device.is_online(now):  # What comes back may be another pack.
            self._tries_left = dict.fromkeys(self._polling.once, TRIES)
            return []
        self._tries_left = {request: left - 1 for request, left in self._tries_left.items() if left}
        return list(self._tries_left)
