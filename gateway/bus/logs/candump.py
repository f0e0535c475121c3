"""`candump -L`: `(1562885506.484000) can0 6FA#A75D0200170A0000`."""

import re

from gateway.telemetry.frame import ERROR, EXTENDED, FD, ID_MASK, REMOTE, Frame, format_id

_LINE = re.compile(
    r"\((\d{1,10})[.,](\d{1,9})\)\s+(\S+)\s+([0-9A-F]{3}|[0-3][0-9A-F]{7})#"
    r"(?:([0-9A-F]{0,16})(?:_[9A-F])?|(R[0-8]?)|#[0-9A-F]((?:[0-9A-F]{2}){0,64}))(?:\s+[RT])?",
    re.IGNORECASE | re.ASCII,
)


def parse(line: str) -> tuple[str, Frame]:
    """The channel and the frame. Raises ValueError for anything else."""
    match = _LINE.fullmatch(line)
    if match is None:
        raise ValueError("not a frame")
    seconds, fraction, channel, id_text, data, remote, fd_data = match.groups()
    can_id = int(id_text, 16)
    if len(id_text) == 3:
        if can_id > 0x7FF:
            raise ValueError("not an 11-bit id")
    elif can_id <= ID_MASK:
        can_id |= EXTENDED
    else:
        can_id |= ERROR
    if data is None:
        can_id, data = (can_id | REMOTE, "") if remote else (can_id | FD, fd_data)
    return channel, (int(seconds + fraction.ljust(9, "0")), can_id, bytes.fromhex(data))


def format_line(frame: Frame, channel: str) -> str:
    time_ns, can_id, data = frame
    return f"({time_ns // 10**9}.{time_ns % 10**9 // 1000:06}) {channel} {format_id(can_id)}#{data.hex().upper()}\n"
