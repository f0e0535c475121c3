"""One flush interval's points, compressed."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

from gateway.system.clock import Stamp

_GZIP = 31


@dataclass(eq=False, slots=True)
class Batch:
    body: bytes
    """Gzipped line protocol, ready to send."""
    points: int
    stamp: Stamp | None = None
    """None if its times are to be trusted."""
    sealed: float = 0.0
    spool_id: int | None = None


def compress(lines: bytes) -> bytes:
    return zlib.compress(lines, 1, _GZIP)


def decompress(body: bytes) -> bytes:
    """Raises zlib.error if the body is damaged."""
    return zlib.decompress(body, _GZIP)


def retime(lines: bytes, correct: Callable[[int], int]) -> bytes:
    parts = (line.rpartition(b" ") for line in lines.splitlines())
    return b"".join(b"%b %d\n" % (point, correct(int(time_ns))) for point, _, time_ns in parts)
