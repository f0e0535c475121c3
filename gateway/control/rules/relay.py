"""Opening an XDY pack's relay. Only a power cycle closes it again, and opening under load arcs.

arm -> token -> open -> our chargers stop -> up to 2 s for their current to go -> the checks again
-> the frame every 100 ms, each after the checks, until the relay reads open or 3 s pass.
"""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from gateway.control.rules import interlocks
from gateway.control.rules.allowlist import RELAY_OPEN_PAYLOAD
from gateway.control.rules.commands import Command, Refusal, Report, Result
from gateway.control.rules.gate import Gate
from gateway.control.rules.lease import ChargerControl
from gateway.protocols.xdy import RELAY_ID, XdyOptions
from gateway.telemetry.state import DeviceState, Snapshot

TOKEN_LIFE_S = 10.0
CURRENT_WAIT_S = 2.0
LATE_S = 0.5
REPEAT_S = 0.1
GIVE_UP_S = 3.0


@dataclass
class Opening:
    command: Command
    automatic: bool
    wait_until: float
    accepted_at: float = inf
    first_sent: float = inf
    last_sent: float = -inf


class RelayControl:
    def __init__(
        self, options: XdyOptions, pack: DeviceState, chargers: Sequence[ChargerControl], gate: Gate, report: Report
    ) -> None:
        """`chargers` are those that this pack guards."""
        self.opening: Opening | None = None
        self.automatic = options.auto_open_on_alarm
        self._options = options
        self._pack = pack
        self._chargers = chargers
        self._gate = gate
        self._report = report
        self._token: str | None = None
        self._token_ends = -inf
        self._acted_on_emergency = False

    @property
    def may_open(self) -> bool:
        return self.opening is not None or self._gate.is_waiting(RELAY_ID)

    def arm(self, command: Command, now: float) -> Refusal | None:
        if refusal := self._check(self._pack.snapshot(now), self._own_charge_a(), now):
            return refusal
        self._token, self._token_ends = secrets.token_hex(16), now + TOKEN_LIFE_S
        self._report(Result(command, "accepted", detail=f"armed for {TOKEN_LIFE_S:g} s", token=self._token))
        return None

    def open(self, command: Command, now: float) -> Refusal | None:
        token, self._token = self._token, None
        if command.token != token or now >= self._token_ends or self.opening:
            return Refusal("not_armed", "the token is wrong, used or too old, or the relay is already opening")
        if refusal := self._check(self._pack.snapshot(now), self._own_charge_a(), now):
            return refusal
        self._begin(command, now, automatic=False)
        return None

    def abandon(self, why: Refusal, now: float) -> None:
        if opening := self.opening:
            self.opening = None
            if why.reason:  # Something got in the way, so the emergency has not had its try.
                self._acted_on_emergency = False
            if opening.accepted_at == inf:
                self._report(Result(opening.command, "refused", *why))
            else:
                detail = self._gate.overdue(now) or why.detail
                self._report(Result(opening.command, "unconfirmed", why.reason or None, detail))

    def step(self, now: float) -> None:
        if self.automatic and not self.opening:
            self._watch(self._pack.snapshot(now), now)
        if self.opening:
            self._advance(self.opening, self._pack.snapshot(now), now)

    def _watch(self, pack: Snapshot, now: float) -> None:
        """Play the vehicle controller's part, once per emergency."""
        if interlocks.check_fresh(pack, interlocks.RELAY_GUARD):
            return
        if not interlocks.relay_emergency(pack, self._options):
            self._acted_on_emergency = False
        elif pack.values["contactor_closed"] and not self._acted_on_emergency and not self._gate.check_bus(now):
            self._acted_on_emergency = True
            self._begin(Command(f"auto-{secrets.token_hex(4)}", "relay.open", pack.device.name), now, automatic=True)

    def _begin(self, command: Command, now: float, *, automatic: bool) -> None:
        for charger in self._chargers:
            charger.end(Refusal("stopped", f"the relay is to open, by command {command.id}"), now)
        self.opening = Opening(command, automatic, now + CURRENT_WAIT_S if self._chargers_are_stopping() else now)

    def _advance(self, opening: Opening, pack: Snapshot, now: float) -> None:
        if pack.heard > opening.first_sent and pack.values.get("contactor_closed") is False:
            self.opening = None
            self._report(Result(opening.command, "confirmed", detail=self._gate.overdue(now) or "the relay reads open"))
            return
        emergency = interlocks.relay_emergency(pack, self._options)
        refusal = self._check(pack, 0.0, now)
        if opening.automatic and not emergency:
            refusal = refusal or Refusal("not_armed", "the emergency has passed")
        elif opening.accepted_at == inf and now > opening.wait_until + LATE_S:
            refusal = Refusal("not_armed", "the gateway was held up for too long")
        elif now < opening.wait_until and not emergency and self._current_may_be_ours(refusal):
            return
        if now - opening.accepted_at >= GIVE_UP_S:
            refusal = Refusal("", f"the relay still reads closed after {GIVE_UP_S:g} s")
        if refusal:
            self.abandon(refusal, now)
            return
        if opening.accepted_at == inf:
            opening.accepted_at = opening.wait_until = now
            self._report(Result(opening.command, "accepted", detail=emergency or ""))
        if now - opening.last_sent >= REPEAT_S and self._gate.send(RELAY_ID, RELAY_OPEN_PAYLOAD, now):
            opening.first_sent, opening.last_sent = min(opening.first_sent, now), now

    def _current_may_be_ours(self, refusal: Refusal | None) -> bool:
        """The pack's last status can be older than our charger's current, so its word is not enough."""
        return refusal.reason == "under_load" if refusal else self._chargers_are_stopping()

    def _chargers_are_stopping(self) -> bool:
        return any(charger.stopping.active for charger in self._chargers)

    def _check(self, pack: Snapshot, own_charge_a: float, now: float) -> Refusal | None:
        refusal = self._gate.check_bus(now) or interlocks.check_fresh(pack, interlocks.RELAY_GUARD)
        if refusal or interlocks.relay_emergency(pack, self._options):
            return refusal
        return interlocks.check_relay_load(pack, self._options, own_charge_a) or self._gate.check_alone(RELAY_ID, now)

    def _own_charge_a(self) -> float:
        return sum(charger.lease.amperes for charger in self._chargers if charger.lease)
