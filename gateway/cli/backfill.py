"""`import`."""

from __future__ import annotations

import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli import sources
from gateway.cli.common import USAGE, ConfigPath, fail, load_config, say

if TYPE_CHECKING:
    from gateway.config import Config, InfluxConfig
    from gateway.decoding.router import Router
    from gateway.recordings.recording import Recording
    from gateway.telemetry.frame import Frame

BYTES_PER_WRITE = 500_000
RETRY_PAUSES_S = (1, 2, 5)


def backfill(
    log: Annotated[str, typer.Argument(metavar="LOG", help="A log in any known format, or - for stdin.")],
    config: ConfigPath = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the first frame was, such as 2026-05-01T14:30+02:00.")
    ] = None,
    bus: Annotated[
        str | None, typer.Option(help="The configured bus that the log is of, if there are several.")
    ] = None,
    channel: Annotated[str | None, typer.Option(help="The one channel of the log to read.")] = None,
) -> None:
    """Write a log's events to InfluxDB at the log's own times. Running it again changes nothing."""
    from rich.console import Console
    from rich.progress import Progress

    from gateway.outputs.influx.points import PointMaker
    from gateway.recordings.lines import RecordingError
    from gateway.system import logs

    settings, start_ns = load_config(config), _parse_start(start)
    if settings.influx is None:
        fail("the configuration has no [influx] table", USAGE)
    logs.configure("warning")
    router, upload, problem = _router(settings, bus), _Upload(settings.influx, settings.gateway_id), None
    maker = PointMaker(settings.gateway_id, settings.influx.min_interval_s, list(router.states.values()))
    span_ns: list[int] = []
    clock = sources.FrameClock()
    with Progress(console=(console := Console(stderr=True)), disable=not console.is_terminal) as progress:
        task = progress.add_task("Importing", total=Path(log).stat().st_size if Path(log).is_file() else None)
        source = sources.open_recording(log, channel, lambda size: progress.advance(task, size))
        try:
            for frame in _dated(source, start_ns):
                time_ns, (now,) = frame[0], clock.arrivals([frame])
                upload.add(
                    maker.events(router.route([frame], now), now) + maker.alarms(router.take_changes(now), now, time_ns)
                )
                span_ns = [span_ns[0] if span_ns else time_ns, time_ns]
        except RecordingError as error:
            problem = f"{log}: {error}"
        upload.add(maker.remainder())
        upload.flush()
    if span_ns:
        sources.report_decoding(router)
        first, last = (datetime.fromtimestamp(at / 1e9, UTC).strftime("%Y-%m-%d %H:%M:%S") for at in span_ns)
        say(f"{upload.written} points written, from {first} to {last} UTC")
    sources.report_recording(source, channel)
    if problem or upload.rejected or not upload.written:
        rejected = f"the database rejected {upload.rejected} points; are they older than the bucket's retention?"
        fail(problem or (rejected if upload.rejected else "no frame is from a configured device; try `scan`"))


def _parse_start(text: str | None) -> int | None:
    from gateway.recordings.base import epoch_ns

    try:
        start_ns = None if text is None else epoch_ns(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        start_ns = -1
    if start_ns is not None and not 0 <= start_ns < 2**62:
        fail("--start: write the time as 2026-05-01T14:30:00, with Z or +02:00 unless it is local", USAGE)
    return start_ns


def _router(settings: Config, name: str | None) -> Router:
    from gateway.decoding.router import Router

    buses = [bus for bus in settings.bus if name in (None, bus.name)]
    if len(buses) != 1:
        fail(f"give --bus: one of {', '.join(bus.name for bus in settings.bus)}", USAGE)
    # Totals counted from the log's start would fight with those of the gateway's own meters.
    return Router({device.name: device.build() for device in settings.devices_on(buses[0])}, totals=False)


def _dated(log: Recording, start_ns: int | None) -> Iterator[Frame]:
    shift_ns = None
    for time_ns, can_id, data in log:
        if shift_ns is None:
            if start_ns is None and not log.dated:
                fail(f"this {log.format} log has no date: say when its first frame was, with --start", USAGE)
            shift_ns = 0 if start_ns is None else start_ns - time_ns
        yield time_ns + shift_ns, can_id, data


class _Upload:
    """Straight to the database: the log is its own spool."""

    def __init__(self, config: InfluxConfig, gateway_id: str) -> None:
        from gateway.outputs.influx.client import Client
        from gateway.outputs.influx.lines import LineEncoder

        self.written = self.rejected = 0
        self._client, self._probe = Client(config), LineEncoder(gateway_id).known_good_point
        self._texts: list[str] = []
        self._size = 0

    def add(self, text: str) -> None:
        if text:
            self._texts.append(text)
            self._size += len(text)
            if self._size >= BYTES_PER_WRITE:
                self.flush()

    def flush(self) -> None:
        from gateway.outputs.influx.parcel import Parcel, advice
        from gateway.outputs.influx.sender import retry_after_s

        parcel, pauses = Parcel("".join(self._texts).encode(), self._probe), iter(RETRY_PAUSES_S)
        self._texts, self._size = [], 0
        while not parcel.done:
            if failure := parcel.advance(self._client.write):
                passing = failure.status in (0, 429) or failure.status >= 500
                if not passing or (pause_s := next(pauses, None)) is None:
                    fail(f"{advice(failure, self._client.config.bucket)}\nit is safe to run the import again")
                time.sleep(max(pause_s, retry_after_s(failure)))
        self.written += parcel.written
        self.rejected += parcel.rejected
