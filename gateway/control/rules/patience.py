"""Faults that count only once they have lasted. Two devices sample at different moments, so they may
disagree for a while when all is well."""

from gateway.control.rules.commands import Refusal


class Patience:
    def __init__(self) -> None:
        self._since: dict[str, float] = {}

    def lasted(self, check: str, fault: Refusal | None, seconds: float, now: float) -> Refusal | None:
        """`fault`, if the check of this name has failed every time for so long."""
        if fault is None:
            self._since.pop(check, None)
            return None
        return fault if now - self._since.setdefault(check, now) >= seconds else None
