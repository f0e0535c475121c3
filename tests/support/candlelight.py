"""A candleLight adapter, in place of libusb beneath the real pyusb, gs_usb and python-can.

`python -m tests.support.candlelight ARGUMENTS` is the real command with it. The device itself is a
`CandleLightWire` in the test's process, at the port in CANDLELIGHT, so it runs on while the gateway is stopped.
"""

import errno
import os
import select
import socket
import struct
import threading
import time
from array import array
from collections import defaultdict
from contextlib import suppress

import usb.backend.libusb1
from usb.core import USBError, USBTimeoutError

from gateway.telemetry.frame import format_id
from tests.support.decoding import frame
from tests.support.wires import TcpWire

HOST_FRAME = struct.Struct("<IIB3x8sI")  # Echo id, CAN id, length, data, microseconds.
RECEIVED = 0xFFFF_FFFF
_HAS_TIMESTAMPS, _GET_CAPABILITIES, _SET_MODE = 0x10, 4, 2


class CandleLightWire(TcpWire):
    def __init__(self, folder):
        super().__init__()
        self.config = {"name": "can0", "interface": "gs_usb", "channel": 0}
        self.hang = folder / "hang"
        """While this file exists, a write neither returns nor times out."""
        self.env = {"CANDLELIGHT": str(self.port), "CANDLELIGHT_HANG": str(self.hang)}
        self.acknowledged = True
        """If not, frames stay in the device, until it is reset."""
        self._lock = threading.Lock()

    def _listen(self, peer):
        self._peer = peer
        while packet := peer.recv(HOST_FRAME.size, socket.MSG_WAITALL):
            echo_id, can_id, length, data, _ = HOST_FRAME.unpack(packet)
            if self.acknowledged:
                self.heard.append(text := f"{format_id(can_id)}#{data[:length].hex().upper()}")
                self.send(text, echo_id=echo_id)

    def send(self, *frames, echo_id=RECEIVED):
        with self._lock:
            microseconds = time.monotonic_ns() // 1000 % 2**32
            packets = (HOST_FRAME.pack(echo_id, i, len(data), data, microseconds) for _, i, data in map(frame, frames))
            self.send_raw(b"".join(packets))


class _Descriptor:
    def __init__(self, **fields):
        self._fields = defaultdict(int, fields, extra_descriptors=[])

    def __getattr__(self, name):
        return self._fields[name]


def _gone():
    return USBError("No such device (it may have been disconnected)", -4, errno.ENODEV)


class _Handle:
    connection = None


class Libusb(usb.backend.IBackend):
    def __init__(self):
        self._address = "127.0.0.1", int(os.environ["CANDLELIGHT"])
        self._claimed_by = None

    def enumerate_devices(self):
        with suppress(OSError), socket.create_server(self._address):
            return []  # The port is free, so the wire is unplugged.
        return ["candleLight"]

    def get_device_descriptor(self, device):
        return _Descriptor(idVendor=0x1D50, idProduct=0x606F, bNumConfigurations=1)

    def get_configuration_descriptor(self, device, configuration):
        return _Descriptor(bNumInterfaces=1, bConfigurationValue=1)

    def get_interface_descriptor(self, device, interface, alternative, configuration):
        if alternative:
            raise IndexError
        return _Descriptor(bNumEndpoints=2)

    def get_endpoint_descriptor(self, device, endpoint, *_):
        return _Descriptor(bEndpointAddress=(0x81, 0x02)[endpoint], bmAttributes=2)

    def open_device(self, device):
        return _Handle()

    def get_configuration(self, handle):
        return 1

    def claim_interface(self, handle, interface):
        if self._claimed_by not in (None, handle):
            raise USBError("Resource busy", -6, errno.EBUSY)
        self._claimed_by = handle

    def release_interface(self, handle, interface):
        self._claimed_by = None

    def is_kernel_driver_active(self, handle, interface):
        return False

    def reset_device(self, handle):
        if handle.connection:
            handle.connection.close()

    close_device = reset_device

    def ctrl_transfer(self, handle, request_type, request, value, index, data, timeout_ms):
        if request == _GET_CAPABILITIES:
            data[:] = array("B", struct.pack("<10I", _HAS_TIMESTAMPS, 48_000_000, 1, 16, 1, 8, 4, 1, 1024, 1))
        elif request == _SET_MODE and not data[0]:
            self.reset_device(handle)
        elif request == _SET_MODE:
            try:
                handle.connection = socket.create_connection(self._address)
            except OSError:
                raise _gone() from None
        return len(data)

    def bulk_read(self, handle, endpoint, interface, buffer, timeout_ms):
        if not select.select([handle.connection], [], [], timeout_ms / 1000 or None)[0]:
            raise USBTimeoutError("Operation timed out", -7, errno.ETIMEDOUT)
        with suppress(OSError):
            if packet := handle.connection.recv(len(buffer), socket.MSG_WAITALL):
                buffer[:] = array("B", packet)
                return len(packet)
        raise _gone()

    def bulk_write(self, handle, endpoint, interface, data, timeout_ms):
        while os.access(os.environ["CANDLELIGHT_HANG"], os.F_OK):
            time.sleep(0.02)
        try:
            return handle.connection.send(data)
        except OSError:
            raise _gone() from None


if __name__ == "__main__":
    from gateway.cli import main

    backend = Libusb()
    usb.backend.libusb1.get_backend = lambda: backend
    main()
