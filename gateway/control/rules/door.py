"""Which messages become commands: signed, fresh, live, and not seen before.

The challenge makes a command expire without trusting anybody's wall clock. It is random, so no
command outlives a restart or works on another gateway.
"""

import secrets
from dataclasses import replace
from math import inf

from gateway.control.rules.commands import Command, Result
from gateway.control.rules.signing import RejectedError, verify

ROTATE_S = 5.0
CHALLENGE_LIFE_S = 15.0
REMEMBERED_IDS = 1000
"""At least. An id is never forgotten while its challenge could still be good."""


class Door:
    """`admit` runs on the MQTT thread, so that junk never reaches the control thread; the other
    methods run on that one. Hence dictionaries are replaced or changed in single steps."""

    def __init__(self, key: str | None) -> None:
        """With no key, commands are disabled."""
        self._key = key
        self._challenges: dict[str, float] = {}
        self._rotated_at = -inf
        self._seen: dict[str, float] = {}
        self._results: dict[str, Result] = {}

    def rotate(self, now: float) -> str | None:
        """A new challenge, if one is due."""
        if self._key is None or now - self._rotated_at < ROTATE_S:
            return None
        challenge, self._rotated_at = secrets.token_hex(16), now
        living = {old: expires for old, expires in self._challenges.items() if now < expires}
        self._challenges = living | {challenge: now + CHALLENGE_LIFE_S}
        return challenge

    def admit(self, message: bytes, retained: bool, now: float) -> Command | Result | None:
        """A command to carry out, an answer to give at once, or None for a repeat that has no result yet."""
        try:
            command, challenge = verify(self._key or secrets.token_hex(16), message)
        except RejectedError as error:
            refusal = error.refusal if self._key else ("disabled", "[commands] is not enabled")
            return Result(error.claimed, "refused", *refusal, signed=error.signed)
        if command.id in self._seen:
            return self._results.get(command.id)
        expires = self._challenges.get(challenge, -inf)
        if now < expires:
            self._remember(command.id, now)
        if retained:
            result = Result(command, "refused", "retained", "a command must not be published with the retain flag")
            self.record(result)
            return replace(result, signed=True)
        if now >= expires:
            return Result(command, "refused", "stale_challenge", "sign with the current challenge", signed=True)
        return replace(command, expires=expires)

    def record(self, result: Result) -> None:
        """A repeat of the command gets its latest result."""
        if result.command.id in self._seen:
            self._results[result.command.id] = result

    def _remember(self, id_: str, now: float) -> None:
        self._seen[id_] = now
        while (
            len(self._seen) > REMEMBERED_IDS and now - self._seen[oldest := next(iter(self._seen))] > CHALLENGE_LIFE_S
        ):
            del self._seen[oldest]
            self._results.pop(oldest, None)
