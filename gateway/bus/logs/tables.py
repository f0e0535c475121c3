"""The CSV formats, also as a spreadsheet saves them again."""

import re

from gateway.bus.logs.base import DAY_NS, Entry, TextFormat, identifier, time_of_day_ns


def _cells(line: str) -> list[str]:
    """A spreadsheet that writes decimal commas separates by semicolons or tabs."""
    separator = next(mark for mark in ";\t," if mark in line or mark == ",")
    return [cell.strip().strip('"').strip().lower() for cell in line.split(separator)]


class SavvyCan(TextFormat):
    """`Time Stamp,ID,Extended,[Dir,]Bus,LEN,D1,...`, in microseconds."""

    name = "SavvyCAN CSV"
    _ROW = re.compile(
        r"(-?\d{1,18}),(?:0x)?([0-9a-f]{1,8}),(true|false),(?:[rt]x,)?(\d{1,2}),(\d{1,2})((?:,[0-9a-f]{0,2})*)",
        re.ASCII,
    )

    def __init__(self) -> None:
        super().__init__()
        self._zeros_stripped = False

    def parse(self, line: str) -> Entry | None:
        cells = _cells(line)
        if cells[:3] == ["time stamp", "id", "extended"]:
            return None
        if (match := self._ROW.fullmatch(",".join(cells))) is None:
            raise ValueError
        length, columns = int(match[5]), match[6].split(",")[1:]
        words = columns[:length]
        # A spreadsheet turns 07 into 7. Unless it has shown that it does, a lone digit at the end is a cut.
        if len(columns) == length > 0 and len(words[-1]) == 1:
            if not self._zeros_stripped and all(len(word) == 2 for word in words[:-1]) and len(match[2]) == 8:
                raise ValueError
        elif len(words) < length:
            raise ValueError
        if any(len(word) < 2 and not word.isdigit() for word in words):
            raise ValueError
        self._zeros_stripped |= any(len(word) == 1 for word in words)
        can_id = identifier(int(match[2], 16), extended=match[3] == "true", fd=length > 8)
        return match[4], (int(match[1]) * 1000, can_id, bytes(int(word, 16) for word in words))


class TritiumCsv(TextFormat):
    """`[Recv time,] Packet num, ID, flags, data, float[1], float[0], sender addr`

    The data is one little-endian number. The older logger has no time; ArrowPoint doubles the 0x of
    the id, and leaves the extended flag off some 29-bit ids.
    """

    name = "Tritium or ArrowPoint CSV"
    _ROW = re.compile(
        r"(?:(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)\|)?(?:\d+\|)?"
        r"(?:0x){1,2}([0-9a-f]{1,8})\|([er ]*)\|0x([0-9a-f]{16})(?:\|.*)?",
        re.ASCII,
    )

    def parse(self, line: str) -> Entry | None:
        cells = _cells(line)
        if {"id", "flags", "data"} <= set(cells):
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
