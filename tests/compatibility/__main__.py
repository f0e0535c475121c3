"""`make promises`: add today's public interface to the lists of what has been released. No line is ever removed."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.compatibility.declared import declared
from tests.compatibility.observed import running

RELEASED = Path(__file__).parent / "released"
WATCH_S = 12
"""Two rounds of `health`."""


def record(name, lines):
    path = RELEASED / name
    before = set(path.read_text().splitlines()) if path.exists() else set()
    path.write_text("".join(f"{line}\n" for line in sorted(before | lines)))
    print(f"{name}: {len(lines - before)} lines added")


record("declared.txt", declared())
with TemporaryDirectory() as folder, running(Path(folder)) as seen:
    time.sleep(WATCH_S)
    record("observed.txt", seen())
