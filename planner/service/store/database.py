"""The SQLite file: its format, and each query on it."""

import os
import sqlite3
import zlib
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from planner.model.errors import InputError

STORE_FORMAT = 1
BUSY_SECONDS = 2
MAX_REVISION = 2**53
PRUNE_BATCH = 10
# Documents are JSON in UTF-8, compressed with zlib, whose checksum also shows damage inside a row.
SCHEMA = f"""
BEGIN;
CREATE TABLE state (key TEXT PRIMARY KEY, document BLOB NOT NULL);
CREATE TABLE plans (
    revision INTEGER PRIMARY KEY,
    created_at INTEGER NOT NULL,
    cause TEXT NOT NULL,
    summary BLOB NOT NULL,
    plan BLOB NOT NULL,
    problem BLOB NOT NULL
);
CREATE INDEX plans_by_age ON plans (created_at);
PRAGMA user_version = {STORE_FORMAT};
COMMIT;
"""


class DamagedError(Exception):
    """The file is not, or is no longer, a sound store."""


class Record(NamedTuple):
    """A plan, why it was made, and the problem that it answers. The last three are JSON."""

    revision: int
    created_at: datetime
    cause: str
    summary: str  # the plan without its steps
    plan: str
    problem: str


def store_path(site: str, site_file: Path, state_dir: Path | None) -> Path:
    if managed := os.environ.get("STATE_DIRECTORY"):
        folder = Path(managed.split(":")[0], state_dir or "")
    else:
        folder = site_file.parent / (state_dir or "state")
    return folder / f"{site}.sqlite3"


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)  # the last: no such table
    return isinstance(error, DamagedError) or code in damage


class Database:
    def __init__(self, path: Path, *, create: bool = False) -> None:
        self._path = path
        address = f"{path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}"
        self._sql = sqlite3.connect(address, uri=True, timeout=BUSY_SECONDS)
        self._sql.text_factory = lambda text: text.decode(errors="replace")
        try:
            self._check_format(create)
        except BaseException:
            self.close()
            raise

    def _check_format(self, create: bool) -> None:
        self._sql.execute("PRAGMA synchronous = EXTRA")
        self._sql.execute("PRAGMA cache_size = -512")
        found = self._one("PRAGMA user_version")
        if found > STORE_FORMAT:
            raise InputError(
                f"{self._path}: the store has format {found}, and this release reads up to {STORE_FORMAT};"
                " upgrade pump-planner, or name another state_dir"
            )
        if found < 1 and (self._one("SELECT count(*) FROM sqlite_master") or not create):
            raise DamagedError("it is not a store of pump-planner")
        if found < 1:
            self._sql.executescript(SCHEMA)

    def verify(self) -> None:
        if (verdict := self._sql.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise DamagedError(" ".join(verdict.split()))

    def close(self) -> None:
        self._sql.close()

    def write(self, state: Mapping[str, str], records: Iterable[Record]) -> None:
        """All or nothing."""
        with self._sql:
            self._sql.executemany(
                "INSERT OR REPLACE INTO state VALUES (?, ?)",
                ((key, _pack(document)) for key, document in state.items()),
            )
            self._sql.executemany(
                "INSERT OR REPLACE INTO plans VALUES (?, ?, ?, ?, ?, ?)",
                ((r.revision, int(r.created_at.timestamp()), r.cause, *map(_pack, r[3:])) for r in records),
            )

    def state(self) -> dict[str, str]:
        return {key: _unpack(packed) for key, packed in self._sql.execute("SELECT key, document FROM state")}

    def summaries(self, limit: int) -> list[tuple[str, str]]:
        """Each with its cause, newest first."""
        rows = self._sql.execute("SELECT summary, cause FROM plans ORDER BY revision DESC LIMIT ?", [limit])
        return [(_unpack(summary), cause) for summary, cause in rows]

    def record(self, revision: int) -> Record | None:
        if not 0 < revision < MAX_REVISION:
            return None
        row = self._sql.execute("SELECT * FROM plans WHERE revision = ?", [revision]).fetchone()
        if row is None:
            return None
        return Record(revision, datetime.fromtimestamp(row[1], UTC), row[2], *map(_unpack, row[3:]))

    def last_revision(self) -> int:
        return self._one("SELECT coalesce(max(revision), 0) FROM plans")

    def prune(self, before: datetime, max_bytes: int) -> None:
        """Freed pages are used again, so the file stops growing.

        Few plans go at a time, so that a clock that is years ahead for a while does not empty the history.
        """
        oldest = f"SELECT revision FROM plans WHERE created_at < ? ORDER BY created_at LIMIT {PRUNE_BATCH}"
        with self._sql:
            self._sql.execute(f"DELETE FROM plans WHERE revision IN ({oldest})", [before.timestamp()])
            while self._used_bytes() > max_bytes and self._one("SELECT count(*) FROM plans") > 2:
                self._sql.execute("DELETE FROM plans WHERE revision = (SELECT min(revision) FROM plans)")

    def _used_bytes(self) -> int:
        pages = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        return pages * self._one("PRAGMA page_size")

    def _one(self, query: str) -> int:
        return int(self._sql.execute(query).fetchone()[0])


def _pack(document: str) -> bytes:
    return zlib.compress(document.encode(), 3)


def _unpack(packed: bytes) -> str:
    try:
        return zlib.decompress(packed).decode()
    except (zlib.error, TypeError, UnicodeDecodeError) as error:
        raise DamagedError(f"a row cannot be read: {error}") from None
