"""The sending end of the command channel."""

import json
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from paho.mqtt.client import MQTTMessage

from gateway.config import MqttConfig
from gateway.control.rules.signing import sign
from gateway.outputs.mqtt.connection import Connection, Letter
from gateway.outputs.mqtt.topics import Topics

ANSWER_TIMEOUT_S = 5
RESEND_S = 1


class NoAnswerError(Exception):
    pass


@dataclass
class _Results:
    unread: deque[dict[str, Any]] = field(default_factory=deque)
    statuses: set[str] = field(default_factory=set)


def never() -> bool:
    return False


class Commander:
    """Any method may raise BrokerError."""

    def __init__(self, mqtt: MqttConfig, gateway_id: str, key: str) -> None:
        self._key = key
        self._topics = Topics(mqtt.prefix, gateway_id)
        self._retained: dict[str, str] = {}
        self._results: dict[str, _Results] = {}
        self._connection = Connection.open(mqtt, f"bmscommand{secrets.token_hex(6)}")
        self._connection.on_message = self._receive
        for topic in (self._topics.result, self._topics.status, self._topics.challenge):
            self._connection.subscribe(topic)

    def ask(self, action: str, device: str, unless: Callable[[], bool] = never, **fields: object) -> dict[str, Any]:
        """Sign and send a command, and return its first result. Once `unless` holds, nothing more is sent."""
        topics = self._topics
        if not self.wait(lambda: unless() or self._gateway_listens()):
            raise NoAnswerError(
                f"no gateway is taking commands under {topics.root}/: is it running, with [commands] enabled?"
            )
        id_ = secrets.token_hex(6)
        self._results[id_] = _Results()
        command = {"id": id_, "challenge": self._retained.get(topics.challenge), "action": action, "device": device}
        message = sign(self._key, command | fields)
        for _ in range(ANSWER_TIMEOUT_S // RESEND_S):  # A repeated id does nothing, so repeating is safe.
            if unless():
                raise InterruptedError
            self._connection.publish(Letter(topics.command, message, qos=1))
            if result := self.next_result(id_, RESEND_S, unless):
                return result
        raise NoAnswerError(f"no answer from the gateway: may this MQTT user write {topics.command}?")

    def next_result(self, id_: str, timeout_s: float, unless: Callable[[], bool] = never) -> dict[str, Any] | None:
        unread = self._results[id_].unread
        self.wait(lambda: bool(unread) or unless(), timeout_s)
        return unread.popleft() if unread else None

    def forget(self, id_: str) -> None:
        del self._results[id_]

    def close(self) -> None:
        self._connection.close()

    def wait(self, done: Callable[[], bool], timeout_s: float = ANSWER_TIMEOUT_S) -> bool:
        give_up = time.monotonic() + timeout_s
        self._connection.pump(0)
        while not done() and time.monotonic() < give_up:
            self._connection.pump(0.05)
        return done()

    def _receive(self, message: MQTTMessage) -> None:
        if message.topic != self._topics.result:
            self._retained[message.topic] = message.payload.decode(errors="replace")
            return
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            result = json.loads(message.payload)
            known = self._results[result["id"]]
            if result["status"] not in known.statuses:
                known.statuses.add(result["status"])
                known.unread.append(result)

    def _gateway_listens(self) -> bool:
        return self._retained.get(self._topics.status) == "online" and self._topics.challenge in self._retained
