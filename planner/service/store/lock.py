"""The lock file. It keeps a second instance out, and holds the last revision apart from the store."""

import errno
import fcntl
import logging
import os
from pathlib import Path

from planner.model.errors import InputError

log = logging.getLogger(__name__)

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
REVISION_DIGITS = 20


class StoreLock:
    """A StoreLock is held from when it is made. The kernel releases it however the process ends."""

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
