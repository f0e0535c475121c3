"""The lines of a text log, as they arrive and in bounded memory."""

import codecs
import io
import itertools
from collections.abc import Iterable, Iterator

from gateway.encoding import detect_encoding

MAX_LINE_LENGTH = 4096


class LogError(Exception):
    """The log cannot be read, or not any further. The text says why."""


def peek(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first four bytes or more, and the whole stream again."""
    rest, head = iter(chunks), b""
    while len(head) < 4 and (chunk := next(rest, b"")):
        head += chunk
    return head, itertools.chain([head], rest)


def read_lines(chunks: Iterable[bytes]) -> Iterator[str]:
    """Whatever the encoding and the line ends."""
    partial, count = "", 0
    for text in _decode(chunks):
        *lines, partial = (partial + text).split("\n")
        for line in lines:
            count += 1
            if len(line) > MAX_LINE_LENGTH:
                raise _too_long(count)
            yield line
        if len(partial) > MAX_LINE_LENGTH:
            raise _too_long(count + 1)
    if partial:
        yield partial


def _decode(chunks: Iterable[bytes]) -> Iterator[str]:
    head, chunks = peek(chunks)
    # Frames are ASCII, so a byte that is not UTF-8 sits in a comment or in a line that is bad anyway.
    characters = codecs.getincrementaldecoder(detect_encoding(head))("replace")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    for chunk in chunks:
        yield decoder.decode(chunk)
    yield decoder.decode(b"", final=True)


def _too_long(number: int) -> LogError:
    return LogError(f"line {number} is longer than the limit of {MAX_LINE_LENGTH} characters")
