"""Defines the readers, which do the costly part of taking in messages and files."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from planner.ingest.folder import list_files
from planner.ingest.readings.files import ReadingFiles
from planner.ingest.readings.payloads import read_payload
from planner.ingest.readings.reading import CLOCK_SLACK
from planner.ingest.sources import ReadingSource, Source
from planner.model.errors import InputError
from planner.service.mqtt.queues import Message

CSV_SPEED = 16  # so many bytes of delimited text are parsed in the time of one of JSON or of a workbook
_FIRST_BYTES = 64
_MARKS_AND_BLANKS = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"  # byte order marks, and what UTF-16 pads with


class Reader(ABC):
    """A Reader turns one input's data into parts that the main loop can take quickly. It can be pickled."""

    overhead_bytes: int  # a file or a message costs as much to read as so many more bytes in it

    def __init__(self, source: Source, folder: Path) -> None:
        self._pattern, self._folder = source.csv, folder

    def weight_bytes(self, messages: Sequence[Message] = ()) -> int:
        """Return how much work these messages are, or the files if the input has files."""
        sizes = [len(message.payload) for message in messages]
        if self._pattern:
            with suppress(InputError):  # `poll` tells of it
                versions = list_files(self._pattern, self._folder)
                speed = CSV_SPEED if versions and _is_csv(versions[-1].path) else 1
                sizes = [version.size // speed for version in versions]
        return sum(sizes) + len(sizes) * self.overhead_bytes

    @abstractmethod
    def forget_files(self) -> None:
        """Have the next look read the files afresh, as after a restart."""

    @abstractmethod
    def read(self, messages: Sequence[Message], now: datetime) -> list[Any]:
        """Return the parts that are in some messages."""

    @abstractmethod
    def poll(self, now: datetime) -> list[Any]:
        """Return the parts that are new in the files."""


def _is_csv(path: Path) -> bool:
    """Tell whether a file begins neither as JSON nor as a workbook does, in any encoding."""
    with suppress(OSError), path.open("rb") as file:
        return not file.read(_FIRST_BYTES).lstrip(_MARKS_AND_BLANKS).startswith((b"{", b"[", b"PK"))
    return False


@contextmanager
def collect_bug(parts: list[Any], topic: str) -> Iterator[None]:
    """Add an exception to `parts` and go on, so that a bug costs only the message that has met it."""
    try:
        yield
    except Exception:  # noqa: BLE001 - it is raised where the parts are taken
        parts.append(RuntimeError(f"in a message on {topic}:\n{traceback.format_exc()}"))


class ReadingsReader(Reader):
    """A ReadingsReader gives the `Readings` of each message, and of each look at the files."""

    overhead_bytes = 50

    def __init__(self, source: ReadingSource, folder: Path, names: Sequence[str], timezone: str) -> None:
        super().__init__(source, folder)
        self._source, self._names, self._timezone = source, names, timezone
        self.forget_files()

    def forget_files(self) -> None:
        self._files = ReadingFiles(self._source, self._folder, self._names, self._timezone)

    def read(self, messages: Sequence[Message], now: datetime) -> list[Any]:
        parts: list[Any] = []
        for topic, payload, retained in messages:
            with collect_bug(parts, topic):
                parts.append(
                    read_payload(payload, topic, self._source, self._names, self._timezone, retained)
                )
        return parts

    def poll(self, now: datetime) -> list[Any]:
        return [self._files.poll(now + CLOCK_SLACK)]
