"""Batches on disk, in SQLite. The file exists only while it holds something."""

import shutil
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import structlog

from gateway.outputs.influx.batch import Batch
from gateway.system.clock import Stamp

log = structlog.get_logger()

FORMAT_VERSION = 1
SCHEMA = f"""
BEGIN;
CREATE TABLE batch (id INTEGER PRIMARY KEY, points INTEGER NOT NULL, boot TEXT, offset_ns INTEGER, body BLOB NOT NULL);
CREATE TABLE clock (boot TEXT PRIMARY KEY, offset_ns INTEGER NOT NULL);
CREATE TABLE total (points INTEGER NOT NULL);
INSERT INTO total VALUES (0);
CREATE TRIGGER added AFTER INSERT ON batch BEGIN UPDATE total SET points = points + new.points; END;
CREATE TRIGGER removed AFTER DELETE ON batch BEGIN UPDATE total SET points = points - old.points; END;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

PAGE_BYTES = 1024
"""A batch is a kilobyte or two. Larger pages would be half empty."""
LOG_BYTES = 128 * 1024
RESERVE_BYTES = 4 * LOG_BYTES
"""On a full disk SQLite cannot even delete. So we stop growing while this much is still free, and
hold as much again in a file of ballast, to let go of if somebody else fills the disk."""


class SpoolError(Exception):
    """The spool cannot be used at the moment. The text says why."""


class Spool:
    """Not thread-safe. Every method may raise SpoolError."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self.path = folder / "spool.sqlite"
        self.points = 0
        self.bytes = 0
        self.dropped_points = 0
        self._ballast = folder / "spool.reserve"
        self._max_bytes = max_bytes - 2 * LOG_BYTES
        self._db: sqlite3.Connection | None = None
        self._last_id = 0
        self._delivered_id = 0
        """Everything up to here is in the database, even if it could not be deleted."""

    def open(self) -> None:
        """Take up what an earlier run left."""
        if self._db is None and self.path.exists():
            with self._transaction():
                pass

    def add(self, batches: Sequence[Batch]) -> None:
        with self._transaction() as db:
            self._make_room(db, sum(len(batch.body) + 100 for batch in batches))
            rows = [
                (self._last_id + n, batch.points, *(batch.stamp or (None, None)), batch.body)
                for n, batch in enumerate(batches, 1)
            ]
            db.executemany("INSERT INTO batch VALUES (?, ?, ?, ?, ?)", rows)
        for batch in batches:
            self._last_id += 1
            batch.spool_id = self._last_id

    def oldest(self, most_points: int) -> list[Batch]:
        """At least one batch, if there is any."""
        batches: list[Batch] = []
        if self._db is None:
            return batches
        query = "SELECT id, points, boot, offset_ns, body FROM batch WHERE id > ? ORDER BY id"
        with self._transaction() as db, closing(db.execute(query, (self._delivered_id,))) as rows:
            for id_, points, boot, offset_ns, body in rows:
                if (most_points := most_points - points) < 0 and batches:
                    break
                batches.append(Batch(body, points, Stamp(boot, offset_ns) if boot else None, spool_id=id_))
        if not batches:
            self._discard()
        return batches

    def remove(self, batches: Sequence[Batch], *, were_oldest: bool) -> None:
        ids = [batch.spool_id for batch in batches if batch.spool_id is not None]
        if ids and were_oldest:
            self._delivered_id = max(ids)
        if ids and self._db:
            with self._transaction() as db:
                db.executemany("DELETE FROM batch WHERE id = ?", [(id_,) for id_ in ids])

    def note_clock(self, stamp: Stamp) -> None:
        """Keep a boot's corrected offset, for batches that are still here after the next boot."""
        if self._db:
            with self._transaction() as db:
                db.execute("INSERT OR REPLACE INTO clock VALUES (?, ?)", stamp)

    def offsets(self) -> dict[str, int]:
        if self._db is None:
            return {}
        with self._transaction() as db:
            return dict(db.execute("SELECT boot, offset_ns FROM clock"))

    def close(self) -> None:
        if self._db:
            with suppress(sqlite3.Error):
                self._db.close()
        self._db = None

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        dropped_before = self.dropped_points
        try:
            db = self._db or self._connect()
            with db:
                yield db
            (self.points,) = db.execute("SELECT points FROM total").fetchone()
            self.bytes = _used_bytes(db)
        except (sqlite3.Error, OSError, TypeError) as error:  # TypeError: a row of the wrong shape.
            self.dropped_points = dropped_before
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if not isinstance(error, OSError) and code in _DAMAGE:
                self._set_aside(error)
            raise SpoolError(str(error)) from error

    def _connect(self) -> sqlite3.Connection:
        self._db = db = sqlite3.connect(self.path, timeout=0, check_same_thread=False)
        try:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > FORMAT_VERSION:
                raise SpoolError(f"its format is {version}, from a newer release; upgrade, or move it away")
            db.executescript(
                f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                f"PRAGMA wal_autocheckpoint = {LOG_BYTES // PAGE_BYTES}; PRAGMA journal_size_limit = {2 * LOG_BYTES};"
                "PRAGMA secure_delete = OFF; PRAGMA cache_size = -512;"
            )
            if version != FORMAT_VERSION:
                db.executescript(SCHEMA)
            (newest_id,) = db.execute("SELECT max(id) FROM batch").fetchone()
            self._last_id = max(self._last_id, newest_id or 0)
        except BaseException:
            self.close()
            raise
        if self._free_bytes() > 4 * RESERVE_BYTES and not self._ballast.exists():
            with suppress(OSError):
                self._ballast.write_bytes(bytes(RESERVE_BYTES))
        return db

    def _make_room(self, db: sqlite3.Connection, needed: int) -> None:
        limit, cause = self._max_bytes, "spool_max_mb is reached"
        if self._free_bytes() < RESERVE_BYTES + 2 * needed:
            self._ballast.unlink(missing_ok=True)
            (pages,) = db.execute("PRAGMA page_count").fetchone()
            limit, cause = min(limit, max(pages * PAGE_BYTES, LOG_BYTES)), "the disk is full"
        dropped = 0
        # A few pages spare, for the tree's own growth.
        while _used_bytes(db) + needed + 4 * PAGE_BYTES > limit:
            oldest = db.execute("SELECT id, points FROM batch ORDER BY id LIMIT 1").fetchone()
            if oldest is None:
                break
            id_, points = oldest
            db.execute("DELETE FROM batch WHERE id = ?", (id_,))
            if id_ > self._delivered_id:
                dropped += points
        if dropped:
            self.dropped_points += dropped
            log.warning("oldest spooled points dropped", cause=cause, dropped_in_all=self.dropped_points)

    def _free_bytes(self) -> int:
        return shutil.disk_usage(self.path.parent).free

    def _discard(self) -> None:
        self.close()
        self.points = self.bytes = self._delivered_id = 0
        for path in (Path(f"{self.path}-wal"), self.path, self._ballast):
            with suppress(OSError):
                path.unlink()

    def _set_aside(self, error: Exception) -> None:
        """One damaged spool is kept for rescue, so that they cannot fill the disk."""
        self.close()
        aside = self.path.with_name("spool.corrupt.sqlite")
        for suffix in ("-wal", ""):
            with suppress(OSError):
                Path(f"{aside}{suffix}").unlink(missing_ok=True)
                Path(f"{self.path}{suffix}").replace(f"{aside}{suffix}")
        log.error("corrupt spool set aside", path=str(aside), reason=str(error))
        self.dropped_points += self.points
        self.points = self.bytes = self._delivered_id = 0


_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def _used_bytes(db: sqlite3.Connection) -> int:
    (pages,) = db.execute("PRAGMA page_count").fetchone()
    (free,) = db.execute("PRAGMA freelist_count").fetchone()
    return int(pages - free) * PAGE_BYTES
