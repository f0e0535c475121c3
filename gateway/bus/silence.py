"""Telling a dead network connection from a silent bus."""

import time
from collections.abc import Callable

from gateway.bus.link import SilenceError

PROBE_AFTER_S = 3.0
ANSWER_WITHIN_S = 4.0


class SilenceWatch:
    """TCP's keep-alive would not do: a bridge's kernel can go on answering for a program that has forgotten us."""

    def __init__(self, probe: Callable[[], None]) -> None:
        """`probe` asks the other end for any answer, and puts nothing on the bus."""
        self._probe = probe
        self._heard = time.monotonic()
        self._probed: float | None = None

    def heard(self) -> None:
        self._heard, self._probed = time.monotonic(), None

    def check(self, read_until: float) -> None:
        """All that came before `read_until` has been read, so our own delays do not count as silence."""
        if self._probed is None:
            if read_until - self._heard > PROBE_AFTER_S:
                self._probe()
                self._probed = time.monotonic()
        elif read_until - self._probed > ANSWER_WITHIN_S:
            raise SilenceError


def is_networked(channel: str | int) -> bool:
    return str(channel).lower().startswith(("socket://", "rfc2217://"))
