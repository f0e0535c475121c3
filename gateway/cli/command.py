"""`command` and `keygen`."""

from __future__ import annotations

import signal
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.common import FAILURE, USAGE, ConfigPath, fail, load_config, say, until_stopped
from gateway.cli.results import show
from gateway.client.keys import write_new_key

if TYPE_CHECKING:
    from gateway.config import Config, DeviceConfig

DEFAULT_DURATION_S, HOLD_DURATION_S = 60, 15


class Action(StrEnum):
    SET = "charger.set"
    STOP = "charger.stop"
    OPEN = "relay.open"


def keygen(file: Annotated[Path, typer.Argument(metavar="FILE", help="It must not exist yet.")]) -> None:
    """Write a new command key to a file that only its owner can read."""
    from gateway.doctor import access

    try:
        write_new_key(file)
    except OSError as error:
        fail(f"{file}: {error.strerror}")
    print(f"Wrote a key to {file}. Name it as key_file under [commands].")
    for warning in access.check_files([file]):
        say(f"warning: {warning}")


def command(
    action: Annotated[Action, typer.Argument()],
    config: ConfigPath = None,
    device: Annotated[str | None, typer.Option("--device", "-d", help="Needed if several could be meant.")] = None,
    voltage: Annotated[float | None, typer.Option("--voltage", "--voltage-v", help="For charger.set, in V.")] = None,
    current: Annotated[float | None, typer.Option("--current", "--current-a", help="For charger.set, in A.")] = None,
    duration: Annotated[
        float | None, typer.Option("--duration", "--duration-s", help="The lease in seconds: 60, or 15 with --hold.")
    ] = None,
    hold: Annotated[
        bool, typer.Option("--hold", help="Renew the lease until Ctrl-C, which stops the charger.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Open the relay without asking.")] = False,
) -> None:
    """Sign and send a command, and wait for its result."""
    from gateway.client.commander import Commander, NoAnswerError
    from gateway.client.operator import Operator, Setpoint
    from gateway.outputs.mqtt.connection import BrokerError

    if action == Action.SET and (voltage is None or current is None):
        fail("charger.set needs --voltage and --current", USAGE)
    if action != Action.SET and (hold or (voltage, current, duration) != (None, None, None)):
        fail("--voltage, --current, --duration and --hold are for charger.set", USAGE)
    settings = load_config(config)
    if not settings.mqtt or not settings.commands.key:
        fail("the configuration needs an [mqtt] table, and a key under [commands]", USAGE)
    target = _choose_device(settings, action, device)
    if action == Action.OPEN:
        say(f"This opens the main relay of {target.name!r}. Everything that it powers goes dead,")
        say("and only a power cycle of the BMS closes it again.")
        if not yes:
            typer.confirm("Open the relay?", abort=True, err=True)
    try:
        commander = Commander(settings.mqtt, settings.gateway_id, settings.commands.key.get_secret_value())
        operator = Operator(commander, show)
        if action == Action.SET:
            assert voltage is not None and current is not None
            if duration is None:
                longest = target.limits.max_duration_s if target.limits else DEFAULT_DURATION_S
                duration = min(HOLD_DURATION_S if hold else DEFAULT_DURATION_S, longest)
            interrupted = until_stopped(also=(signal.SIGHUP,))
            done = operator.set_charger(target.name, Setpoint(voltage, current, duration), interrupted, hold=hold)
        elif action == Action.STOP:
            done = operator.stop_charger(target.name)
        else:
            done = operator.open_relay(target.name)
        commander.close()
    except (BrokerError, NoAnswerError) as error:
        fail(f"{error}\na charge that is running ends when its lease runs out" if action != Action.OPEN else error)
    if not done:
        raise typer.Exit(FAILURE)


def _choose_device(settings: Config, action: Action, name: str | None) -> DeviceConfig:
    if action == Action.OPEN:
        fitting, needed = [device for device in settings.device if device.abilities.relay], "an xdy battery"
    else:
        fitting, needed = [device for device in settings.device if device.limits], "a charger with [device.limits]"
    chosen = [d for d in settings.device if d.name == name] if name else fitting
    if len(chosen) == 1:
        return chosen[0]
    if not fitting:
        fail(f"{action} needs {needed}", USAGE)
    fail(f"give --device: one of {', '.join(device.name for device in fitting)}", USAGE)
