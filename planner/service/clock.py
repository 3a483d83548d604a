"""The time that the service plans by. Time-outs use the monotonic clock instead."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple


class Clock(NamedTuple):
    now: Callable[[], datetime]
    settle_seconds: float = 1.5  # of quiet on this clock, after which a burst of input is over


SYSTEM_CLOCK = Clock(lambda: datetime.now(UTC))
