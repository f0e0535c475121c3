"""A charger under a lease. Nothing resumes by itself: only `charger.set` leaves the idle state.

| Phase    | Sends each second | Moves on when              | Else, after 10 s, ends with |
|----------|-------------------|----------------------------|-----------------------------|
| PROVING  | the voltage, 0 A  | the byte order is proven   | implausible_charger         |
| STARTING | the set-point     | the charger's frames obey  | unconfirmed                 |
| CHARGING | the set-point     |                            |                             |

From every phase, a failing interlock, the lease's end, a stop or a shutdown leads to `Stopping`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from math import inf

from gateway.config import ChargerLimits
from gateway.control.rules import interlocks
from gateway.control.rules.commands import Command, Refusal, Report, Result
from gateway.control.rules.flow import FlowMeter
from gateway.control.rules.gate import Gate
from gateway.control.rules.guarding import GuardingPack
from gateway.control.rules.interlocks import first, tenths
from gateway.control.rules.patience import Patience
from gateway.control.rules.stopping import SETTLE_S, Stopping
from gateway.decoding.abilities import Charging
from gateway.decoding.protocol import Guard
from gateway.telemetry.event import Event, Reading
from gateway.telemetry.state import DeviceState, Snapshot

PERIOD_S = 1.0
MAX_GAP_S = 3.0
"""Between set-points. At 5 s the charger stops by itself, and sending again would be a restart."""
PHASE_TIMEOUT_S = 10.0
EXCESS_TIMEOUT_S = 3.0
MISMATCH_TIMEOUT_S = 5.0
LEAST_A = 0.1


class Phase(Enum):
    PROVING = "proving"
    STARTING = "starting"
    CHARGING = "charging"


@dataclass
class Lease:
    command: Command
    decivolts: int
    deciamperes: int
    ends: float
    phase: Phase
    phase_since: float
    last_sent: float
    sent_payload: bytes | None = None
    asked_at: float = inf
    """When current was first asked for, since the charger was last seen to obey."""
    has_obeyed: bool = False
    """This lease was confirmed, or one that it replaced."""
    patience: Patience = field(default_factory=Patience)
    permitted: dict[str, int] = field(default_factory=dict)
    """Each guard's lowest current limit at the last review, in tenths."""

    @property
    def volts(self) -> float:
        return self.decivolts / 10

    @property
    def amperes(self) -> float:
        """What the charger is told."""
        return 0.0 if self.phase == Phase.PROVING else self.deciamperes / 10


class ChargerControl:
    def __init__(
        self,
        charging: Charging,
        state: DeviceState,
        limits: ChargerLimits,
        packs: Sequence[GuardingPack],
        gate: Gate,
        report: Report,
    ) -> None:
        self.lease: Lease | None = None
        self.packs = {pack.name: pack for pack in packs}
        self._meter = FlowMeter(state, packs)
        self.stopping = Stopping(charging, state, self._meter, gate, report)
        self._name = state.device.name
        self._charging = charging
        self._state = state
        self._needs = Guard(charging.status_signals)
        self._limits = limits
        self._gate = gate
        self._report = report
        self._told = 0
        """The current of the last set-point sent, in tenths, until a stop has undone it."""

    def claim(self, now: float) -> int:
        """How much of its guards' limits it takes up, in tenths of an ampere."""
        if self.lease:
            return max(self.lease.deciamperes, self._told)
        measured_a = self._meter.read(now).amperes
        return round(measured_a * 10) if interlocks.exceeds(measured_a, self._told / 10) else self._told

    def set(self, command: Command, now: float, *, taken: Mapping[str, int]) -> Refusal | None:
        """`taken` is what other chargers claim of each guard's limit."""
        if refusal := interlocks.check_request(command, self._limits):
            return refusal
        decivolts, deciamperes = tenths(command.voltage_v), tenths(command.current_a)
        seen = self._look(now)
        if refusal := (
            self._gate.check_rival(self._charging.command_id, now)
            or self._check(seen, decivolts / 10, deciamperes / 10, now)
            or first(interlocks.check_room(seen[name], deciamperes, taken[name]) for name in self.packs)
            or first(pack.check_current(seen[name]) for name, pack in self.packs.items())
            or first(pack.check_cell_sum(seen[name]) for name, pack in self.packs.items())
        ):
            return refusal
        lease = Lease(command, decivolts, deciamperes, now + command.duration_s, Phase.PROVING, now, now)
        if old := self.lease:  # The charger's record goes on, so that new commands cannot outrun its time-outs.
            lease = replace(lease, last_sent=old.last_sent, patience=old.patience, has_obeyed=old.has_obeyed)
            if old.phase == Phase.CHARGING:
                lease.phase = Phase.STARTING
            else:
                lease.phase, lease.phase_since, lease.asked_at = old.phase, old.phase_since, old.asked_at
            self._report(Result(old.command, "ended", "replaced", f"by command {command.id}"))
        self.stopping.give_way()
        self.lease = lease
        detail = f"{lease.volts:g} V and {deciamperes / 10:g} A for {command.duration_s:g} s"
        self._report(Result(command, "accepted", detail=detail))
        return None

    def renew(self, command: Command, now: float) -> Refusal | None:
        if self.lease is None or self.lease.command.id != command.lease:
            return Refusal("no_lease", f"lease {command.lease} is not running")
        if refusal := interlocks.check_duration(command, self._limits):
            return refusal
        self.lease.ends = max(self.lease.ends, now + command.duration_s)
        self._report(Result(command, "accepted", detail=f"the lease ends in {self.lease.ends - now:.0f} s"))
        return None

    def stop(self, command: Command, now: float) -> Refusal | None:
        if refusal := self._gate.check_rival(self._charging.command_id, now):
            return refusal
        self._report(Result(command, "accepted"))
        self.stopping.obey(command, now)
        self.end(Refusal("stopped", f"by command {command.id}"), now)
        return None

    def end(self, why: Refusal, now: float) -> None:
        if lease := self.lease:
            self.lease = None
            self.stopping.end_lease(lease.command, now)
            self._report(Result(lease.command, "ended", *why))

    def review(self, events: Sequence[Event], now: float) -> None:
        """End the lease if anything is wrong. `events` are those since the last review."""
        if lease := self.lease:
            seen = self._look(now)
            if why := (
                self._gate.check_rival(self._charging.command_id, now)
                or first(self._check_event(lease, event) for event in events)
                or self._check(seen, lease.volts, LEAST_A, now)
                or self._check_time(lease, now)
                or self._check_agreement(lease, seen, now)
                or self._check_progress(lease, seen, now)
            ):
                self.end(why, now)
            else:
                lease.permitted = self._lowest_limits(events, seen)
                self._meter.read(now)

    def transmit(self, now: float) -> None:
        """Only straight after `review`."""
        if self.lease:
            self._send_setpoint(self.lease, now)
            return
        self.stopping.step(now)
        if not self.stopping.active:
            self._told = 0

    def _look(self, now: float) -> dict[str, Snapshot]:
        packs = {name: pack.state.snapshot(now) for name, pack in self.packs.items()}
        return packs | {self._name: self._state.snapshot(now)}

    def _check(self, seen: Mapping[str, Snapshot], volts: float, amperes: float, now: float) -> Refusal | None:
        charger = seen[self._name]
        return (
            self._gate.check_bus(now)
            or first(pack.check_known(seen[name]) for name, pack in self.packs.items())
            or interlocks.check_fresh(charger, self._needs)
            or interlocks.check_readable(charger)
            or first(pack.check_healthy(seen[name], volts, amperes) for name, pack in self.packs.items())
            or interlocks.check_charger(self._name, charger, self._limits)
            or self._gate.check_alone(self._charging.command_id, now)
        )

    def _check_event(self, lease: Lease, event: Event) -> Refusal | None:
        name = event.device.name
        if name == self._name:
            reading = event.reading
            return interlocks.check_charger(name, reading, self._limits) or self._check_hearing(lease, reading)
        return self.packs[name].check_healthy(event.reading, lease.volts, LEAST_A) if name in self.packs else None

    def _lowest_limits(self, events: Sequence[Event], seen: Mapping[str, Snapshot]) -> dict[str, int]:
        reports = [(name, seen[name].values) for name in self.packs]
        reports += [(event.device.name, event.reading.values) for event in events if event.device.name in self.packs]
        lowest: dict[str, int] = {}
        for name, values in reports:
            if "charge_limit_a" in values:
                limit = tenths(float(values["charge_limit_a"]))
                lowest[name] = min(limit, lowest.get(name, limit))
        return lowest

    def _check_time(self, lease: Lease, now: float) -> Refusal | None:
        if now >= lease.ends:
            return Refusal("expired", "the lease ran out")
        if now - lease.last_sent >= MAX_GAP_S:
            return Refusal("bus_fault", f"no set-point could be sent for {MAX_GAP_S:g} s")
        return None

    def _check_agreement(self, lease: Lease, seen: Mapping[str, Snapshot], now: float) -> Refusal | None:
        """What the devices measure, against each other and against what was asked."""
        output_v, output_a = _output(seen[self._name])
        excess = None
        if interlocks.delivers_too_much(output_v, output_a, lease.volts, lease.amperes):
            detail = f"{_shown(seen[self._name])}; it was set to {lease.volts:g} V and {lease.amperes:g} A"
            excess = Refusal("implausible_charger", detail)
        apart = None if lease.phase == Phase.PROVING else self._check_voltages(seen)
        checks = [("output", excess, EXCESS_TIMEOUT_S), ("voltages", apart, MISMATCH_TIMEOUT_S)]
        for name, pack in self.packs.items():
            checks.append((f"current of {name}", pack.check_current(seen[name]), EXCESS_TIMEOUT_S))
            checks.append((f"cells of {name}", pack.check_cell_sum(seen[name]), MISMATCH_TIMEOUT_S))
        return first(lease.patience.lasted(*check, now) for check in checks)

    def _check_voltages(self, seen: Mapping[str, Snapshot]) -> Refusal | None:
        output_v, _ = _output(seen[self._name])
        return interlocks.check_voltages_agree(self._name, output_v, self._pack_voltages(seen))

    def _pack_voltages(self, seen: Mapping[str, Snapshot]) -> list[float]:
        return [float(seen[name].values["voltage_v"]) for name in self.packs]

    def _check_progress(self, lease: Lease, seen: Mapping[str, Snapshot], now: float) -> Refusal | None:
        charger = seen[self._name]
        output_v, output_a = _output(charger)
        deaf = "communication_timeout" in charger.alarms
        late = now - lease.phase_since >= PHASE_TIMEOUT_S
        if refusal := self._check_hearing(lease, charger):
            return refusal
        if lease.phase == Phase.PROVING:
            packs = self._pack_voltages(seen)
            if late:
                detail = f"{_shown(charger)}, which does not prove its byte order against {packs} V"
                return Refusal("implausible_charger", detail)
            if interlocks.byte_order_is_proven(output_v, packs) and not self._check_voltages(seen):
                lease.phase, lease.phase_since = Phase.STARTING, now
        elif lease.phase == Phase.STARTING:
            if late:
                self._report(Result(lease.command, "unconfirmed", detail=_shown(charger)))
                return Refusal("unconfirmed", f"{_shown(charger)}: no sign of obeying in {PHASE_TIMEOUT_S:g} s")
            answered = charger.heard >= lease.asked_at + SETTLE_S
            if answered and not deaf and interlocks.obeys(output_v, output_a, lease.volts, lease.amperes):
                lease.phase, lease.has_obeyed = Phase.CHARGING, True
                self._report(Result(lease.command, "confirmed", detail=_shown(charger)))
        return None

    def _check_hearing(self, lease: Lease, charger: Reading | Snapshot) -> Refusal | None:
        if lease.has_obeyed and "communication_timeout" in charger.alarms:
            return Refusal("charger_fault", f"{self._name} no longer hears its commands")
        return None

    def _send_setpoint(self, lease: Lease, now: float) -> None:
        payload = self._charging.setpoint(lease.decivolts, tenths(lease.amperes))
        due = payload != lease.sent_payload or now - lease.last_sent >= PERIOD_S
        if due and self._gate.send(self._charging.command_id, payload, now):
            lease.sent_payload, lease.last_sent, self._told = payload, now, tenths(lease.amperes)
            if lease.amperes and not self._gate.dry_run:
                lease.asked_at = min(lease.asked_at, now)


def _output(charger: Snapshot) -> tuple[float, float]:
    return float(charger.values["voltage_v"]), float(charger.values["current_a"])


def _shown(charger: Snapshot) -> str:
    volts, amperes = _output(charger)
    return f"{charger.device.name} reports {volts:g} V and {amperes:g} A"
