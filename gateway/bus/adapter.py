"""Any python-can interface other than SocketCAN."""

import time
from contextlib import suppress

from gateway.bus.link import MAX_BURST, LinkError, LinkState, open_bus, to_frame
from gateway.config import BusConfig
from gateway.telemetry.frame import ERROR, Frame

MAX_BURST_S = 0.005


class AdapterLink:
    def __init__(self, config: BusConfig) -> None:
        self.state: LinkState = "up"
        self.kernel_drops = 0
        self._bus = open_bus(config)

    def receive(self, timeout_s: float) -> tuple[list[Frame], float]:
        first = self._next(timeout_s)
        arrived = time.monotonic()
        if first is None:
            return [], arrived
        frames = [first]
        with suppress(LinkError):  # Keep what we have; the next call meets the fault again.
            while len(frames) < MAX_BURST and time.monotonic() - arrived < MAX_BURST_S:
                if (frame := self._next(0)) is None:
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

    def close(self) -> None:
        with suppress(Exception):
            self._bus.shutdown()
