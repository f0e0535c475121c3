"""The text traces of PCAN-View, Vector, BusMaster and slcan adapters.

python-can reads the first two, but it pads cut lines, stops at a BOM, does not add up relative
times, and cannot say which line was bad.
"""

import re
from datetime import datetime

from gateway.recordings.base import (
    DAY_NS,
    SECOND_NS,
    Entry,
    TextFormat,
    epoch_ns,
    error_frame,
    identifier,
    nanoseconds,
    payload,
    time_of_day_ns,
)

_FLAGS = re.IGNORECASE | re.ASCII


class PcanTrace(TextFormat):
    """Versions 1.0 to 1.3, and 2.0 and 2.1 in their default columns."""

    name = "PCAN TRC"
    _START = re.compile(r";\s*\$STARTTIME=(\d{1,6}(?:[.,]\d+)?)", _FLAGS)
    _TIME = r"(?P<ms>\d{1,13}(?:[.,]\d+)?)\s+"
    _REST = r"\s+(?:-\s+)?(?P<length>\d\d?)(?P<data>(?:\s+\S+)*)"
    _VERSION_1 = re.compile(
        rf"\d+\)\s+{_TIME}(?:(?P<bus>\d+)\s+(?=\w+x\s))?(?:(?P<type>[RT]x)\s+)?(?P<id>[0-9A-F]{{4}}|[0-9A-F]{{8}}){_REST}",
        _FLAGS,
    )
    _VERSION_2 = re.compile(
        rf"\d+\s+{_TIME}(?P<type>DT|RR|F[DBE]|BI)\s+(?:(?P<bus>\d\d?)\s+)?(?P<id>[0-9A-F]{{4}}|[0-9A-F]{{8}})\s+[RT]x{_REST}",
        _FLAGS,
    )
    _STATUS = re.compile(rf"\d+\)?\s+{_TIME}(?:\d+\s+)?(?P<type>Error|ER|Warng|ST|EC|EV|FFFFFFFF)\s.*", _FLAGS)
    _DAYS_TO_1970 = 25569

    def __init__(self) -> None:
        super().__init__()
        self._start_ns = 0

    def parse(self, line: str) -> Entry | None:
        if line.startswith(";"):
            if start := self._START.match(line):
                days = float(start[1].replace(",", ".")) - self._DAYS_TO_1970
                self._start_ns = round(days * 86_400_000) * 1_000_000
            return None
        match = self._STATUS.fullmatch(line) or self._VERSION_1.fullmatch(line) or self._VERSION_2.fullmatch(line)
        if match is None:
            raise ValueError
        time_ns, kind = self._start_ns + nanoseconds(match["ms"]) // 1000, (match["type"] or "").upper()
        if match.re is self._STATUS:
            return ("", error_frame(time_ns)) if kind in ("ER", "ERROR") else None
        words, fd = match["data"].upper().split(), kind in ("FD", "FB", "FE", "BI")
        remote = kind == "RR" or words == ["RTR"]
        can_id = identifier(int(match["id"], 16), extended=len(match["id"]) == 8, remote=remote, fd=fd)
        data = b"" if remote or fd else payload(words, min(int(match["length"]), 8))
        return match["bus"] or "", (time_ns, can_id, data)


class VectorAsc(TextFormat):
    """`   0.004800 1  18FF50E5x  Rx   d 8 06 10 00 31 00 00 00 00`"""

    name = "Vector ASC"
    _HEADER = re.compile(r"(date|begin triggerblock|base|end triggerblock|(no )?internal events)\b\s*(.*)", _FLAGS)
    _DATE = re.compile(r"\S+ (\S+) +(\d+) (\d+):(\d+):(\d+(?:\.\d+)?)(?: ([ap])m)? (\d{4})", _FLAGS)
    _MONTHS = ("jan", "feb", "m(ar|är|rz|.r)", "apr", "ma[yi]", "jun", "jul", "aug", "sep", "o[ck]t", "nov", "de[cz]")
    _EVENT = re.compile(r"(\d{1,10}[.,]\d+)\s+(.*)", _FLAGS)
    _FRAME = re.compile(
        r"(\d+)\s+([0-9A-F]+)(x?)\s+[RT]x\s+(?:(r)\b.*|d\s+([0-9A-F]+)((?:\s+[0-9A-F]+\b)*)(?:\s+\w+ =.*)?)", _FLAGS
    )
    _FD_FRAME = re.compile(
        r"CANFD\s+(\d+)\s+[RT]x\s+([0-9A-F]+)(x?)\s+(?:[A-Z_]\w*\s+)?[01] [01] \w+\s+(\d+)(\s.*)", _FLAGS
    )
    _OTHER = re.compile(r"(\d+\s+\w+:|\d+\s+\w+\s+TxRq|[A-Z]\w*\W).*", _FLAGS)
    _FD_FLAG = 0x1000

    def __init__(self) -> None:
        super().__init__()
        self._base, self._relative = 16, False
        self._start_ns = self._elapsed_ns = 0

    def parse(self, line: str) -> Entry | None:
        if header := self._HEADER.fullmatch(line):
            self._read_header(header[1].lower(), header[3].lower())
            return None
        if (event := self._EVENT.fullmatch(line)) is None:
            raise ValueError
        self._elapsed_ns = self._elapsed_ns * self._relative + nanoseconds(event[1])
        time_ns, rest = self._start_ns + self._elapsed_ns, event[2]
        if match := self._FRAME.fullmatch(rest):
            can_id = identifier(int(match[2], self._base), extended=bool(match[3]), remote=bool(match[4]))
            data = b"" if match[4] else payload(match[6].split(), min(int(match[5], self._base), 8), self._base)
            return match[1], (time_ns, can_id, data)
        if "errorframe" in rest.lower():
            return "", error_frame(time_ns)
        if match := self._FD_FRAME.fullmatch(rest):  # An FD channel logs its classic frames in this form too.
            length, words = int(match[4]), match[5].split()
            if len(words) < length + 4:
                raise ValueError
            fd = bool(int(words[length + 2], 16) & self._FD_FLAG)
            can_id = identifier(int(match[2], self._base), extended=bool(match[3]), fd=fd)
            return match[1], (time_ns, can_id, payload(words[:length], length, self._base))
        if rest.upper().startswith("CANFD") or not self._OTHER.fullmatch(rest):
            raise ValueError
        return None

    def _read_header(self, key: str, value: str) -> None:
        if key == "base":
            self._base, self._relative = 10 if value.startswith("dec") else 16, "relative" in value
        elif date := self._DATE.fullmatch(value):
            month = next((n for n, name in enumerate(self._MONTHS, 1) if re.match(name, date[1])), 0)
            hour = int(date[3]) % 12 + 12 * (date[6] == "p") if date[6] else int(date[3])
            self._start_ns = epoch_ns(datetime(int(date[7]), month, int(date[2]), hour, int(date[4]))) + nanoseconds(
                date[5]
            )


class BusMaster(TextFormat):
    """`11:49:12:9420 Rx 1 0x460 s 8 03 E0 00 00 C0 00 00 00`"""

    name = "BusMaster"
    _START = re.compile(r"START DATE AND TIME (\d+):(\d+):(\d{4}) (\d+):(\d+):(\d+):(\d+)", _FLAGS)
    _FRAME = re.compile(
        r"(\d{1,6}):(\d\d?):(\d\d?):(\d{1,4})\s+[RT]x\s+(\d+)\s+(\w+)\s+([sx])(r?)\s+([0-8])((?:\s+\w+)*)", _FLAGS
    )

    def __init__(self) -> None:
        super().__init__()
        self._base, self._mode = 16, "SYSTEM"
        self._midnight_ns = self._start_ns = self._elapsed_ns = 0

    def parse(self, line: str) -> Entry | None:
        if line.startswith("***"):
            self._read_header(line.strip("*").upper())
            return None
        if (match := self._FRAME.fullmatch(line)) is None:
            raise ValueError
        time_ns = time_of_day_ns(match[1], match[2], f"{match[3]}.{match[4]}")
        if self._mode == "SYSTEM":
            time_ns = self._midnight_ns + self._unwrap(time_ns, DAY_NS)
        else:  # Its ABSOLUTE counts from the start, and its RELATIVE from the frame before.
            self._elapsed_ns = self._elapsed_ns * (self._mode == "RELATIVE") + time_ns
            time_ns = self._start_ns + self._elapsed_ns
        can_id = identifier(int(match[6], self._base), extended=match[7] in "xX", remote=bool(match[8]))
        data = b"" if match[8] else payload(match[10].split(), int(match[9]), self._base)
        return match[5], (time_ns, can_id, data)

    def _read_header(self, text: str) -> None:
        if start := self._START.match(text):
            day, month, year, hour, minute, second, milliseconds = map(int, start.groups())
            self._last_ns = (hour * 3600 + minute * 60 + second) * SECOND_NS + milliseconds * 1_000_000
            self._start_ns = epoch_ns(datetime(year, month, day, hour, minute, second, milliseconds * 1000))
            self._midnight_ns = self._start_ns - self._last_ns
            self._wrapped_ns = self._elapsed_ns = 0
        elif text in ("HEX", "DEC"):
            self._base = 16 if text == "HEX" else 10
        elif text.endswith(" MODE"):
            self._mode = text.removesuffix(" MODE")


class Slcan(TextFormat):
    """`t6FA8A75D0200170A0000`, perhaps with four more digits: milliseconds, up to a minute."""

    name = "slcan text"
    _FRAME = re.compile(r"([tTrR])([0-9A-Fa-f]+)")
    _COMMAND = re.compile(r"[OCLzZ\a]|[SZ][0-9]|[VNF]\w{0,4}", _FLAGS)

    def __init__(self) -> None:
        super().__init__()
        self._stamped: bool | None = None
        self._keeps_case = False

    def parse(self, line: str) -> Entry | None:
        if self._COMMAND.fullmatch(line):
            return None
        if (match := self._FRAME.fullmatch(line)) is None:
            raise ValueError
        kind, digits = match.groups()
        # The letter's case gives the id's width, but a cut line or a log changed to one case can lie
        # about that. The two widths make lines of different parity, and only one can be whole.
        width = 8 if len(digits) % 2 else 3
        if (width == 8) != kind.isupper():
            if self._keeps_case or not (line.islower() or line.isupper()):
                raise ValueError
        elif not line.islower() and not line.isupper():
            self._keeps_case = True
        length = int(digits[width : width + 1], 9) * (kind in "tT")
        data, stamp = digits[width + 1 :][: 2 * length], digits[width + 1 + 2 * length :]
        if len(data) != 2 * length or len(stamp) not in (0, 4) or self._stamped not in (None, bool(stamp)):
            raise ValueError
        can_id = identifier(int(digits[:width], 16), extended=width == 8, remote=kind in "rR")
        self._stamped = bool(stamp)
        time_ns = self._unwrap(int(stamp, 16) * 1_000_000, 60 * SECOND_NS) if stamp else self._untimed()
        return "", (time_ns, can_id, bytes.fromhex(data))
