"""The real decoders and rules, on a bus and a clock that the test controls."""

import struct

from gateway.config import Config
from gateway.control.rules.commands import Command
from gateway.control.rules.controller import Controller
from gateway.control.rules.gate import Delivery
from gateway.protocols.router import Router
from gateway.telemetry.frame import ECHO, format_id
from tests.support.decoding import frame

KEY = "0123456789abcdef0123456789abcdef"
LIMITS = {"batteries": ["pack"], "max_voltage_v": 84.0, "max_current_a": 20.0, "max_cell_v": 3.65}
COMMANDS = {"enabled": True, "key": KEY, "allow": ["charger.set", "relay.open"]}
XDY = {"name": "pack", "protocol": "xdy", "temperature_sensors": 2}
TC = {"name": "charger", "protocol": "tc-charger", "limits": LIMITS}

SETPOINT = "1806E5F4#033E006400000000"  # 83.0 V, 10.0 A
PROBE = "1806E5F4#033E000000000000"
STOP = "1806E5F4#0000000001000000"
RELAY_OPEN = "18C0F4EF#A500000000000000"


def xdy_status(volts=79, amperes=0, key=False, closed=True, state=0, status1=0, status2=0):
    fields = volts, round(amperes * 10) + 3500, key << 1 | closed << 2, 60, state | status1, status2
    return "18C0EFF4#" + struct.pack("<HHBBBB", *fields).hex()


def xdy_extremes(high=3.31, low=3.29, degrees=25):
    return "18C0EEF4#" + struct.pack("<HBHBBB", round(high * 1000), 1, round(low * 1000), 2, degrees + 40, 1).hex()


def charger_status(volts=79.0, amperes=0.0, flags=0, order=">"):
    return "18FF50E5#" + struct.pack(f"{order}HHB3x", round(volts * 10), round(amperes * 10), flags).hex()


HEALTHY_XDY = {
    "status": xdy_status(),
    "extremes": xdy_extremes(),
    "sensors": "04C000F4#4141000000000000",
    "fault_code": "08C000F4#0000000000000000",
}


class FakePort:
    def __init__(self):
        self.since = 0.0
        self.reset_count = 0
        self.answer = Delivery.QUEUED
        self.acknowledges = True
        self.queue = []
        self.sent = []

    def up_since(self):
        return self.since

    def resets(self):
        return self.reset_count

    def go_down(self):
        self.since, self.answer = None, Delivery.FAILED
        self.reset_count += 1
        self.queue.clear()

    def come_up(self, now):
        self.since, self.answer = self.since or now, Delivery.QUEUED

    def send(self, can_id, data, not_after):
        self.not_after = not_after
        if self.answer in (Delivery.QUEUED, Delivery.HANDED_OVER):
            self.sent.append(f"{format_id(can_id)}#{data.hex().upper()}")
        if self.answer == Delivery.QUEUED:
            self.queue.append((can_id, data))
        return self.answer


class Rig:
    """Time moves in ticks of 1/8 s, which floats hold exactly. Every tick carries all of `frames`."""

    TICK_S = 0.125

    def __init__(self, devices=(XDY, TC), frames=HEALTHY_XDY, **commands):
        self.config = Config.model_validate(
            {"bus": [{"name": "can0"}], "device": list(devices), "mqtt": {}, "commands": COMMANDS | commands}
        )
        self.frames = {"charger": charger_status()} | frames
        self.now = 100.0
        self.port = FakePort()
        self.results = []
        self.restart()
        self.port.since = 0.0
        self.tick()

    def restart(self):
        self.router = Router({device.name: device.build() for device in self.config.device})
        self.controller = Controller(self.config, self.router.states, {"can0": self.port}, self.report)
        self.port.since = self.now

    def report(self, result):
        assert result.command.id and (result.detail or (result.status, result.detail) == ("accepted", ""))
        self.results.append(result)

    def feed(self, *texts):
        """Frames from other nodes, in one burst, and then one step of the rules."""
        frames = [frame(text, self.now) for text in texts]
        watched = self.controller.watched_ids("can0")
        heard = [(can_id, data) for _, can_id, data in frames]
        if self.port.acknowledges:
            heard += [(can_id | ECHO, data) for can_id, data in self.port.queue]
            self.port.queue.clear()
        for can_id, data in heard:
            if can_id in watched:
                self.controller.hear("can0", can_id, data, self.now)
        self.controller.step(self.router.route(frames, self.now), self.now)

    def tick(self, seconds=TICK_S):
        self.now += seconds
        self.feed(*(text for entry in self.frames.values() if entry for text in entry.split()))

    def wait(self, seconds, **frames):
        """`frames` replace those being sent from now on; None silences one."""
        self.frames |= frames
        for _ in range(round(seconds / self.TICK_S)):
            self.tick()
        return self

    def change(self, **frames):
        return self.wait(self.TICK_S, **frames)

    def command(self, action, device=None, id=None, **fields):
        """The command's first result, if it has one yet."""
        device = device or ("pack" if action.startswith("relay") else "charger")
        before = len(self.results)
        command = Command(id or f"c{before}", action, device, **fields)
        self.controller.execute(command, self.now)
        return next((result for result in self.results[before:] if result.command is command), None)

    def set(self, volts=83.0, amperes=10.0, seconds=60, id="lease"):
        return self.command("charger.set", id=id, voltage_v=volts, current_a=amperes, duration_s=seconds)

    def charging(self, **request):
        assert self.set(**request).status == "accepted", self.results
        self.change(charger=charger_status(amperes=10))
        assert self.story()[-1] == "confirmed"
        self.port.sent.clear()
        return self

    def open_relay(self):
        armed = self.command("relay.arm")
        return self.command("relay.open", id="open", token=armed.token) if armed.token else armed

    def story(self, id="lease"):
        """Each result of one command: its reason if it has one, else its status."""
        return [result.reason or result.status for result in self.results if result.command.id == id]

    @property
    def sent(self):
        return self.port.sent
