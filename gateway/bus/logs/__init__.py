"""Recorded CAN traffic."""

from collections.abc import Iterable, Iterator

from gateway.bus.logs import candump
from gateway.bus.logs.lines import LogError, read_lines
from gateway.telemetry.frame import Frame

__all__ = ["Log", "LogError"]

MAX_LINES_NAMED = 10


class Log:
    """Iterate once for the frames; what was skipped is known afterwards."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self.skipped = 0
        self.first_skipped: list[int] = []
        self._chunks = chunks

    def __iter__(self) -> Iterator[Frame]:
        found = False
        for number, raw in enumerate(read_lines(self._chunks), 1):
            if not (line := raw.strip()) or line.startswith("#"):
                continue
            try:
                _, frame = candump.parse(line)
            except ValueError:
                self.skipped += 1
                if self.skipped <= MAX_LINES_NAMED:
                    self.first_skipped.append(number)
            else:
                found = True
                yield frame
        if self.skipped and not found:
            raise LogError("not a log in the format of `candump -L`")
