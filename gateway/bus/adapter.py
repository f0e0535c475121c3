"""Any python-can interface other than SocketCAN."""

import time
from collections import deque
from contextlib import suppress

from gateway.bus.link import MAX_BURST, LinkError, LinkState, open_bus, to_frame, to_message
from gateway.config import BusConfig
from gateway.telemetry.frame import ECHO, ERROR, Frame
from gateway.threads import drain

MAX_BURST_S = 0.005
SEND_TIMEOUT_S = 0.05
HELD_UP_S = 0.8


class AdapterLink:
    def __init__(self, config: BusConfig) -> None:
        self.state: LinkState = "up"
        self.kernel_drops = 0
        self._bus = open_bus(config)
        self._last_empty = time.monotonic()
        self._sent: deque[Frame] = deque(maxlen=MAX_BURST)

    def receive(self, timeout_s: float) -> tuple[list[Frame], float]:
        asked = time.monotonic()
        first = self._next(timeout_s)
        began = time.monotonic()
        # If we were held up, what has queued since is old, and must not pass for fresh.
        arrived = began if first is None or began - self._last_empty < HELD_UP_S else self._last_empty
        frames = list(drain(self._sent))
        if first is None:
            self._last_empty = asked + timeout_s
            return frames, arrived
        frames.append(first)
        with suppress(LinkError):  # Keep what we have; the next call meets the fault again.
            while len(frames) < MAX_BURST and time.monotonic() - began < MAX_BURST_S:
                if (frame := self._next(0)) is None:
                    self._last_empty = began
                    break
                frames.append(frame)
        return frames, arrived

    def _next(self, timeout_s: float) -> Frame | None:
        try:
            message = self._bus.recv(timeout_s)
        except (ValueError, IndexError):  # A garbled line from a serial adapter.
            return time.time_ns(), ERROR, b""
        except Exception as error:
            raise LinkError("down", f"the adapter failed: {error}") from error
        # Adapters count time from their own start, from boot or from 1970. Our clock is the safe one.
        return None if message is None else to_frame(message, time.time_ns())

    def send(self, can_id: int, data: bytes) -> bool:
        try:
            self._bus.send(to_message(can_id, data), SEND_TIMEOUT_S)
        except Exception as error:
            raise LinkError("down", f"the adapter did not take the frame: {error}") from error
        # So that telemetry shows our frames too. It proves nothing, and the gate does not wait for it.
        self._sent.append((time.time_ns(), can_id | ECHO, data))
        return False

    def close(self) -> None:
        with suppress(Exception):
            self._bus.shutdown()
