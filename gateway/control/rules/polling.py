"""Asking a Greenway BMS, as its service dongle would: one read request at a time."""

from math import inf

from gateway.control.rules.allowlist import DONGLE_ID, FAST_REGISTERS, IDENTITY_REGISTERS, READ_REQUESTS
from gateway.control.rules.gate import Gate
from gateway.decoding.protocol import Counters
from gateway.protocols.greenway.packets import Reassembler
from gateway.telemetry.state import DeviceState

ROUND_S = 1.0
REPLY_TIMEOUT_S = 0.3
IDENTITY_TRIES = 3


class Poller:
    def __init__(self, pack: DeviceState, gate: Gate) -> None:
        self._pack = pack
        self._gate = gate
        self._reassembler = Reassembler(Counters())
        self._round: list[int] = []
        self._round_began = self._asked_at = -inf
        self._asked: int | None = None
        self._identity_tries = dict.fromkeys(IDENTITY_REGISTERS, IDENTITY_TRIES)

    def hear(self, data: bytes, now: float) -> None:
        """A frame of a reply to the dongle."""
        reply = self._reassembler.feed(data, now)
        if reply and reply.register == self._asked:
            self._asked = None
            self._identity_tries.pop(reply.register, None)

    def step(self, now: float) -> None:
        if self._gate.check_bus(now) or self._gate.check_alone(DONGLE_ID, now):
            return
        if self._asked is not None and now - self._asked_at < REPLY_TIMEOUT_S:
            return
        if not self._round and now - self._round_began >= ROUND_S:
            self._round, self._round_began = [*FAST_REGISTERS, *self._identity_due(now)], now
        if self._round and self._gate.send(DONGLE_ID, READ_REQUESTS[self._round[0]], now):
            self._asked, self._asked_at = self._round.pop(0), now

    def _identity_due(self, now: float) -> list[int]:
        if not self._pack.is_online(now):  # What comes back may be another pack.
            self._identity_tries = dict.fromkeys(IDENTITY_REGISTERS, IDENTITY_TRIES)
            return []
        self._identity_tries = {register: left - 1 for register, left in self._identity_tries.items() if left}
        return list(self._identity_tries)
