"""The control thread. It alone touches the rules, and it alone sends: if it hangs, the set-points
stop, and the charger's own time-out ends the charge."""

import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from gateway.bus.reader import BusReader
from gateway.config import Config
from gateway.control.audit import Audit
from gateway.control.channel import Channel
from gateway.control.port import BusPort
from gateway.control.rules.commands import Command
from gateway.control.rules.controller import Controller
from gateway.outputs.influx.output import InfluxOutput
from gateway.outputs.mqtt.output import MqttOutput
from gateway.system.logs import Trouble
from gateway.system.threads import Crew, drain, join_by
from gateway.telemetry.event import Event
from gateway.telemetry.frame import Frame
from gateway.telemetry.state import DeviceState

BUSY_TICK_S, ALERT_TICK_S, IDLE_TICK_S = 0.02, 0.1, 0.5
MAX_WAITING = 50_000


class ControlService:
    def __init__(
        self,
        config: Config,
        states: Mapping[str, DeviceState],
        readers: Mapping[str, BusReader],
        mqtt: MqttOutput | None,
        influx: InfluxOutput | None,
    ) -> None:
        """Raises OSError if commands are enabled and the audit file cannot be written."""
        self._config = config.commands
        self._audit = Audit(config.state_dir) if config.commands.enabled else None
        self._channel = Channel(config.commands, mqtt, influx, self._audit, self.submit)
        ports = {name: BusPort(reader) for name, reader in readers.items()}
        self._controller = Controller(config, states, ports, self._channel.report)
        self.watched_ids = {name: self._controller.watched_ids(name) for name in readers}
        self.needed = config.commands.enabled or any(self.watched_ids.values())
        """If not, there is no thread, and nothing can be sent."""
        chargers = self._controller.chargers if config.commands.enabled else {}
        self._guarding = {states[name].device for key, c in chargers.items() for name in (key, *c.packs)}
        self._automatic = {states[name].device for name, relay in self._controller.relays.items() if relay.automatic}
        self._guarding |= self._automatic
        self._heard: deque[tuple[str, int, bytes, float]] = deque(maxlen=MAX_WAITING)
        self._events: deque[Event] = deque(maxlen=MAX_WAITING)
        self._commands: deque[Command] = deque(maxlen=MAX_WAITING)
        acts_unasked = (getattr(d.options, key, False) for d in config.device for key in ("poll", "auto_open_on_alarm"))
        self._tick_s = ALERT_TICK_S if any(acts_unasked) else IDLE_TICK_S
        self._stuck = {name: Trouble("frames stuck in the kernel", bus=name) for name in readers}
        self.progress = time.monotonic()
        self._wake = threading.Event()
        self._stopping = False
        self._watching = False
        """Single events matter only from just before a command until all that it began is over."""
        self._threads: list[threading.Thread] = []

    def start(self, crew: Crew) -> None:
        if self.needed:
            self._threads = [crew.start("control", self._run)]
        if self._audit:
            self._threads.append(crew.start("audit", self._audit.run))

    def overhear(self, bus: str, frames: list[Frame]) -> None:
        """On a reader's thread: pick out echoes and rivals."""
        watched = self.watched_ids[bus]
        if watched and (ours := [frame for frame in frames if frame[1] in watched]):
            now = time.monotonic()  # Later than the truth, so a rival counts for longer.
            self._heard.extend([(bus, can_id, data, now) for _, can_id, data in ours])
            self._wake.set()

    def observe(self, events: Sequence[Event]) -> None:
        """On a reader's thread."""
        if self._watching and (ours := [event for event in events if event.device in self._guarding]):
            self._events.extend(ours)
            self._wake.set()
        elif self._automatic:  # An emergency is timed by its every frame. The next tick is soon enough.
            self._events.extend([event for event in events if event.device in self._automatic])

    def health(self) -> dict[str, Any]:
        now = time.monotonic()
        leases = {name: lease for name, charger in self._controller.chargers.items() if (lease := charger.lease)}
        return {
            "enabled": self._config.enabled,
            "dry_run": self._config.dry_run,
            "turned_away": self._channel.turned_away,
            "audit_lost": self._audit.lost if self._audit else 0,
            "pending": {bus: text for bus, gate in self._controller.gates.items() if (text := gate.overdue(now))},
            "stops_ignored": [name for name, charger in self._controller.chargers.items() if charger.stopping.ignored],
            "leases": {
                name: {
                    "id": lease.command.id,
                    "phase": lease.phase.value,
                    "setpoint_v": lease.volts,
                    "setpoint_a": lease.amperes,
                    "remaining_s": round(max(0.0, lease.ends - now), 1),
                }
                for name, lease in leases.items()
            },
        }

    def stop(self, deadline: float) -> None:
        """Stop every charger, and wait for that. The readers must still be running."""
        self._stopping = True
        self._wake.set()
        for thread in self._threads:
            join_by(thread, deadline)

    def submit(self, command: Command) -> None:
        """An authenticated command."""
        self._commands.append(command)
        self._wake.set()

    def _run(self) -> None:
        try:
            while not self._stopping:
                self._channel.rotate_challenge(time.monotonic())
                self._turn()
        finally:  # Also when this thread fails.
            self._controller.shut_down(time.monotonic())
        while self._controller.busy or self._commands:
            self._turn()
        if self._audit:
            self._audit.close()

    def _turn(self) -> None:
        busy = self._watching = self._controller.busy
        if not self._commands:
            self._wake.wait(BUSY_TICK_S if busy else self._tick_s)
        self._wake.clear()
        self.progress = now = time.monotonic()
        if self._stopping:
            self._controller.shut_down(now)
        for heard in drain(self._heard):
            self._controller.hear(*heard)
        self._controller.step(list(drain(self._events)), now)
        if self._commands:  # One a turn, so that each meets the newest telemetry.
            self._watching = True
            self._controller.execute(self._commands.popleft(), time.monotonic())
        for bus, gate in self._controller.gates.items():
            if pending := gate.overdue(now):
                self._stuck[bus].report(pending)
            else:
                self._stuck[bus].clear()
