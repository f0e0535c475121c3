"""A charger under a lease. Nothing resumes by itself: only `charger.set` leaves the idle state.

| Phase    | Sends each second | Moves on when              | Else, after 10 s, ends with |
|----------|-------------------|----------------------------|-----------------------------|
| PROVING  | the voltage, 0 A  | the byte order is proven   | implausible_charger         |
| STARTING | the set-point     | the charger's frames obey  | unconfirmed                 |
| CHARGING | the set-point     |                            |                             |

From every phase, a failing interlock, the lease's end, a stop or a shutdown leads to `Stopping`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from math import inf
from typing import Any

from gateway.config import ChargerLimits
from gateway.control.rules import interlocks
from gateway.control.rules.commands import Command, Refusal, Report, Result
from gateway.control.rules.gate import Gate
from gateway.control.rules.interlocks import check_permitted, first, tenths
from gateway.control.rules.stopping import SETTLE_S, Stopping
from gateway.protocols.base import Guard
from gateway.protocols.chargers import RUN, Charger
from gateway.telemetry.event import Event, Reading
from gateway.telemetry.state import DeviceState, Snapshot

PERIOD_S = 1.0
MAX_GAP_S = 3.0
"""Between set-points. At 5 s the charger stops by itself, and sending again would be a restart."""
PHASE_TIMEOUT_S = 10.0
EXCESS_TIMEOUT_S = 3.0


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
    """When this command's current was first asked for."""
    excess_since: float = inf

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
        protocol: Charger[Any],
        state: DeviceState,
        limits: ChargerLimits,
        batteries: Mapping[str, tuple[DeviceState, Guard]],
        gate: Gate,
        report: Report,
    ) -> None:
        self.lease: Lease | None = None
        self.stopping = Stopping(protocol.command_id, state, gate, report)
        self.batteries = batteries
        self._name = state.device.name
        self._protocol = protocol
        self._state = state
        self._limits = limits
        self._gate = gate
        self._report = report

    def set(self, command: Command, now: float) -> Refusal | None:
        if refusal := interlocks.check_request(command, self._limits):
            return refusal
        decivolts, deciamperes = tenths(command.voltage_v), tenths(command.current_a)
        if refusal := self._check(self._look(now), decivolts / 10, deciamperes / 10, now):
            return refusal
        lease = Lease(command, decivolts, deciamperes, now + command.duration_s, Phase.PROVING, now, now)
        if old := self.lease:  # The charger's record goes on, so that new commands cannot outrun its time-outs.
            phase, since = (Phase.STARTING, now) if old.phase == Phase.CHARGING else (old.phase, old.phase_since)
            lease = replace(
                lease, phase=phase, phase_since=since, last_sent=old.last_sent, excess_since=old.excess_since
            )
            self._report(Result(old.command, "ended", "replaced", f"by command {command.id}"))
        self.stopping.abandon("a new charge began")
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
        if refusal := self._gate.check_rival(self._protocol.command_id, now):
            return refusal
        self._report(Result(command, "accepted"))
        self.stopping.begin(now, command)
        self.end(Refusal("stopped", f"by command {command.id}"), now)
        return None

    def end(self, why: Refusal, now: float) -> None:
        if lease := self.lease:
            self.lease = None
            self.stopping.begin(now)
            self.stopping.step(now)
            self._report(Result(lease.command, "ended", *why))

    def step(self, events: Sequence[Event], now: float) -> None:
        """`events` are those since the last step."""
        if lease := self.lease:
            seen = self._look(now)
            why = (
                first(self._check_event(lease, event) for event in events)
                or self._check(seen, lease.volts, 0.1, now)
                or self._check_time(lease, now)
                or self._check_progress(lease, seen, now)
            )
            if why:
                self.end(why, now)
            else:
                readings = [event.reading for event in events if event.device.name in self.batteries]
                _follow_limits(lease, (*readings, *seen.values()))
                self._send_setpoint(lease, now)
        self.stopping.step(now)

    def _look(self, now: float) -> dict[str, Snapshot]:
        batteries = {name: state.snapshot(now) for name, (state, _) in self.batteries.items()}
        return batteries | {self._name: self._state.snapshot(now)}

    def _check(self, seen: Mapping[str, Snapshot], volts: float, amperes: float, now: float) -> Refusal | None:
        guards = {name: guard for name, (_, guard) in self.batteries.items()}
        return (
            self._gate.check_bus(now)
            or first(interlocks.check_fresh(seen[name], guard) for name, guard in guards.items())
            or first(interlocks.check_has_cells(seen[name]) for name in guards)
            or interlocks.check_fresh(seen[self._name], Guard(self._protocol.status_signals))
            or first(self._check_battery(name, seen[name], volts, amperes) for name in guards)
            or interlocks.check_charger(self._name, seen[self._name], self._limits)
            or self._gate.check_alone(self._protocol.command_id, now)
        )

    def _check_battery(self, name: str, seen: Reading | Snapshot, volts: float, amperes: float) -> Refusal | None:
        return (
            interlocks.check_battery(name, seen, self.batteries[name][1], self._limits)
            or check_permitted(name, seen, "charge_limit_v", volts)
            or check_permitted(name, seen, "charge_limit_a", amperes)
        )

    def _check_event(self, lease: Lease, event: Event) -> Refusal | None:
        name = event.device.name
        if name == self._name:
            return interlocks.check_charger(name, event.reading, self._limits)
        return self._check_battery(name, event.reading, lease.volts, 0.1) if name in self.batteries else None

    def _check_time(self, lease: Lease, now: float) -> Refusal | None:
        if now >= lease.ends:
            return Refusal("expired", "the lease ran out")
        if now - lease.last_sent >= MAX_GAP_S:
            return Refusal("bus_fault", f"no set-point could be sent for {MAX_GAP_S:g} s")
        return None

    def _check_progress(self, lease: Lease, seen: Mapping[str, Snapshot], now: float) -> Refusal | None:
        charger = seen[self._name]
        output = float(charger.values["voltage_v"]), float(charger.values["current_a"])
        shown = f"{self._name} reports {output[0]:g} V and {output[1]:g} A"
        deaf = "communication_timeout" in charger.alarms
        too_much = interlocks.delivers_too_much(*output, lease.volts, lease.amperes)
        lease.excess_since = min(lease.excess_since, now) if too_much else inf
        if now - lease.excess_since >= EXCESS_TIMEOUT_S:
            return Refusal("implausible_charger", f"{shown}; it was set to {lease.volts:g} V and {lease.amperes:g} A")
        late = now - lease.phase_since >= PHASE_TIMEOUT_S
        if lease.phase == Phase.PROVING:
            packs = [float(seen[name].values["voltage_v"]) for name in self.batteries]
            if late:
                return Refusal("implausible_charger", f"{shown}, which does not prove its byte order against {packs} V")
            if interlocks.byte_order_is_proven(output[0], packs):
                lease.phase, lease.phase_since = Phase.STARTING, now
        elif lease.phase == Phase.STARTING:
            if late:
                self._report(Result(lease.command, "unconfirmed", detail=shown))
                return Refusal("unconfirmed", f"{shown}: no sign of obeying in {PHASE_TIMEOUT_S:g} s")
            answered = charger.heard >= lease.asked_at + SETTLE_S
            if answered and not deaf and interlocks.obeys(*output, lease.volts, lease.amperes):
                lease.phase = Phase.CHARGING
                self._report(Result(lease.command, "confirmed", detail=shown))
        elif deaf:
            return Refusal("charger_fault", f"{self._name} no longer hears its commands")
        return None

    def _send_setpoint(self, lease: Lease, now: float) -> None:
        payload = self._protocol.command_payload(lease.decivolts, tenths(lease.amperes), RUN)
        due = payload != lease.sent_payload or now - lease.last_sent >= PERIOD_S
        if due and self._gate.send(self._protocol.command_id, payload, now):
            lease.sent_payload, lease.last_sent = payload, now
            if lease.amperes:
                lease.asked_at = min(lease.asked_at, now)


def _follow_limits(lease: Lease, seen: Iterable[Reading | Snapshot]) -> None:
    """Down with a falling BMS limit, and never back up."""
    for each in seen:
        if "charge_limit_a" in each.values:
            lease.deciamperes = min(lease.deciamperes, tenths(float(each.values["charge_limit_a"])))
