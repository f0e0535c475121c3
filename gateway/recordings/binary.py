"""gzip and Vector BLF, from a stream of chunks and in bounded memory."""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

from gateway.recordings.base import Entry
from gateway.recordings.lines import RecordingError
from gateway.telemetry.frame import to_frame

GZIP_MARK, BLF_MARK = b"\x1f\x8b", b"LOGG"
CHUNK_BYTES = 65536
MAX_BLF_BLOCK_BYTES = 8 * 1024 * 1024


class _Stream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.position = 0
        self._chunks = chunks
        self._held = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._held = self._held or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._held))
        buffer[:count], self._held = self._held[:count], self._held[count:]
        self.position += count
        return count


class _BoundedReader(io.BufferedReader):
    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= MAX_BLF_BLOCK_BYTES:
            raise ValueError("a block's size is impossible")
        return super().read(size)


def gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    try:
        with gzip.GzipFile(fileobj=io.BufferedReader(_Stream(chunks))) as file:
            while chunk := file.read1(CHUNK_BYTES):
                yield chunk
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise RecordingError(f"the gzip file is cut or damaged: {error}") from None


def read_blf(chunks: Iterator[bytes]) -> Iterator[Entry]:
    from can.io.blf import BLFParseError, BLFReader

    stream = _Stream(chunks)
    try:
        reader = BLFReader(_BoundedReader(stream))
        for message in reader:
            channel = message.channel + 1 if isinstance(message.channel, int) else ""  # As Vector counts.
            yield str(channel), to_frame(message, round(message.timestamp * 1e6) * 1000)
    except (BLFParseError, ValueError, struct.error, zlib.error) as error:
        raise RecordingError(f"the BLF file is damaged near byte {stream.position}: {error}") from None
    if stream.position < reader.file_size:
        raise RecordingError(f"the BLF file is cut: it has {stream.position} of its {reader.file_size} bytes")
