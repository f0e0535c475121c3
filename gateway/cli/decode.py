"""`decode`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.common import USAGE, DeviceSpecs, fail, parse_devices, say

if TYPE_CHECKING:
    from gateway.bus.logs import Log
    from gateway.protocols.router import Router


def decode(
    log: Annotated[str, typer.Argument(metavar="LOG", help="A `candump -L` log, or - for stdin.")],
    device: DeviceSpecs = None,
) -> None:
    """Print a log's events as JSON lines, and a summary on stderr."""
    from gateway.bus.logs import Log, LogError
    from gateway.protocols.router import Router
    from gateway.telemetry.payloads import event_payload, to_json

    if not device:
        fail("name a device, such as --device pack=tritium", USAGE)
    router = Router({config.name: config.build() for config in parse_devices(device)})
    frames = Log(_chunks(log))
    try:
        for frame in frames:
            for event in router.route((frame,), frame[0] / 1e9):
                sys.stdout.write(to_json(event_payload(event)) + "\n")
            router.changes.clear()
    except LogError as error:
        fail(f"{log}: {error}")
    sys.stdout.flush()
    _summarise(router, frames)


def _chunks(name: str) -> Iterator[bytes]:
    try:
        file = sys.stdin.buffer if name == "-" else Path(name).open("rb")  # noqa: SIM115
    except OSError as error:
        fail(f"{name}: {error.strerror}", USAGE)
    with file:
        while chunk := file.read1(65536):  # type: ignore[union-attr]
            yield chunk
            sys.stdout.flush()  # Before waiting for more, so that a live pipe stays live.


def _summarise(router: Router, log: Log) -> None:
    seen = router.counters
    say(
        f"{seen.frames} frames: {seen.unknown_frames} unknown, {seen.error_frames} error, "
        f"{seen.unsupported_frames} remote or CAN FD"
    )
    for name, protocol in router.protocols.items():
        counted = protocol.counters
        say(
            f"{name}: {counted.events} events, {counted.malformed} malformed, {counted.ignored} ignored, "
            f"{counted.invalid_values} invalid values"
        )
    for name, hint in router.hints:
        say(f"{name}: {hint}")
    if log.skipped:
        more = ", ..." * (log.skipped > len(log.first_skipped))
        say(f"{log.skipped} unreadable lines skipped: line {', '.join(map(str, log.first_skipped))}{more}")
