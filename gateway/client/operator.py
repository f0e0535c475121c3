"""Each action from its first command to its last result. Every method returns whether it succeeded."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from gateway.client.commander import Commander

CONFIRM_TIMEOUT_S = 25
GOING_WELL = ("accepted", "confirmed")

Show: TypeAlias = Callable[[dict[str, Any] | None], None]
"""Given each result as it comes, or None if one is overdue."""


class Setpoint(NamedTuple):
    voltage_v: float
    current_a: float
    duration_s: float


class Operator:
    def __init__(self, commander: Commander, show: Show) -> None:
        self._commander = commander
        self._show = show

    def stop_charger(self, device: str) -> bool:
        return self._see_through(self._commander.ask("charger.stop", device))

    def open_relay(self, device: str) -> bool:
        armed = self._commander.ask("relay.arm", device)
        if self._status(armed) != "accepted":
            return False
        return self._see_through(self._commander.ask("relay.open", device, token=armed.get("token")))

    def set_charger(self, device: str, setpoint: Setpoint, interrupted: Callable[[], bool], *, hold: bool) -> bool:
        """With `hold`, renew the lease until it ends. An interruption stops the charger."""
        status = ""
        with suppress(InterruptedError):
            answer = self._commander.ask("charger.set", device, interrupted, **setpoint._asdict())
            status, lease = self._status(answer), answer["id"]
            if not hold and status == "accepted" and not answer.get("dry_run"):
                result = self._commander.next_result(lease, CONFIRM_TIMEOUT_S, interrupted)
                status = status if interrupted() else self._status(result)
            while hold and status in GOING_WELL:
                status = self._renew(device, lease, setpoint.duration_s, interrupted) or status
        if interrupted():
            return self.stop_charger(device)
        return status in GOING_WELL

    def _renew(self, device: str, lease: str, duration_s: float, interrupted: Callable[[], bool]) -> str | None:
        """And wait until the next renewal is due. Returns the lease's status, if there is news of it."""
        renewal = self._commander.ask("charger.renew", device, interrupted, lease=lease, duration_s=duration_s)
        self._commander.forget(renewal["id"])
        if result := self._commander.next_result(lease, duration_s / 3, interrupted):
            return self._status(result)
        return self._status(renewal) if renewal["status"] == "refused" else None

    def _see_through(self, answer: dict[str, Any]) -> bool:
        status = self._status(answer)
        if status == "accepted" and not answer.get("dry_run"):
            status = self._status(self._commander.next_result(answer["id"], CONFIRM_TIMEOUT_S))
        return status in GOING_WELL

    def _status(self, result: dict[str, Any] | None) -> str:
        self._show(result)
        return str(result["status"]) if result else "unconfirmed"
