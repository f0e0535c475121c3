"""Greenway packets: `47 16`, read flag, register, length, payload, checksum.

A packet is cut into frames of 8 bytes with no counter, and a payload may look like a header. So
every frame that looks like a header opens a candidate, every frame extends all open candidates,
and length and checksum decide. A lost frame then costs its own packet and never the next.
"""

from math import inf
from typing import NamedTuple

from gateway.decoding.protocol import Counters

REPLY_HEADERS = (b"\x47\x16\x00", b"\x47\x16\x01")
_READ_FLAG_AT, _REGISTER_AT, _LENGTH_AT = 2, 3, 4
HEADER_LENGTH = 5
MAX_PAYLOAD = 250
MAX_GAP_S = 0.5


class Reply(NamedTuple):
    is_read: bool
    register: int
    payload: bytes


def checksum(data: bytes) -> int:
    return sum(data) & 0xFF


def read_request(register: int, length: int) -> bytes:
    request = bytes((0x46, 0x16, 1, register, length))
    return request + bytes([checksum(request)])


class Reassembler:
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._candidates: list[bytes] = []  # Oldest first.
        self._last_frame = -inf

    def feed(self, data: bytes, now: float) -> Reply | None:
        """Take one frame; return the packet that it completes."""
        if self._candidates and now - self._last_frame >= MAX_GAP_S:
            self._candidates = []
            self._counters.malformed += 1
        self._last_frame = now
        is_header = data.startswith(REPLY_HEADERS) and len(data) > HEADER_LENGTH and data[_LENGTH_AT] <= MAX_PAYLOAD
        candidates = [start + data for start in self._candidates] + ([data] if is_header else [])
        self._candidates = []
        for index, packet in enumerate(candidates):
            length = HEADER_LENGTH + packet[_LENGTH_AT] + 1
            if len(packet) < length:
                if len(data) == 8:  # Only a packet's last frame may be short.
                    self._candidates.append(packet)
            elif packet[length - 1] == checksum(packet[: length - 1]):
                # Padding is fine, unless these bytes are more likely part of another packet.
                in_doubt = self._candidates or (is_header and len(packet) > len(data))
                if len(packet) == length or not in_doubt:
                    if index > len(self._candidates):  # An older candidate has just failed.
                        self._counters.malformed += 1
                    return Reply(packet[_READ_FLAG_AT] == 1, packet[_REGISTER_AT], packet[HEADER_LENGTH : length - 1])
        if not self._candidates or self._candidates[0] is not candidates[0]:
            self._counters.malformed += 1
        return None
