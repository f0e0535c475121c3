"""One connection to the broker, driven by the thread that owns it.

paho's own thread and queues are unbounded, so we run its network loop ourselves, publish only
while the broker keeps up, and start each connection with a new, clean client.
"""

import select
import socket
import ssl
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from gateway.config import MqttConfig

KEEPALIVE_S = 15
CONNECT_TIMEOUT_S = 5
STALLED_AFTER_S = 2
"""With an acknowledgement overdue for this long, the broker counts as stalled."""
SEND_BUFFER_BYTES = 64 * 1024
"""Small, because whatever waits in the kernel arrives late."""
MAX_PACKET_BYTES = 64 * 1024
READS_PER_TURN = 200


class BrokerError(Exception):
    """The connection failed or ended. The text says why and is safe to print."""


class _VersionError(BrokerError):
    """The broker may not speak this version of MQTT."""


@dataclass(frozen=True, slots=True)
class Letter:
    topic: str
    payload: str
    qos: int = 0
    retain: bool = False
    expiry_s: int | None = None
    """An MQTT 5 broker forgets the message after this long."""


class Connection:
    def __init__(self, config: MqttConfig, client_id: str, will: Letter | None, version: MQTTProtocolVersion):
        self.is_v5 = version == MQTTProtocolVersion.MQTTv5
        self.unacknowledged: dict[int, tuple[float, Letter]] = {}
        self.refused = 0
        """Publications and subscriptions that the broker turned down."""
        self.on_message: Callable[[MQTTMessage], None] = lambda message: None
        self._answer: ReasonCode | None = None
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, client_id, protocol=version, reconnect_on_failure=False
        )
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.on_connect = lambda _c, _u, _flags, reason, _p: setattr(self, "_answer", reason)
        client.on_publish = lambda _c, _u, mid, reason, _p: self._acknowledged(mid, reason)
        client.on_subscribe = lambda _c, _u, _mid, reasons, _p: self._count_refusals(*reasons)
        client.on_message = lambda _c, _u, message: self.on_message(message)
        if config.username:
            client.username_pw_set(config.username, config.password.get_secret_value() if config.password else None)
        if config.uses_tls:
            client.tls_set_context(config.tls_context())
        if will:
            client.will_set(will.topic, will.payload, will.qos, will.retain)

    @classmethod
    def open(cls, config: MqttConfig, client_id: str, will: Letter | None = None) -> Self:
        """Connect with MQTT 5, or failing that with 3.1.1."""
        if config.version != "3.1.1":
            try:
                return cls(config, client_id, will, MQTTProtocolVersion.MQTTv5)._connect(config)
            except _VersionError:
                if config.version == "5":
                    raise
        return cls(config, client_id, will, MQTTProtocolVersion.MQTTv311)._connect(config)

    def _connect(self, config: MqttConfig) -> Self:
        try:
            if self.is_v5:
                limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
                limits.MaximumPacketSize = MAX_PACKET_BYTES
                self._client.connect(*config.address, KEEPALIVE_S, clean_start=True, properties=limits)
            else:
                self._client.connect(*config.address, KEEPALIVE_S)
            sock = self._socket()
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        except ssl.SSLError as error:
            raise BrokerError(f"TLS failed; check ca_file, cert_file and the host name: {error}") from None
        except OSError as error:
            raise BrokerError(f"cannot connect: {error.strerror or error}") from None
        # Some 3.1.1 brokers misread an MQTT 5 greeting and wait for more of it, so silence counts too.
        deadline = time.monotonic() + CONNECT_TIMEOUT_S
        with suppress(BrokerError):
            while self._answer is None and time.monotonic() < deadline:
                self.pump(0.1)
        if self._answer is not None and not self._answer.is_failure:
            return self
        self.abandon()
        if self._answer is None:
            raise _VersionError("no answer to CONNECT; is this an MQTT broker, and does it expect TLS?")
        if self._answer == "Unsupported protocol version":
            raise _VersionError("the broker does not speak this version of MQTT")
        raise BrokerError(f"the broker refused the connection ({self._answer}); check username and password")

    def keeps_up(self, now: float) -> bool:
        if self._client.want_write():
            return False
        if not self.unacknowledged:
            return True
        oldest_sent, _ = next(iter(self.unacknowledged.values()))
        return now - oldest_sent < STALLED_AFTER_S

    def publish(self, letter: Letter) -> None:
        properties = None
        if letter.expiry_s and self.is_v5:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = letter.expiry_s
        receipt = self._client.publish(letter.topic, letter.payload, letter.qos, letter.retain, properties)
        if letter.qos:
            self.unacknowledged[receipt.mid] = time.monotonic(), letter

    def subscribe(self, topic: str, qos: int = 1) -> None:
        if self.is_v5:  # Without this option a retained message sent live looks like any other.
            self._client.subscribe(topic, options=SubscribeOptions(qos=qos, retainAsPublished=True))
        else:
            self._client.subscribe(topic, qos=qos)

    def pump(self, timeout_s: float, wake: socket.socket | None = None) -> None:
        """Wait for the broker or for `wake`, then do the network's work."""
        client, sock = self._client, self._socket()
        if self._buffered(sock):
            timeout_s = 0
        watched = [sock, wake] if wake else [sock]
        readable, writable, _ = select.select(watched, [sock] if client.want_write() else [], [], timeout_s)
        try:
            if sock in readable or self._buffered(sock):
                for _ in range(READS_PER_TURN):
                    self._check(client.loop_read())
                    if not (self._buffered(self._socket()) or self._readable(sock)):
                        break
            if writable:
                self._check(client.loop_write())
            self._check(client.loop_misc())
        except BrokerError:
            raise
        except Exception as error:  # paho raises whatever its parser meets in a broken packet.
            raise BrokerError(f"the connection failed: {type(error).__name__}") from error

    def close(self) -> None:
        """Disconnect cleanly, so that the will is not sent."""
        self._client.disconnect()
        if sock := self._client.socket():
            sock.close()

    def abandon(self) -> None:
        """Reset the connection, so that the kernel does not go on delivering what it holds."""
        if isinstance(sock := self._client.socket(), socket.socket):
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            sock.close()

    def _socket(self) -> socket.socket:
        sock = self._client.socket()
        if not isinstance(sock, socket.socket):
            raise BrokerError("the connection was lost")
        return sock

    def _acknowledged(self, mid: int, reason: ReasonCode) -> None:
        if self.unacknowledged.pop(mid, None):
            self._count_refusals(reason)

    def _count_refusals(self, *reasons: ReasonCode) -> None:
        self.refused += sum(reason.is_failure for reason in reasons)

    @staticmethod
    def _buffered(sock: socket.socket) -> bool:
        return isinstance(sock, ssl.SSLSocket) and sock.pending() > 0

    @staticmethod
    def _readable(sock: socket.socket) -> bool:
        readable, _, _ = select.select([sock], [], [], 0)
        return bool(readable)

    @staticmethod
    def _check(result: MQTTErrorCode) -> None:
        if result == MQTTErrorCode.MQTT_ERR_KEEPALIVE:
            raise BrokerError("the broker stopped answering")
        if result != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise BrokerError("the connection was lost")
