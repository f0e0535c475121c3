"""The meters' totals on disk, in `totals.json`.

Home Assistant takes a total that falls for a meter that was reset. So the file holds, beside each
count, a ceiling that the published total does not pass until a higher one is on disk. After a crash
the total stands at that ceiling until the count has caught up. One write thus covers many minutes.
"""

import json
import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from math import inf, isfinite
from pathlib import Path

import structlog

from gateway.system.logs import Trouble
from gateway.telemetry.meter import TOTALS, Meter

log = structlog.get_logger()

FORMAT_VERSION = 1
MIN_HEADROOM = (0.2, 0.2, 10.0, 10.0)
MAX_HEADROOM_S = 600
MIN_PAUSE_S = 10


class TotalsFile:
    def __init__(self, folder: Path, meters: Mapping[str, Meter]) -> None:
        self._path = folder / "totals.json"
        self._meters = meters
        self._stored: dict[str, dict[str, dict[str, float]]] = {}
        """Also of devices that have left the configuration, and may return."""
        self._writable = True
        self._saved_at = -inf
        self._stopping = threading.Event()
        self._trouble = Trouble("totals not saved", path=str(self._path))
        self._load()
        self._saved = {name: list(meter.counted) for name, meter in meters.items()}

    def stop(self) -> None:
        """Call this once the readers have stopped."""
        self._stopping.set()

    def run(self) -> None:
        while not self._stopping.wait(1):
            self.save_if_due(time.monotonic())
        self.save_exactly()

    def save_if_due(self, now: float) -> None:
        running_out = any(
            meter.muted or count > saved + 0.75 * (ceiling - saved)
            for name, meter in self._meters.items()
            for count, saved, ceiling in zip(meter.counted, self._saved[name], meter.ceiling, strict=True)
        )
        if running_out and now - self._saved_at >= MIN_PAUSE_S:
            # Room for twice as long as the last write lasted, at the same rate.
            self._save(min(2.0, MAX_HEADROOM_S / (now - self._saved_at)), MIN_HEADROOM)
            self._saved_at = now

    def save_exactly(self) -> None:
        if self._saved_at > -inf or any(meter.counted != self._saved[name] for name, meter in self._meters.items()):
            for meter in self._meters.values():
                meter.floor = meter.shown()
            self._save(0, (0.0,) * len(TOTALS), keep_ceilings=False)

    def _save(self, growth: float, least: tuple[float, ...], *, keep_ceilings: bool = True) -> None:
        ceilings = {}
        for name, meter in self._meters.items():
            counts = list(meter.counted)
            wanted = (
                c + max(room, growth * (c - saved))
                for c, saved, room in zip(counts, self._saved[name], least, strict=True)
            )
            # Never lower one that is in force: the meter goes on counting while we write.
            in_force = meter.ceiling if keep_ceilings else meter.floor
            ceilings[name] = list(map(max, wanted, in_force))
            self._saved[name] = counts
            self._stored[name] = {"counted": _named(counts), "ceiling": _named(ceilings[name])}
        saved = self._writable and self._write()
        for name, meter in self._meters.items():
            if saved:
                meter.ceiling = ceilings[name]
            meter.muted = not saved

    def _write(self) -> bool:
        draft = self._path.with_suffix(".new")
        try:
            with draft.open("w") as file:
                json.dump({"format": FORMAT_VERSION, "devices": self._stored}, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            self._trouble.report(str(error.strerror))
            return False
        self._trouble.clear()
        return True

    def _load(self) -> None:
        try:
            content = json.loads(self._path.read_bytes())
            if content["format"] > FORMAT_VERSION:
                raise PermissionError(0, "it is from a newer release")
            stored = {
                name: {part: _named([float(entry[part][total]) for total in TOTALS]) for part in ("counted", "ceiling")}
                for name, entry in content["devices"].items()
            }
            parts = [part for entry in stored.values() for part in entry.values()]
            if not all(isfinite(total) and total >= 0 for part in parts for total in part.values()):
                raise ValueError("a total is out of range")
            self._stored = stored
        except FileNotFoundError:
            pass
        except OSError as error:  # It may be sound, so it must not be overwritten.
            self._writable = False
            self._trouble.report(f"the file cannot be read: {error.strerror}")
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError) as error:
            log.error("corrupt totals set aside; counting from zero", reason=repr(error))
            with suppress(OSError):
                self._path.replace(self._path.with_suffix(".corrupt.json"))
        for name, meter in self._meters.items():
            if entry := self._stored.get(name):
                meter.counted, meter.floor = list(entry["counted"].values()), list(entry["ceiling"].values())
            meter.ceiling, meter.muted = meter.floor, not self._writable


def _named(totals: list[float]) -> dict[str, float]:
    return dict(zip(TOTALS, totals, strict=True))
