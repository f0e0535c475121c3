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
    _HEADER = re.compile(r"(date|begin triggerblock|base|end triggerblock|(?:no )?internal events)\b\s*(.*)", _FLAGS)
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
            key, value = header.groups()
            self._read_header(key.lower(), value.lower())
            return None
        if (event := self._EVENT.fullmatch(line)) is None:
            raise ValueError
        seconds, rest = event.groups()
        counts_from_ns = self._elapsed_ns if self._relative else 0
        self._elapsed_ns = counts_from_ns + nanoseconds(seconds)
        time_ns = self._start_ns + self._elapsed_ns
        if match := self._FRAME.fullmatch(rest):
            channel, id_text, extended, remote, length_code, data_text = match.groups()
            can_id = identifier(int(id_text, self._base), extended=bool(extended), remote=bool(remote))
            data = b"" if remote else payload(data_text.split(), min(int(length_code, self._base), 8), self._base)
            return channel, (time_ns, can_id, data)
        if "errorframe" in rest.lower():
            return "", error_frame(time_ns)
        if match := self._FD_FRAME.fullmatch(rest):  # An FD channel logs its classic frames in this form too.
            channel, id_text, extended, length_text, tail = match.groups()
            length, words = int(length_text), tail.split()
            if len(words) < length + 4:
                raise ValueError
            fd = bool(int(words[length + 2], 16) & self._FD_FLAG)
            can_id = identifier(int(id_text, self._base), extended=bool(extended), fd=fd)
            return channel, (time_ns, can_id, payload(words[:length], length, self._base))
        if rest.upper().startswith("CANFD") or not self._OTHER.fullmatch(rest):
            raise ValueError
        return None

    def _read_header(self, key: str, value: str) -> None:
        if key == "base":
            self._base = 10 if value.startswith("dec") else 16
            self._relative = "relative" in value
        elif date := self._DATE.fullmatch(value):
            month_name, day, hour_text, minute, seconds, am_or_pm, year = date.groups()
            month = next((n for n, name in enumerate(self._MONTHS, 1) if re.match(name, month_name)), 0)
            hour = int(hour_text)
            if am_or_pm:
                hour = hour % 12 + (12 if am_or_pm == "p" else 0)
            whole_minute = datetime(int(year), month, int(day), hour, int(minute))
            self._start_ns = epoch_ns(whole_minute) + nanoseconds(seconds)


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
        hours, minutes, seconds, fraction, channel, id_text, width, remote, length, data_text = match.groups()
        time_ns = time_of_day_ns(hours, minutes, f"{seconds}.{fraction}")
        if self._mode == "SYSTEM":
            time_ns = self._midnight_ns + self._unwrap(time_ns, DAY_NS)
        else:  # Its ABSOLUTE counts from the start, and its RELATIVE from the frame before.
            counts_from_ns = self._elapsed_ns if self._mode == "RELATIVE" else 0
            self._elapsed_ns = counts_from_ns + time_ns
            time_ns = self._start_ns + self._elapsed_ns
        can_id = identifier(int(id_text, self._base), extended=width in "xX", remote=bool(remote))
        data = b"" if remote else payload(data_text.split(), int(length), self._base)
        return channel, (time_ns, can_id, data)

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
        id_text, length_text, rest = digits[:width], digits[width : width + 1], digits[width + 1 :]
        length = int(length_text, 9)  # In base 9, a length above 8 raises ValueError.
        remote = kind in "rR"
        data_digits = 0 if remote else 2 * length
        data, stamp = rest[:data_digits], rest[data_digits:]
        if len(data) != data_digits or len(stamp) not in (0, 4) or self._stamped not in (None, bool(stamp)):
            raise ValueError
        can_id = identifier(int(id_text, 16), extended=width == 8, remote=remote)
        self._stamped = bool(stamp)
        time_ns = self._unwrap(int(stamp, 16) * 1_000_000, 60 * SECOND_NS) if stamp else self._untimed()
        return "", (time_ns, can_id, bytes.fromhex(data))
