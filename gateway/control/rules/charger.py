"""A charger under our control: its lease, the checks on it, and its set-points."""

from collections.abc import Mapping, Sequence

from gateway.config import ChargerLimits
from gateway.control.rules import interlocks
from gateway.control.rules.commands import Command, Refusal, Report, Result
from gateway.control.rules.flow import FlowMeter
from gateway.control.rules.gate import Gate
from gateway.control.rules.guarding import GuardingPack
from gateway.control.rules.interlocks import first, tenths
from gateway.control.rules.lease import Lease, Sight
from gateway.control.rules.stopping import Stopping
from gateway.decoding.abilities import Charging
from gateway.decoding.protocol import Guard
from gateway.telemetry.event import Event
from gateway.telemetry.state import DeviceState

LEAST_A = 0.1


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
            or first(interlocks.check_room(shown, deciamperes, taken[pack.name]) for pack, shown in seen.packs)
            or first(pack.check_current(shown) for pack, shown in seen.packs)
            or first(pack.check_cell_sum(shown) for pack, shown in seen.packs)
        ):
            return refusal
        lease = Lease.begin(command, decivolts, deciamperes, now)
        if old := self.lease:
            lease.take_over(old)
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
                or lease.check_time(now)
                or lease.check_agreement(seen, now)
                or lease.advance(seen, self._report, now)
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

    def _look(self, now: float) -> Sight:
        return Sight(self._state.snapshot(now), [(pack, pack.state.snapshot(now)) for pack in self.packs.values()])

    def _check(self, seen: Sight, volts: float, amperes: float, now: float) -> Refusal | None:
        charger = seen.charger
        return (
            self._gate.check_bus(now)
            or first(pack.check_known(shown) for pack, shown in seen.packs)
            or interlocks.check_fresh(charger, self._needs)
            or interlocks.check_readable(charger)
            or first(pack.check_healthy(shown, volts, amperes) for pack, shown in seen.packs)
            or interlocks.check_charger(self._name, charger, self._limits)
            or self._gate.check_alone(self._charging.command_id, now)
        )

    def _check_event(self, lease: Lease, event: Event) -> Refusal | None:
        name = event.device.name
        if name == self._name:
            reading = event.reading
            return interlocks.check_charger(name, reading, self._limits) or lease.check_hearing(reading)
        return self.packs[name].check_healthy(event.reading, lease.volts, LEAST_A) if name in self.packs else None

    def _lowest_limits(self, events: Sequence[Event], seen: Sight) -> dict[str, int]:
        reports = [(pack.name, shown.values) for pack, shown in seen.packs]
        reports += [(event.device.name, event.reading.values) for event in events if event.device.name in self.packs]
        lowest: dict[str, int] = {}
        for name, values in reports:
            if "charge_limit_a" in values:
                limit = tenths(float(values["charge_limit_a"]))
                lowest[name] = min(limit, lowest.get(name, limit))
        return lowest

    def _send_setpoint(self, lease: Lease, now: float) -> None:
        payload = self._charging.setpoint(lease.decivolts, tenths(lease.amperes))
        if lease.is_due(payload, now) and self._gate.send(self._charging.command_id, payload, now):
            lease.sent_payload, lease.last_sent, self._told = payload, now, tenths(lease.amperes)
            if lease.amperes and not self._gate.dry_run:
                lease.asked_at = min(lease.asked_at, now)
