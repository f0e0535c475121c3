"""`run` and `check`."""

import os
import pwd
import subprocess
from collections.abc import Iterable
from pathlib import Path

import typer

from gateway.cli.common import FAILURE, ConfigPath, fail, load_config, say, until_stopped

# As in systemd/bms-gateway.service.
SERVICE_USER = "bms-gateway"
SERVICE_CONFIG = Path("/etc/bms-gateway/gateway.toml")
SERVICE_SECRETS = Path("/etc/bms-gateway/secrets")
HIDDEN_FROM_SERVICE = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def run(config: ConfigPath = None) -> None:
    """Run the gateway until SIGTERM or Ctrl-C."""
    should_stop = until_stopped()
    settings = load_config(config)

    from gateway.daemon import Daemon, StartError
    from gateway.system import logs

    logs.configure(settings.log_level)
    try:
        daemon = Daemon(settings)
    except StartError as error:
        fail(error)
    if not daemon.run(should_stop):
        raise typer.Exit(FAILURE)


def check(config: ConfigPath = None) -> None:
    """Validate the configuration, without touching a bus or a server."""
    from gateway.config.base import files_named

    with files_named() as files:
        settings = load_config(config)
    print(f"The configuration of gateway {settings.gateway_id!r} is valid.")
    for bus in settings.bus:
        print(f"  bus {bus.name!r}: {bus.interface} {bus.channel}")
        for device in settings.devices_on(bus):
            options = device.options.model_dump(exclude_defaults=True, exclude={"map"}, mode="json")
            shown = (
                f"{key} = {hex(v) if type(v) is int and key.endswith(('_id', 'address')) else v}"
                for key, v in options.items()
            )
            print(f"    device {device.name!r}: {', '.join([device.protocol, *shown])}")
    mqtt, influx = settings.mqtt, settings.influx
    print(f"  MQTT: {f'{mqtt.url}, under {mqtt.prefix}/' if mqtt else 'off'}")
    print(f"  InfluxDB: {f'{influx.url}, bucket {influx.bucket!r}' if influx else 'off'}")
    print(f"  HTTP: {settings.http.listen if settings.http.enabled else 'off'}")
    allowed = ", ".join(settings.commands.allow) if settings.commands.actions else "off"
    print(f"  commands: {allowed}{' (dry run)' * settings.commands.dry_run}")
    if config and config.resolve() == SERVICE_CONFIG.resolve():
        if _service_is_denied(config):
            say(f"warning: the service cannot read {config}. Give it mode 640 and the group {SERVICE_USER}")
        warn_if_service_cannot_read(files)


def warn_if_service_cannot_read(files: Iterable[Path]) -> None:
    """Only a warning, since a drop-in may give the service more than its unit does."""
    for file in dict.fromkeys(files):
        if not _systemd_copies(file) and _service_is_denied(file):
            say(
                f"warning: the service cannot read {file}. "
                f'Put the file itself, not a link, in {SERVICE_SECRETS}/ and name it "secrets/{file.name}"'
            )


def _systemd_copies(file: Path) -> bool:
    """LoadCredential takes all that is in the folder, except links."""
    named = Path(os.path.normpath(file.absolute()))
    return named.is_relative_to(SERVICE_SECRETS) and file.resolve() == (
        SERVICE_SECRETS.resolve() / named.relative_to(SERVICE_SECRETS)
    )


def _service_is_denied(file: Path) -> bool:
    """False if there is no telling: that takes root, and an installed service."""
    if os.geteuid() != 0 or not os.path.isdir(SERVICE_SECRETS):  # noqa: PTH112 (it never raises)
        return False
    try:
        user = pwd.getpwnam(SERVICE_USER)
        groups = os.getgrouplist(user.pw_name, user.pw_gid)
        test = subprocess.run(
            ["test", "-r", file.absolute()], user=user.pw_uid, group=user.pw_gid, extra_groups=groups, check=False
        )
    except (KeyError, OSError):
        return False
    return test.returncode != 0 or any(file.resolve().is_relative_to(folder) for folder in HIDDEN_FROM_SERVICE)
