"""The files behind a path or a glob."""

import glob
import stat
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from planner.ingest import limits
from planner.model.errors import InputError

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".filepart", ".swp", "~")


@dataclass(frozen=True, slots=True, order=True)
class Version:
    """A file as it was when listed. Versions sort from the oldest to the newest."""

    modified_ns: int
    path: Path
    size: int
    changed_ns: int  # also moves when a copy keeps the old time of modification

    def read(self) -> bytes:
        limits.enforce(str(self.path), self.size, limits.FILE_BYTES, "bytes")
        try:
            with self.path.open("rb") as file:
                return file.read(limits.FILE_BYTES + 1)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from None

    def is_current(self) -> bool:
        try:
            return _version(self.path) == self
        except InputError:
            return False


def list_files(pattern: str, folder: Path) -> list[Version]:
    if "\0" in pattern:
        raise InputError(f"{pattern!r} is not a path")
    path = folder / pattern
    if not glob.has_magic(pattern) or _exists(path):
        return [_version(path)]
    names = list(islice(glob.iglob(pattern, root_dir=folder, recursive=True), limits.FILES + 1))  # noqa: PTH207
    limits.enforce(str(path), len(names), limits.FILES, "files")
    paths = (folder / name for name in names if not name.endswith(_UNFINISHED))
    versions = [
        version for match in paths if not match.name.startswith("~$") and (version := _if_file(match))
    ]
    if not versions:
        raise InputError(f"{path}: no file matches")
    return sorted(versions)


def _exists(path: Path) -> bool:
    return _if_file(path) is not None


def _if_file(path: Path) -> Version | None:
    try:
        return _version(path)
    except InputError:  # a folder, or a file that went away meanwhile
        return None


def _version(path: Path) -> Version:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path}: this is a folder; for the files in it, write {path.name}/*.csv")
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: not a regular file")
    return Version(status.st_mtime_ns, path, status.st_size, status.st_ctime_ns)
