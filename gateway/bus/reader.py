"""The thread that reads one bus, and opens it again whenever it fails."""

import threading
import time
from collections.abc import Callable, Collection

import structlog

from gateway.bus.adapter import AdapterLink
from gateway.bus.link import Link, LinkError, LinkState, describe
from gateway.config import BusConfig
from gateway.logs import Trouble
from gateway.telemetry.frame import Frame

log = structlog.get_logger()

TICK_S, QUIET_TICK_S = 0.1, 0.5
QUIET_AFTER_S = 5
REOPEN_S = 0.5
LAST_DRAIN_S = 1.0


def open_link(config: BusConfig, can_ids: Collection[int] = ()) -> Link:
    if config.interface != "socketcan":
        return AdapterLink(config)
    from gateway.bus.socketcan import SocketCanLink  # Linux only.

    return SocketCanLink.open(config, can_ids)


class BusReader:
    def __init__(
        self, config: BusConfig, can_ids: Collection[int], deliver: Callable[[list[Frame], float], None]
    ) -> None:
        """`deliver` gets each burst with its arrival time, and an empty one every tick of silence."""
        self.config = config
        self.link: Link | None = None
        self.link_losses = 0
        self.progress = time.monotonic()
        """When its loop last went round."""
        self.up_since: float | None = None
        """Since when we have listened without a break."""
        self.can_ids = set(can_ids)
        self._deliver = deliver
        self._closed_state: LinkState = "missing"
        self._earlier_drops = 0
        self._stopping = threading.Event()
        self._trouble = Trouble("bus unavailable", bus=config.name)

    @property
    def state(self) -> LinkState:
        link = self.link
        return link.state if link else self._closed_state

    @property
    def kernel_drops(self) -> int:
        link = self.link
        return self._earlier_drops + (link.kernel_drops if link else 0)

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        while not self._stopping.is_set():
            self.progress = time.monotonic()
            try:
                self._read(open_link(self.config, self.can_ids))
            except LinkError as error:
                self._closed_state = error.state
                self._trouble.report(str(error))
                for _ in range(round(REOPEN_S / TICK_S)):
                    self._deliver([], time.monotonic())
                    self._stopping.wait(TICK_S)

    def _read(self, link: Link) -> None:
        self.link = link
        try:
            heard = time.monotonic()
            while not self._stopping.is_set():
                burst = link.receive(TICK_S if self.progress - heard < QUIET_AFTER_S else QUIET_TICK_S)
                self.progress = time.monotonic()
                heard = self.progress if burst[0] else heard
                if link.state != "up":
                    self.up_since = None
                    self._trouble.report(describe(str(self.config.channel), link.state))
                elif self.up_since is None:
                    self.up_since = time.monotonic()
                    self._trouble.clear()
                    log.info("bus open", bus=self.config.name)
                self._deliver(*burst)
            give_up = time.monotonic() + LAST_DRAIN_S
            while time.monotonic() < give_up and (burst := link.receive(0))[0]:
                self._deliver(*burst)
        except LinkError:
            self.link_losses += 1
            raise
        finally:
            self._closed_state, self.link, self.up_since = link.state, None, None
            self._earlier_drops += link.kernel_drops
            link.close()
