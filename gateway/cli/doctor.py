"""`doctor`."""

from typing import Annotated

import typer

from gateway.cli.common import FAILURE, ConfigPath, load_config


def doctor(
    config: ConfigPath = None,
    seconds: Annotated[float, typer.Option(min=0.1, max=600, help="How long to listen to each bus.")] = 3,
) -> None:
    """Find out why there is no data, and say how to fix it. It sends nothing on a bus and stores nothing."""
    from rich.console import Console
    from rich.text import Text

    from gateway.doctor import buses, services
    from gateway.system import logs, state_dir

    settings, console, failed = load_config(config), Console(soft_wrap=True), False
    logs.configure("error")
    running = state_dir.is_in_use(settings.state_dir)
    sections = {f"bus {bus.name}": buses.check(bus, settings.devices_on(bus), seconds, running) for bus in settings.bus}
    sections |= {"broker": services.check_broker(settings), "database": services.check_database(settings)}
    sections |= {"clock": services.check_clock(), "state folder": services.check_state_dir(settings, running)}
    for title, verdicts in sections.items():
        for verdict in verdicts:
            colour = {"ok": "green", "warn": "yellow", "FAIL": "bold red"}[verdict.grade]
            console.print(Text.assemble((f"{verdict.grade:<5}", colour), f"{title}: {verdict.text}"))
            if verdict.fix:
                console.print(Text(f"     fix: {verdict.fix}"))
            failed |= verdict.grade == "FAIL"
    if failed:
        raise typer.Exit(FAILURE)
