"""A look at a bus, for a command that runs no daemon."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress

from gateway.bus.link import SilenceError
from gateway.bus.reader import TICK_S, open_link
from gateway.config import BusConfig
from gateway.telemetry.frame import Frame


def listen(config: BusConfig, should_stop: Callable[[], bool]) -> Iterator[list[Frame]]:
    """Every burst of frames on a bus. Nothing is sent. Raises LinkError."""
    while True:
        with suppress(SilenceError), closing(open_link(config)) as link:
            while not should_stop():
                frames, _ = link.receive(TICK_S)
                yield frames
            return
