import signal
import time

from tests.daemon.frames import PACK, STATUS, numbered
from tests.socketcan.conftest import CanWire, ip
from tests.support.parts import eventually

TOPIC = "bms/van/pack/telemetry/status"
BUS_OFF = "20000040#0000000000000000"


def test_the_bus_comes_back_and_its_troubles_are_on_record(launch, broker, listener, database):
    def recovery_s(number):
        """From the link's return to the first frame that the gateway receives, by the kernel's stamp."""
        ip("link set vcan7 up")
        back = time.time()
        with CanWire("vcan7") as wire, wire.repeating(numbered(number)):
            return listener.wait_json(TOPIC, lambda event: event["values"]["voltage_v"] == number / 10)["time"] - back

    def on_record(condition):
        eventually(lambda: database.query(f"SELECT * FROM gateway WHERE bus = 'vcan7' AND {condition}"), condition)

    mqtt = {"url": broker.url, "min_interval_s": 0.1}
    gateway = launch(
        bus=[{"name": "vcan7"}], device=[PACK], mqtt=mqtt, influx=database.config | {"flush_interval_s": 1}
    )
    on_record("link = 'missing'")
    ip("link add vcan7 type vcan")
    seconds = [recovery_s(1)]
    ip("link set vcan7 down")
    on_record("link = 'down' AND link_losses = 1")
    seconds.append(recovery_s(2))
    ip("link delete vcan7")
    ip("link add vcan7 type vcan")
    seconds.append(recovery_s(3))
    print("seconds to recover after creating, taking down, and re-creating:", [round(s, 2) for s in seconds])
    assert max(seconds) < 5

    with CanWire("vcan7") as wire:
        with wire.repeating(BUS_OFF):
            on_record("link = 'bus_off' AND error_frames > 0")
        assert "restart-ms" in gateway.log("bus unavailable")[-1]["reason"]
        gateway.process.send_signal(signal.SIGSTOP)
        wire.send(*[STATUS] * 3000)
        gateway.process.send_signal(signal.SIGCONT)
        with wire.repeating(STATUS):
            on_record("link = 'up' AND kernel_drops > 0")
            listener.wait_json("bms/van/health", lambda health: health["buses"]["vcan7"]["kernel_drops"] > 0)
    gateway.kill()
    ip("link delete vcan7")
