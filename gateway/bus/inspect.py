"""What the kernel says about a network interface."""

import json
import shutil
import subprocess
from typing import Any


def link_details(channel: str) -> dict[str, Any] | None:
    """iproute2's description of the interface, or None if there is no such interface or no `ip`."""
    ip = shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin")
    if ip is None:
        return None
    command = [ip, "-json", "-details", "-statistics", "link", "show", "dev", channel]
    try:
        details: dict[str, Any] = json.loads(subprocess.run(command, capture_output=True, timeout=10).stdout)[0]
    except (OSError, ValueError, IndexError, subprocess.TimeoutExpired):
        return None
    return details


def is_virtual(interface: str, channel: str) -> bool:
    """Whether nothing real can be listening. A tunnel or a serial line may end at a battery, so no."""
    if interface == "socketcan":
        return bool((link_details(channel) or {}).get("linkinfo", {}).get("info_kind") == "vcan")
    return interface == "virtual"
