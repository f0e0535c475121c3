"""All the gates, leases, relays and pollers of one gateway."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain

from gateway.config import BusConfig, Config
from gateway.control.rules import sharing
from gateway.control.rules.allowlist import allow_list
from gateway.control.rules.charger import ChargerControl
from gateway.control.rules.commands import Command, Refusal, Report, Result
from gateway.control.rules.gate import Gate, Port
from gateway.control.rules.guarding import GuardingPack
from gateway.control.rules.polling import Poller
from gateway.control.rules.relay import RelayControl
from gateway.telemetry.event import Event
from gateway.telemetry.frame import ECHO
from gateway.telemetry.state import DeviceState

SHUTDOWN = Refusal("shutdown", "the gateway is stopping")


def watched_ids(config: Config, bus: BusConfig) -> frozenset[int]:
    """What `Controller.hear` must be given: our own ids, from rivals or as echoes, and the replies to our polls."""
    devices = config.devices_on(bus)
    own = allow_list(devices, config.commands.actions)
    pollings = [polling for device in devices if (polling := device.abilities.polling) and polling.enabled]
    replies = [can_id for polling in pollings for can_id in polling.reply_ids]
    return frozenset([*own, *(can_id | ECHO for can_id in own), *replies])


class Controller:
    def __init__(
        self, config: Config, states: Mapping[str, DeviceState], ports: Mapping[str, Port], report: Report
    ) -> None:
        self._actions = config.commands.actions
        self._states = states
        self._report = report
        self._shut_down = False
        self.gates = {
            bus.name: Gate(
                ports[bus.name], allow_list(config.devices_on(bus), self._actions), dry_run=config.commands.dry_run
            )
            for bus in config.bus
        }
        self.chargers: dict[str, ChargerControl] = {}
        self.relays: dict[str, RelayControl] = {}
        self._pollers: dict[str, list[Poller]] = {bus.name: [] for bus in config.bus}
        placed = [(bus.name, device) for bus in config.bus for device in config.devices_on(bus)]
        for bus_name, device in placed:
            state, gate = states[device.name], self.gates[bus_name]
            if (charging := device.abilities.charging) and device.limits:
                packs = [
                    GuardingPack.of(pack.build(), states[pack.name], device.limits, charging, same_bus=on == bus_name)
                    for on, pack in placed
                    if pack.name in device.limits.batteries
                ]
                self.chargers[device.name] = ChargerControl(charging, state, device.limits, packs, gate, report)
        for bus_name, device in placed:
            state, gate, abilities = states[device.name], self.gates[bus_name], device.abilities
            if abilities.relay:
                chargers = [charger for charger in self.chargers.values() if device.name in charger.packs]
                self.relays[device.name] = RelayControl(
                    abilities.relay, state, chargers, gate, report, inverts_current=device.options.invert_current
                )
            if abilities.polling and abilities.polling.enabled:
                self._pollers[bus_name].append(Poller(abilities.polling, state, gate))

    @property
    def busy(self) -> bool:
        """A charge, a stop or an opening is under way."""
        charging = any(charger.lease or charger.stopping.active for charger in self.chargers.values())
        return charging or any(relay.opening for relay in self.relays.values())

    def hear(self, bus: str, can_id: int, data: bytes, now: float) -> None:
        """A frame with one of `watched_ids`."""
        listeners = [poller for poller in self._pollers[bus] if can_id in poller.reply_ids]
        for poller in listeners:
            poller.hear(can_id, data, now)
        if not listeners:
            self.gates[bus].hear(can_id, data, now)

    def step(self, events: Sequence[Event], now: float) -> None:
        for gate in self.gates.values():
            gate.follow_link()
        for charger in self.chargers.values():
            charger.review(events, now)
        sharing.follow_limits(self.chargers.values(), now)
        for charger in self.chargers.values():
            charger.transmit(now)
        if not self._shut_down:
            for relay in self.relays.values():
                relay.step(events, now)
            for poller in chain.from_iterable(self._pollers.values()):
                poller.step(now)

    def execute(self, command: Command, now: float) -> None:
        """Carry out an authenticated command, or refuse it."""
        self.step((), now)  # So that no command revives or replaces a lease that is due to end.
        if refusal := self._dispatch(command, now):
            self._report(Result(command, "refused", *refusal))
        self.step((), now)

    def shut_down(self, now: float) -> None:
        """Keep stepping afterwards, for as long as it is `busy`."""
        self._shut_down = True
        for charger in self.chargers.values():
            charger.end(SHUTDOWN, now)
        for relay in self.relays.values():
            relay.shut_down(SHUTDOWN, now)

    def _dispatch(self, command: Command, now: float) -> Refusal | None:
        if self._shut_down:
            return Refusal("disabled", SHUTDOWN.detail)
        if now >= command.expires:
            return Refusal("stale_challenge", "the challenge ran out while the command waited")
        if command.action not in self._actions:
            return Refusal("not_allowed", f"[commands] allow does not include {command.action}")
        if command.device not in self._states:
            return Refusal("unknown_device", f"there is no device {command.device}")
        actions: dict[str, Callable[[Command, float], Refusal | None]] = {}
        if charger := self.chargers.get(command.device):
            start = partial(charger.set, taken=sharing.taken_by_others(charger, self.chargers.values(), now))
            actions = {"charger.set": start, "charger.renew": charger.renew, "charger.stop": charger.stop}
        if relay := self.relays.get(command.device):
            actions = {"relay.arm": relay.arm, "relay.open": relay.open}
        if command.action not in actions:
            needs = "a charger with [device.limits]" if command.action.startswith("charger") else "an xdy battery"
            return Refusal("not_allowed", f"{command.action} needs {needs}, which {command.device} is not")
        if command.action == "charger.set" and (refusal := self._check_neighbours(self.chargers[command.device])):
            return refusal
        return actions[command.action](command, now)

    def _check_neighbours(self, charger: ChargerControl) -> Refusal | None:
        """What else is going on at a charger's packs."""
        if any(relay.may_open for name, relay in self.relays.items() if name in charger.packs):
            return Refusal("contactor_open", "a guarding battery's relay is being opened")
        for name, other in self.chargers.items():
            if other is not charger and other.stopping.ignored and other.packs.keys() & charger.packs.keys():
                return Refusal("charger_fault", f"{name}, which charges the same battery, ignores its stop")
        return None
