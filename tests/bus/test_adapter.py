import os
import pty
import struct
import sys
import threading
import time
import tty
from contextlib import closing

import can
import pytest
import usb.backend.libusb1
from can.interfaces.virtual import VirtualBus

from gateway.bus.link import LinkError
from gateway.bus.reader import open_link
from gateway.config import BusConfig
from gateway.telemetry.frame import ECHO, ERROR
from tests.bus.test_streams import take
from tests.support.candlelight import HOST_FRAME, RECEIVED, CandleLightWire, Libusb
from tests.support.parts import eventually


@pytest.fixture
def link(request):
    with closing(open_link(BusConfig(name="b", interface="virtual", channel=request.node.name))) as opened:
        yield opened


@pytest.fixture
def other(request):
    with can.Bus(request.node.name, "virtual") as bus:
        yield bus


def message(can_id):
    return can.Message(arbitration_id=can_id, is_extended_id=False, data=b"1")


def test_frames_that_waited_are_not_fresh_however_short_the_wait(link, other):
    other.send(message(1))
    sent = time.monotonic()
    time.sleep(0.1)
    frames, arrivals = take(link, 1)
    assert (frames, arrivals[0] <= sent) == ([(1, b"1")], True)
    link.receive(0.5)
    other.send(message(1))
    assert take(link, 1)[1][0] > sent


def test_a_back_end_that_returns_none_for_a_status_report_is_not_taken_for_empty(link, other, monkeypatch):
    receive = VirtualBus._recv_internal

    def hide_reports(self, timeout):
        found, filtered = receive(self, timeout)
        return None if found and found.arbitration_id == 0 else found, filtered

    monkeypatch.setattr(VirtualBus, "_recv_internal", hide_reports)
    for can_id in [1, 0, 0, 0] * 10:
        other.send(message(can_id))
    sent, arrivals = time.monotonic(), []
    while len(arrivals) < 10:
        time.sleep(0.05)
        frames, arrived = link.receive(0)
        arrivals += [arrived] * len(frames)
    assert max(arrivals) <= sent


def test_a_back_end_that_does_not_wait_is_not_spun_on(link, monkeypatch):
    calls = []
    monkeypatch.setattr(VirtualBus, "_recv_internal", lambda self, timeout: (calls.append(None), False))
    link.receive(0.5)
    calls.clear()
    link.receive(0.3)
    assert len(calls) < 2000


def test_behind_a_hanging_send_a_late_frame_is_dropped_and_a_stop_goes(link, other, monkeypatch):
    released, send = threading.Event(), VirtualBus.send
    monkeypatch.setattr(VirtualBus, "send", lambda *arguments: released.wait(5) and send(*arguments))
    link.send(1, b"")
    link.send(2, b"", time.monotonic() + 0.05)
    link.send(3, b"")
    time.sleep(0.1)
    released.set()
    assert [other.recv(5).arbitration_id for _ in range(2)] == [1, 3]
    with pytest.raises(LinkError, match="waited too long"):
        take(link, 3)


def test_an_adapter_with_no_echo_shows_our_frame_once(link):
    link.send(1, b"1")
    assert (take(link, 1)[0], link.receive(0.1)[0]) == ([(1 | ECHO, b"1")], [])


def test_python_cans_serial_back_end_survives_noise_and_is_fresh_when_caught_up():
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    packet = b"\xaa" + struct.pack("<IBI", 0, 1, 5) + b"1\xbb"
    with closing(open_link(BusConfig(name="b", interface="serial", channel=os.ttyname(theirs)))) as link:
        os.write(ours, packet + bytes(100) + packet[:-1] + b"\xff" + packet)
        sent = time.monotonic()
        time.sleep(0.3)
        frames, arrivals = take(link, 3)
        assert (frames, max(arrivals) <= sent) == ([(5, b"1"), (ERROR, b""), (5, b"1")], True)
        eventually(lambda: os.write(ours, packet) and take(link, 1)[1][0] > sent)
    os.close(ours)
    os.close(theirs)


def test_a_gs_usb_bus_too_busy_for_a_read_to_time_out_stays_fresh(monkeypatch, tmp_path):
    def always_a_frame(self, handle, endpoint, interface, buffer, timeout_ms):
        time.sleep(0.0005)
        HOST_FRAME.pack_into(buffer, 0, RECEIVED, 1, 0, b"", time.monotonic_ns() // 1000 % 2**32)
        return HOST_FRAME.size

    with CandleLightWire(tmp_path) as wire:
        monkeypatch.setenv("CANDLELIGHT", str(wire.port))
        monkeypatch.setattr(Libusb, "bulk_read", always_a_frame)
        monkeypatch.setattr(usb.backend.libusb1, "get_backend", Libusb)
        with closing(open_link(BusConfig(**wire.config | {"channel": "0"}))) as link:
            opened = time.monotonic()
            take(link, 500)
            assert take(link, 1)[1][0] > opened


def test_without_the_gs_usb_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gs_usb.gs_usb", None)
    with pytest.raises(LinkError, match=r"install bms-gateway\[gs_usb\]"):
        open_link(BusConfig(name="b", interface="gs_usb", channel=0))
