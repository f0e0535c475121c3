"""Telling our own frames from those of another process on the same adapter."""

import threading
import time
from collections import deque
from typing import NamedTuple

from gateway.bus.link import MAX_UNSENT, STUCK_S, LinkError
from gateway.telemetry.frame import ECHO, Frame


class _Expected(NamedTuple):
    can_id: int
    data: bytes
    sent: float
    awaited: bool
    """The adapter's own echo will confirm this frame. If not, its being taken does."""


class Echoes:
    """Each frame that we send is confirmed once. An adapter that has echoed one is held to echoing all."""

    def __init__(self) -> None:
        self._adapter_echoes = False
        self._expected: deque[_Expected] = deque(maxlen=MAX_UNSENT)
        self._lock = threading.Lock()

    def expect(self, can_id: int, data: bytes) -> bool:
        """Call it before sending, since the echo may be quicker than the call. Returns whether that is awaited."""
        with self._lock:
            self._expected.append(_Expected(can_id, data, time.monotonic(), self._adapter_echoes))
            return self._adapter_echoes

    def judge(self, frame: Frame) -> list[Frame]:
        """What to hand over for a frame that the adapter marks as sent from this machine."""
        time_ns, can_id, data = frame
        with self._lock:
            ours = next((each for each in self._expected if (each.can_id, each.data) == (can_id, data)), None)
            if ours is None:
                return [frame]
            self._expected.remove(ours)
            self._adapter_echoes = True
        return [(time_ns, can_id | ECHO, data)] if ours.awaited else []

    def expire(self, read_until: float) -> None:
        """Raises LinkError if a frame has not left. Opening the adapter anew is the one way to discard it."""
        with self._lock:
            while self._expected and read_until - self._expected[0].sent > STUCK_S:
                if self._expected.popleft().awaited:
                    raise LinkError("down", f"a frame has not left the adapter in {STUCK_S:g} s")
