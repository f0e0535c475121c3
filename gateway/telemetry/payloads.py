"""The JSON shapes of events, states and alarm changes. They are public and only ever grow."""

import json
from collections.abc import Mapping

from gateway.telemetry.event import AlarmChange, Alarms, Event, Reading
from gateway.telemetry.state import Snapshot

to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


def seconds(time_ns: int) -> float:
    """Unix seconds to the microsecond, which is all that a float holds."""
    return time_ns // 1000 / 1e6


def event_payload(event: Event) -> dict[str, object]:
    reading = event.reading
    return {
        "time": seconds(event.time_ns),
        "device": event.device.name,
        "protocol": event.device.protocol,
        "message": reading.message,
        **_parts(reading),
    }


def state_payload(snapshot: Snapshot) -> dict[str, object]:
    payload: dict[str, object] = {} if snapshot.time_ns is None else {"time": seconds(snapshot.time_ns)}
    payload |= {"device": snapshot.device.name, "protocol": snapshot.device.protocol}
    payload |= {"online": snapshot.online, **_parts(snapshot)}
    if snapshot.unknown_alarms:
        payload["unknown_alarms"] = _labels(snapshot.unknown_alarms)
    return payload


def alarm_payload(change: AlarmChange) -> dict[str, object]:
    return {
        "time": seconds(change.time_ns),
        "alarm": change.alarm,
        "level": change.level.label,
        "active": change.active,
    }


def _parts(content: Reading | Snapshot) -> dict[str, object]:
    parts: dict[str, Mapping[str, object]] = {
        "values": content.values,
        "cells": {str(number): volts for number, volts in sorted(content.cells.items())},
        "temperatures": content.temperatures,
        "alarms": _labels(content.alarms),
    }
    return {name: part for name, part in parts.items() if part}


def _labels(alarms: Alarms) -> dict[str, str]:
    return {name: level.label for name, level in alarms.items()}
