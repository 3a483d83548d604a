"""The service's store. A write that fails never stops a plan: it waits in memory, and is tried again."""

import logging
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import TypeVar

from planner.model.errors import InputError
from planner.service.counters import Counters
from planner.service.store.database import DamagedError, Database, Record, is_damage
from planner.service.store.lock import StoreLock
from planner.site.settings import StoreSettings

log = logging.getLogger(__name__)
Loaded = TypeVar("Loaded")

RETRY_SECONDS = 2
MAX_WAITING_PLANS = 100
_FAULTS = (sqlite3.Error, OSError, DamagedError)


class Store:
    def __init__(self, path: Path, settings: StoreSettings, counters: Counters) -> None:
        self.path, self.settings = path, settings
        self.trouble: str | None = None
        self._counters = counters
        self._lock = StoreLock(path.with_suffix(".lock"))
        self._database: Database | None = None
        self.state: dict[str, str] = {}
        self._unsaved_keys: set[str] = set()
        self._unsaved_plans: deque[Record] = deque(maxlen=MAX_WAITING_PLANS)
        self._failed_at = -math.inf
        self.last_revision = self._lock.revision()

    def load(
        self, decode: Callable[[Mapping[str, str], list[tuple[str, str]]], Loaded], plans: int
    ) -> Loaded:
        """What `decode` makes of the state and the newest summaries; of nothing, if the store is damaged."""
        try:
            database = self._open()
            database.verify()
            self.last_revision = max(self.last_revision, database.last_revision())
            self.state = database.state()
            return _decoded(decode, self.state, database.summaries(plans))
        except _FAULTS as error:
            if not is_damage(error) and self.size_bytes and not _is_disk_fault(error):
                # Starting afresh would later overwrite a sound store.
                raise InputError(f"{self.path}: cannot read the store: {error}") from None
            self.state = {}
            self._fail(error)
            return decode({}, [])

    def put(self, key: str, document: str) -> None:
        if self.state.get(key) != document:
            self.state[key] = document
            self._unsaved_keys.add(key)

    def add(self, record: Record) -> None:
        self._unsaved_plans.append(record)

    def flush(self) -> None:
        """Write all that waits, in one transaction. After this a new plan may be published."""
        revision = self._unsaved_plans[-1].revision if self._unsaved_plans else 0
        is_new = revision > self.last_revision
        pending = self._unsaved_keys or self._unsaved_plans or self._database is None
        if is_new or (pending and time.monotonic() - self._failed_at > RETRY_SECONDS):
            self._write()
        if is_new:
            self.last_revision = revision
            self._lock.note_revision(revision)

    def close(self) -> None:
        self._close_database()
        self._lock.release()

    @property
    def size_bytes(self) -> int:
        try:
            return self.path.stat().st_size
        except OSError:
            return 0

    @property
    def damaged_files(self) -> list[Path]:
        try:
            found = self.path.parent.glob(f"{self.path.name}.damaged-*")
            return [path for path in found if not path.name.endswith("-journal")]
        except OSError:
            return []

    def _open(self) -> Database:
        if self._database is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._database = Database(self.path, create=True)
        return self._database

    def _write(self, again: bool = True) -> None:
        try:
            database = self._open()
            if self._unsaved_plans:
                before = self._unsaved_plans[-1].created_at - timedelta(days=self.settings.retention_days)
                database.prune(before, self.settings.max_megabytes * 1_000_000)
            database.write({key: self.state[key] for key in self._unsaved_keys}, self._unsaved_plans)
        except (*_FAULTS, InputError) as error:
            self._fail(error)
            if again and is_damage(error):
                self._write(again=False)
            return
        self._unsaved_keys.clear()
        self._unsaved_plans.clear()
        if self.trouble:
            log.info("The store works again")
        self.trouble, self._failed_at = None, -math.inf

    def _fail(self, error: Exception) -> None:
        """The next attempt may meet a new file, so it writes the whole state."""
        self._counters.store_errors.inc()
        self._close_database()
        self._unsaved_keys = set(self.state)
        if is_damage(error) and self._set_aside(error):
            return
        if self.trouble is None:
            log.error("Cannot write to %s: %s. Plans are still published, and stored later", self.path, error)
        self.trouble, self._failed_at = str(error), time.monotonic()

    def _set_aside(self, error: Exception) -> bool:
        stamp = f"{self.path}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
        aside = next(path for number in count(1) if not (path := Path(f"{stamp}-{number}")).exists())
        try:
            if (journal := Path(f"{self.path}-journal")).exists():
                journal.rename(f"{aside}-journal")
            self.path.rename(aside)
        except OSError:
            return False
        log.error("The store is damaged (%s). It was set aside as %s, and a new one is begun", error, aside)
        return True

    def _close_database(self) -> None:
        if self._database:
            self._database.close()
        self._database = None


def _is_disk_fault(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def _decoded(
    decode: Callable[[Mapping[str, str], list[tuple[str, str]]], Loaded],
    state: Mapping[str, str],
    summaries: list[tuple[str, str]],
) -> Loaded:
    try:
        return decode(state, summaries)
    except InputError:
        raise  # the site file's fault, not the store's
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedError(f"its content cannot be read: {error!r}") from None
