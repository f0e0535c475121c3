"""Recorded CAN traffic, recognised by its content."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from gateway.recordings import binary
from gateway.recordings.base import SECOND_NS, Entry, TextFormat
from gateway.recordings.candump import CandumpLog, CandumpScreen
from gateway.recordings.lines import Lines, RecordingError, peek
from gateway.recordings.tables import SavvyCan, TritiumCsv
from gateway.recordings.traces import BusMaster, PcanTrace, Slcan, VectorAsc
from gateway.telemetry.frame import Frame

FORMATS = (CandumpLog, CandumpScreen, SavvyCan, TritiumCsv, PcanTrace, VectorAsc, BusMaster, Slcan)
BLF = "Vector BLF"
MAX_LINES_BEFORE_A_FRAME = 10_000
MAX_LINES_NAMED = 20
MAX_CHANNELS = 16
YEAR_2000_NS, YEAR_2262_NS = 946_684_800 * SECOND_NS, 2**63

# What people and their tools put around the frames: comments, prompts, code fences, empty rows.
_NOT_DATA = re.compile(
    r"(#(?![A-Z/0]+[!?]|N/A)|//|```|[$>%] |sep=|(\(\S+\) )?\[?[\w.-]+@[\w.-]+[: ].*[$#%]|(PS )?[A-Z]:\\.*>).*|[\W_]*",
    re.I,
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_UNTIDY = re.compile(r'["^\x00\x1a\x1b]|\s[#/]')


@dataclass
class Skipped:
    count: int = 0
    first: list[int] = field(default_factory=list)

    def add(self, number: int) -> None:
        self.count += 1
        if self.count <= MAX_LINES_NAMED:
            self.first.append(number)


class Recording:
    """Iterate once for the frames. The attributes hold from the first frame on; iterating raises RecordingError."""

    def __init__(self, chunks: Iterable[bytes], channel: str | None = None) -> None:
        """With a `channel`, the frames of the log's other channels are left out."""
        self.format = ""
        self.dated = False
        """Its times count from 1970, and not from midnight or from its own start."""
        self.timed = True
        """If not, its frames are given a millisecond each."""
        self.channels: set[str] = set()
        self.skipped = Skipped()
        self._chunks = chunks
        self._channel = channel

    def __iter__(self) -> Iterator[Frame]:
        return itertools.chain.from_iterable(self.blocks())

    def blocks(self) -> Iterator[list[Frame]]:
        """The frames as they arrive: no block waits for more input."""
        head, chunks = peek(self._chunks)
        if head.startswith(binary.GZIP_MARK):
            head, chunks = peek(binary.gunzip(chunks))
        if head.startswith(binary.BLF_MARK):
            self.format, blocks = BLF, ([entry] for entry in binary.read_blf(chunks))
        else:
            blocks = (block for block in self._read_text(Lines(chunks)) if block)
        if (first := next(blocks, None)) is None:
            raise RecordingError("it holds no CAN frames")
        _, (first_ns, _, _) = first[0]
        self.dated = first_ns >= YEAR_2000_NS
        for block in itertools.chain([first], blocks):
            if len(self.channels) < MAX_CHANNELS:
                self.channels |= {channel for channel, _ in block if channel}
            yield [frame for channel, frame in block if self._channel in (None, channel) or not channel]

    def _read_text(self, lines: Lines) -> Iterator[list[Entry]]:
        text_format, first = self._recognise(lines)
        self.format, self.timed = text_format.name, text_format.timed
        yield [first]
        ahead = list(itertools.islice(lines, text_format.lookahead))
        text_format.preview([line.strip() for _, line in ahead])
        yield self._parse_each(text_format, ahead)
        for number, block in lines.blocks():
            yield text_format.parse_block(block) or self._parse_each(text_format, enumerate(block, number))

    def _parse_each(self, text_format: TextFormat, lines: Iterable[tuple[int, str]]) -> list[Entry]:
        return [entry for number, line in lines if (entry := _parse(text_format, number, line, self.skipped))]

    def _recognise(self, lines: Iterator[tuple[int, str]]) -> tuple[TextFormat, Entry]:
        """Every format reads along, headers and all, until one of them finds a frame."""
        candidates = [(kind(), Skipped()) for kind in FORMATS]
        try:
            for number, line in itertools.islice(lines, MAX_LINES_BEFORE_A_FRAME):
                for text_format, skipped in candidates:
                    if entry := _parse(text_format, number, line, skipped):
                        self.skipped = skipped
                        return text_format, entry
            cause = "no CAN frame found"
        except RecordingError as error:
            cause = str(error)
        names = ", ".join([*(kind.name for kind in FORMATS), BLF])
        raise RecordingError(f"{cause}. These are the formats that can be read, gzipped or not: {names}")


def _tidy(line: str) -> str:
    """Without what editors, terminals and spreadsheets add."""
    line = _COLOUR.sub("", line).replace("\xa0", " ").removeprefix("^C").removesuffix("^C")
    # Past a quote is candump's ASCII column, which may hold anything.
    mark = re.search(r"\s(?P<comment>#|//)|'", line)
    if mark and mark["comment"]:
        line = line[: mark.start()]
    line = line.strip(" \t\ufeff\u200b\x00\x1a")
    return line[1:-1] if line.count('"') == 2 and line[0] == line[-1] == '"' else line


def _parse(text_format: TextFormat, number: int, line: str, skipped: Skipped) -> Entry | None:
    if not line.isascii() or _UNTIDY.search(line):
        line = _tidy(line)
    try:
        entry = text_format.parse(line := line.strip())
        if entry is None:
            return None
        _, (time_ns, _, _) = entry
        if 0 <= time_ns < YEAR_2262_NS:
            return entry
    except (ValueError, OverflowError):
        pass
    if not _NOT_DATA.fullmatch(line):
        skipped.add(number)
    return None
