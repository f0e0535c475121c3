"""What we ask a Greenway BMS, as its service dongle would."""

from gateway.decoding.abilities import Polling, ReplyListener, Request
from gateway.decoding.protocol import Counters
from gateway.protocols.greenway.packets import Reassembler, read_request

DONGLE_ID, REPLY_TO_DONGLE_ID = 0x528, 0x544

# Registers, with their documented lengths.
LIVE = {0x16: 16, 0x09: 4, 0x0A: 4, 0x24: 32, 0x25: 32, 0x08: 32, 0x0D: 4, 0x0E: 4, 0x0F: 4, 0x10: 4, 0x17: 4}
IDENTITY = {0x18: 4, 0x19: 4, 0x1A: 8, 0x1B: 4, 0x20: 16, 0x21: 32, 0x22: 16, 0x23: 32}

_REQUESTS = {
    register: Request(DONGLE_ID, read_request(register, length)) for register, length in (LIVE | IDENTITY).items()
}


def polling(*, enabled: bool) -> Polling:
    return Polling(
        enabled=enabled,
        each_round=tuple(_REQUESTS[register] for register in LIVE),
        once=tuple(_REQUESTS[register] for register in IDENTITY),
        reply_ids=frozenset([REPLY_TO_DONGLE_ID]),
        new_listener=_new_listener,
    )


def _new_listener() -> ReplyListener:
    reassembler = Reassembler(Counters())

    def hear(_can_id: int, data: bytes, now: float) -> Request | None:
        reply = reassembler.feed(data, now)
        return _REQUESTS.get(reply.register) if reply else None

    return hear
