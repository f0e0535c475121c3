"""`demo --commands`: a charge, a trip and a relay opening, through the real command channel."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any

from gateway.client.commander import Commander, NoAnswerError
from gateway.client.operator import Operator, Setpoint, Show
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


def run(config: Config, should_stop: Callable[[], bool], say: Callable[[str], None], show: Show) -> None:
    pack, charger = config.device
    assert config.mqtt and config.commands.key and charger.limits
    too_much, allowed = (Setpoint(charger.limits.max_voltage_v, amperes, duration_s=15) for amperes in (50, 20))
    try:
        commander = Commander(config.mqtt, config.gateway_id, config.commands.key.get_secret_value())
        operator = Operator(commander, show)
        steps: dict[str, Callable[[], bool]] = {
            "asking for more than the limit": lambda: operator.set_charger(
                charger.name, too_much, should_stop, hold=False
            ),
            "charging until cell 7 is full": lambda: operator.set_charger(
                charger.name, allowed, should_stop, hold=True
            ),
            "opening the relay": lambda: operator.open_relay(pack.name),
        }
        for title, step in steps.items():
            commander.wait(should_stop, PAUSE_S)
            if should_stop():
                break
            say(f"Tour: {title}.")
            step()
        commander.close()
    except (BrokerError, NoAnswerError) as error:
        say(f"The tour ended early: {error}")
