"""The CSV formats, also as a spreadsheet saves them again."""

import re
from itertools import takewhile
from typing import ClassVar

from gateway.recordings.base import DAY_NS, Entry, TextFormat, identifier, time_of_day_ns


class _Table(TextFormat):
    columns: ClassVar[tuple[str, ...]]
    """Those that matter, in their usual order."""

    def __init__(self) -> None:
        super().__init__()
        self._places: list[int] | None = None

    def _row(self, line: str, key_columns: set[str]) -> list[str] | None:
        """The cells in their usual order, wherever the header has put them. None for the header."""
        # A spreadsheet that writes decimal commas separates by semicolons or tabs.
        separator = next((mark for mark in ";\t" if mark in line), ",")
        cells = [cell.strip().strip('"').strip().lower() for cell in line.split(separator)]
        if key_columns.issubset(cells):
            self._places = [cells.index(name) for name in self.columns if name in cells]
            return None
        if self._places is None:
            return cells
        return [cells[place] for place in takewhile(lambda place: place < len(cells), self._places)]


class SavvyCan(_Table):
    """`Time Stamp,ID,Extended,[Dir,]Bus,LEN,D1,...`, in microseconds."""

    name = "SavvyCAN CSV"
    columns = ("time stamp", "id", "extended", "bus", "len", *(f"d{n}" for n in range(1, 65)))
    _ROW = re.compile(
        r"(-?\d{1,18}),(?:0x)?([0-9a-f]{1,8}),(true|false),(?:[rt]x,)?(\d{1,2}),(\d{1,2})((?:,[0-9a-f]{0,2})*)",
        re.ASCII,
    )

    def __init__(self) -> None:
        super().__init__()
        self._zeros_stripped = False

    def parse(self, line: str) -> Entry | None:
        if (cells := self._row(line, {"time stamp", "id", "extended"})) is None:
            return None
        if (match := self._ROW.fullmatch(",".join(cells))) is None:
            raise ValueError
        micros, id_text, extended, bus, length_text, data = match.groups()
        length, columns = int(length_text), data.split(",")[1:]
        words = columns[:length]
        # A spreadsheet turns 07 into 7. Unless it has shown that it does, a lone digit at the end is a cut.
        if len(columns) == length > 0 and len(words[-1]) == 1:
            if not self._zeros_stripped and all(len(word) == 2 for word in words[:-1]) and len(id_text) == 8:
                raise ValueError
        elif len(words) < length:
            raise ValueError
        if any(len(word) < 2 and not word.isdigit() for word in words):
            raise ValueError
        if any(len(word) == 1 for word in words):
            self._zeros_stripped = True
        can_id = identifier(int(id_text, 16), extended=extended == "true", fd=length > 8)
        return bus, (int(micros) * 1000, can_id, bytes(int(word, 16) for word in words))


class TritiumCsv(_Table):
    """`[Recv time,] Packet num, ID, flags, data, float[1], float[0], sender addr`

    The data is one little-endian number. The older logger has no time; ArrowPoint doubles the 0x of
    the id, and leaves the extended flag off some 29-bit ids.
    """

    name = "Tritium or ArrowPoint CSV"
    columns = ("recv time", "id", "flags", "data")
    _ROW = re.compile(
        r"(?:(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)\|)?(?:\d+\|)?"
        r"(?:0x){1,2}([0-9a-f]{1,8})\|([er ]*)\|0x([0-9a-f]{16})(?:\|.*)?",
        re.ASCII,
    )

    def parse(self, line: str) -> Entry | None:
        if (cells := self._row(line, {"id", "flags", "data"})) is None:
            return None
        if (match := self._ROW.fullmatch("|".join(cells))) is None:
            raise ValueError
        hours, minutes, seconds, id_text, flags, data = match.groups()
        number = int(id_text, 16)
        can_id = identifier(number, extended="e" in flags or number > 0x7FF, remote="r" in flags)
        if hours:
            time_ns = self._unwrap(time_of_day_ns(hours, minutes, seconds), DAY_NS)
        elif self._last_ns:  # Among timed rows, one without a time has lost its beginning.
            raise ValueError
        else:
            time_ns = self._untimed()
        return "", (time_ns, can_id, bytes.fromhex(data)[::-1])
