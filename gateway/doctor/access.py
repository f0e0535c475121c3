"""Files that root can read and the installed service cannot.

These are only warnings, since a drop-in may give the service more than its unit does.
"""

import os
import pwd
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path

# As in systemd/bms-gateway.service.
SERVICE_USER = "bms-gateway"
SERVICE_CONFIG = Path("/etc/bms-gateway/gateway.toml")
SERVICE_SECRETS = Path("/etc/bms-gateway/secrets")
HIDDEN_FROM_SERVICE = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def check_configuration(config: Path, files_named: Iterable[Path]) -> Iterator[str]:
    if config.resolve() != SERVICE_CONFIG.resolve():
        return
    if _service_is_denied(config):
        yield f"the service cannot read {config}. Give it mode 640 and the group {SERVICE_USER}"
    yield from check_files(files_named)


def check_files(files: Iterable[Path]) -> Iterator[str]:
    for file in dict.fromkeys(files):
        if not _systemd_copies(file) and _service_is_denied(file):
            yield (
                f"the service cannot read {file}. "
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
