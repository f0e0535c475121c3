"""`command` and `keygen`."""

from __future__ import annotations

import os
import secrets
import signal
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gateway.cli.common import FAILURE, USAGE, ConfigPath, fail, load_config, say, until_stopped
from gateway.cli.run import warn_if_service_cannot_read

if TYPE_CHECKING:
    from gateway.client.commander import Commander
    from gateway.config import Config, DeviceConfig

DEFAULT_DURATION_S, HOLD_DURATION_S = 60, 15
CONFIRM_TIMEOUT_S = 25

IN_PLAIN_WORDS = {
    "disabled": "the gateway is not taking commands",
    "bad_request": "the gateway did not understand the command",
    "bad_signature": "this key is not the gateway's",
    "stale_challenge": "the command arrived too late; try again",
    "not_allowed": "the gateway's configuration does not allow this",
    "unknown_device": "the gateway has no such device",
    "no_lease": "the charge is over",
    "over_limit": "that is outside the limits",
    "stale_telemetry": "the gateway cannot see that it is safe",
    "battery_alarm": "the battery has an alarm",
    "cell_voltage": "a cell's voltage is outside the limits",
    "temperature": "the cells are too hot or too cold",
    "contactor_open": "the battery is not accepting charge",
    "charger_fault": "the charger has a fault",
    "charger_not_ready": "the charger is not ready",
    "implausible_charger": "the charger's readings make no sense",
    "other_controller": "something else may be in control",
    "bus_fault": "frames are not getting onto the bus",
    "not_armed": "the relay was not armed",
    "under_load": "current is flowing, and opening would arc",
    "key_on": "the vehicle is switched on",
    "unconfirmed": "the charger did not obey",
    "stop_ignored": "the charger is still delivering: cut its mains",
    "expired": "its time is up",
    "stopped": "it was told to stop",
    "replaced": "a newer command took over",
    "shutdown": "the gateway is shutting down",
}


class Action(StrEnum):
    SET = "charger.set"
    STOP = "charger.stop"
    OPEN = "relay.open"


def keygen(file: Annotated[Path, typer.Argument(metavar="FILE", help="It must not exist yet.")]) -> None:
    """Write a new command key to a file that only its owner can read."""
    try:
        with open(file, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as out:
            out.write(secrets.token_hex(32) + "\n")
    except OSError as error:
        fail(f"{file}: {error.strerror}")
    print(f"Wrote a key to {file}. Name it as key_file under [commands].")
    warn_if_service_cannot_read([file])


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
        if action == Action.SET:
            if duration is None:
                longest = target.limits.max_duration_s if target.limits else DEFAULT_DURATION_S
                duration = min(HOLD_DURATION_S if hold else DEFAULT_DURATION_S, longest)
            interrupted = until_stopped(also=(signal.SIGHUP,))
            done = charge(commander, target.name, (voltage, current, duration), hold, interrupted)
        else:
            done = (stop_charger if action == Action.STOP else open_relay)(commander, target.name)
        commander.close()
    except (BrokerError, NoAnswerError) as error:
        fail(f"{error}\na charge that is running ends when its lease runs out" if action != Action.OPEN else error)
    if not done:
        raise typer.Exit(FAILURE)


def _choose_device(settings: Config, action: Action, name: str | None) -> DeviceConfig:
    fitting = [d for d in settings.device if (d.protocol == "xdy" if action == Action.OPEN else d.limits)]
    chosen = [d for d in settings.device if d.name == name] if name else fitting
    if len(chosen) == 1:
        return chosen[0]
    if not fitting:
        fail(f"{action} needs {'an xdy battery' if action == Action.OPEN else 'a charger with [device.limits]'}", USAGE)
    fail(f"give --device: one of {', '.join(device.name for device in fitting)}", USAGE)


def _show(result: dict[str, Any] | None) -> str:
    """Print a result, and return its status."""
    if result is None:
        print("no confirmation came", flush=True)
        return "unconfirmed"
    reason, detail = result.get("reason"), result.get("detail")
    why = f"{IN_PLAIN_WORDS.get(str(reason), 'see the detail')} ({reason})" if reason else None
    note = "dry run, nothing is sent" if result.get("dry_run") else None
    line = ": ".join(str(part) for part in (f"{result.get('action')} {result['status']}", why, detail, note) if part)
    print("".join(character for character in line if character.isprintable()) + "\n", end="", flush=True)
    return str(result["status"])


def _see_through(commander: Commander, answer: dict[str, Any]) -> bool:
    status = _show(answer)
    if status == "accepted" and not answer.get("dry_run"):
        status = _show(commander.next_result(answer["id"], CONFIRM_TIMEOUT_S))
    return status in ("accepted", "confirmed")


def stop_charger(commander: Commander, device: str) -> bool:
    return _see_through(commander, commander.ask("charger.stop", device))


def open_relay(commander: Commander, device: str) -> bool:
    armed = commander.ask("relay.arm", device)
    if _show(armed) != "accepted":
        return False
    return _see_through(commander, commander.ask("relay.open", device, token=armed.get("token")))


def charge(
    commander: Commander,
    device: str,
    request: tuple[float | None, float | None, float],
    hold: bool,
    interrupted: Callable[[], bool],
) -> bool:
    """`request` is volts, amperes and the lease's seconds."""
    volts, amperes, duration_s = request
    status = ""
    with suppress(InterruptedError):
        answer = commander.ask(
            "charger.set", device, interrupted, voltage_v=volts, current_a=amperes, duration_s=duration_s
        )
        status, lease = _show(answer), answer["id"]
        if not hold and status == "accepted" and not answer.get("dry_run"):
            result = commander.next_result(lease, CONFIRM_TIMEOUT_S, interrupted)
            status = status if interrupted() else _show(result)
        while hold and status in ("accepted", "confirmed"):
            renewal = commander.ask("charger.renew", device, interrupted, lease=lease, duration_s=duration_s)
            commander.forget(renewal["id"])
            if result := commander.next_result(lease, duration_s / 3, interrupted):
                status = _show(result)
            elif renewal["status"] == "refused":
                status = _show(renewal)
    if interrupted():
        return stop_charger(commander, device)
    return status in ("accepted", "confirmed")
