"""A CAN frame, as every source of frames hands it over."""

from typing import TypeAlias

# The flags sit above the identifier, where SocketCAN has the first three. One dictionary lookup
# therefore matches the id, its width, and that the frame is classic data.
EXTENDED = 0x8000_0000
REMOTE = 0x4000_0000
ERROR = 0x2000_0000
FD = 0x1_0000_0000
ECHO = 0x2_0000_0000
"""Our own frame, coming back once it has left."""
ID_MASK = 0x1FFF_FFFF

Frame: TypeAlias = tuple[int, int, bytes]
"""Receive time in Unix nanoseconds, identifier with flags, payload. A plain tuple, for speed."""


def format_id(can_id: int) -> str:
    """The identifier as candump prints it: three digits for 11 bits, eight for 29."""
    return f"{can_id & ID_MASK:08X}" if can_id & EXTENDED else f"{can_id & ID_MASK:03X}"
