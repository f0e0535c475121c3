"""A day without the database: the spool's size, time and memory, and the wear on the disk."""

import itertools
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from math import inf
from multiprocessing import get_context
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from benchmarks.harness import Subject, machine, simulate
from gateway.bus.bursts import CAN_FRAME
from gateway.config import Config
from gateway.daemon import HEALTH_INTERVAL_S, Daemon
from gateway.outputs.influx.output import InfluxOutput
from gateway.system.threads import Crew
from tests.support.parts import free_port
from tests.support.servers import InfluxDB

PACK = {"name": "pack", "protocol": "bb51100a"}
RATE = 70
"""Frames a second from that pack."""
DAY_S = 86_400
WEAR_S = 60


def spool_and_drain(folder: Path, url: str, bucket: str, seconds: int) -> str:
    """The daemon's own router, sealer, spool and sender, with each second's frames handed over at once."""
    influx = {"url": url, "bucket": bucket}
    daemon = Daemon(
        Config.model_validate({"state_dir": folder, "bus": [{"name": "b"}], "device": [PACK], "influx": influx})
    )
    (output,) = daemon.outputs
    router, jitter = daemon.buses[0].router, Random(0)
    assert isinstance(output, InfluxOutput)
    traffic = itertools.cycle([CAN_FRAME.unpack(frame) for frame in simulate([PACK], 120)])
    first_ns, began = time.time_ns() - seconds * 10**9, time.monotonic()
    for second in range(seconds):
        times = (first_ns + second * 10**9 + n * 10**9 // RATE + jitter.randrange(500_000) for n in range(RATE))
        output.publish(
            router.route([(at, i, data) for at, (i, _, data) in zip(times, traffic, strict=False)], second), ()
        )
        if second % HEALTH_INTERVAL_S == 0:
            output.publish_health(daemon.health())
        output.sealer.seal(second)
        output.backlog.secure(inf)
    spooled, size = time.monotonic(), output.backlog.spool.path.stat().st_size
    output.start(Crew())
    while output.backlog.spool.points:
        time.sleep(0.05)
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"spooled in {spooled - began:.0f} s, {size / 2**20:.1f} MiB on disk, "
        f"drained in {time.monotonic() - spooled:.0f} s, peak memory {peak_mib:.0f} MiB"
    )


def wear_mb_per_hour(folder: Path, url: str) -> float:
    frames = simulate([PACK], WEAR_S + 5)
    with Subject(folder, device=[PACK], influx={"url": url}) as subject:
        subject.feed(frames[: 5 * RATE], RATE)
        before = subject.status("write_bytes", "io")
        subject.feed(frames[5 * RATE :], RATE)
        return (subject.status("write_bytes", "io") - before) / WEAR_S * 3600 / 1e6


def main() -> None:
    with TemporaryDirectory(dir="/var/tmp") as name, InfluxDB(Path(name, "db")) as database:
        print(f"Outage of a BB51100A pack ({machine()})")
        for seconds in (DAY_S // 10, DAY_S):
            database.query(f"CREATE DATABASE {(bucket := f'outage{seconds}')}")
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # So that its peak memory is its own.
                figures = fresh.submit(spool_and_drain, Path(name, bucket), database.url, bucket, seconds).result()
            counts = database.query(
                "SELECT count(voltage_v), count(cell_max_v), count(temperature_max_c) FROM battery", bucket
            )
            stored = sum(count for key, count in counts[0].items() if key != "time")
            print(f"  {seconds * RATE:,} events: {figures}; {stored:,} in the database")
        database.query("CREATE DATABASE bms")
        for state, url in (("healthy", database.url), ("in an outage", f"http://127.0.0.1:{free_port()}")):
            print(f"  written to disk {state}: {wear_mb_per_hour(Path(name, state), url):.1f} MB an hour")


if __name__ == "__main__":
    main()
