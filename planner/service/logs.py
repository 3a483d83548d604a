"""One line for each event, on standard error: for a terminal, for journald, or as JSON."""

import json
import logging
import os
import sys
import threading
import time
from collections import Counter
from datetime import UTC, datetime

from planner.site.settings import LoggingSettings

MAX_LINE_LENGTH = 2000
_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


def one_line(text: str) -> str:
    """Messages quote payloads, which must not be able to forge a line or drive a terminal."""
    if len(text) > MAX_LINE_LENGTH:
        text = text[:MAX_LINE_LENGTH] + "..."
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")


class _TextFormatter(logging.Formatter):
    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        lines = [one_line(record.getMessage())]
        if record.exc_info:
            lines += map(one_line, self.formatException(record.exc_info).splitlines())
        lead = _priority(record) if self._journal else f"{_time(record)} {record.levelname:<7} "
        return "\n".join(lead + line for line in lines)


class _JsonFormatter(logging.Formatter):
    def __init__(self, journal: bool, site: str) -> None:
        super().__init__()
        self._journal, self._site = journal, site

    def format(self, record: logging.LogRecord) -> str:
        entry = {"time": _time(record), "level": record.levelname.lower(), "site": self._site}
        entry |= {"message": record.getMessage()[:MAX_LINE_LENGTH], **getattr(record, "details", {})}
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return (_priority(record) if self._journal else "") + json.dumps(entry)


def _priority(record: logging.LogRecord) -> str:
    return f"<{_SYSLOG_PRIORITIES.get(record.levelno, 2)}>"


def _writes_to_journal() -> bool:
    """Children inherit JOURNAL_STREAM, so it counts only if it names this very stream."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def configure_logging(settings: LoggingSettings, site: str) -> None:
    journal = _writes_to_journal()
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        _JsonFormatter(journal, site) if settings.format == "json" else _TextFormatter(journal)
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("planner").setLevel(settings.level.upper())
    # It warns of each tick that a clock jump swallows.
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
    logging.captureWarnings(True)


def is_read_by_a_program() -> bool:
    """Whether the log has been set up as JSON, or goes to journald."""
    formatters = (handler.formatter for handler in logging.root.handlers)
    return _writes_to_journal() or any(isinstance(formatter, _JsonFormatter) for formatter in formatters)


class Throttle:
    """Logs the first few warnings of each kind in a period, and later says how many it left out."""

    def __init__(self, log: logging.Logger, limit: int = 10, seconds: float = 60) -> None:
        self._log, self._limit, self._seconds = log, limit, seconds
        self._counts: Counter[str] = Counter()
        self._since = time.monotonic()
        self._lock = threading.Lock()

    def warning(self, kind: str, message: str, exc_info: bool = False) -> None:
        self.roll_over()
        with self._lock:
            self._counts[kind] += 1
            if self._counts[kind] <= self._limit:
                self._log.warning("%s", message, exc_info=exc_info)

    def roll_over(self) -> None:
        with self._lock:
            if time.monotonic() - self._since < self._seconds:
                return
            for kind, count in self._counts.items():
                if count > self._limit:
                    self._log.warning("%s: %d more warnings were left out", kind, count - self._limit)
            self._counts.clear()
            self._since = time.monotonic()
