import time

import can

from gateway.bus.adapter import AdapterLink
from gateway.config import BusConfig


def test_frames_that_waited_while_we_were_held_up_are_not_fresh():
    link = AdapterLink(BusConfig(name="b", interface="virtual", channel="held-up"))
    with can.Bus("held-up", "virtual") as other:
        sent = time.monotonic()
        other.send(can.Message(arbitration_id=1, is_extended_id=False, data=b"1"))
        time.sleep(0.9)
        frames, arrived = link.receive(1)
    link.close()
    assert ([frame[1:] for frame in frames], arrived <= sent) == ([(1, b"1")], True)
