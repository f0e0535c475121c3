"""Batches that the database has not confirmed yet."""

import gzip
import threading
from collections import deque
from dataclasses import dataclass
from typing import Self

MAX_MEMORY_BYTES = 8 * 1024 * 1024
MAX_POINTS_PER_WRITE = 5000


@dataclass(eq=False, slots=True)
class Batch:
    body: bytes
    """Gzipped line protocol."""
    points: int

    @classmethod
    def of(cls, lines: bytes) -> Self:
        return cls(gzip.compress(lines, compresslevel=3, mtime=0), lines.count(b"\n"))

    def lines(self) -> bytes:
        return gzip.decompress(self.body)


class Backlog:
    """A batch stays here from `put` until `confirm`, however often it is taken."""

    def __init__(self) -> None:
        self.dropped_points = 0
        self._batches: deque[Batch] = deque()
        self._bytes = 0
        self._lock = threading.Lock()

    @property
    def points(self) -> int:
        with self._lock:
            return sum(batch.points for batch in self._batches)

    def put(self, batch: Batch) -> None:
        with self._lock:
            self._batches.append(batch)
            self._bytes += len(batch.body)
            while self._bytes > MAX_MEMORY_BYTES:
                oldest = self._batches.popleft()
                self._bytes -= len(oldest.body)
                self.dropped_points += oldest.points

    def take(self) -> list[Batch]:
        """The oldest batches, as many as make one write."""
        taken: list[Batch] = []
        points = 0
        with self._lock:
            for batch in self._batches:
                points += batch.points
                if taken and points > MAX_POINTS_PER_WRITE:
                    break
                taken.append(batch)
        return taken

    def confirm(self, batches: list[Batch]) -> None:
        with self._lock:
            while self._batches and self._batches[0] in batches:
                self._bytes -= len(self._batches.popleft().body)
