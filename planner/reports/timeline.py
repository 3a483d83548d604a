"""A plan along a time axis, as the plot and the status page both draw it."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import groupby, pairwise
from statistics import fmean
from typing import Generic, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from planner.model.plan import Plan, Step

Value = TypeVar("Value")

# Every zone's offset, and every clock change, lies on this grid.
_QUARTER = timedelta(minutes=15)
_TICK_MINUTES = (15, 30, 60, 120, 180, 240, 360, 720, 1440, 2880, 10080)


class Run(NamedTuple, Generic[Value]):
    start: datetime
    end: datetime
    value: Value


class Mark(NamedTuple):
    hour: float
    label: str


class Timeline:
    """Positions are hours since the plan's start, so a day of 23 or 25 hours is drawn at its length."""

    def __init__(self, plan: Plan) -> None:
        self.steps = plan.steps
        self.zone = ZoneInfo(plan.timezone)
        self.start, self.end = self.steps[0].start, self.steps[-1].end
        self.edges = [0.0, *(self.hour(step.end) for step in self.steps)]
        self.hours = self.edges[-1]

    def hour(self, moment: datetime) -> float:
        return (moment.timestamp() - self.start.timestamp()) / 3600

    def runs(self, value_of: Callable[[Step], Value]) -> list[Run[Value]]:
        """Neighbouring steps with one value, joined."""
        groups = ((value, list(steps)) for value, steps in groupby(self.steps, value_of))
        return [Run(steps[0].start, steps[-1].end, value) for value, steps in groups]

    def dear_runs(self) -> list[Run[bool]]:
        mean = fmean(step.price for step in self.steps)
        return [run for run in self.runs(lambda step: step.price > mean + 1e-12) if run.value]

    def ticks(self, at_most: int) -> list[Mark]:
        """Round times on the local clock."""
        every = next((m for m in _TICK_MINUTES if self.hours * 60 / m <= at_most + 0.6), _TICK_MINUTES[-1])
        midnight = "%d %b" if self.hours > 26 else "%H:%M"
        ticks = [
            Mark(self.hour(local), local.strftime("%H:%M" if local.hour or local.minute else midnight))
            for local in self._quarters()
            if (local.toordinal() * 1440 + local.hour * 60 + local.minute) % every == 0
        ]
        # Where a clock change squeezes two ticks together, their labels would overlap.
        return ticks[:1] + [b for a, b in pairwise(ticks) if (b.hour - a.hour) * 60 > every * 0.55]

    def clock_changes(self) -> list[Mark]:
        return [
            Mark(self.hour(after), f"clocks go from {after.astimezone(UTC) + offset:%H:%M} to {after:%H:%M}")
            for before, after in pairwise(self._quarters())
            if (offset := before.utcoffset() or timedelta()) != after.utcoffset()
        ]

    def _quarters(self) -> Iterator[datetime]:
        moment = self.start.astimezone(UTC).replace(minute=0, second=0, microsecond=0)
        while moment <= self.end:
            if moment >= self.start:
                yield moment.astimezone(self.zone)
            moment += _QUARTER


def period(plan: Plan) -> str:
    start, end = (
        moment.astimezone(ZoneInfo(plan.timezone)) for moment in (plan.valid_from, plan.valid_until)
    )
    return f"{start:%a %Y-%m-%d %H:%M} to {end:%a %Y-%m-%d %H:%M}"
