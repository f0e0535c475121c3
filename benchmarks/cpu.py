"""CPU per frame, and `decode`'s speed, against the baseline."""

import itertools
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import FULL_BUS, machine, pack, simulate
from benchmarks.servers import DEVICES, cost, points_in, running
from gateway.bus.bursts import CAN_FRAME
from gateway.recordings.candump import format_line
from gateway.recordings.recording import Recording

FLAT_OUT_FRAMES, PACED_FRAMES, LOG_FRAMES = 200_000, 15 * FULL_BUS, 400_000

# By the id's last byte, one that can change without raising an alarm. For the rest it is the first.
_HARMLESS_BYTE = {0x00: 4, 0xF7: 7, 0xFD: 4, 0xE5: 1}


def never_repeating(frames: Sequence[bytes]) -> Iterator[bytes]:
    counts: Counter[int] = Counter()
    for can_id, length, data in map(CAN_FRAME.unpack, frames):
        counts[can_id] += 1
        at = 1 if can_id > 0x7FF else _HARMLESS_BYTE.get(can_id & 0xFF, 0)
        yield CAN_FRAME.pack(can_id, length, data[:at] + bytes([counts[can_id] % 256]) + data[at + 1 :])


def traffic() -> Iterator[tuple[str, list[bytes]]]:
    simulated = simulate(DEVICES, 240)
    yield "simulated drive", simulated
    if folder := os.environ.get("BMS_CAPTURES"):
        yield "real recording", pack(Recording([Path(folder, "tritium_elcon_charge.log").read_bytes()]))
    yield "no payload repeats", list(never_repeating(simulated))


def repeated(frames: Sequence[bytes], count: int) -> list[bytes]:
    return list(itertools.islice(itertools.cycle(frames), count))


def daemons() -> None:
    with running() as site:
        for name, source in traffic():
            for pace, rate, count in (("flat out", None, FLAT_OUT_FRAMES), (f"{FULL_BUS}/s", FULL_BUS, PACED_FRAMES)):
                frames = repeated(source, count)
                points = points_in(frames, DEVICES)
                with site.start() as gateway:
                    ours, our_points = cost(site, gateway, frames, rate, points)
                with site.start("benchmarks.baseline") as baseline:
                    theirs, their_points = cost(site, baseline, frames, rate, points, baseline=True)
                print(f"  {name}, {pace}: {theirs / ours:.1f} times less")
                print(
                    f"    gateway {ours:.1f} µs ({our_points}); baseline {theirs:.1f} µs ({their_points})", flush=True
                )


def decoders() -> None:
    devices = "-d", "a=tritium", "-d", "b=tritium,base_id=0x200", "-d", "charger=tc-charger"
    for name, source in traffic():
        with TemporaryDirectory() as folder:
            frames = enumerate(map(CAN_FRAME.unpack, repeated(source, LOG_FRAMES)))
            lines = (
                format_line((17 * 10**17 + n * 5_432_100, can_id, data), "can0") for n, (can_id, _, data) in frames
            )
            (log := Path(folder, "frames.log")).write_text("".join(lines))
            ours, theirs = _best_s("gateway", "decode", str(log), *devices), _best_s("benchmarks.baseline", str(log))
        print(f"  decode of {name}: {theirs / ours:.1f} times as fast ({ours:.2f} s, {theirs:.2f} s)")


def _best_s(*arguments: str) -> float:
    times = []
    for _ in range(3):
        began = time.monotonic()
        subprocess.run(
            [sys.executable, "-m", *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True
        )
        times.append(time.monotonic() - began)
    return min(times)


if __name__ == "__main__":
    print(f"CPU per frame ({machine()})")
    daemons()
    decoders()
