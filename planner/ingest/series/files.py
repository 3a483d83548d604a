"""Reads series from a file or a drop folder, and guards against half-written files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from planner.ingest.folder import Version, list_files, origin_of
from planner.ingest.series.description import describe
from planner.ingest.series.feed import Feed, Wanted, read_series
from planner.ingest.series.intervals import NO_INTERVALS
from planner.ingest.series.series import Series
from planner.ingest.sources import SeriesSource
from planner.ingest.time.zones import DAY, seconds_of
from planner.model.errors import InputError
from planner.model.problem import Notice

_KEPT_BEFORE = timedelta(days=35)  # of a file that is overwritten day by day
_MOST_NOTICES = 5
_CUT_OFF = "seems half-written, so other data wins over it; if it is whole, end its last line"

Span = tuple[datetime, datetime]


def load_series(source: SeriesSource, folder: Path, wanted: Wanted, needed: Span | None = None) -> Feed:
    """Return the series in a source's files, or raise InputError if a wanted one is in none.

    With `needed`, older files stay unread once newer ones cover that time.
    """
    files = SeriesFiles(source, folder, wanted, needed)
    feed = files.poll()
    if any(name not in feed.series for name in wanted.names):
        raise InputError(*files.errors)
    return feed


class _File(NamedTuple):
    """A _File holds what is known of one path: its present version, and the good data of earlier ones."""

    version: Version
    good: Feed | None = None  # what this path has held when it was whole
    latest: Feed | None = None  # its last whole version alone
    cut: Feed | None = None  # this version, if it seems half-written
    errors: tuple[str, ...] = ()
    unproven: Feed | None = None  # this version, if only its last row is in doubt and so is not in `good`


class SeriesFiles:
    """SeriesFiles follow a path or a glob as its files change. Good data stays until better data comes."""

    def __init__(
        self, source: SeriesSource, folder: Path, wanted: Wanted, needed: Span | None = None
    ) -> None:
        self._source, self._folder, self._wanted, self._needed = source, folder, wanted, needed
        self._pattern = folder / (source.csv or "")
        self._files: dict[Path, _File] = {}
        self._feed = Feed()
        self._complaints: tuple[str, ...] = ()
        self.errors: tuple[str, ...] = ()

    def poll(self) -> Feed:
        """Return the data of all files: the same object as before, unless one has changed."""
        try:
            versions = list_files(self._source.csv or "", self._folder)
        except InputError as error:
            self.errors = error.messages
            return self._feed
        if versions != [file.version for file in self._files.values()]:
            self._files = {file.version.path: file for file in reversed([*self._newest_first(versions)])}
            self._combine()
        self.errors = self._complaints
        return self._feed

    def _newest_first(self, versions: Sequence[Version]) -> Iterator[_File]:
        """Yield the files from the newest, until they cover the time that is needed."""
        covered = dict.fromkeys(self._wanted.names, NO_INTERVALS)
        for version in reversed(versions):
            yield (file := self._file(version))
            if self._needed and file.good:
                start, end = seconds_of(self._needed).tolist()
                for name, series in file.good.series.items():
                    covered[name] = covered[name].overlaid(series.rows.cut(start, end))
                if not any(rows.gaps(start, end) for rows in covered.values()):
                    return

    def _file(self, version: Version) -> _File:
        """Return what is known of a path once this version of it has been read and judged."""
        held = self._files.get(version.path, _File(version))
        if held.version == version and version.path in self._files:
            return held
        try:
            data = version.read()
            feed = self._read(data, version)
        except InputError as error:
            return _File(version, held.good, held.latest, errors=error.messages)
        before = held.latest.series if held.latest else {}
        shortened = any(_is_shorter(new, before[name]) for name, new in feed.series.items() if name in before)
        if feed.cut_off or shortened or _is_first_row(feed, self._feed) or not version.is_current():
            return _File(version, held.good, held.latest, cut=feed)
        if not feed.short_end:
            return _File(version, _carried(held.good, feed).merged(feed), feed)
        try:
            proven = replace(feed, series=self._read(data[: data.rfind(b"\n") + 1], version).series)
        except InputError:  # it has no other row
            return _File(version, held.good, held.latest, unproven=feed)
        return _File(version, (held.good or Feed()).merged(proven), feed, unproven=feed)

    def _read(self, data: bytes, version: Version) -> Feed:
        one_of_many = version.path != self._pattern
        return read_series(data, version.origin, self._source, self._wanted, partial=one_of_many)

    def _combine(self) -> None:
        """Merge the files into one feed, with warnings about those that were not used."""
        files = list(self._files.values())
        # A half-written file goes below all others: it may fill a hole, but it replaces nothing.
        feeds = [feed for file in files if (feed := file.cut or file.unproven)]
        feeds += [file.good for file in files if file.good]
        series = _merged(feeds).series
        errors = [message for file in files for message in file.errors]
        notices = [Notice("file_ignored", message) for message in errors[-_MOST_NOTICES:]]
        cut = [file.version for file in files if file.cut or _is_overruled(file, file is files[-1], series)]
        notices += [
            Notice("file_cut_off", f"{version.origin} {_CUT_OFF}") for version in cut[-_MOST_NOTICES:]
        ]
        notices += [notice for feed in feeds for notice in feed.notices][-_MOST_NOTICES:]
        if feeds and (absent := [name for name in self._wanted.names if name not in series]):
            errors.append(f"{origin_of(self._pattern)}: no file has values for {', '.join(absent)}")
        self._complaints = tuple(errors)
        description = feeds[-1].description if feeds else ()
        if feeds and len(files) > 1:
            description = (f"{len(files)} files; the newest wins for each interval. It is:", *description)
            for name, merged in series.items():
                description += (f"{name}, from all files:", *describe(merged, self._wanted.timezone))
        cut_off = all((file.cut or file.errors) and not file.good for file in files)
        self._feed = Feed(series, tuple(dict.fromkeys(notices)), description, cut_off)


def _merged(feeds: Sequence[Feed]) -> Feed:
    """Return feeds as one, the last winning. Merging by halves keeps years of daily files quick."""
    if len(feeds) <= 1:
        return feeds[0] if feeds else Feed()
    return _merged(feeds[: len(feeds) // 2]).merged(_merged(feeds[len(feeds) // 2 :]))


def _carried(held: Feed | None, new: Feed) -> Feed:
    """Return what an overwritten file leaves behind: today's prices must outlive tomorrow's arrival."""
    kept = {}
    for name, series in held.series.items() if held else ():
        if span := new.series.get(name, series).span:
            kept[name] = replace(series.cut(span[0] - _KEPT_BEFORE), profile=None)
    return Feed(kept)


def _is_shorter(new: Series, old: Series) -> bool:
    """Tell whether a rewritten series begins as before but ends early, in the middle of a day."""
    if new.profile and old.profile:
        return bool(new.profile.rows.ends[-1] < old.profile.rows.ends[-1])
    if not (new.span and old.span) or new.span[0] != old.span[0]:
        return False
    lost = (old.span[1] - new.span[1]).total_seconds()
    return lost > 0 and lost % DAY != 0


def _is_first_row(new: Feed, old: Feed) -> bool:
    """Tell whether a feed is only the first row of the old profile, which would hold all day."""
    pairs = ((series.profile, old.series.get(name, Series()).profile) for name, series in new.series.items())
    rows = [(now.rows, before.rows.joined()) for now, before in pairs if now and before]
    return bool(rows) and all(len(a) == 1 < len(b) and a.values[0] == b.values[0] for a, b in rows)


def _is_overruled(file: _File, newest: bool, merged: Mapping[str, Series]) -> bool:
    """Tell whether older data stands where the newest file's doubtful last row says otherwise."""
    own = file.unproven.series if file.unproven and newest else {}
    return any(merged[name].merged(own[name]) != merged[name].merged(merged[name]) for name in own)
