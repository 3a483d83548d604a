"""The service as a process on a clock of the caller's: python clocked.py SITE CLOCK_FILE.

The file holds three numbers: a real time, the time shown then, and how fast the clock runs.
"""

import sys
import time
from datetime import UTC, datetime
from pathlib import Path

from planner.service.coordinator import Clock
from planner.service.lifecycle import Service
from planner.service.signals import Signals


class FileClock:
    def __init__(self, path):
        self.path = Path(path)

    def set(self, moment, speed=1.0):
        draft = self.path.with_suffix(".new")
        draft.write_text(f"{time.time()} {moment.timestamp()} {speed}")
        draft.replace(self.path)

    def __call__(self):
        real, shown, speed = map(float, self.path.read_text().split())
        return datetime.fromtimestamp(shown + (time.time() - real) * speed, UTC)


def serve(site_file, clock_file):
    signals = Signals().install()
    service = Service(Path(site_file), signals, clock=Clock(FileClock(clock_file)))
    service.run()
    service.leave()


if __name__ == "__main__":
    serve(*sys.argv[1:])
