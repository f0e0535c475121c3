"""The listener's routes and its thread."""

import asyncio
import socket
import time
from collections.abc import Callable, Sequence
from http import HTTPStatus

import structlog

from gateway.config import HttpConfig
from gateway.logs import Trouble
from gateway.outputs import Health
from gateway.outputs.web.server import Response, Server
from gateway.telemetry.payloads import to_json
from gateway.telemetry.state import DeviceState, Snapshot
from gateway.threads import Crew

log = structlog.get_logger()

RETRY_S = 5
JSON = "application/json"


class Site:
    def __init__(
        self, config: HttpConfig, gateway_id: str, states: Sequence[DeviceState], health: Callable[[], Health]
    ) -> None:
        self.url: str | None = None
        self._config, self._gateway_id, self._states, self._health = config, gateway_id, states, health
        self._routes = {"/healthz": self._healthz, "/metrics": self._metrics}

    def start(self, crew: Crew) -> None:
        crew.start("http", lambda: asyncio.run(self._run()))

    async def _run(self) -> None:
        await Server(self._routes).serve(await self._listen())

    async def _listen(self) -> socket.socket:
        """A port that is taken is no reason to stop watching a battery."""
        host, port = self._config.address
        trouble = Trouble("http listener unavailable", listen=self._config.listen)
        while True:
            try:
                listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
            except OSError as error:
                trouble.report(str(error.strerror))
                await asyncio.sleep(RETRY_S)
            else:
                self.url = f"http://{self._config.listen.rpartition(':')[0]}:{listener.getsockname()[1]}/"
                log.info("http listening", url=self.url)
                return listener

    def _snapshots(self) -> list[Snapshot]:
        now = time.monotonic()
        return [state.snapshot(now) for state in self._states]

    def _healthz(self) -> Response:
        """A restart cures a stuck thread but not an absent broker, so only the first is a failure."""
        health = self._health()
        status = HTTPStatus.SERVICE_UNAVAILABLE if health["stalled_threads"] else HTTPStatus.OK
        return Response(to_json(health).encode(), JSON, status)

    def _metrics(self) -> Response:
        from gateway.outputs.web import metrics

        return Response(metrics.render(self._gateway_id, self._snapshots(), self._health()), metrics.CONTENT_TYPE)
