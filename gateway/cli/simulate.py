"""`simulate`."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gateway.cli.common import USAGE, DeviceSpecs, Seconds, fail, parse_devices, say, until_stopped
from gateway.cli.sources import Bitrate, Interface, bus_config
from gateway.simulator.scenarios import SCENARIOS

if TYPE_CHECKING:
    from gateway.config import BusConfig, DeviceConfig
    from gateway.simulator.simulation import Simulation

DEFAULT_DEVICES = ("pack=tritium", "charger=tc-charger")
DEFAULT_LOG_SECONDS = 60

ScenarioName = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="; ".join(f"{name}: {scenario.description}" for name, scenario in SCENARIOS.items()),
    ),
]
Cells = Annotated[int, typer.Option(help="Cells in each pack.")]


def simulate(
    device: DeviceSpecs = None,
    scenario: ScenarioName = "drive",
    log: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a `candump -L` log, at full speed; - is stdout.")
    ] = None,
    channel: Annotated[str | None, typer.Option(help="Send on this bus in real time, such as vcan0.")] = None,
    interface: Interface = "socketcan",
    bitrate: Bitrate = None,
    no_real_equipment: Annotated[
        bool,
        typer.Option("--no-real-equipment", help="Confirm that nothing real is attached to a physical bus."),
    ] = False,
    seconds: Seconds = None,
    cells: Cells = 24,
    seed: Annotated[int, typer.Option(help="The same seed gives the same values.")] = 0,
) -> None:
    """Simulate devices on a bus, or into a log. The default is a Tritium pack and a TC charger."""
    simulation = build_simulation(parse_devices(device or DEFAULT_DEVICES), scenario, cells, seed)
    if log is not None and channel is None:
        _write_log(simulation, log, seconds or DEFAULT_LOG_SECONDS)
    elif channel is not None and log is None:
        _play(simulation, bus_config(interface, channel, bitrate), seconds, no_real_equipment)
    else:
        fail("give either --channel for a bus, or --log for a file", USAGE)


def build_simulation(devices: Sequence[DeviceConfig], scenario: str, cells: int, seed: int = 0) -> Simulation:
    from gateway.config.base import suggest
    from gateway.simulator.simulation import Simulation

    if scenario not in SCENARIOS:
        fail(f"unknown scenario {scenario!r}: {suggest(scenario, SCENARIOS)}", USAGE)
    try:
        return Simulation(devices, SCENARIOS[scenario], cells=cells, seed=seed)
    except ValueError as error:
        fail(error, USAGE)


def _write_log(simulation: Simulation, name: str, seconds: float) -> None:
    from gateway.recordings.candump import format_line

    start_ns = max(0, int(time.time() - seconds)) * 10**9  # It ends now, so a dashboard shows it.
    with nullcontext(sys.stdout) if name == "-" else Path(name).open("w") as file:
        file.writelines(format_line(frame, "can0") for frame in simulation.record(start_ns, seconds))


def _play(simulation: Simulation, config: BusConfig, seconds: float | None, confirmed: bool) -> None:
    import can

    from gateway.bus.inspect import is_virtual
    from gateway.bus.link import LinkError, open_bus
    from gateway.simulator.live import play
    from gateway.system import logs

    if not confirmed and not is_virtual(config.interface, str(config.channel)):
        fail(
            f"{config.channel} is not a vcan interface, so it may reach real equipment. Simulated frames could "
            "start a real charger or hide a real alarm. If nothing real is attached, add --no-real-equipment."
        )
    logs.configure()
    try:
        with open_bus(config) as bus:
            say(f"Simulating on {config.channel}. Ctrl-C stops.")
            play(simulation, bus, until_stopped(seconds))
    except (LinkError, can.CanError) as error:
        fail(error)
