"""The real command, with a clock that a test can step, or a thread that fails.

CLOCK names a file with the wall clock's error in seconds, and `synced` once that is so.
BREAK names a method that raises after its first calls.
"""

import os
import time
from pathlib import Path
from pkgutil import resolve_name

from gateway.cli import main
from gateway.clock import Clock

if "CLOCK" in os.environ:
    setting, true_ns = Path(os.environ["CLOCK"]), time.time_ns
    time.time_ns = lambda: true_ns() + int(setting.read_text().split()[0]) * 10**9
    time.time = lambda: time.time_ns() / 1e9
    Clock.is_synced = lambda self: "synced" in setting.read_text()
    Clock.sync_is_expected = lambda self: not self.synced and "expected" in setting.read_text()

if "BREAK" in os.environ:
    owner, _, name = os.environ["BREAK"].rpartition(".")
    calls, working = iter(range(2)), getattr(resolve_name(owner), name)
    setattr(resolve_name(owner), name, lambda *a, **k: (next(calls), working(*a, **k))[1])

main()
