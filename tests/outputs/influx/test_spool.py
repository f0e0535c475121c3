import os
import shutil
import sqlite3
import subprocess
import sys
from math import inf
from pathlib import Path
from random import Random

import pytest
from structlog.testing import capture_logs

from gateway.outputs.influx import backlog as backlog_module
from gateway.outputs.influx.backlog import Backlog
from gateway.outputs.influx.batch import Batch, compress
from gateway.outputs.influx.spool import Spool
from gateway.system.clock import Clock, Stamp

MB = 2**20


def batch(number, stamp=None):
    line = f'm number={number}i,noise="{Random(number).randbytes(2000).hex()}" 1000\n'.encode()
    return Batch(compress(line), 1, stamp)


def opened(folder, max_bytes=512 * MB, clock=None):
    backlog = Backlog(Spool(folder, max_bytes), clock or Clock())
    backlog.open()
    return backlog


def fill(backlog, numbers):
    for number in numbers:
        backlog.put(batch(number))
        backlog.secure(inf)
    return backlog


def drain(backlog):
    numbers = []
    for from_spool, take in ((True, backlog.take_spooled), (False, backlog.take_live)):
        while batches := take(50):
            numbers += [int(line[9:].partition(b"i")[0]) for line in backlog.lines(batches).splitlines()]
            backlog.confirm(batches, from_spool=from_spool)
    return numbers


def test_batches_survive_a_restart_in_order_and_the_file_goes_when_it_is_empty(tmp_path):
    fill(opened(tmp_path), range(120)).close()
    backlog = fill(opened(tmp_path), [120])
    assert backlog.spool.points == 121
    assert drain(backlog) == list(range(121))
    assert (backlog.spool.points, list(tmp_path.iterdir())) == (0, [])
    assert drain(fill(backlog, [121])) == [121]


def test_a_spool_of_format_1_opens_whole(tmp_path):
    """Released formats never change, so neither may this fixture."""
    with sqlite3.connect(tmp_path / "spool.sqlite") as db:
        db.executescript((Path(__file__).parent / "spool_format_1.sql").read_text())
    db.close()
    backlog = opened(tmp_path)
    assert backlog.spool.points == 2
    assert backlog.lines(backlog.take_spooled(10)) == b"m v=1 1000\nm v=2 5000002000\n"
    assert fill(backlog, [1]).spool.points == 3


def test_a_batch_whose_write_hangs_goes_to_disk_and_leaves_it_when_confirmed(tmp_path):
    backlog = fill(opened(tmp_path), [1])
    backlog.put(batch(2))
    in_flight = backlog.take_live(10)
    backlog.secure(-1)
    assert (backlog.memory_points, backlog.spool.points) == (1, 1)
    backlog.secure(0)
    assert (backlog.memory_points, backlog.spool.points) == (0, 2)
    backlog.confirm(in_flight, from_spool=False)
    assert drain(backlog) == [1]


def assert_only_the_oldest_went(backlog, count):
    dropped = backlog.spool.dropped_points
    assert 0 < dropped < count - 50
    assert drain(backlog) == list(range(dropped, count))


def test_at_the_limit_the_oldest_goes_first_counted_and_logged(tmp_path):
    with capture_logs() as logs:
        backlog = fill(opened(tmp_path, MB), range(600))
    assert sum(path.stat().st_size for path in tmp_path.glob("spool.sqlite*")) <= MB
    assert logs[-1]["cause"] == "spool_max_mb is reached"
    assert_only_the_oldest_went(backlog, 600)


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=3m", "small", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_when_we_fill_the_disk_the_oldest_goes_first(small_disk):
    with capture_logs() as logs:
        backlog = fill(opened(small_disk), range(1500))
    assert (logs[-1]["cause"], backlog.memory_points) == ("the disk is full", 0)
    assert_only_the_oldest_went(backlog, 1500)


def test_when_another_program_fills_the_disk_the_oldest_goes_first(small_disk):
    backlog = fill(opened(small_disk), range(210))
    (small_disk / "other").write_bytes(bytes(shutil.disk_usage(small_disk).free))
    assert fill(backlog, range(210, 600)).memory_points == 0
    assert_only_the_oldest_went(backlog, 600)


def test_with_no_disk_at_all_memory_takes_over_within_its_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(backlog_module, "MAX_MEMORY_BYTES", 50_000)
    with capture_logs() as logs:
        backlog = fill(opened(tmp_path / "missing"), range(100))
    assert logs[0]["event"] == "spool unavailable"
    assert drain(backlog) == list(range(backlog.lost_points, 100))
    assert 70 < backlog.lost_points < 90


@pytest.mark.parametrize("damage", ["header", "middle", "cut", "foreign"])
def test_a_corrupt_spool_is_set_aside_and_a_new_one_begun(tmp_path, damage):
    path = tmp_path / "spool.sqlite"
    fill(opened(tmp_path), range(100)).close()
    if damage == "cut":
        os.truncate(path, 50_000)
    elif damage == "foreign":
        subprocess.run([sys.executable, "-c", f"import sqlite3; sqlite3.connect('{path}').execute('DROP TABLE total')"])
    else:
        with path.open("r+b") as file:
            file.seek(0 if damage == "header" else 100_000)
            file.write(b"\xff" * 30_000)
    with capture_logs() as logs:
        backlog = opened(tmp_path)
        survivors = drain(backlog)
    assert survivors == list(range(len(survivors)))
    assert "corrupt spool set aside" in [line["event"] for line in logs]
    assert (tmp_path / "spool.corrupt.sqlite").exists()
    assert drain(fill(backlog, [7])) == [7]


def test_one_damaged_batch_costs_only_itself(tmp_path):
    backlog = fill(opened(tmp_path), [1])
    backlog.put(Batch(batch(2).body[:-5] + b"wrong", 1))
    assert (drain(fill(backlog, [3])), backlog.lost_points) == ([1, 3], 1)


def test_a_newer_releases_spool_is_left_untouched(tmp_path):
    db = sqlite3.connect(tmp_path / "spool.sqlite")
    db.execute("PRAGMA user_version = 2")
    db.close()
    before = (tmp_path / "spool.sqlite").read_bytes()
    with capture_logs() as logs:
        assert drain(fill(opened(tmp_path), [1])) == [1]
    assert ("newer release" in logs[0]["reason"], (tmp_path / "spool.sqlite").read_bytes()) == (True, before)


def test_only_points_from_before_the_first_sync_are_retimed_even_after_a_reboot(tmp_path):
    clock = Clock()
    backlog = opened(tmp_path, clock=clock)
    for stamp in (clock.stamp, None, Stamp("a boot that never synced", 0)):
        backlog.put(batch(1, stamp))
    backlog.secure(inf)
    clock.offset_ns += 7_000_000_000
    backlog.note_clock()
    for boot in (clock.boot, "the next boot"):
        clock.boot = boot
        times = [line.split()[-1] for line in backlog.lines(backlog.take_spooled(10)).splitlines()]
        assert times == [b"7000001000", b"1000", b"1000"]
        backlog.close()
        backlog = opened(tmp_path, clock=clock)
