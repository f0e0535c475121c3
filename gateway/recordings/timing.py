"""The times of recorded frames."""

from collections.abc import Iterable, Iterator

from gateway.recordings.recording import Recording
from gateway.telemetry.frame import Frame


class UndatedError(Exception):
    """The recording's times count from midnight or from its own start, and nobody has said when that was."""


def dated(recording: Recording, start_ns: int | None) -> Iterator[Frame]:
    """With `start_ns`, its frames are shifted so that the first was then."""
    shift_ns = None
    for time_ns, can_id, data in recording:
        if shift_ns is None:
            if start_ns is None and not recording.dated:
                raise UndatedError
            shift_ns = 0 if start_ns is None else start_ns - time_ns
        yield time_ns + shift_ns, can_id, data


class FrameClock:
    """A monotonic clock that follows the frames' own times, but never runs back."""

    def __init__(self) -> None:
        self._elapsed_ns = 0
        self._last_ns = 2**63

    def arrivals(self, frames: Iterable[Frame]) -> list[float]:
        elapsed_ns, last_ns, seconds = self._elapsed_ns, self._last_ns, []
        for time_ns, _, _ in frames:
            if time_ns > last_ns:
                elapsed_ns += time_ns - last_ns
            last_ns = time_ns
            seconds.append(elapsed_ns / 1e9)
        self._elapsed_ns, self._last_ns = elapsed_ns, last_ns
        return seconds
