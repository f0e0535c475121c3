"""Finding the real parts that tests need, and waiting on them."""

import os
import shutil
import socket
import time
from pathlib import Path

import pytest

# Generous, because it only matters when a test fails, and emulation is slow.
PATIENCE_S = 120 if Path("/.job").exists() else 30


def missing(reason):
    if os.environ.get("BMS_REQUIRE_PARTS"):
        pytest.fail(reason)
    pytest.skip(reason)


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or missing(f"{name} is not installed")


def capture(name):
    if not os.environ.get("BMS_CAPTURES"):
        pytest.skip("BMS_CAPTURES does not name a folder of recordings")
    return Path(os.environ["BMS_CAPTURES"]) / name


_ports = iter(range(400))


def free_port():
    """Below the ephemeral range and apart for each process, so that a stopped server keeps its port."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    for offset in _ports:
        port = 10_000 + (os.getppid() % 6 * 8 + worker % 8) * 400 + offset
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port
    raise RuntimeError("out of ports")


def eventually(condition, what=None, patience_s=PATIENCE_S):
    """The first true result of `condition`."""
    give_up = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < give_up, f"gave up waiting: {what() if callable(what) else what or condition}"
        time.sleep(0.03)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
