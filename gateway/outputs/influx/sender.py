"""The thread that writes to the database: live batches first, the spool in between."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from math import inf
from typing import NamedTuple

import structlog

from gateway.config import InfluxConfig
from gateway.outputs.influx.backlog import Backlog
from gateway.outputs.influx.batch import Batch
from gateway.outputs.influx.client import Client, Reply
from gateway.outputs.influx.parcel import Parcel, advice
from gateway.system.clock import Clock
from gateway.system.logs import Trouble

log = structlog.get_logger()

MAX_POINTS_PER_WRITE = 5000
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 5.0
MAX_RETRY_AFTER_S = 3600
SYNC_GRACE_S = 120
"""When the network returns, the database usually answers before the time server does."""


class _Load(NamedTuple):
    batches: list[Batch]
    parcel: Parcel


class Sender:
    def __init__(self, config: InfluxConfig, backlog: Backlog, clock: Clock, probe: Callable[[], bytes]) -> None:
        self.written_points = self.rejected_points = 0
        self._config = config
        self._backlog = backlog
        self._clock = clock
        self._probe = probe
        self._loads: dict[bool, _Load] = {}
        """Those under way, by whether they came from the spool."""
        self._ceiling = self._most_points = MAX_POINTS_PER_WRITE
        self._working_since = inf
        self._wake, self._stopping = threading.Event(), threading.Event()
        self._trouble = Trouble("database unavailable", url=config.url)

    @property
    def failing(self) -> bool:
        return self._trouble.reason is not None

    @property
    def connected(self) -> bool:
        return self._working_since < inf

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()

    def run(self) -> None:
        client, retry_s = Client(self._config), FIRST_RETRY_S
        while not self._stopping.is_set():
            self._wake.clear()
            from_spool = not self._load(from_spool=False)
            if from_spool and not self._load(from_spool=True):
                self._wake.wait(LAST_RETRY_S)
            elif failure := self._advance(client, from_spool):
                self._stopping.wait(max(retry_s, retry_after_s(failure)))
                retry_s = min(2 * retry_s, LAST_RETRY_S)
            else:
                retry_s = FIRST_RETRY_S

    def _load(self, *, from_spool: bool) -> bool:
        """Whether there is something to send from there."""
        if from_spool in self._loads:
            return True
        take = self._backlog.take_spooled if from_spool else self._backlog.take_live
        if not (batches := take(self._most_points)):
            return False
        if from_spool and self._awaits_sync(batches[0]):
            if self.connected:
                return False
            batches = []  # Only find out whether the database is back.
        lines = self._backlog.lines(batches) if batches else self._probe()
        as_sealed = len(batches) == 1 and not from_spool and batches[0].stamp in (None, self._clock.stamp)
        self._loads[from_spool] = _Load(batches, Parcel(lines, self._probe, batches[0].body if as_sealed else None))
        return True

    def _awaits_sync(self, batch: Batch) -> bool:
        in_grace = time.monotonic() - self._working_since < SYNC_GRACE_S
        of_this_boot = batch.stamp is not None and batch.stamp.boot == self._clock.boot
        return in_grace and of_this_boot and self._clock.sync_is_expected()

    def _advance(self, client: Client, from_spool: bool) -> Reply | None:
        batches, parcel = self._loads[from_spool]
        if not parcel.done and (failure := parcel.advance(client.write)):
            self._trouble.report(advice(failure, self._config.bucket))
            self._working_since, self._most_points = inf, 1  # Start small: the link may be a slow one.
            if not parcel.was_split:  # Take it afresh next time, in case the clock is corrected meanwhile.
                del self._loads[from_spool]
            return failure
        if parcel.too_large:
            self._ceiling = min(self._ceiling, parcel.too_large // 2)
        if parcel.done:
            del self._loads[from_spool]
            self._backlog.confirm(batches, from_spool=from_spool)
            self.written_points += parcel.written
            self.rejected_points += parcel.rejected
            self._most_points = min(2 * self._most_points + 100, self._ceiling)
            self._working_since = min(self._working_since, time.monotonic())
            if self._trouble.clear():
                log.info("database recovered", spooled_points=self._backlog.spool.points)
        return None


def retry_after_s(reply: Reply) -> float:
    """The header gives seconds or a date."""
    text, seconds = (reply.retry_after or "").strip(), 0.0
    with suppress(ValueError, OverflowError):
        seconds = float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    return min(seconds, MAX_RETRY_AFTER_S)
