"""The lines of a text log, as they arrive and in bounded memory."""

import codecs
import io
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Self

from gateway.system.encoding import detect_encoding

MAX_LINE_LENGTH = 4096


class RecordingError(Exception):
    """The log cannot be read, or not any further. The text says why."""


def peek(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first four bytes or more, and the whole stream again."""
    rest, head = iter(chunks), b""
    while len(head) < 4 and (chunk := next(rest, b"")):
        head += chunk
    return head, itertools.chain([head], rest)


class Lines:
    """Whatever the encoding and the line ends. Take them one by one, then the rest in blocks."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self.count = 0
        """How many have been taken."""
        self._blocks = _blocks(chunks)
        self._block: deque[str] = deque()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[int, str]:
        while not self._block:
            self._block.extend(next(self._blocks))
        self.count += 1
        return self.count, self._block.popleft()

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Each with the number of its first line."""
        for block in itertools.chain([list(self._block)], self._blocks):
            yield self.count + 1, block
            self.count += len(block)


def _blocks(chunks: Iterable[bytes]) -> Iterator[list[str]]:
    partial, count = "", 0
    for text in _decode(chunks):
        lines = (partial + text).split("\n")
        if max(map(len, lines)) > MAX_LINE_LENGTH:
            good = list(itertools.takewhile(lambda line: len(line) <= MAX_LINE_LENGTH, lines))
            yield good
            raise RecordingError(
                f"line {count + len(good) + 1} is longer than the limit of {MAX_LINE_LENGTH} characters"
            )
        partial = lines.pop()
        count += len(lines)
        yield lines
    yield [partial]


def _decode(chunks: Iterable[bytes]) -> Iterator[str]:
    head, chunks = peek(chunks)
    # Frames are ASCII, so a byte that is not UTF-8 sits in a comment or in a line that is bad anyway.
    characters = codecs.getincrementaldecoder(detect_encoding(head))("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    for chunk in chunks:
        yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)
