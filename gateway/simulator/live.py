"""A simulation on a bus, in real time."""

import time
from collections.abc import Callable

import can

from gateway.bus.link import to_message
from gateway.simulator.simulation import Simulation
from gateway.simulator.voices.base import Frames
from gateway.telemetry.frame import to_frame

SEND_PATIENCE_S = 1.0


def play(simulation: Simulation, bus: can.BusABC, should_stop: Callable[[], bool]) -> None:
    """Raises `can.CanError` if the bus fails, or takes no frame for a second."""
    start = time.monotonic()
    while not should_stop():
        _send(bus, simulation.step())
        due = start + simulation.elapsed_ms / 1000
        while message := bus.recv(max(0.0, due - time.monotonic())):
            _, can_id, data = to_frame(message, 0)
            _send(bus, simulation.hear(can_id, data))
            if time.monotonic() >= due:
                break


def _send(bus: can.BusABC, frames: Frames) -> None:
    for frame in frames:
        give_up = time.monotonic() + SEND_PATIENCE_S
        while True:
            try:
                bus.send(to_message(*frame), timeout=SEND_PATIENCE_S)
                break
            except can.CanOperationError:  # A controller's queue holds ten frames; a burst is longer.
                if time.monotonic() > give_up:
                    raise
                time.sleep(0.002)
