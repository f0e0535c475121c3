"""Batches that the database has not confirmed: in memory at first, on disk once they are overdue."""

import threading
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import add

import structlog

from gateway.outputs.influx.batch import Batch, decompress, retime
from gateway.outputs.influx.spool import Spool, SpoolError
from gateway.system.clock import MIN_STEP_NS, Clock
from gateway.system.logs import Trouble

log = structlog.get_logger()

MAX_MEMORY_BYTES = 8 * 1024 * 1024
"""Only ever reached while the spool cannot be written."""
MAX_BYTES_PER_COMMIT = 64 * 1024


class Backlog:
    """A batch stays from `put` until `confirm`, however often it is taken. So one whose write hangs
    goes to disk like any other. The counters may be read without the lock, which a slow disk can hold."""

    def __init__(self, spool: Spool, clock: Clock) -> None:
        self.spool = spool
        self.memory_points = 0
        self.lost_points = 0
        self._clock = clock
        self._memory: deque[Batch] = deque()
        self._memory_bytes = 0
        self._lock = threading.Lock()
        self._trouble = Trouble("spool unavailable", path=str(spool.path))

    def open(self) -> None:
        with self._on_disk():
            self.spool.open()
        self.note_clock()  # It may have been corrected while no gateway was running.

    def note_clock(self) -> None:
        with self._on_disk():
            self.spool.note_clock(self._clock.stamp)

    def put(self, batch: Batch) -> None:
        with self._lock:
            self._memory.append(batch)
            self._memory_bytes += len(batch.body)
            self.memory_points += batch.points
            while self._memory_bytes > MAX_MEMORY_BYTES:
                self.lost_points += self._pop().points
                log.warning("oldest waiting points dropped", dropped_in_all=self.lost_points)

    def secure(self, sealed_by: float) -> None:
        """Move to disk whatever was sealed by then."""
        with self._on_disk():
            while self._memory and self._memory[0].sealed <= sealed_by:
                batches, size = [], 0
                for batch in self._memory:
                    if batch.sealed > sealed_by or size > MAX_BYTES_PER_COMMIT:
                        break
                    batches.append(batch)
                    size += len(batch.body)
                self.spool.add(batches)
                self._trouble.clear()
                for _ in batches:
                    self._pop()

    def take_live(self, most_points: int) -> list[Batch]:
        batches: list[Batch] = []
        with self._lock:
            for batch in self._memory:
                if (most_points := most_points - batch.points) < 0 and batches:
                    break
                batches.append(batch)
        return batches

    def take_spooled(self, most_points: int) -> list[Batch]:
        with self._on_disk():
            return self.spool.oldest(most_points)
        return []

    def lines(self, batches: Sequence[Batch]) -> bytes:
        """With their true times, as far as those are known."""
        offsets: dict[str, int] = {}
        if any(batch.stamp and batch.stamp.boot != self._clock.boot for batch in batches):
            with self._on_disk():
                offsets = self.spool.offsets()
        offsets[self._clock.boot] = self._clock.offset_ns
        texts = []
        for batch in batches:
            try:
                text = decompress(batch.body)
            except (zlib.error, TypeError):
                log.error("damaged batch in the spool", points=batch.points)
                self.lost_points += batch.points
                continue
            if batch.stamp and batch.stamp.boot in offsets:
                error_ns = offsets[batch.stamp.boot] - batch.stamp.offset_ns
                text = retime(text, partial(add, error_ns)) if abs(error_ns) >= MIN_STEP_NS else text
            texts.append(text)
        return b"".join(texts)

    def confirm(self, batches: Sequence[Batch], *, from_spool: bool) -> None:
        with self._on_disk():
            while self._memory and self._memory[0] in batches:
                self._pop()
            self.spool.remove(batches, were_oldest=from_spool)

    def close(self) -> None:
        with self._lock:
            self.spool.close()

    def _pop(self) -> Batch:
        batch = self._memory.popleft()
        self._memory_bytes -= len(batch.body)
        self.memory_points -= batch.points
        return batch

    @contextmanager
    def _on_disk(self) -> Iterator[None]:
        """A spool that fails costs durability, never delivery."""
        with self._lock:
            try:
                yield
            except SpoolError as error:
                self._trouble.report(str(error))
