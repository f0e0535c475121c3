"""The other end of a bus. Frames are written as candump does: `6FA#A75D0200170A0000`."""

import socket
import threading
from contextlib import contextmanager, suppress

from gateway.config import DeviceConfig
from gateway.simulator.scenarios import SCENARIOS
from gateway.simulator.simulation import Simulation
from gateway.telemetry.frame import format_id
from tests.support.decoding import frame
from tests.support.parts import eventually, free_port


@contextmanager
def _in_background(work):
    """Run `work(done)` in a thread for the length of the block, at whose end `done` is set."""
    done = threading.Event()
    thread = threading.Thread(target=work, args=(done,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class Wire:
    @contextmanager
    def repeating(self, *frames, period_s=0.1):
        """Yields the list being sent, which the test may change."""
        frames = list(frames)

        def repeat(done):
            while not done.is_set():
                with suppress(OSError):
                    self.send(*frames)
                done.wait(period_s)

        with _in_background(repeat):
            yield frames


class SlcanWire(Wire):
    """A serial-line CAN adapter on a TCP port, which works on any kernel."""

    def __init__(self):
        self.port = free_port()
        self.config = {
            "name": "can0",
            "interface": "slcan",
            "channel": f"socket://127.0.0.1:{self.port}",
            "options": {"sleep_after_open": 0},
        }
        self.heard = []
        self._server = self._peer = None

    def plug(self):
        self._server = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._serve, args=(self._server,), daemon=True).start()
        return self

    def unplug(self):
        for sock in (self._server, self._peer):
            if sock:
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
                sock.close()
        self._server = self._peer = None

    def _serve(self, server):
        with suppress(OSError):
            while True:
                peer, _ = server.accept()
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with suppress(OSError), peer:
                    self._listen(peer)
                self._peer = None

    def _listen(self, peer):
        partial = ""
        while chunk := peer.recv(4096):
            *lines, partial = (partial + chunk.decode()).split("\r")
            for line in lines:
                if line == "O":
                    self._peer = peer
                elif line[:1] in ("t", "T", "r", "R"):
                    end = 9 if line[0] in "TR" else 4
                    self.heard.append(f"{line[1:end]}#{line[end + 1 :]}")

    @property
    def is_open(self):
        return self._peer is not None

    def wait_open(self):
        eventually(lambda: self._peer, "the gateway to open the adapter")

    def send(self, *frames):
        parts = (frame.split("#") for frame in frames)
        self.send_raw("".join(f"{'T' if len(i) == 8 else 't'}{i}{len(d) // 2}{d}\r" for i, d in parts).encode())

    def send_raw(self, data):
        if (peer := self._peer) is None:
            raise OSError("the adapter is not open")
        peer.sendall(data)

    def __enter__(self):
        return self.plug()

    def __exit__(self, *_):
        self.unplug()


@contextmanager
def simulated(wire, *devices):
    """Simulated devices at the end of the wire, with nobody else commanding or polling them."""
    simulation = Simulation([DeviceConfig.model_validate(device) for device in devices], SCENARIOS["idle"])

    def play(done):
        heard = 0
        while not done.wait(0.02):
            frames = list(simulation.step())
            for text in wire.heard[heard:]:
                heard += 1
                frames += simulation.hear(*frame(text)[1:])
            with suppress(OSError):
                wire.send(*(f"{format_id(can_id)}#{data.hex()}" for can_id, data in frames))

    with _in_background(play):
        yield simulation
