"""Threads that cannot die unnoticed."""

import gc
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import repeat, starmap
from typing import TypeVar

T = TypeVar("T")


class Crew:
    """Starts the gateway's threads. When one fails, `failed` is set and the gateway must exit."""

    def __init__(self) -> None:
        self.failed = threading.Event()

    def start(self, name: str, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except BaseException:
                import structlog  # Only here, since `decode` uses this module and has no log.

                self.failed.set()
                structlog.get_logger().exception("thread failed", thread=name)

        # Daemon threads, so that one stuck in a system call cannot hold up the exit.
        thread = threading.Thread(target=run, name=name, daemon=True)
        thread.start()
        return thread


def join_by(thread: threading.Thread | None, deadline: float) -> None:
    if thread is not None:
        thread.join(max(0.0, deadline - time.monotonic()))


def drain(waiting: deque[T], most: int | None = None) -> Iterator[T]:
    """Take what is in a queue now, while other threads go on adding to it."""
    count = len(waiting) if most is None else min(most, len(waiting))
    return starmap(waiting.popleft, repeat((), count))  # `popleft()`, `count` times, with no Python run per event.


def tune_interpreter() -> None:
    """For a process that handles frames. Call it once the imports are done."""
    sys.setswitchinterval(0.001)  # The default of 5 ms would let a busy output keep an interlock waiting.
    gc.set_threshold(10_000)  # Events form no cycles, and searching them for any costs more than making them.
    gc.freeze()
