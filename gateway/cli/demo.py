"""`demo`."""

import socket
import time
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from gateway.cli.common import FAILURE, USAGE, DeviceSpecs, Seconds, fail, parse_devices, say, until_stopped
from gateway.cli.simulate import DEFAULT_DEVICES, Cells, ScenarioName, build_simulation


def demo(
    device: DeviceSpecs = None,
    scenario: ScenarioName = "charge",
    cells: Cells = 24,
    mqtt_url: Annotated[str | None, typer.Option(help="Use this broker instead of the embedded one.")] = None,
    influx_url: Annotated[str | None, typer.Option(help="Also write to this database, into bucket bms.")] = None,
    seconds: Seconds = None,
    commands: Annotated[
        bool, typer.Option("--commands", help="Tour the command channel: run a charge, trip it, open the relay.")
    ] = False,
) -> None:
    """Run the whole gateway on simulated devices, and show what an MQTT subscriber receives.

    With --mqtt-url or --influx-url, the BMS_GATEWAY_MQTT__* or BMS_GATEWAY_INFLUX__* variables give
    that server's other settings, such as its credentials.
    """
    from gateway.bus.link import open_bus
    from gateway.cli import tour
    from gateway.cli.subscriber import Subscriber
    from gateway.config import ConfigError
    from gateway.config.loading import from_environment, validate
    from gateway.daemon import Daemon
    from gateway.simulator.live import play
    from gateway.system import logs
    from gateway.system.threads import Crew

    if commands:
        if device:
            fail("--commands brings its own devices", USAGE)
        device, scenario = list(tour.DEVICES), tour.SCENARIO
    devices = parse_devices(device or DEFAULT_DEVICES)
    simulation = build_simulation(devices, scenario, cells)
    logs.configure("warning")
    with ExitStack() as stack:
        keys: dict[str, Any] = {
            "gateway_id": "demo",
            "state_dir": stack.enter_context(TemporaryDirectory(prefix="bms-gateway-demo-")),
            "bus": [{"name": "simulated", "interface": "virtual", "channel": "demo"}],
            "device": devices,
            **(tour.settings(devices, cells) if commands else {}),
        }
        try:
            for section, url in (("mqtt", mqtt_url), ("influx", influx_url)):
                if url:
                    keys[section] = from_environment().get(section, {}) | {"url": url}
            keys["http"] = from_environment().get("http") or _listener()
            if not mqtt_url:
                keys["mqtt"] = {"url": _start_broker(stack), "version": "3.1.1"}
            config = validate(keys, "demo")
        except ConfigError as error:
            fail(error, USAGE)
        assert config.mqtt
        say(f"Simulating {', '.join(f'{d.name} ({d.protocol})' for d in devices)}: {scenario}. Ctrl-C stops.")
        say(f"Broker: {config.mqtt.url}")
        crew, daemon = Crew(), Daemon(config)
        subscriber = stack.enter_context(Subscriber(config.mqtt, config.gateway_id, crew))
        bus = stack.enter_context(open_bus(config.bus[0]))
        should_stop = until_stopped(seconds)

        def announce() -> None:
            while not daemon.site.url and not should_stop():
                time.sleep(0.01)
            if daemon.site.url:
                say(f"Live page: {daemon.site.url}")

        def speak() -> None:
            while not daemon.buses[0].reader.link and not should_stop():
                time.sleep(0.01)
            play(simulation, bus, should_stop)

        player = crew.start("simulator", speak)
        crew.start("announcer", announce)
        if commands:
            crew.start("tour", lambda: tour.run(config, should_stop))
        healthy = daemon.run(lambda: not player.is_alive() or crew.failed.is_set())
        player.join(1)
    if not subscriber.received:
        fail(f"nothing arrived through {config.mqtt.url}")
    if influx_url and not daemon.health()["influx"]["written_points"]:
        fail("nothing was stored in the database")
    if not healthy or crew.failed.is_set():
        raise typer.Exit(FAILURE)


def _listener() -> dict[str, str]:
    """The usual address, or any free port if a real gateway has that one."""
    from gateway.config import HttpConfig

    try:
        socket.create_server(HttpConfig().address).close()
    except OSError:
        return {"listen": "127.0.0.1:0"}
    return {}


def _start_broker(stack: ExitStack) -> str:
    try:
        from gateway.simulator.broker import embedded_broker
    except ImportError:
        fail("the embedded broker is an extra: install bms-gateway[demo], or give --mqtt-url", USAGE)
    return stack.enter_context(embedded_broker())
