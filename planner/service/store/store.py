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

from planner.model.errors import InputError
from planner.service.metrics import Counters
from planner.service.store.database import DamagedError, Database, Record, is_damage, is_disk_fault
from planner.service.store.lock import StoreLock
from planner.site.settings import StoreSettings

log = logging.getLogger(__name__)

RETRY_SECONDS = 2
MAX_WAITING_PLANS = 100
MEGABYTE = 1_000_000
_FAULTS = (sqlite3.Error, OSError, DamagedError)


class Store:
    """A Store gathers documents and plans, and writes them at each `flush`. It holds the lock while open."""

    def __init__(self, path: Path, settings: StoreSettings, counters: Counters) -> None:
        self.path, self.settings = path, settings
        self.trouble: str | None = None  # why it cannot be written
        self._counters = counters
        self._lock = StoreLock(path.with_suffix(".lock"))
        self._database: Database | None = None
        self.state: dict[str, str] = {}  # every document by its key, saved or not
        self._unsaved_keys: set[str] = set()
        self._unsaved_plans: deque[Record] = deque(maxlen=MAX_WAITING_PLANS)
        self._failed_at = -math.inf
        self.last_revision = self._lock.revision()

    def load(self, resume: Callable[[Mapping[str, str], list[tuple[str, str]]], object], plans: int) -> None:
        """Call `resume` with the state and the summaries of the newest `plans`.

        If the file is damaged, or `resume` cannot read a document, the file is set aside and `resume` is
        called with nothing.
        """
        try:
            database = self._open()
            database.verify()
            self.last_revision = max(self.last_revision, database.last_revision())
            self.state = database.state()
            try:
                resume(self.state, database.summaries(plans))
            except InputError:
                raise  # the site file's fault, not the store's
            except (ValueError, KeyError, TypeError) as error:
                raise DamagedError(f"its content cannot be read: {error!r}") from None
        except _FAULTS as error:
            if not is_damage(error) and self.size_bytes and not is_disk_fault(error):
                # Starting afresh would later overwrite a sound store.
                raise InputError(f"{self.path}: cannot read the store: {error}") from None
            self.state = {}
            self._fail(error)
            resume({}, [])

    def put(self, key: str, document: str) -> None:
        """Set a document of the state."""
        if self.state.get(key) != document:
            self.state[key] = document
            self._unsaved_keys.add(key)

    def add(self, record: Record) -> None:
        """Add a plan to the history."""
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
        """Close the file and release the lock, without writing."""
        self._close_database()
        self._lock.release()

    @property
    def size_bytes(self) -> int:
        """Return the size of the file, or 0 if there is none."""
        try:
            return self.path.stat().st_size
        except OSError:
            return 0

    @property
    def damaged_files(self) -> list[Path]:
        """Return the stores that were set aside and still lie in the folder."""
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

    def _write(self, retry_after_damage: bool = True) -> None:
        try:
            database = self._open()
            if self._unsaved_plans:
                before = self._unsaved_plans[-1].created_at - timedelta(days=self.settings.retention_days)
                database.prune(before, self.settings.max_megabytes * MEGABYTE)
            database.write({key: self.state[key] for key in self._unsaved_keys}, self._unsaved_plans)
        except (*_FAULTS, InputError) as error:
            self._fail(error)
            if retry_after_damage and is_damage(error):
                self._write(retry_after_damage=False)
            return
        self._unsaved_keys.clear()
        self._unsaved_plans.clear()
        if self.trouble:
            log.info("The store works again")
        self.trouble, self._failed_at = None, -math.inf

    def _fail(self, error: Exception) -> None:
        """Note a failure. The next attempt may meet a new file, so it will write the whole state."""
        self._counters.store_errors.inc()
        self._close_database()
        self._unsaved_keys = set(self.state)
        if is_damage(error) and self._set_aside(error):
            return
        if self.trouble is None:
            log.error("Cannot write to %s: %s. Plans are still published, and stored later", self.path, error)
        self.trouble, self._failed_at = str(error), time.monotonic()

    def _set_aside(self, error: Exception) -> bool:
        """Rename the damaged file, with its journal, and return whether that worked."""
        stem = f"{self.path}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
        names = (Path(f"{stem}-{number}") for number in count(1))
        aside = next(path for path in names if not path.exists())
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
