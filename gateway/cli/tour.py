"""`demo --commands`: a charge, a trip and a relay opening, through the real command channel."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any

from gateway.cli.command import charge, open_relay
from gateway.cli.common import say
from gateway.client.commander import Commander, NoAnswerError
from gateway.config import Config, DeviceConfig
from gateway.config.commands import ChargerLimits
from gateway.outputs.mqtt.connection import BrokerError

DEVICES = ("pack=xdy,temperature_sensors=4", "charger=tc-charger")
SCENARIO = "full-cell"
PAUSE_S = 2.5
"""Before each step. By the second, the gateway has listened for long enough to take a command."""


def settings(devices: Sequence[DeviceConfig], cells: int) -> dict[str, Any]:
    pack, charger = devices
    limits = ChargerLimits(batteries=[pack.name], max_voltage_v=3.5 * cells, max_current_a=20, max_cell_v=3.6)
    return {
        "device": [pack, charger.model_copy(update={"limits": limits})],
        "commands": {"enabled": True, "key": secrets.token_hex(32), "allow": ["charger.set", "relay.open"]},
    }


def run(config: Config, should_stop: Callable[[], bool]) -> None:
    pack, charger = config.device
    assert config.mqtt and config.commands.key and charger.limits
    try:
        commander = Commander(config.mqtt, config.gateway_id, config.commands.key.get_secret_value())
        _tour(commander, pack, charger, charger.limits.max_voltage_v, should_stop)
    except (BrokerError, NoAnswerError) as error:
        say(f"The tour ended early: {error}")


def _tour(
    commander: Commander, pack: DeviceConfig, charger: DeviceConfig, volts: float, should_stop: Callable[[], bool]
) -> None:
    steps: list[tuple[str, Callable[[], bool]]] = [
        (
            "asking for more than the limit",
            lambda: charge(commander, charger.name, (volts, 50, 15), False, should_stop),
        ),
        ("charging until cell 7 is full", lambda: charge(commander, charger.name, (volts, 20, 15), True, should_stop)),
        ("opening the relay", lambda: open_relay(commander, pack.name)),
    ]
    for title, step in steps:
        commander.wait(should_stop, PAUSE_S)
        if should_stop():
            break
        say(f"Tour: {title}.")
        step()
    commander.close()
