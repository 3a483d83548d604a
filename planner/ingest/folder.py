"""Lists the files behind a path or a glob, and notices when they change."""

import glob
import stat
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from planner.ingest import limits
from planner.model.errors import InputError, explain_os_error

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", ".swp", "~")


class Version(NamedTuple):
    """A Version is a file as it was when listed. Versions sort from the oldest to the newest."""

    modified_ns: int
    path: Path
    size: int
    changed_ns: int  # also moves when a copy keeps the old time of modification

    def read(self) -> bytes:
        """Return the file's bytes, or raise InputError."""
        limits.enforce(str(self.path), self.size, limits.FILE_BYTES, "bytes")
        with explain_os_error(f"{self.path}: cannot be read"), self.path.open("rb") as file:
            return file.read(limits.FILE_BYTES + 1)

    def is_current(self) -> bool:
        """Tell whether the file is unchanged since it was listed."""
        return _if_file(self.path) == self


def list_files(pattern: str, folder: Path) -> list[Version]:
    """Return the files that a path or a glob names, oldest first, less those still being copied."""
    if "\0" in pattern:
        raise InputError(f"{pattern!r} is not a path")
    path = folder / pattern
    if not glob.has_magic(pattern) or _if_file(path):
        return [_version(path)]
    names = list(islice(glob.iglob(pattern, root_dir=folder, recursive=True), limits.FILES + 1))  # noqa: PTH207
    limits.enforce(str(path), len(names), limits.FILES, "files")
    paths = (folder / name for name in names if not name.endswith(_UNFINISHED))
    found = (_if_file(match) for match in paths if not match.name.startswith("~$"))  # Excel's lock files
    versions = sorted(filter(None, found))
    if not versions:
        raise InputError(f"{path}: no file matches")
    return versions


def _if_file(path: Path) -> Version | None:
    """Return the present version of a path, or None if it is no regular file."""
    try:
        return _version(path)
    except InputError:  # a folder, or a file that went away meanwhile
        return None


def _version(path: Path) -> Version:
    """Return the present version of a regular file, or raise InputError."""
    with explain_os_error(f"{path}: cannot be read"):
        status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path}: this is a folder; for the files in it, write {path.name}/*.csv")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: not a regular file")
    return Version(status.st_mtime_ns, path, status.st_size, status.st_ctime_ns)
