"""Defines the store's SQLite file: where it lies, its tables, and each query on it."""

import os
import sqlite3
import zlib
from collections.abc import Collection, Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, Self

from planner.model.errors import InputError
from planner.model.hydraulics import ModelFile

STORE_FORMAT = 1
BUSY_SECONDS = 2
CACHE_KIB = 512
COMPRESSION_LEVEL = 3
MAX_REVISION = 2**53
PRUNE_BATCH = 10
LEAST_PLANS_KEPT = 2  # the current and the next, however large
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
# Each EPANET model's text is kept once, for all the plans up to the last revision that was made on it.
# A release that does not know these tables passes over them, so the format is the same.
MODELS_SCHEMA = """
CREATE TABLE IF NOT EXISTS models (digest TEXT PRIMARY KEY, text BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS model_uses (digest TEXT PRIMARY KEY, last_revision INTEGER NOT NULL);
"""


class DamagedError(Exception):
    """A DamagedError says that the file is not, or is no longer, a sound store."""


class Packed(str):
    """A Packed is a document that brings its stored form along, as compressing a large one takes seconds."""

    blob: bytes

    @classmethod
    def of(cls, document: str) -> Self:
        """Compress a document now, so that storing it takes no time later."""
        packed = cls(document)
        packed.blob = _pack(document)
        return packed


class Record(NamedTuple):
    """A Record is one row of the history: a plan, why it was made, and the problem that it answers."""

    revision: int
    created_at: datetime
    cause: str
    summary: str  # JSON, like the next two: the plan without its steps
    plan: str
    problem: str
    model: ModelFile | None = None  # the one that the problem names; it is written, and not read back


def store_path(site: str, site_file: Path, state_dir: Path | None) -> Path:
    """Return the path of a site's store: under systemd's state folder, or else beside the site file."""
    if managed := os.environ.get("STATE_DIRECTORY"):
        folder = Path(managed.split(":")[0], state_dir or "")
    else:
        folder = site_file.parent / (state_dir or "state")
    return folder / f"{site}.sqlite3"


def is_damage(error: Exception) -> bool:
    """Return whether an error means that the file is no sound store."""
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)  # the last: no such table
    return isinstance(error, DamagedError) or _result_code(error) in damage


def is_disk_fault(error: Exception) -> bool:
    """Return whether an error means that the disk is full or failing."""
    return _result_code(error) in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def _result_code(error: Exception) -> int:
    """Return SQLite's primary result code, which is the low byte of the extended one."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


class Database:
    """A Database is an open store file. Documents go in and come out as JSON text."""

    def __init__(self, path: Path, *, create: bool = False) -> None:
        address = f"{path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}"
        self._sql = sqlite3.connect(address, uri=True, timeout=BUSY_SECONDS)
        self._sql.text_factory = lambda text: text.decode(errors="replace")
        try:
            self._check_format(path, create)
        except BaseException:
            self.close()
            raise

    def _check_format(self, path: Path, create: bool) -> None:
        """Refuse a file that is newer or is no store, and make the tables in an empty one."""
        self._sql.execute("PRAGMA synchronous = EXTRA")
        self._sql.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
        found = self._one("PRAGMA user_version")
        if found > STORE_FORMAT:
            raise InputError(
                f"{path}: the store has format {found}, and this release reads up to {STORE_FORMAT};"
                " upgrade pump-planner, or name another state_dir"
            )
        if found < 1:
            if self._one("SELECT count(*) FROM sqlite_master") or not create:
                raise DamagedError("it is not a store of pump-planner")
            self._sql.executescript(SCHEMA)

    def verify(self) -> None:
        """Raise a DamagedError unless SQLite finds the file sound."""
        if (verdict := self._one("PRAGMA quick_check(1)")) != "ok":
            raise DamagedError(" ".join(verdict.split()))

    def close(self) -> None:
        """Close the file."""
        self._sql.close()

    def write(
        self, state: Mapping[str, str], records: Collection[Record], models: Iterable[ModelFile] = ()
    ) -> None:
        """Write documents of the state, by key, the models that they name, and plans, in one transaction."""
        uses = [(model, 0) for model in models] + [(r.model, r.revision) for r in records if r.model]
        if uses:
            self._sql.executescript(MODELS_SCHEMA)
        with self._sql:
            for model, revision in uses:
                self._use_model(model, revision)
            for key, document in state.items():
                self._sql.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", [key, _pack(document)])
            for revision, created_at, cause, summary, plan, problem, _ in records:
                row = [revision, int(created_at.timestamp()), cause, *map(_pack, (summary, plan, problem))]
                self._sql.execute("INSERT OR REPLACE INTO plans VALUES (?, ?, ?, ?, ?, ?)", row)

    def _use_model(self, model: ModelFile, revision: int) -> None:
        """Write a model's text unless it is there, and keep it for the plans up to this revision."""
        if self._sql.execute(
            "INSERT OR IGNORE INTO model_uses VALUES (?, ?)", [model.digest, revision]
        ).rowcount:
            self._sql.execute("INSERT INTO models VALUES (?, ?)", [model.digest, _pack(model.text)])
        later = "UPDATE model_uses SET last_revision = ? WHERE digest = ? AND last_revision < ?"
        self._sql.execute(later, [revision, model.digest, revision])

    def model_text(self, digest: str) -> str:
        """Return the text of the model with this digest."""
        if row := self._sql.execute("SELECT text FROM models WHERE digest = ?", [digest]).fetchone():
            return _unpack(row[0])
        raise DamagedError("the model of a plan is missing")

    def state(self) -> dict[str, str]:
        """Return every document of the state, by key."""
        return {key: _unpack(packed) for key, packed in self._sql.execute("SELECT key, document FROM state")}

    def summaries(self, limit: int = -1) -> list[tuple[str, str]]:
        """Return the summary and the cause of the newest plans, newest first; by default, of all."""
        rows = self._sql.execute("SELECT summary, cause FROM plans ORDER BY revision DESC LIMIT ?", [limit])
        return [(_unpack(summary), cause) for summary, cause in rows]

    def record(self, revision: int) -> Record | None:
        """Return the row of a revision, or None if there is none."""
        if not 0 < revision < MAX_REVISION:
            return None
        row = self._sql.execute("SELECT * FROM plans WHERE revision = ?", [revision]).fetchone()
        if row is None:
            return None
        _, created_at, cause, *documents = row
        summary, plan, problem = map(_unpack, documents)
        return Record(revision, datetime.fromtimestamp(created_at, UTC), cause, summary, plan, problem)

    def last_revision(self) -> int:
        """Return the highest revision, or 0 if there is no plan."""
        return int(self._one("SELECT coalesce(max(revision), 0) FROM plans"))

    def prune(self, before: datetime, max_bytes: int, kept_models: Collection[str] = ()) -> None:
        """Delete plans made before a time, and then the oldest until the rest fit into `max_bytes`.

        Freed pages are used again, so the file stops growing. Few plans go by age at a time, so that a clock
        that is years ahead for a while does not empty the history. A model goes with its last plan, unless
        its digest is among `kept_models`.
        """
        oldest = f"SELECT revision FROM plans WHERE created_at < ? ORDER BY created_at LIMIT {PRUNE_BATCH}"
        with self._sql:
            self._sql.execute(f"DELETE FROM plans WHERE revision IN ({oldest})", [before.timestamp()])
            self._drop_unused_models(kept_models)
            while (
                self._used_bytes() > max_bytes and self._one("SELECT count(*) FROM plans") > LEAST_PLANS_KEPT
            ):
                self._sql.execute("DELETE FROM plans WHERE revision = (SELECT min(revision) FROM plans)")
                self._drop_unused_models(kept_models)

    def _drop_unused_models(self, kept: Collection[str]) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master WHERE name = 'model_uses'"):
            return
        its_plans = "SELECT 1 FROM plans WHERE revision <= last_revision"
        unused = f"SELECT digest FROM model_uses WHERE NOT EXISTS ({its_plans})"
        digests = [row for row in self._sql.execute(unused) if row[0] not in kept]
        self._sql.executemany("DELETE FROM models WHERE digest = ?", digests)
        self._sql.executemany("DELETE FROM model_uses WHERE digest = ?", digests)

    def _used_bytes(self) -> int:
        pages = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        return int(pages * self._one("PRAGMA page_size"))

    def _one(self, query: str) -> Any:
        """Return the single value that a query gives."""
        return self._sql.execute(query).fetchone()[0]


def _pack(document: str) -> bytes:
    if isinstance(document, Packed):
        return document.blob
    return zlib.compress(document.encode(), COMPRESSION_LEVEL)


def _unpack(packed: bytes) -> str:
    try:
        return zlib.decompress(packed).decode()
    except (zlib.error, TypeError, UnicodeDecodeError) as error:
        raise DamagedError(f"a row cannot be read: {error}") from None
