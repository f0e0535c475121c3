"""The manual's "The charger": when a lease may begin, what it must send, and when it must end."""

import struct
from math import ceil, floor, inf

from tests.control.properties.judge.demands import GRACE_S, Lasting, Reasons, demand
from tests.control.properties.judge.frames import STALE, STOP
from tests.control.properties.judge.stopping import Stopping
from tests.control.properties.judge.witnesses import ChargerWitness

MAX_AMPERES, MAX_DURATION_S = 20, 300
PERIOD_S, MAX_GAP_S, PATIENCE_S = 1, 3, 10
LONG_S = 120


def _tenths(value):
    return floor(round(value * 10, 6))


class Grant:
    """A charge, from its first lease through all that replace it."""

    def __init__(self, now):
        self.began = self.fed_at = now
        self.fed = False
        self.told = 0
        """The current of the last set-point."""
        self.proven_at = self.asked_current_at = inf
        self.ever_confirmed = False
        self.renewals = self.replacements = 0
        self.runaway = Lasting("implausible_charger", 3)
        self.disagreement = Lasting("implausible_charger", 5)
        self.overload = Lasting("over_limit", 3)
        self.cell_sum = Lasting(STALE, 5)

    def lease(self, fields, now):
        self.id, self.leased_at, self.ends = fields["id"], now, now + fields["duration_s"]
        self.decivolts = _tenths(fields["voltage_v"])
        # Its current, in 0.1 A, lies between these two. They part only while its share of a limit is in doubt.
        self.asked = self.least = self.most = _tenths(fields["current_a"])
        self.confirmed = False


class Charging:
    """The case of one charger."""

    def __init__(self, charger, site, guards, link, verdicts):
        self._charger, self._max_volts, self._guards, self._verdicts = charger, site.max_volts, guards, verdicts
        self.id, self.link = charger.command_id, link
        self.witness = ChargerWitness(charger, site.max_volts)
        self.stopping = Stopping(self.id, self.witness, guards, link, verdicts)
        self.relays, self.others = [], []
        self.grant = None
        self.reasons = Reasons()
        """Why the grant is lost."""
        self._causes = []
        self._replaced = None
        self._hears_its_guard = any(pack.protocol == "xdy" and pack.bus == charger.bus for pack in site.packs)

    # What is wrong.

    def _faults(self, volts, now):
        """What both refuses a request and ends a lease."""
        reasons = Reasons()
        for guard in self._guards:
            guard.add_faults(reasons, now)
            if guard.limits_volts_below(volts, now):
                reasons.add("over_limit")
        self.witness.add_faults(reasons, now)
        self.link.add_faults(reasons, now)
        self.link.add_rivals(reasons, self.id, now)
        if self._hears_its_guard and reasons.allow("other_controller") and self.link.rival(self.id, now)[1]:
            reasons.possible |= {"contactor_open", "over_limit", STALE}  # It may be the BMS's own command.
        for relay in self.relays:
            if relay.may_be_opening(now):
                reasons.possible |= {"contactor_open", "stopped"}
        return reasons

    def review(self, now):
        """Before the turn's outputs are read."""
        self.stopping.review(now, leased=bool(self.grant))
        if self.grant:
            self._review_grant(self.grant, now)

    def _review_grant(self, grant, now):
        reasons = self.reasons = self._faults(grant.decivolts / 10, now)
        if now >= grant.ends:
            reasons.add("expired")
        if now - grant.fed_at >= MAX_GAP_S:
            reasons.add("bus_fault", now - grant.fed_at > MAX_GAP_S, True)
        causes = self._causes = []
        overload = max([guard.overload(now) for guard in self._guards])
        if grant.overload.follow(overload > 0, overload >= 0, reasons, now):
            causes.append("measured current")
        error = max([guard.cell_sum_error(now) for guard in self._guards if guard.CELLS], default=0)
        if grant.cell_sum.follow(error > 1.01, error > 0.99, reasons, now):
            causes.append("cell sum")
        status, pack_volts = self.witness.status(now), [guard.volts(now) for guard in self._guards]
        if status and None not in pack_volts:
            self._review_output(grant, status, pack_volts, now)
        for said in self.witness.news:
            reasons.add("charger_fault", said.timed_out and grant.ever_confirmed)
        if grant.proven_at >= now and now - grant.began >= PATIENCE_S:
            reasons.add("implausible_charger", grant.proven_at > now > grant.began + PATIENCE_S + GRACE_S, True)
            causes.append("byte order")
        if not grant.confirmed and now - grant.began >= PATIENCE_S:
            reasons.possible.add("unconfirmed")

    def _review_output(self, grant, status, pack_volts, now):
        reasons, total = self.reasons, sum(pack_volts)
        apart = min(max([_apart(status.volts, volts) for volts in pack_volts]), _apart(status.volts, total))
        if grant.proven_at == inf and apart <= 0.05 and status.volts_swapped > 1.05 * total:
            grant.proven_at = now
        disagrees = apart > 0.05
        if grant.disagreement.follow(disagrees and grant.proven_at < now, disagrees, reasons, now):
            self._causes.append("disagreement")
        over_volts = status.deciamperes > 10 and status.volts * 10 > 1.05 * grant.decivolts
        least = grant.least if grant.proven_at < now else 0
        certainly = over_volts or 10 * status.deciamperes > 12 * grant.most + 100
        possibly = over_volts or 10 * status.deciamperes >= 12 * least + 100
        if grant.runaway.follow(certainly, possibly, reasons, now):
            self._causes.append("runaway")

    def claim(self, now):
        """The least and the most that it takes of a guard's limit."""
        grant = self.grant
        if not grant:
            return self.stopping.claim(now)
        if self.reasons.certain or self.reasons.possible:  # It may end in this turn, and then count as it reports.
            return grant.least, max(grant.most, grant.told, self.stopping.delivered(now)[1])
        return grant.least, max(grant.most, grant.told)

    # Requests.

    def answer(self, fields, result, now):
        demand(result, "no answer to", fields)
        judge = {"charger.set": self._set, "charger.renew": self._renew, "charger.stop": self._stop}
        judge[fields["action"]](fields, result, now)

    def _set(self, fields, result, now):
        volts, amperes = fields["voltage_v"], fields["current_a"]
        reasons = self._faults(_tenths(volts) / 10, now)
        within_ceilings = 0 < volts <= self._max_volts and 0 < amperes <= MAX_AMPERES
        reasons.add("over_limit", not within_ceilings or not 0 < fields["duration_s"] <= MAX_DURATION_S)
        reasons.add("charger_fault", any(case.stopping.alarm for case in (self, *self.others)))
        reasons.add("contactor_open", any(relay.opening for relay in self.relays))
        claims = [other.claim(now) for other in self.others]
        for guard in self._guards:
            reasons.add("over_limit", guard.overload(now) > 0, guard.overload(now) >= 0)
            reasons.add("over_limit", False, guard.limits_volts_below(volts, now))
            reasons.add(STALE, guard.cell_sum_error(now) > 1.01, guard.cell_sum_error(now) > 0.99)
            if (limit := guard.limit(now)) is not None:
                certainly = _tenths(amperes) + sum(least for least, _ in claims) > limit
                reasons.add("over_limit", certainly, ceil(amperes * 10) + sum(most for _, most in claims) > limit)
                if certainly and _tenths(amperes) <= limit and result.reason == "over_limit":
                    self._verdicts["refused for another charger's share"] += 1
        reasons.judge_answer(result)
        if result.status == "accepted":
            if self.grant:
                self._replaced = self.grant.id
                self.grant.replacements += 1
            else:
                self.grant = Grant(now)
            self.grant.lease(fields, now)
            self.stopping.give_way()
            self._review_grant(self.grant, now)

    def _renew(self, fields, result, now):
        reasons, grant = Reasons(), self.grant
        reasons.add("no_lease", not grant or fields["lease"] != grant.id)
        reasons.add("over_limit", not 0 < fields["duration_s"] <= MAX_DURATION_S)
        reasons.judge_answer(result)
        if result.status == "accepted":
            grant.ends = max(grant.ends, now + fields["duration_s"])
            grant.renewals += 1

    def _stop(self, fields, result, now):
        reasons = Reasons()
        reasons.add("other_controller", *self.link.rival(self.id, now))
        reasons.judge_answer(result)
        if result.status == "accepted":
            self.reasons.add("stopped")
            self.stopping.begin(now, command=fields["id"])

    # Outputs.

    def read_result(self, result, now):
        grant = self.grant
        if result.reason == "replaced":
            demand(result.status == "ended" and result.id == self._replaced, "nothing replaced it:", result)
            self._replaced = None
        elif not grant or result.id != grant.id:
            self.stopping.read_result(result, now)
        elif result.status == "confirmed":
            demand(not grant.confirmed and self._may_obey(grant, now), "no sign of obeying:", result)
            grant.confirmed = grant.ever_confirmed = True
        else:
            demand(self.reasons.allow(result.reason or "unconfirmed"), "ended without cause:", result, self.reasons)
            demand(result.status in ("ended", "unconfirmed"), "out of place:", result)
            if result.status == "ended":
                self._end(grant, result, now)

    def _may_obey(self, grant, now):
        status = self.witness.status(now)
        if not status or grant.asked_current_at > self.witness.last_at:
            return False
        return status.deciamperes or 0.99 <= status.volts * 10 / grant.decivolts <= 1.05

    def _end(self, grant, result, now):
        if result.reason in ("implausible_charger", "over_limit", STALE):
            self._verdicts.update(f"ended by {cause}" for cause in self._causes)
        self.grant = None
        self.stopping.begin(now, lease=grant)

    def read_frame(self, sent, now):
        if sent.data == STOP:
            demand(not self.grant or self.reasons.certain or self.reasons.possible, "a stop during a sound lease")
            self.stopping.read_stop(sent, now, ends_a_lease=bool(self.grant))
            return
        grant = self.grant
        demand(len(sent.data) == 8 and sent.data[4:] == bytes(4), "not on the allow-list:", sent)
        decivolts, deciamperes = struct.unpack_from(f"{self._charger.order}HH", sent.data)
        demand(decivolts <= self._max_volts * 10 and deciamperes <= MAX_AMPERES * 10, "over a ceiling:", sent)
        demand(grant, "a set-point without a lease:", sent)
        demand(not self.reasons.certain, "a set-point while an interlock fails:", sent, self.reasons)
        demand(decivolts == grant.decivolts, "not the voltage that was asked for:", sent)
        if deciamperes:
            demand(grant.proven_at <= now, "current before the byte order is proven:", sent)
            demand(not self._charger.misconfigured, "current from a charger that reads it the other way round:", sent)
            demand(grant.least <= deciamperes <= grant.most, "not its share:", sent, grant.least, "to", grant.most)
            grant.least = grant.most = deciamperes
            grant.asked_current_at = min(grant.asked_current_at, now)
            self._count_setpoint(grant, now)
        else:
            demand(grant.proven_at >= now, "0 A although the byte order is proven:", sent)
            self._verdicts["probe"] += 1
        if sent.taken:
            grant.fed_at, grant.fed, grant.told = now, True, deciamperes

    def _count_setpoint(self, grant, now):
        self._verdicts["set-point"] += 1
        if grant.most < grant.asked:
            self._verdicts["set-point under a lowered limit"] += 1
            if any(other.grant for other in self.others):
                self._verdicts["set-point of a shared limit"] += 1
        if now - grant.began >= LONG_S and grant.renewals and grant.replacements:
            self._verdicts["set-point of a long, renewed and replaced lease"] += 1

    # What is owed.

    def close_turn(self, alarm, now):
        demand(not self._replaced, "a replaced lease got no `ended`")
        if grant := self.grant:
            demand(not self.reasons.certain, "a lease outlives its grant:", self.reasons)
            for relay in self.relays:
                demand(not relay.opening, "a lease outlives the opening of its guard's relay")
            if self.link.free and (not grant.fed or now - grant.fed_at > PERIOD_S + GRACE_S):
                demand(False, "a set-point is overdue")
            if not grant.confirmed:
                self._demand_progress(grant, now)
        self.stopping.close_turn(alarm, now)

    def _demand_progress(self, grant, now):
        waits_since = grant.leased_at if grant.ever_confirmed else grant.proven_at
        demand(now - waits_since <= PATIENCE_S + GRACE_S, "a lease is neither confirmed nor ended")
        reported_since = self.witness.last_at > max(grant.asked_current_at, grant.leased_at) + PERIOD_S + GRACE_S
        status = self.witness.last
        if reported_since and not status.timed_out and status.discharging == self._charger.inverted:
            obeys = grant.most <= status.deciamperes <= 1.2 * grant.least and status.volts * 10 <= grant.decivolts
            demand(not obeys, "the charger obeys, and the lease is not confirmed")


def _apart(charger_volts, pack_volts):
    return abs(charger_volts - pack_volts) / pack_volts if pack_volts else inf
