"""docs/safety.md, stated a second time. The judge reads raw frames, signed requests, results and the charger's
alarm. It has its own constants and uses none of the gateway's code. It objects both to what the gateway does and
to what it leaves undone."""

from collections import Counter
from math import inf

from tests.control.properties.judge.charging import Charging
from tests.control.properties.judge.demands import Objection, demand
from tests.control.properties.judge.frames import STOP
from tests.control.properties.judge.relay import RELAY_ID, Relay
from tests.control.properties.judge.sharing import share_limits
from tests.control.properties.judge.witnesses import Link, guard_for
from tests.control.properties.record import Result

__all__ = ["VERDICTS", "Judge", "Objection"]

CHALLENGE_S = 15

_INTERLOCKS = (
    "over_limit", "stale_telemetry", "battery_alarm", "cell_voltage", "temperature", "contactor_open",
    "charger_fault", "charger_not_ready", "implausible_charger", "other_controller", "bus_fault",
)  # fmt: skip
_OTHER_ENDS = ("unconfirmed", "expired", "stopped", "replaced", "shutdown")
_RELAY_CHECKS = ("stale_telemetry", "key_on", "under_load", "other_controller", "bus_fault")

VERDICTS = frozenset({
    # Frames.
    "stop", "stop repeated", "probe", "set-point", "set-point under a lowered limit", "set-point of a shared limit",
    "set-point of a long, renewed and replaced lease", "armed", "automatic",
    # Results.
    *(f"charger.set refused {reason}" for reason in _INTERLOCKS),
    *(f"charger.set ended {reason}" for reason in _INTERLOCKS + _OTHER_ENDS),
    *(f"ended by {cause}" for cause in ("runaway", "disagreement", "byte order", "measured current", "cell sum")),
    "refused for another charger's share", "charger.set confirmed", "charger.set unconfirmed stop_ignored",
    "charger.renew accepted", "charger.renew refused no_lease", "charger.renew refused over_limit",
    "charger.stop confirmed", "charger.stop unconfirmed", "charger.stop unconfirmed stop_ignored",
    "charger.stop refused other_controller",
    *(f"relay.arm refused {reason}" for reason in _RELAY_CHECKS),
    "relay.open refused not_armed", "relay.open confirmed", "the relay-open was sent", "the relay-open is still queued",
    *(f"turned away: {reason}" for reason in ("bad_signature", "repeated", "stale_challenge")),
    # The alarm.
    "alarm", "alarm on the guards' word", "alarm cleared",
})  # fmt: skip
"""A run that misses one of these proves nothing about it."""


class Judge:
    def __init__(self, site, buses):
        self._site, self._buses = site, buses
        self.verdicts = Counter()
        self._admitted = set()

    def restart(self):
        """A new gateway knows nothing of the old one."""
        site = self._site
        self._challenges = {}
        self._links = {name: Link(bus) for name, bus in self._buses.items()}
        self._guards = [guard_for(pack, site) for pack in site.packs]
        self._chargers, self._relays = {}, {}
        self._listeners = {name: {} for name in self._buses}
        self._senders = {}
        for charger in site.chargers:
            case = Charging(charger, site, self._guards, self._links[charger.bus], self.verdicts)
            self._chargers[charger.name] = self._senders[charger.bus, charger.command_id] = case
            self._listeners[charger.bus][charger.status_id] = case.witness
        cases = self._charger_cases = list(self._chargers.values())
        for pack, guard in zip(site.packs, self._guards, strict=True):
            self._listeners[pack.bus] |= dict.fromkeys(guard.ids, guard)
            if pack.protocol == "xdy":
                relay = Relay(pack, guard, self._links[pack.bus], cases, self.verdicts)
                self._relays[pack.name] = self._senders[pack.bus, RELAY_ID] = relay
        for case in cases:
            case.relays = list(self._relays.values())
            case.others = [other for other in cases if other is not case]
        self._cases = self._chargers | self._relays
        self._witnesses = [*self._guards, *(case.witness for case in cases)]
        self._shut_down = False

    def shut_down(self):
        self._shut_down = True
        for relay in self._relays.values():
            relay.shut_down = True

    def note_challenge(self, challenge, now):
        self._challenges[challenge] = now + CHALLENGE_S

    def link_reset(self, bus):
        if relay := self._senders.get((bus, RELAY_ID)):
            relay.note_reset()
        self._links[bus].unechoed.clear()

    def left(self, bus, can_id):
        """One of the gateway's frames has reached the wire, whether or not the gateway will learn of it."""
        if can_id == RELAY_ID:
            self._senders[bus, can_id].note_left()

    def hear(self, bus, frames, now):
        listeners, link = self._listeners[bus], self._links[bus]
        for arrived, can_id, data, is_echo in frames:
            if is_echo:
                link.hear_echo(can_id, data)
            elif witness := listeners.get(can_id):
                witness.hear(can_id, data, arrived)
            else:
                link.hear_rival(can_id, arrived, now)

    def _objection_at_the_door(self, request, now):
        if request.forged:
            return "bad_signature"
        if request.fields["id"] in self._admitted:
            return "repeated"
        return "stale_challenge" if now >= self._challenges.get(request.fields["challenge"], -inf) else None

    def turned_away(self, request, outputs, now):
        reason = self._objection_at_the_door(request, now)
        demand(reason, "a good request is turned away:", request)
        if reason != "repeated":
            answers = [(output.status, output.reason) for output in outputs]
            demand(answers == [("refused", reason)], f"not refused as {reason}:", request)
        self.verdicts[f"turned away: {reason}"] += 1

    def look(self, outputs, stops_ignored, now, request=None):
        """At one turn of the rules, or at what came of a request that the door let in."""
        for link in self._links.values():
            link.follow()
        cases = self._charger_cases
        for case in cases:
            case.review(now)
            if self._shut_down:
                case.reasons.add("shutdown")
        share_limits(self._guards, cases, now)
        if request:
            outputs = self._judge_answer(request, outputs, now)
            share_limits(self._guards, cases, now)  # A lease that it stops counts differently from now on.
        for output in outputs:
            if type(output) is Result:
                self._count(output)
                self._cases[output.device].read_result(output, now)
            else:
                self._read_frame(output, now)
        for name, case in self._chargers.items():
            case.close_turn(name in stops_ignored, now)
        for relay in self._relays.values():
            relay.close_turn(now)
        for witness in self._witnesses:
            if witness.news:
                witness.forget_news()

    def _judge_answer(self, request, outputs, now):
        """Return the other outputs."""
        fields = request.fields
        demand(not self._objection_at_the_door(request, now), "let in:", request)
        self._admitted.add(fields["id"])
        answers = (output for output in outputs if type(output) is Result and output.id == fields["id"])
        answer = next((result for result in answers if result.status in ("accepted", "refused")), None)
        self._cases[fields["device"]].answer(fields, answer, now)
        if answer:
            self._count(answer)
        for case in self._charger_cases:
            if any(relay.opening for relay in case.relays):
                case.reasons.add("stopped")
        return [output for output in outputs if output is not answer]

    def _count(self, result):
        demand(result.id and (result.detail or result.status == "accepted"), "a result does not say why:", result)
        self.verdicts[" ".join(filter(None, (result.action, result.status, result.reason)))] += 1

    def _read_frame(self, sent, now):
        case, link = self._senders.get((sent.bus, sent.can_id)), self._links[sent.bus]
        demand(case, "not on the allow-list:", sent)
        demand(sent.data == STOP or not link.unechoed, "only a stop may wait behind another frame:", sent)
        case.read_frame(sent, now)
        link.note_sent(sent, now)
