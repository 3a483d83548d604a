"""Writes the service's plans and state to the store, and holds the lock file beside it.

A write that fails never stops a plan: it waits in memory, and is tried again.
"""

import errno
import fcntl
import logging
import math
import os
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path

from planner.model.errors import InputError
from planner.model.hydraulics import ModelFile
from planner.service.metrics import Counters
from planner.service.store.database import DamagedError, Database, Record, is_damage, is_disk_fault
from planner.site.settings import StoreSettings

log = logging.getLogger(__name__)

RETRY_SECONDS = 2
MAX_WAITING_PLANS = 100
MEGABYTE = 1_000_000
_FAULTS = (sqlite3.Error, OSError, DamagedError)
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
REVISION_DIGITS = 20


class Store:
    """A Store gathers documents and plans, and writes them at each `flush`. It holds the lock while open."""

    def __init__(self, path: Path, settings: StoreSettings, counters: Counters) -> None:
        self.path, self.settings = path, settings
        self.trouble: str | None = None  # why it cannot be written
        self._counters = counters
        self._lock = StoreLock(path.with_suffix(".lock"))
        self._database: Database | None = None
        self.state: dict[str, str] = {}  # every document by its key, saved or not
        self._models: dict[str, ModelFile] = {}  # those that the state names, by digest
        self._saved_models: set[str] = set()  # those that the state on the disk names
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
                self._saved_models = set(self._models)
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

    def keep_models(self, models: Iterable[ModelFile]) -> None:
        """Set the models that the documents of the state name. Each is written once."""
        self._models = {model.digest: model for model in models}

    def model_text(self, digest: str) -> str:
        """Return the text of a model that a stored document names."""
        return self._open().model_text(digest)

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
        """Prune the history and write what waits. A damaged file is replaced, and written at once."""
        try:
            database = self._open()
            if self._unsaved_plans:
                before = self._unsaved_plans[-1].created_at - timedelta(days=self.settings.retention_days)
                # If the write fails, the state that is on the disk must still find its models.
                kept = self._models.keys() | self._saved_models
                database.prune(before, self.settings.max_megabytes * MEGABYTE, kept)
            documents = {key: self.state[key] for key in self._unsaved_keys}
            database.write(documents, self._unsaved_plans, self._models.values())
        except (*_FAULTS, InputError) as error:
            self._fail(error)
            if retry_after_damage and is_damage(error):
                self._write(retry_after_damage=False)
            return
        self._saved_models = set(self._models)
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


class StoreLock:
    """A StoreLock keeps a second instance out, and holds the last revision apart from the store.

    It is held from when it is made. The kernel releases it however the process ends.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._acquire()

    def _acquire(self) -> None:
        """Take the lock. On a full disk there may be no room for its file, and each revision tries again."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = self._open()
        except OSError as error:
            if error.errno in DISK_FULL:
                return
            remedy = "make it writable, or name another folder"
            raise InputError(
                f"state_dir: cannot use {self._path.parent}: {error.strerror}; {remedy}"
            ) from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                cause = "another instance is already running on this store; stop it, or change state_dir"
            else:
                cause = f"cannot lock it: {error.strerror}; put state_dir on a local disk"
            raise InputError(f"{self._path}: {cause}") from None
        self._descriptor = descriptor

    def _open(self) -> int:
        """Open the file, read-only if need be: a disk that has turned so is a fault, not a wrong setting."""
        try:
            return os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644)
        except OSError as error:
            if error.errno == errno.EROFS and self._path.exists():
                return os.open(self._path, os.O_RDONLY)
            raise

    def revision(self) -> int:
        """Return the last revision that was noted, or 0."""
        text = b"" if self._descriptor is None else os.pread(self._descriptor, REVISION_DIGITS, 0)
        return int(text) if len(text) == REVISION_DIGITS and text.isdigit() else 0

    def note_revision(self, revision: int) -> None:
        """Write the revision in place, which needs no new space and so works on a full disk."""
        try:
            if self._descriptor is not None and not _is_usable(self._descriptor):
                self.release()
            if self._descriptor is None:
                self._acquire()
            if self._descriptor is not None and _is_usable(self._descriptor):
                os.pwrite(self._descriptor, f"{revision:0{REVISION_DIGITS}}\n".encode(), 0)
                os.fsync(self._descriptor)
        except (OSError, InputError) as error:
            log.warning("Cannot note the revision in %s: %s", self._path, error)

    def release(self) -> None:
        """Give up the lock."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _is_usable(descriptor: int) -> bool:
    """Return whether the file is writable and still exists.

    A lock on a deleted file keeps nobody out, and a read-only disk may have been mended since it was opened.
    """
    writable = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDWR
    return writable and os.fstat(descriptor).st_nlink > 0
