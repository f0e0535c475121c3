"""These tests need root and the interfaces that tools/canvm provides."""

import socket
import struct
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.parts import missing
from tests.support.wires import Wire


def ip(arguments):
    subprocess.run(["ip", *arguments.split()], check=True)


class CanWire(Wire):
    """A raw socket, sharing no code with the gateway's."""

    def __init__(self, channel):
        self.heard = []
        self.socket = socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW)
        self.socket.bind((channel,))
        self._open = True
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self.socket.settimeout(0.2)
        self._thread.start()

    def _listen(self):
        while self._open:
            with suppress(OSError):
                can_id, length, data = struct.unpack("=IB3x8s", self.socket.recv(16))
                name = f"{can_id & 0x1FFFFFFF:08X}" if can_id >> 31 else f"{can_id:03X}"
                self.heard.append(f"{name}#{data[:length].hex().upper()}")

    def send(self, *frames):
        for frame in frames:
            name, data = frame.split("#")
            can_id = int(name, 16)
            can_id |= (len(name) == 8 and can_id < 0x20000000) << 31
            self.socket.send(struct.pack("=IB3x8s", can_id, len(data) // 2, bytes.fromhex(data)))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._open = False
        self._thread.join()
        self.socket.close()


@pytest.fixture(autouse=True, scope="session")
def _in_canvm():
    # Nowhere else: these tests reconfigure can0 and send charger commands on it.
    if not Path("/.job").exists():
        missing("the SocketCAN tests run in a virtual machine: make test-socketcan")


@pytest.fixture
def vcan():
    with CanWire("vcan0") as wire:
        yield wire
