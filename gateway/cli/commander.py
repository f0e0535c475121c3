"""The sending end of the command channel."""

import json
import secrets
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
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


class Commander:
    """Any method may raise BrokerError."""

    def __init__(self, mqtt: MqttConfig, gateway_id: str, key: str) -> None:
        self._key = key
        self._topics = Topics(mqtt.prefix, gateway_id)
        self._retained: dict[str, str] = {}
        self._results: defaultdict[str, deque[dict[str, Any]]] = defaultdict(deque)
        self._statuses: defaultdict[str, set[str]] = defaultdict(set)
        self._connection = Connection.open(mqtt, f"bmscommand{secrets.token_hex(6)}")
        self._connection.on_message = self._receive
        for topic in (self._topics.result, self._topics.status, self._topics.challenge):
            self._connection.subscribe(topic)

    def ask(self, action: str, device: str, **fields: object) -> dict[str, Any]:
        """Sign and send a command, and return its first result."""
        topics = self._topics
        if not self.wait(lambda: self._retained.get(topics.status) == "online" and topics.challenge in self._retained):
            raise NoAnswerError(
                f"no gateway is taking commands under {topics.root}/: is it running, with [commands] enabled?"
            )
        id_ = secrets.token_hex(6)
        command = {"id": id_, "challenge": self._retained[topics.challenge], "action": action, "device": device}
        message = sign(self._key, command | fields)
        for _ in range(ANSWER_TIMEOUT_S // RESEND_S):  # A repeated id does nothing, so repeating is safe.
            self._connection.publish(Letter(topics.command, message, qos=1))
            if result := self.next_result(id_, RESEND_S):
                return result
        raise NoAnswerError(f"no answer from the gateway: may this MQTT user write {topics.command}?")

    def next_result(
        self, id_: str, timeout_s: float, interrupted: Callable[[], bool] = lambda: False
    ) -> dict[str, Any] | None:
        waiting = self._results[id_]
        self.wait(lambda: bool(waiting) or interrupted(), timeout_s)
        return waiting.popleft() if waiting else None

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
            id_, status = result["id"], result["status"]
            if id_ in self._results and status not in self._statuses[id_]:
                self._statuses[id_].add(status)
                self._results[id_].append(result)
