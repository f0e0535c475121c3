"""One history. In a step something may happen, time may move, frames arrive, the rules take a turn, and the judge
looks. Times are multiples of 1/64 s, which floats hold exactly, so that histories land on the rules' boundaries."""

import struct
from collections import deque
from itertools import accumulate
from random import Random
from typing import NamedTuple

from tests.control.properties import devices
from tests.control.properties.adapter import KEY, Gateway
from tests.control.properties.bus import Bus
from tests.control.properties.judge import Judge
from tests.control.properties.record import Result, frame_text
from tests.control.properties.requests import Operator
from tests.control.properties.sites import SITES

STEPS_S = (0, 1 / 64, 1 / 16, 1 / 8, 1 / 8, 1 / 8, 1 / 4, 1 / 4)
FAULT_LASTS_S = (0.25, 0.875, 1.5, 2.5, 3.5, 6, 9, 14)


class Weather(NamedTuple):
    """Trouble must be rare enough for the slow rules to come due, and at times thick enough to overlap."""

    lasts_s: float
    happenings_a_step: float
    weights: dict


_TROUBLE = {
    "keep_charging": 14, "ask_anything": 6, "work_the_relay": 5, "forge": 1, "replay": 1, "dawdle": 0.7,
    "pack_fault": 5, "charger_fault": 5, "glitch": 2.5, "emergency": 1, "lower_a_limit": 1, "defy_a_stop": 0.8,
    "creeping_fault": 2, "jam_an_opening": 0.4,
    "rival": 0.8, "suspend": 0.6, "stall_a_reader": 0.6, "step_the_wall_clock": 0.5, "lose_acknowledgements": 0.8,
    "lose_the_link": 0.5, "restart": 0.3, "shut_down": 0.15,
}  # fmt: skip
CALM = Weather(200, 0.02, {"keep_charging": 10, "forge": 1, "replay": 1, "step_the_wall_clock": 1})
UNSETTLED = Weather(60, 0.07, _TROUBLE)
STORMY = Weather(15, 0.3, _TROUBLE)
WEATHERS = [CALM] + [UNSETTLED] * 12 + [STORMY] * 7


class World:
    def __init__(self, seed, site=None):
        """Without a site, the seed picks one."""
        self.site_name = site or list(SITES)[seed % len(SITES)]
        self.site = site = SITES[self.site_name]
        self.random = Random(seed)
        self.now = self.began = 100.0
        self.wall_offset_s = 1.7e9
        self.history = deque(maxlen=4000)
        self.buses = {name: Bus(name, site.echoes, self.now) for name in site.buses}
        self.packs = [self._build_pack(pack) for pack in site.packs]
        self.chargers = [
            devices.Charger(charger, self.buses[charger.bus], self.random, self.now, site.packs_in_series)
            for charger in site.chargers
        ]
        self.rivals = self._build_rivals()
        self._speakers = [*self.packs, *self.chargers, *self.rivals]
        self._packs_in_parallel = 1 if site.in_series else len(self.packs)
        self.operator = Operator(site, KEY, self.random)
        self.judge = Judge(site, self.buses)
        self._start_gateway()
        self._set_weather(CALM if seed % 16 == 0 else UNSETTLED)  # So that even a short run has a long lease.

    def _build_pack(self, pack):
        common = pack, self.buses[pack.bus], self.random, self.now
        if pack.protocol == "xdy":
            return devices.XdyPack(*common, commands_a_charger=self.site.chargers[0].bus != pack.bus)
        return {"pylontech": devices.PylontechPack, "greenway": devices.GreenwayPack}[pack.protocol](*common)

    def _build_rivals(self):
        rivals = [
            devices.Rival(self.buses[pack.bus], devices.RELAY_ID, [bytes(1), bytes(8)])
            for pack in self.site.packs
            if pack.protocol == "xdy"
        ]
        for charger in self.site.chargers:
            payloads = [bytes(5), struct.pack(f"{charger.order}HH4x", 830, 50), struct.pack("4xB3x", 1)]
            rivals.append(devices.Rival(self.buses[charger.bus], charger.command_id, payloads))
        return rivals

    def _set_weather(self, weather):
        self._weather, self._weather_until = weather, self.now + weather.lasts_s
        self._happenings = [getattr(self, name, None) or getattr(self.operator, name) for name in weather.weights]
        self._cumulative_weights = list(accumulate(weather.weights.values()))

    def run(self, steps):
        for _ in range(steps):
            self._step()
        return self

    def _step(self):
        random, request = self.random, None
        if self.now >= self._weather_until:
            self._set_weather(random.choice(WEATHERS))
        if random.random() < self._weather.happenings_a_step:
            request = random.choices(self._happenings, cum_weights=self._cumulative_weights)[0]()
        self._pass(STEPS_S[int(random.random() * len(STEPS_S))])
        now = self.now
        self._publish_challenge()
        for name, bus in self.buses.items():
            if frames := bus.read(now):
                self.history.append((now, (name, frames)))
                self.judge.hear(name, frames, now)
                self.gateway.receive(name, frames, now, self.wall_offset_s)
        self._show(self.gateway.turn(now))
        if request:
            self._note(request)
            outputs, admitted = self.gateway.submit(request.message, now)
            if admitted:
                self._show(outputs, request)
            else:
                self.history.extend((now, output) for output in outputs)
                self.judge.turned_away(request, outputs, now)

    def _pass(self, seconds):
        self.now = now = self.now + seconds
        for name, bus in self.buses.items():
            for can_id, _ in bus.flush(now):
                self.judge.left(name, can_id)
        amperes = 0.0
        for charger in self.chargers:
            amperes += charger.deliver(now)
        for pack in self.packs:
            pack.amperes = amperes / self._packs_in_parallel
        for speaker in self._speakers:
            if speaker.next_due <= now:
                speaker.speak(now)

    def _publish_challenge(self):
        if challenge := self.gateway.new_challenge(self.now):
            self.operator.challenges.append(challenge)
            self.judge.note_challenge(challenge, self.now)

    def _show(self, outputs, request=None):
        for output in outputs:
            self._note(output)
            if isinstance(output, Result):
                self.operator.read(output)
        self.judge.look(outputs, self.gateway.stops_ignored(self.now), self.now, request)

    def _start_gateway(self):
        for bus in self.buses.values():
            bus.reopen(self.now)
        self.gateway = Gateway(self.site, self.buses)
        self.judge.restart()
        self.operator.running.clear()
        self._publish_challenge()

    def _note(self, what):
        self.history.append((self.now, what))

    def story(self, seconds=20):
        """The end of the history. A frame that only repeats the last of its id is left out."""
        lines, last = [], {}
        for at, what in self.history:
            texts = [str(what)] if type(what) is not tuple else _news(*what, at, last)
            if at >= self.now - seconds:
                lines += [f"{at:10.3f}  {text}" for text in texts]
        return "\n".join([*lines, f"{self.now:10.3f}  now"])

    # What can happen, beside the operator's requests.

    def _for_a_while(self):
        return self.now + self.random.choice(FAULT_LASTS_S)

    def _afflict(self, device, changes, until=None):
        until = until or self._for_a_while()
        self._note(f"{device.name} has {changes} until {until}")
        device.suffer(changes, until)

    def pack_fault(self):
        pack = self.random.choice(self.packs)
        self._afflict(pack, pack.pick_fault())

    def charger_fault(self):
        charger = self.random.choice(self.chargers)
        self._afflict(charger, charger.pick_fault())

    def glitch(self):
        device = self.random.choice([*self.packs, *self.packs, *self.chargers])
        changes = device.pick_fault()
        self._note(f"{device.name} has {changes} for one frame")
        device.glitch(changes, self.now)

    def emergency(self):
        for pack in self.packs:
            if isinstance(pack, devices.XdyPack):
                self._afflict(pack, pack.pick_emergency())

    def lower_a_limit(self):
        self._afflict(self.random.choice(self.packs), {"limit_a": self.random.choice([4, 10, 12, 15])})

    def creeping_fault(self):
        """One that only the rules with a timer can see, for long enough that they do."""
        device = self.random.choice([*self.packs, *self.chargers])
        self._afflict(device, self.random.choice(device.CREEPING_FAULTS), self.now + 16)

    def jam_an_opening(self):
        self.emergency()
        bus = self.packs[0].bus
        bus.unacknowledged_until = self.now + 2.5
        self._note(f"{bus.name} acknowledges nothing until {bus.unacknowledged_until}")

    def defy_a_stop(self):
        """The two faults that raise `stop_ignored` would seldom meet by chance."""
        defiance = {"manner": "ignores stops", "silent": self.random.choice(["", "all"])}
        self._afflict(self.random.choice(self.chargers), defiance, self._for_a_while() + 6)
        self._afflict(self.random.choice(self.packs), {"high_mv": 3900}, self.now + 1.5)

    def rival(self):
        rival, until = self.random.choice(self.rivals), self._for_a_while()
        self._note(f"a rival speaks on {rival.bus.name} until {until}")
        rival.appear(self.random.choice(rival.payloads), self.now, until)

    def suspend(self):
        """The devices go on. Their frames wait for the gateway, or are lost."""
        seconds, frames_wait = self.random.choice([0.875, 2, 4, 16]), self.random.random() < 0.5
        self._note(f"suspended for {seconds} s, and frames {'wait' if frames_wait else 'are lost'}")
        for _ in range(round(seconds * 8)):
            self._pass(1 / 8)
        if not frames_wait:
            for bus in self.buses.values():
                bus.inbox = [frame for frame in bus.inbox if frame[3]]

    def _pick_bus(self, what):
        bus, until = self.random.choice(list(self.buses.values())), self._for_a_while()
        self._note(f"{bus.name} {what} until {until}")
        return bus, until

    def stall_a_reader(self):
        bus, until = self._pick_bus("is not read")
        bus.reader_stalled_until = until

    def lose_acknowledgements(self):
        bus, until = self._pick_bus("acknowledges nothing")
        bus.unacknowledged_until = until

    def lose_the_link(self):
        reset = self.random.random() < 0.6
        bus, until = self._pick_bus("is down" if reset else "is bus-off")
        bus.go_down(until, reset=reset)
        if reset:
            self.judge.link_reset(bus.name)

    def step_the_wall_clock(self):
        self._note("the wall clock steps")
        self.wall_offset_s += self.random.choice([-3600, 86400])

    def restart(self):
        self._note("killed and restarted")
        self._start_gateway()

    def shut_down(self):
        self._note("shut down")
        self.judge.shut_down()
        self._show(self.gateway.shut_down(self.now))
        self.restart()


def _news(bus, frames, now, last):
    texts = []
    for arrived, can_id, data, is_echo in frames:
        text = frame_text(bus, can_id, data)
        # Greenway's registers all share one id, and take turns.
        key = (bus, can_id, data) if can_id == 0x542 else (bus, can_id)
        if is_echo or last.get(key) != data:
            texts.append(f"    {'echo ' if is_echo else ''}{text}{f' of {arrived}' if arrived < now else ''}")
        if not is_echo:
            last[key] = data
    return texts
