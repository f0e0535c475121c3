"""`decode`."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli import sources
from gateway.cli.common import DeviceSpecs, Seconds, fail, parse_devices, say, until_stopped
from gateway.cli.scan import describe

if TYPE_CHECKING:
    from gateway.config import DeviceConfig
    from gateway.telemetry.frame import Frame

# A stream is held back for this long, or this many frames, while its devices are recognised.
HEAD_NS, HEAD_FRAMES = 3_000_000_000, 50_000


class Format(StrEnum):
    JSON = "json"
    CSV = "csv"


def decode(
    log: sources.LogName = None,
    device: DeviceSpecs = None,
    output: Annotated[Format, typer.Option("--format", help="JSON lines, or a row per value.")] = Format.JSON,
    channel: sources.Channel = None,
    interface: sources.Interface = "socketcan",
    bitrate: sources.Bitrate = None,
    seconds: Seconds = None,
) -> None:
    """Print the events in a log or on a bus, and a summary on stderr. With no --device, scan for them first."""
    from gateway.bus.link import LinkError
    from gateway.bus.logs import LogError
    from gateway.cli.printing import CsvPrinter, JsonPrinter
    from gateway.protocols.router import Router

    devices = parse_devices(device or ())
    # Output is flushed before each wait for input, so that a live pipe stays live.
    source = None if log is None else sources.open_log(log, channel, lambda _: sys.stdout.flush())
    frames: Iterator[Frame] = iter(
        source
        or sources.listen(sources.bus_config(interface, channel, bitrate), until_stopped(seconds), sys.stdout.flush)
    )
    router, problem = None, None
    try:
        if not devices and log and Path(log).is_file():
            devices = _recognise(sources.open_log(log, channel))
        elif not devices:
            head = list(_head(frames))
            devices, frames = _recognise(head), itertools.chain(head, frames)
        router = Router({config.name: config.build() for config in devices})
        show = (CsvPrinter() if output == Format.CSV else JsonPrinter()).show
        for events, _, _ in sources.replay(frames, router):
            for event in events:
                show(event)
            router.changes.clear()
    except (LinkError, LogError) as error:
        problem = f"{log}: {error}" if log else str(error)
    sys.stdout.flush()
    if router and (router.counters.frames or not problem):
        sources.report_decoding(router)
        if source:
            sources.report_log(source, channel)
    if problem:
        fail(problem)


def _head(frames: Iterator[Frame]) -> Iterator[Frame]:
    first_ns = None
    for frame in itertools.islice(frames, HEAD_FRAMES):
        yield frame
        first_ns = frame[0] if first_ns is None else first_ns
        if frame[0] - first_ns >= HEAD_NS:
            return


def _recognise(frames: Iterable[Frame]) -> list[DeviceConfig]:
    from gateway.bus.logs import LogError
    from gateway.config import DeviceConfig, plugins
    from gateway.protocols.recognition import recognise
    from gateway.protocols.survey import Survey

    plugins.register_all()
    survey = Survey()
    with suppress(LogError):  # Decoding meets the same fault, and reports it after the frames before it.
        survey.add(frames)
    found = recognise(survey)
    for line in describe(found):
        say(line)
    if survey.frames and all(device.finding.doubt for device in found):
        fail(f"no device was recognised in {survey.frames} frames: name one with --device")
    return [DeviceConfig.model_validate(device.keys) for device in found if not device.finding.doubt]
