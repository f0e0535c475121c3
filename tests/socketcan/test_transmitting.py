"""Two chargers of opposite byte order, each on its own bus, under one gateway: a start takes long here."""

import signal
import subprocess
import time
from types import SimpleNamespace

import pytest

from tests.control.rig import COMMANDS, SETPOINT, STOP, TC, XDY, charger_status
from tests.socketcan.conftest import CanWire, ip
from tests.support.clients import Listener
from tests.support.commanding import CHALLENGE, HEALTHY, SET, Client
from tests.support.gateway import Gateway
from tests.support.parts import eventually
from tests.support.servers import Mosquitto


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The pack and the XDY charger are on vcan0. The TC charger is on the emulated cable, at can1."""
    folder = tmp_path_factory.mktemp("site")
    for channel in ("can0", "can1"):
        ip(f"link set {channel} up type can bitrate 250000")
    devices = [
        XDY | {"bus": "vcan0"},
        TC | {"name": "xdy", "protocol": "xdy-charger", "bus": "vcan0"},
        TC | {"bus": "can0"},
    ]
    with (
        Mosquitto(folder / "broker") as broker,
        Listener(broker.port, "bms/van/command/#") as listener,
        CanWire("vcan0") as vcan,
        CanWire("can1") as cable,
        vcan.repeating(*HEALTHY[:4], charger_status(amperes=10, flags=0x20, order="<"), period_s=0.2) as vcan_frames,
        cable.repeating(charger_status(amperes=10), period_s=0.3) as cable_frames,
    ):
        buses = [{"name": "vcan0"}, {"name": "can0"}]
        gateway = Gateway(folder, bus=buses, device=devices, mqtt={"url": broker.url}, commands=COMMANDS)
        yield SimpleNamespace(
            gateway=gateway,
            client=Client(listener),
            vcan=vcan,
            cable=cable,
            vcan_frames=vcan_frames,
            cable_frames=cable_frames,
        )
        gateway.kill()
    for channel in ("can0", "can1"):
        ip(f"link set {channel} down")


@pytest.fixture
def lease(site):
    if not site.gateway.process or site.gateway.process.poll() is not None:
        listener = site.client.listener
        earlier = listener.latest(CHALLENGE)
        site.gateway.start()
        eventually(lambda: listener.latest(CHALLENGE) != earlier)  # It subscribes before it publishes.
    site.cable_frames[0] = charger_status()  # Until the last charge's current has gone, none may begin.
    lease = site.client.charge()
    site.cable_frames[0] = charger_status(amperes=10)
    site.client.result(lease, "confirmed")
    site.cable.heard.clear()
    return lease


def test_the_exact_bytes_in_both_orders(site, lease):
    site.client.result(site.client.charge(device="xdy"), "confirmed")
    eventually(lambda: site.cable.heard)
    for device in ("xdy", "charger"):
        site.client.ask(action="charger.stop", device=device)
    eventually(lambda: STOP in site.cable.heard and STOP in site.vcan.heard)
    # A charger that ignored its stop would bar the other from the same pack in the tests that follow.
    site.vcan_frames[-1] = charger_status(flags=0x20, order="<")
    assert set(site.cable.heard) == {"1806E5F4#033E006400000000", "1806E5F4#0000000001000000"}
    assert set(site.vcan.heard) == {"1806E5F4#3E03640000000000", "1806E5F4#0000000001000000"}


def test_a_second_process_sending_the_same_frame_ends_the_lease(site, lease):
    subprocess.run(["cansend", "can0", SETPOINT], check=True)
    assert site.client.result(lease, "ended")["reason"] == "other_controller"
    eventually(lambda: site.cable.heard[-1] == STOP)


def test_with_transmission_held_up_at_most_one_stale_set_point_leaves(site, lease):
    subprocess.run(["tc", "qdisc", "add", "dev", "can0", "root", "netem", "delay", "5s"], check=True)
    time.sleep(0.2)
    site.cable.heard.clear()
    try:
        assert site.client.result(lease, "ended")["reason"] == "bus_fault"
        # Else the stop is repeated, and removing the delay would discard it with its echo still awaited.
        site.cable_frames[0] = charger_status()
        refusal = site.client.ask(**SET)
        assert (refusal["reason"], "still queued: set-point and charger stop" in refusal["detail"]) == (
            "bus_fault",
            True,
        )
        time.sleep(9)
        assert site.cable.heard == [SETPOINT, STOP]
    finally:
        subprocess.run(["tc", "qdisc", "del", "dev", "can0", "root"], check=True)


def test_after_sigstop_no_frame_leaves_and_waking_up_resumes_nothing(site, lease):
    site.gateway.process.send_signal(signal.SIGSTOP)
    time.sleep(0.3)
    site.cable.heard.clear()
    time.sleep(4)
    assert site.cable.heard == []
    site.gateway.process.send_signal(signal.SIGCONT)
    assert site.client.result(lease, "ended")["reason"] in ("stale_telemetry", "bus_fault")
    time.sleep(2)
    assert set(site.cable.heard) == {STOP}


def test_sigterm_sends_a_stop(site, lease):
    site.gateway.stop()
    assert site.client.result(lease, "ended")["reason"] == "shutdown"
    assert set(site.cable.heard[site.cable.heard.index(STOP) :]) == {STOP}


def test_after_sigkill_no_frame_leaves(site, lease):
    eventually(lambda: SETPOINT in site.cable.heard)
    site.gateway.kill()
    time.sleep(0.3)
    site.cable.heard.clear()
    time.sleep(3)
    assert site.cable.heard == []
