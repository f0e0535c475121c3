import socket

import pytest

from tests.daemon.test_http import fetch
from tests.support.commanding import commanded
from tests.support.parts import eventually


@pytest.mark.parametrize(
    ("method", "thread"),
    [
        ("gateway.decoding.router:Router.route", "bus-can0"),
        ("gateway.control.rules.controller:Controller.step", "control"),
    ],
)
def test_the_watchdog_is_fed_only_while_the_threads_make_progress(patched, wire, broker, tmp_path, method, thread):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{tmp_path.name}-{wire.port}")
        systemd.settimeout(30)
        env = {"NOTIFY_SOCKET": f"@{tmp_path.name}-{wire.port}", "HANG": method, "HANG_WHEN": str(tmp_path / "hang")}
        gateway = patched(env, **commanded(wire.config, broker))
        assert [systemd.recv(100) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
        (tmp_path / "hang").touch()
        eventually(lambda: fetch(gateway, "/healthz")[0] == 503)
        assert f'"stalled_threads":["{thread}"]' in fetch(gateway, "/healthz")[1]
        systemd.settimeout(2.5)
        with pytest.raises(TimeoutError):
            for _ in range(10):
                systemd.recv(100)
