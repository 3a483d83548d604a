"""The scheduler only wakes the cycle, often and in UTC. The cycle decides what is due."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger

TICK_SECONDS = 0.5


class FromNowTrigger(IntervalTrigger):  # type: ignore[misc]
    """After a clock jump the plain trigger lists every tick that it missed: millions, for a month."""

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now + self.interval  # type: ignore[no-any-return]


@contextmanager
def ticking(wake: Callable[[], None]) -> Iterator[None]:
    scheduler = BackgroundScheduler(timezone=UTC, executors={"default": DebugExecutor()})
    trigger = FromNowTrigger(seconds=TICK_SECONDS, timezone=UTC)
    scheduler.add_job(wake, trigger, coalesce=True, misfire_grace_time=None)
    scheduler.start()
    try:
        yield
    finally:
        scheduler.shutdown()
