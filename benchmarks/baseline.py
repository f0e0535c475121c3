"""The script that a user would write instead: python-can, cantools, json with paho, and
influxdb-client's Point and batching.

    python -m benchmarks.baseline CONFIG FD      as a daemon
    python -m benchmarks.baseline LOG            as `decode`

It writes the same points as the gateway. It does nothing about staleness, alarms, totals, discovery
or outages.
"""

import json
import select
import socket
import sys
import time
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import urlsplit

import can
from cantools.database.can import Database, Message, Signal
from cantools.database.conversion import BaseConversion

BASES = {"a": 0x600, "b": 0x200}


def _message(can_id: int, name: str, *fields: tuple[str, int, float]) -> Message:
    """Each field is its name, its bits (negative if signed, 0 for a float), and its scale."""
    signals, start, extended = [], 0, can_id > 0x7FF
    for field, bits, scale in fields:
        conversion, length = BaseConversion.factory(scale, is_float=not bits), abs(bits) or 32
        order = "big_endian" if extended else "little_endian"
        first_bit = start + 7 if extended else start
        signals.append(Signal(field, first_bit, length, order, bits < 0, conversion=conversion))  # type: ignore[arg-type]
        start += length
    return Message(can_id, name, 8, signals, is_extended_frame=extended)


def _messages() -> Iterator[Message]:
    """Two Tritium packs of five CMUs and a TC charger. Each message's first signal is `first`, to count by."""
    u8, u16, milli, tenths = (8, 1.0), (16, 1.0), (-16, 0.001), (-16, 0.1)
    flags = [(f"flag{n}", 1, 1.0) for n in range(1, 13)]
    for pack, base in BASES.items():
        yield _message(base, f"{pack}_heartbeat", ("first", 32, 1), ("serial", 32, 1))
        for cmu in range(5):
            yield _message(
                base + 1 + 3 * cmu, f"{pack}_cmu{cmu}", ("first", 32, 1), ("pcb", *tenths), ("cell", *tenths)
            )
            for half in (0, 1):
                cells = [(name, *milli) for name in ("first", "c2", "c3", "c4")]
                yield _message(base + 2 + 3 * cmu + half, f"{pack}_cells{cmu}{half}", *cells)
        yield _message(base + 0xF4, f"{pack}_soc", ("first", 0, 1), ("soc", 0, 100))
        yield _message(base + 0xF5, f"{pack}_balance", ("first", 0, 1), ("share", 0, 100))
        yield _message(
            base + 0xF6, f"{pack}_control", ("first", *milli), ("margin", *tenths), ("low", *milli), ("ah", *u16)
        )
        yield _message(base + 0xF7, f"{pack}_precharge", ("first", *u8), ("state", *u8), ("supply", *u16))
        places = [(f"place{n}", *u8) for n in range(4)]
        yield _message(base + 0xF8, f"{pack}_cells", ("first", *milli), ("high", *milli), *places)
        yield _message(base + 0xF9, f"{pack}_temperatures", ("first", *tenths), ("high", *tenths), *places)
        yield _message(base + 0xFA, f"{pack}_vi", ("first", 32, 0.001), ("current", -32, 0.001))
        yield _message(base + 0xFB, f"{pack}_status", ("first", *milli), ("off", *milli), ("flags", *u8), ("cmus", *u8))
        yield _message(base + 0xFC, f"{pack}_fans", ("first", *u16), ("fan1", *u16), ("ma0", *u16), ("ma1", *u16))
        yield _message(base + 0xFD, f"{pack}_extended", ("first", 1, 1), *flags)
    yield _message(0x505, "controls", ("first", *u16))
    for can_id, name in ((0x18FF50E5, "charger"), (0x1806E5F4, "command")):
        yield _message(can_id, name, ("first", 16, 0.1), ("current", 16, 0.1), ("flags", *u8))


MESSAGES = {message.frame_id: message for message in Database(list(_messages())).messages}


def decode_log(path: str) -> None:
    for frame in can.LogReader(path):
        if message := MESSAGES.get(frame.arbitration_id):
            print(
                json.dumps(
                    {"time": frame.timestamp, "message": message.name, "values": message.decode(bytes(frame.data))}
                )
            )


def _points(message: str, values: Mapping[str, object]) -> Iterator[tuple[tuple[str, str], Mapping[str, object]]]:
    """A point for each cell and each sensor, one for the other values, and the driver controls for both packs."""
    if message == "controls":
        yield from (((pack, message), values) for pack in BASES)
    elif "c2" in values or "pcb" in values:
        yield from (((message[0], message + name), {"first": value}) for name, value in values.items())
    else:
        yield (message[0], message), values


def bridge(config: Path, fd: int) -> None:
    from can.interfaces.socketcan.socketcan import capture_message
    from influxdb_client import InfluxDBClient, Point
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion

    keys, sock = tomllib.loads(config.read_text()), socket.socket(fileno=fd)
    mqtt = Client(CallbackAPIVersion.VERSION2)
    mqtt.connect("127.0.0.1", urlsplit(keys["mqtt"]["url"]).port or 1883)
    mqtt.loop_start()
    writer = InfluxDBClient(keys["influx"]["url"], token="none", org="none").write_api()
    name, published = keys["gateway_id"], dict[str, float]()
    print('"started"', file=sys.stderr, flush=True)
    while True:
        select.select([sock], [], [], 1)  # With the next line, this is SocketcanBus.recv.
        frame = capture_message(sock)
        if frame is None or (message := MESSAGES.get(frame.arbitration_id)) is None:
            continue
        values = message.decode_simple(bytes(frame.data))
        for (device, part), fields in _points(message.name, values):
            point = Point("point").tag("gateway", name).tag("device", device).tag("part", part)
            for field, value in fields.items():
                point.field(field, value)
            writer.write("bms", record=point.time(int(frame.timestamp * 1e9)))
        if (now := time.monotonic()) - published.get(message.name, -1) >= 1:
            published[message.name] = now
            mqtt.publish(f"bms/{name}/{message.name}", json.dumps({"time": frame.timestamp, "values": values}))


if __name__ == "__main__":
    if sys.argv[2:]:
        bridge(Path(sys.argv[1]), int(sys.argv[2]))
    else:
        decode_log(sys.argv[1])
