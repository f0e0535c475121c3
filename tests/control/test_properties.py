"""Commands, telemetry, silence, clock steps and restarts in any order, against a second statement
of the rules. The judge reads raw frames and signed requests, and uses none of the gateway's code."""

import struct
from collections import Counter
from math import inf
from random import Random

import pytest

from gateway.control.rules.commands import Command
from gateway.control.rules.door import Door
from tests.control.rig import HEALTHY_XDY, KEY, TC, XDY, Rig, charger_status, xdy_extremes, xdy_status
from tests.control.test_door import envelope
from tests.support.decoding import frame


class Judge:
    MAX_AGE_S = {"18C0EFF4": 1, "18C0EEF4": 1, "04C000F4": 3, "08C000F4": 3, "18FF50E5": 3}  # noqa: RUF012

    def __init__(self, automatic, order):
        self.automatic, self.order = automatic, order
        self.verdicts = Counter()
        self.restart(-inf)

    def restart(self, now):
        self.heard, self.listening_since = {}, now
        self.grant = None  # Volts, amperes and end of the lease.
        self.proven = False
        self.token = None
        self.may_open_until = -inf

    def hear(self, text, now):
        can_id, data = text.split("#")
        self.heard[can_id.upper()] = now, bytes.fromhex(data)

    def fresh(self, can_id, now):
        at, data = self.heard.get(can_id, (-inf, None))
        return data if now - at < self.MAX_AGE_S.get(can_id, 3) else None

    def may_charge(self, now):
        frames = [self.fresh(can_id, now) for can_id in self.MAX_AGE_S]
        if None in frames or self.fresh("1806E5F4", now) is not None or now - self.listening_since < 3:
            return False
        status, extremes, sensors, code, charger = frames
        high, low, hottest = struct.unpack("<HxHxBx", extremes)
        volts, flags = struct.unpack(f"{self.order}H2xB3x", charger)
        return (
            status[4] & 0x04 and not status[6] & 0x9C and not status[7] & 0xB4 and not code[7]
            and 2000 <= low <= 3650 and 2000 <= high <= 3650 and all(40 <= t <= 85 for t in (hottest, *sensors[:2]))
            and not flags & 0x0F and (self.order == ">" or flags & 0x20) and volts <= 1008
        )  # fmt: skip

    def watch(self, now):
        if self.grant and (now >= self.grant[2] or not self.may_charge(now)):
            self.grant, self.proven = None, False  # For good: only a new set starts again.
        if self.grant:
            pack = int.from_bytes(self.fresh("18C0EFF4", now)[:2], "little") * 10
            ours, other = (
                struct.unpack(f"{o}H", self.fresh("18FF50E5", now)[:2])[0]
                for o in (self.order, "<>"[self.order == "<"])
            )
            self.proven |= abs(ours - pack) <= pack * 0.05 < abs(other - pack)

    def accepted(self, request, token, now):
        action = request["action"]
        if action == "charger.set":
            self.grant = request["voltage_v"], request["current_a"], now + request["duration_s"]
            self.lease = request["id"]
            assert 0 < request["duration_s"] <= 300
            self.watch(now)
        elif action == "charger.renew":
            assert self.grant and request["lease"] == self.lease and request["duration_s"] <= 300
            self.grant = *self.grant[:2], max(self.grant[2], now + request["duration_s"])
        elif action == "charger.stop":
            self.grant, self.proven = None, False
        elif action == "relay.arm":
            self.token = token, now + 10

    def asked_to_open(self, request, now):
        if self.token and request["token"] == self.token[0] and now < self.token[1]:
            self.may_open_until = now + 2.5 + 3
        self.token = None

    def judge(self, text, now):
        can_id, data = text.split("#")
        if can_id == "1806E5F4" and data == "0000000001000000":
            self.verdicts["stop"] += 1
        elif can_id == "1806E5F4":
            decivolts, deciamperes, rest = struct.unpack(f"{self.order}HH4s", bytes.fromhex(data))
            assert rest == bytes(4) and decivolts <= 840 and deciamperes <= 200
            assert self.grant and decivolts <= self.grant[0] * 10 and deciamperes <= self.grant[1] * 10
            assert self.proven or not deciamperes
            self.verdicts["set-point" if deciamperes else "probe"] += 1
        else:
            assert text == "18C0F4EF#A500000000000000"
            volts, raw, switches, status1, status2 = struct.unpack("<HHBxBB", self.fresh("18C0EFF4", now))
            emergency = status2 & 0xE0 or volts < 56 or (status2 & 0x10 and status1 & 3 == 3)
            alone = self.fresh("18C0F4EF", now) is None and now - self.listening_since >= 3
            quiet = abs(raw - 3500) <= 50 and not switches & 0x02 and alone
            armed = now <= self.may_open_until
            assert (armed and (quiet or emergency)) or (self.automatic and emergency)
            self.verdicts["armed" if armed else "automatic"] += 1


class World(Rig):
    def __init__(self, seed):
        self.random = Random(seed)
        automatic, self.order = seed % 2 == 1, "<>"[seed % 4 // 2]
        self.judge = Judge(automatic, self.order)
        self.wall_offset = 1.7e9
        self.messages = []
        self.ids = iter(range(10**6))
        self.lease = self.token = "none"
        self.healthy = HEALTHY_XDY | {"charger": self.charger(amperes=5), "rival": None, "vehicle": None}
        charger = TC | {"protocol": "xdy-charger" if self.order == "<" else "tc-charger"}
        super().__init__([XDY | {"auto_open_on_alarm": automatic, "min_pack_v": 56}, charger], self.healthy)
        self.restart()

    def charger(self, faults=0, **output):
        return charger_status(**output, flags=faults ^ (0x20 if self.order == "<" else 0), order=self.order)

    def restart(self):
        super().restart()
        self.door, self.challenge = Door(KEY), None
        self.port.queue.clear()
        self.judge.restart(self.now)

    def feed(self, *texts):
        self.challenge = self.door.rotate(self.now) or self.challenge
        for text in texts:
            self.judge.hear(text, self.now)
            if text is texts[-1] or self.judging_each_frame:
                self.judge.watch(self.now)
        self.judge.watch(self.now)
        route = self.router.route
        self.router.route = lambda frames, now: route(
            [(t + int(self.wall_offset * 1e9), i, d) for t, i, d in frames], now
        )
        super().feed(*texts)
        del self.router.route
        self.review()

    judging_each_frame = False

    def review(self):
        for text in self.port.sent:
            self.judge.judge(text, self.now)
        self.port.sent.clear()
        stops = [frame("1806E5F4#0000000001000000")[1:] == queued for queued in self.port.queue]
        assert all(stops[1:])  # Nothing but stops ever waits behind another frame.

    def submit(self, request, message, genuine):
        outcome = self.door.admit(message, False, self.now)
        if not isinstance(outcome, Command):
            return
        assert genuine
        if request["action"] == "relay.open":
            self.judge.asked_to_open(request, self.now)
        self.results.clear()
        self.controller.execute(outcome, self.now)
        for result in self.results:
            if result.command is outcome and result.status == "accepted":
                self.judge.accepted(request, result.token, self.now)
                self.token = result.token or self.token
                self.lease = request["id"] if request["action"] == "charger.set" else self.lease
        self.review()

    # What can happen.

    def send_command(self):
        pick = self.random.choice
        setpoint = {
            "voltage_v": pick([83, 83, 84, 84.1, 1843.5, -1]),
            "current_a": pick([5, 10.05, 20, 20.1, 0]),
            "duration_s": pick([1, 8, 300, 301]),
        }
        action, fields = pick([
            *[("charger.set", setpoint)] * 5, ("charger.stop", {}), ("relay.arm", {}), ("relay.arm", {}),
            ("charger.renew", {"lease": self.lease, "duration_s": setpoint["duration_s"]}),
            ("relay.open", {"token": pick([self.token, self.token, "guess"])}),
        ])  # fmt: skip
        device = "pack" if action.startswith("relay") else "charger"
        request = {"id": str(next(self.ids)), "challenge": self.challenge or "none", "action": action, "device": device}
        key = pick([KEY] * 9 + ["x" * 32])
        message = envelope(request | fields, key)
        self.submit(request | fields, message, genuine=key == KEY)
        self.messages.append((request | fields, message))

    def replay(self):
        if self.messages:
            self.submit(*self.random.choice(self.messages[-5:]), genuine=False)

    def fault(self):
        pick, bit = self.random.choice, 1 << self.random.randrange(8)
        return pick([
            {"status": xdy_status(status1=bit & 0xFC)},
            {"status": xdy_status(state=pick([0, 1, 3]), status2=bit, key=pick([False, True]))},
            {"status": xdy_status(amperes=pick([-80, 5, 10]), key=pick([False, True]), volts=pick([79, 79, 55]))},
            {"status": xdy_status(closed=False)},
            {"extremes": xdy_extremes(pick([3.65, 3.651, 5]), pick([2, 1.999]), pick([45, 46]))},
            {"sensors": f"04C000F4#41{pick([39, 40, 85, 86, 255]):02X}000000000000"},
            {"fault_code": "08C000F4#0000000000000009"},
            {"charger": self.charger(faults=bit)},
            {"charger": self.charger(volts=pick([0, 77.1, 100.9, 563.5]), amperes=pick([0, 30]))},
            {"rival": "1806E5F4#0000000000"},
            {"vehicle": "18C0F4EF#00"},
            {pick(list(HEALTHY_XDY)): None},
            {"charger": None},
        ])  # fmt: skip

    def lasting_fault(self):
        self.change(**self.fault())

    def glitch(self):
        self.judging_each_frame = True
        self.feed(*filter(None, (*self.fault().values(), *self.frames.values())))
        self.judging_each_frame = False

    def recover(self):
        self.port.acknowledges = True
        self.port.come_up(self.now)
        self.change(**self.healthy)

    def pass_time(self):
        self.wait(self.random.choice([0.125, 0.5, 1, 3.5]))

    def suspend(self):
        self.tick(self.random.choice([0.9, 4, 16]))

    def step_the_wall_clock(self):
        self.wall_offset += self.random.choice([-3600, 86400])

    def lose_acknowledgements(self):
        self.port.acknowledges = False

    def lose_the_link(self):
        self.port.go_down()
        self.judge.grant = None

    def run(self, steps):
        weights = {
            self.send_command: 14, self.pass_time: 10, self.recover: 7, self.lasting_fault: 3, self.glitch: 2,
            self.replay: 2, self.suspend: 0.5, self.step_the_wall_clock: 1, self.lose_acknowledgements: 0.5,
            self.lose_the_link: 0.3, self.restart: 0.3,
        }  # fmt: skip
        for happen in self.random.choices(list(weights), list(weights.values()), k=steps):
            happen()


@pytest.mark.parametrize("first_seed", range(0, 16, 4))
def test_no_sequence_of_events_breaks_a_rule(first_seed):
    verdicts = Counter()
    for seed in range(first_seed, first_seed + 4):
        world = World(seed)
        world.run(1500)
        verdicts += world.judge.verdicts
    # The runs must have reached every kind of frame, or they prove nothing about it.
    assert verdicts.keys() == {"stop", "probe", "set-point", "armed", "automatic"}
