"""Reading a DBC file, and saying on which line it is wrong."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from gateway.system.encoding import detect_encoding
from gateway.telemetry.frame import EXTENDED

if TYPE_CHECKING:
    from cantools.database.can import Message


def parse(content: bytes, encoding: str | None) -> list[Message]:
    """Its classic CAN messages. Raises ValueError."""
    try:
        from cantools.database.can import Database
    except ImportError:
        raise ValueError("reading DBC files is an extra: install bms-gateway[dbc]") from None
    text = re.sub(r"\r\n?", "\n", _decode(content, encoding)).replace("\xa0", " ").rstrip("\x1a\x00")
    database = Database(strict=True)
    try:
        database.add_dbc_string(text)
    except Exception as error:  # Past its syntax check, cantools lets all kinds escape.
        raise ValueError(_locate(text, error)) from None
    messages = [message for message in database.messages if message.signals and message.length <= 8]
    if not messages:
        raise ValueError("it defines no message of up to 8 bytes that has a signal")
    for key in ("name", "frame_id"):
        seen = set()
        for message in messages:
            if (identity := (getattr(message, key), key == "frame_id" and message.is_extended_frame)) in seen:
                written_id = message.frame_id | EXTENDED if message.is_extended_frame else message.frame_id
                line = max(_lines_with(text, rf"\s*BO_\s+{written_id}\s"), default=1)
                raise ValueError(f"line {line}: {message.name} has the {key} of an earlier message")
            seen.add(identity)
    return messages


def _decode(content: bytes, encoding: str | None) -> str:
    try:
        return content.decode(encoding or detect_encoding(content))
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"line {content.count(10, 0, error.start) + 1} is not {encoding}") from None
        return content.decode("cp1252", "replace")  # What Vector's tools write.


def _locate(text: str, error: Exception) -> str:
    from cantools.database.can import Database

    reason = " ".join(str(error).split())[:200] or type(error).__name__
    if place := re.search(r"at line (\d+), column (\d+)", reason):
        line, column = place.groups()
        return f"line {line}, column {column}: this is not DBC syntax"
    # cantools names no line for a fault of meaning. It is the first at which the file fails in this way.
    lines = text.split("\n")
    ends = _lines_with(text, r"\s*(BO_|SG_)\s|.*;\s*$") or [len(lines)]
    low, high = 0, len(ends) - 1
    while low < high:
        middle = (low + high) // 2
        try:
            Database(strict=True).add_dbc_string("\n".join(lines[: ends[middle]]))
            low = middle + 1
        except Exception as earlier:
            low, high = (low, middle) if str(earlier) == str(error) else (middle + 1, high)
    return f"line {ends[low]}: {reason}"


def _lines_with(text: str, pattern: str) -> list[int]:
    return [number for number, line in enumerate(text.split("\n"), 1) if re.match(pattern, line)]
