"""Reads readings from a file that a logger appends to or rewrites, or from a folder of such files."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from planner.ingest.folder import Version, list_files, origin_of
from planner.ingest.readings.log import Log
from planner.ingest.readings.reading import LOOK_BACK, Reading, Readings, worth_taking
from planner.ingest.sources import ReadingSource
from planner.model.errors import InputError, collect_faults

_NEWEST_FILES = 200
_EVER = datetime.fromtimestamp(0, UTC)


def load_readings(
    source: ReadingSource, folder: Path, names: Sequence[str], timezone: str, until: datetime | None = None
) -> Readings:
    """Return the latest readings in a source's files up to `until`, or raise InputError."""
    files = ReadingFiles(source, folder, names, timezone, following=False)
    found = files.poll(until)
    if not files.description:
        raise InputError(*found.refused or [f"{origin_of(folder / (source.csv or ''))}: holds no readings"])
    return replace(found, description=files.description)


class ReadingFiles:
    """ReadingFiles follow a path or a glob, and hand out each reading once. For `following`, see `Log`."""

    def __init__(
        self, source: ReadingSource, folder: Path, names: Sequence[str], timezone: str, following: bool = True
    ) -> None:
        self._source, self._folder = source, folder
        self._new_log = partial(Log, source, names, timezone, following)
        self._logs: dict[Version, Log] = {}  # oldest first
        self._latest: dict[str, tuple[datetime, float]] = {}  # each element's last time and value
        self._complaints: set[str] = set()

    @property
    def description(self) -> tuple[str, ...]:
        """Return the lines of `check` that say how the newest readable file was read."""
        return next((log.description for log in reversed(self._logs.values()) if log.description), ())

    def poll(self, until: datetime | None = None) -> Readings:
        """Return the readings and complaints not yet returned, oldest first. It never raises."""
        readings: list[Reading] = []
        refused: list[str] = []
        with collect_faults(refused):
            versions = list_files(self._source.csv or "", self._folder)[-_NEWEST_FILES:]
            by_path = {version.path: log for version, log in self._logs.items()}
            self._logs = {version: by_path.get(version.path) or self._new_log() for version in versions}
        after = {name: time for name, (time, _) in self._latest.items()}
        for version, log in reversed(self._logs.items()):
            found = log.poll(version, after, until)
            modified = datetime.fromtimestamp(version.modified_ns / 1e9, UTC)
            modified = min(modified, until or modified)
            readings[:0] = (one if one.time else replace(one, time=modified) for one in found.readings)
            refused[:0] = found.refused
            # Older files need only fill the time that is looked back on.
            for one in found.readings[::-1]:
                if one.time and one.time - LOOK_BACK > after.get(one.element, _EVER):
                    after[one.element] = one.time - LOOK_BACK
        new = [message for message in dict.fromkeys(refused) if message not in self._complaints]
        self._complaints = set(refused)
        return Readings(self._unseen(readings), tuple(new))

    def _unseen(self, readings: Sequence[Reading]) -> tuple[Reading, ...]:
        """Return the readings that follow or correct their element's last, thinned, and note them as seen."""
        # The newest file is last, so it wins where two have a reading of the same moment.
        timed = {(reading.time, reading.element): reading for reading in readings if reading.time}
        unseen = defaultdict(list)
        for (time, element), reading in sorted(timed.items()):
            last = self._latest.get(element)
            if not last or (time >= last[0] and (time, reading.value) != last):
                self._latest[element] = time, reading.value
                unseen[element].append((time, element))
        kept = (
            keys[place]
            for keys in unseen.values()
            for place in worth_taking(np.array([time.timestamp() for time, _ in keys]))
        )
        return tuple(timed[key] for key in sorted(kept))
