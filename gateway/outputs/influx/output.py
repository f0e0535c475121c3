"""The two threads behind the database.

The sealer turns each flush interval's events into a compressed batch; the sender writes batches.
They are apart so that a write that hangs never holds up the sealing of newer data.
"""

import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from math import inf

import structlog

from gateway.config import InfluxConfig
from gateway.logs import Trouble
from gateway.outputs import Health
from gateway.outputs.influx.backlog import Backlog, Batch
from gateway.outputs.influx.client import Client
from gateway.outputs.influx.points import PointMaker
from gateway.telemetry.event import Change, Event
from gateway.telemetry.signals import Value
from gateway.telemetry.state import DeviceState
from gateway.threads import Crew, drain, join_by

log = structlog.get_logger()

EVENTS_PER_BATCH = 4000
MAX_WAITING_EVENTS = 100_000
MAX_WAITING_NOTES = 10_000
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 10.0


class InfluxOutput:
    name = "influx"

    def __init__(self, config: InfluxConfig, gateway_id: str, states: Sequence[DeviceState]) -> None:
        self._config = config
        self._maker = PointMaker(gateway_id, config.min_interval_s, states)
        self._events: deque[Event] = deque()
        self._changes: deque[Change] = deque(maxlen=MAX_WAITING_NOTES)
        self._points: deque[str] = deque(maxlen=MAX_WAITING_NOTES)
        self._backlog = Backlog()
        self._seal_now, self._send_now, self._sealed_all = (threading.Event() for _ in range(3))
        self._deadline = inf
        self._threads: list[threading.Thread] = []
        self._trouble = Trouble("database unavailable", url=config.url)
        self._written = self._rejected = self._dropped_events = 0

    def start(self, crew: Crew) -> None:
        self._threads = [crew.start("influx-seal", self._seal), crew.start("influx-send", self._send)]

    def publish(self, events: Sequence[Event], changes: Sequence[Change]) -> None:
        if len(self._events) < MAX_WAITING_EVENTS:
            self._events.extend(events)
        else:
            self._dropped_events += len(events)
        self._changes.extend(changes)
        if len(self._events) >= EVENTS_PER_BATCH:
            self._seal_now.set()

    def publish_health(self, health: Health) -> None:
        self._points.append(self._maker.encoder.health(health, time.time_ns()))

    def write(self, measurement: str, tags: Mapping[str, str], values: Mapping[str, Value]) -> None:
        self._points.append(self._maker.encoder.point(measurement, tags, values, time.time_ns()))

    def health(self) -> dict[str, Value]:
        return {
            "connected": self._written > 0 and self._trouble.reason is None,
            "written_points": self._written,
            "waiting_points": self._backlog.points,
            "rejected_points": self._rejected,
            "dropped_points": self._backlog.dropped_points,
            "dropped_events": self._dropped_events,
        }

    def stop(self, deadline: float) -> None:
        self._deadline = deadline
        self._seal_now.set()

    def join(self, deadline: float) -> None:
        for thread in self._threads:
            join_by(thread, deadline)
        if points := self._backlog.points:
            log.error("points not stored at exit", points=points)

    def _seal(self) -> None:
        while self._deadline == inf:
            self._seal_now.wait(self._config.flush_interval_s)
            self._seal_now.clear()
            self._seal_waiting()
        self._seal_waiting()
        self._put(self._maker.remainder())
        self._sealed_all.set()
        self._send_now.set()

    def _seal_waiting(self) -> None:
        now = time.monotonic()
        text = self._maker.alarms(drain(self._changes), now, time.time_ns())
        text += "".join(drain(self._points))
        for _ in range(len(self._events) // EVENTS_PER_BATCH):
            self._put(self._maker.events(drain(self._events, EVENTS_PER_BATCH), -inf))
        self._put(text + self._maker.events(drain(self._events, EVENTS_PER_BATCH), now))

    def _put(self, text: str) -> None:
        if text:
            self._backlog.put(Batch.of(text.encode()))
            self._send_now.set()

    def _send(self) -> None:
        client = Client(self._config)
        retry_s = FIRST_RETRY_S
        while True:
            last_round = self._sealed_all.is_set()
            self._send_now.clear()
            if not (batches := self._backlog.take()):
                if last_round:
                    return
                self._send_now.wait(1)
                continue
            batch = batches[0] if len(batches) == 1 else Batch.of(b"".join(part.lines() for part in batches))
            reply = client.write(batch.body)
            if reply.stored or "partial write" in reply.text:
                self._backlog.confirm(batches)
                self._written += batch.points
                retry_s = FIRST_RETRY_S
                if self._trouble.clear():
                    log.info("database recovered")
                continue
            self._trouble.report(f"{reply.status or 'no reply'}: {reply.text}")
            if last_round:
                return
            self._sealed_all.wait(retry_s)
            retry_s = min(2 * retry_s, LAST_RETRY_S)
