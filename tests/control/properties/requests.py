"""Whoever publishes requests: careful, careless or dishonest. It signs as docs/safety.md says."""

import hmac
import json
from collections import deque
from itertools import count

from tests.control.properties.record import Request


class Operator:
    def __init__(self, site, key, random):
        self._site, self._key, self._random = site, key, random
        self._chargers = [charger.name for charger in site.chargers]
        self._relays = [pack.name for pack in site.packs if pack.protocol == "xdy"]
        self._ids = count()
        self._sent = deque(maxlen=5)
        self._token = "none"
        self._last_lease = dict.fromkeys(self._chargers, "none")
        self.running = set()
        """The chargers that it believes to have a lease."""
        self.challenges = deque(maxlen=5)

    def read(self, result):
        self._token = result.token or self._token
        if result.action == "charger.set" and result.status == "accepted":
            self._last_lease[result.device] = result.id
            self.running.add(result.device)
        elif result.status == "ended" and result.reason != "replaced":
            self.running.discard(result.device)

    def keep_charging(self):
        """Start a lease that should be granted, or else renew or replace it."""
        pick = self._random.choice
        charger = pick([name for name in self._chargers if name not in self.running] or self._chargers)
        if charger in self.running and self._random.random() < 0.7:
            return self._sign("charger.renew", charger, lease=self._last_lease[charger], duration_s=pick([60, 300]))
        return self._set(charger, 83, pick([5, 8, 10]), pick([60, 300]))

    def ask_anything(self):
        pick = self._random.choice
        charger, seconds = pick(self._chargers), pick([1, 8, 8, 300, 300, 301, 0])
        kind = pick(["set", "set", "odd set", "odd set", "renew", "stop"])
        if kind == "set":
            return self._set(charger, pick([83, 83.09, 84]), pick([0.5, 5, 10.05, 15, 20]), pick([1, 8, 300]))
        if kind == "odd set":
            return self._set(charger, pick([83, 83, 79, 84.1, 1843.5, -1]), pick([5, 10.05, 20, 20.1, 0]), seconds)
        if kind == "renew":
            lease = pick([self._last_lease[charger]] * 3 + ["guess"])
            return self._sign("charger.renew", charger, lease=lease, duration_s=seconds)
        return self._sign("charger.stop", charger)

    def work_the_relay(self):
        if not self._relays:
            return None
        if not self._sent or self._sent[-1].fields["action"] != "relay.arm":
            action = self._random.choice(["relay.arm"] * 4 + ["relay.open"])
        else:
            action = "relay.open"
        fields = {"token": self._random.choice([self._token] * 5 + ["guess"])} if action == "relay.open" else {}
        return self._sign(action, self._relays[0], **fields)

    def forge(self):
        genuine = self._random.choice([self.ask_anything, self.keep_charging, self.work_the_relay])()
        if genuine:
            self._sent[-1] = Request(genuine.fields, _envelope(genuine.fields, "x" * 32), forged=True)
            return self._sent[-1]

    def dawdle(self):
        """Sign with a challenge that may have run out, or be from before a restart."""
        fields = self.keep_charging().fields | {"challenge": self._random.choice(self.challenges)}
        self._sent[-1] = Request(fields, _envelope(fields, self._key))
        return self._sent[-1]

    def replay(self):
        return self._random.choice(self._sent) if self._sent else None

    def _set(self, charger, volts_a_pack, amperes, seconds):
        volts = round(volts_a_pack * self._site.packs_in_series, 2)
        return self._sign("charger.set", charger, voltage_v=volts, current_a=amperes, duration_s=seconds)

    def _sign(self, action, device, **fields):
        fields |= {"id": str(next(self._ids)), "challenge": self.challenges[-1], "action": action, "device": device}
        self._sent.append(Request(fields, _envelope(fields, self._key)))
        return self._sent[-1]


def _envelope(fields, key):
    payload = json.dumps(fields)
    signature = hmac.digest(key.encode(), payload.encode(), "sha256").hex()
    return json.dumps({"payload": payload, "signature": signature}).encode()
