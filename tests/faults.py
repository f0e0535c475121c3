"""Numbered frames through a storm of faults, and then an account of every one.

    python -m tests.faults [FAULTS [SEED]]

It runs alone, not under pytest: the kill window is a promise about time, and needs a quiet machine.
"""

import signal
import struct
import sys
import threading
import time
from collections import Counter
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from tests.support.clients import Listener
from tests.support.gateway import Gateway
from tests.support.parts import eventually
from tests.support.servers import InfluxDB, Mosquitto
from tests.support.wires import SlcanWire

KILL_WINDOW_S = 2.0
"""Two flush intervals."""


def milliamperes(number):
    return number * 7919 % 100_003 - 50_000


class Storm:
    def __init__(self, folder, database, broker, wire, seed):
        self.database, self.broker, self.wire, self.random = database, broker, wire, Random(seed)
        outputs = {"mqtt": {"url": broker.url}, "influx": {"url": database.url}}
        self.gateway = Gateway(folder, bus=[wire.config], device=[{"name": "pack", "protocol": "tritium"}], **outputs)
        self.sent_at = []
        self.excused = set()
        """Sent too shortly before a kill."""
        self.unread = set()
        """Sent after a terminated gateway had stopped reading, by its own count."""
        self.kills = []
        self.sending = threading.Lock()
        self.done = threading.Event()
        self.undo = {}

    def stream(self):
        while not self.done.wait(0.01):
            number = len(self.sent_at)
            with self.sending:
                try:
                    self.wire.send("6FA#" + struct.pack("<Ii", number, milliamperes(number)).hex())
                except OSError:
                    continue
                self.sent_at.append(time.monotonic())

    def start_gateway(self):
        self.run_began = len(self.sent_at)
        self.gateway.start()

    def disconnected(self):
        eventually(lambda: not self.wire.is_open)
        with self.sending:
            return range(self.run_began, len(self.sent_at))

    def terminate(self):
        self.gateway.stop()
        self.unread.update(self.disconnected()[self.gateway.log("stopped")[0]["frames"] :])
        self.start_gateway()

    def kill(self):
        killed = time.monotonic()
        self.gateway.kill()
        run = self.disconnected()
        self.excused.update(number for number in run if self.sent_at[number] > killed - KILL_WINDOW_S)
        self.kills.append((killed, run))
        self.start_gateway()

    def cut_link(self):
        with self.sending:
            self.wire.unplug()
        time.sleep(self.random.uniform(0.1, 1))
        self.wire.plug()

    def upset(self, server, how):
        """The fault lasts through the next one or two, so that they overlap."""
        self.mend(server)
        if how == "frozen":
            server.freeze()
        else:
            server.stop(signal.SIGTERM if how == "stopped" or server is self.database else signal.SIGKILL)
        self.undo[server] = server.thaw if how == "frozen" else server.start
        if how == "restarted":
            self.mend(server)

    def mend(self, server):
        self.undo.pop(server, lambda: None)()

    def run(self, count):
        faults = {"gateway terminated": self.terminate, "gateway killed": self.kill, "link cut": self.cut_link}
        for name, server in (("database", self.database), ("broker", self.broker)):
            for how in ("stopped", "frozen", "restarted"):
                faults[f"{name} {how}"] = lambda server=server, how=how: self.upset(server, how)
        names = [name for _ in range(count) for name in self.random.sample(list(faults), len(faults))][:count]
        self.start_gateway()
        streamer = threading.Thread(target=self.stream, daemon=True)
        streamer.start()
        for name in names:
            self.wire.wait_open()
            time.sleep(self.random.uniform(0.5, 3.5))
            for server in list(self.undo):
                if self.random.random() < 0.35:
                    self.mend(server)
            faults[name]()
        for server in (self.database, self.broker):
            self.mend(server)
        with Listener(self.broker.port) as listener:
            listener.wait_json("bms/van/pack/telemetry/pack_vi")
            listener.wait_for("bms/van/status", "online")
        self.done.set()
        streamer.join()
        eventually(
            lambda: self.database.query(f"SELECT * FROM battery WHERE voltage_v = {(len(self.sent_at) - 1) / 1000}")
        )
        eventually(lambda: not (self.gateway.state_dir / "spool.sqlite").exists())
        self.gateway.stop()
        return Counter(names)

    def account(self):
        rows = self.database.query("SELECT voltage_v, current_a FROM battery")
        stored = Counter(round(row["voltage_v"] * 1000) for row in rows)
        received = set(range(len(self.sent_at))) - self.unread
        lost = received - stored.keys()
        worst_s = max((at - self.sent_at[n] for at, run in self.kills for n in lost if n in run), default=0)
        print(f"{len(received)} frames received, {len(stored)} stored")
        print(f"{len(lost & self.excused)} lost in {len(self.kills)} kills, the oldest {worst_s:.2f} s before its kill")
        return {
            "missing": len(lost - self.excused),
            "doubled": sum(count > 1 for count in stored.values()),
            "altered": sum(
                round(row["current_a"] * 1000) != milliamperes(round(row["voltage_v"] * 1000)) for row in rows
            ),
            "invented": len(stored.keys() - received),
        }


def main(count=54, seed=1):
    with (
        TemporaryDirectory() as name,
        InfluxDB(Path(name, "influxdb")) as database,
        Mosquitto(Path(name, "broker")) as broker,
        SlcanWire() as wire,
    ):
        database.query("CREATE DATABASE bms")
        storm = Storm(Path(name, "gateway"), database, broker, wire, seed)
        try:
            print(f"seed {seed}:", dict(storm.run(count)))
        finally:
            storm.gateway.kill()
        wrong = storm.account()
    print(wrong)
    return any(wrong.values())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
