"""Places a plan along its time axis, for the table, the plot and the status page."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import groupby, pairwise
from math import fsum
from typing import Generic, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from planner.model.plan import Plan

Value = TypeVar("Value")

# Every zone's offset, and every clock change, lies on this grid.
_QUARTER = timedelta(minutes=15)
_TICK_MINUTES = (15, 30, 60, 120, 180, 240, 360, 720, 1440, 2880, 10080)
_PRICE_TOLERANCE = 1e-12
_LONGEST_DAY_HOURS = 26
_SPARE_TICKS = 0.6  # so that a day of 25 hours gets the ticks of one of 24
_LEAST_TICK_DISTANCE = 0.55  # as a share of the usual one


class Run(NamedTuple, Generic[Value]):
    """A Run is a stretch of neighbouring steps that share one value."""

    start: datetime
    end: datetime
    value: Value


class Mark(NamedTuple):
    """A Mark is a label at a position on the time axis."""

    hour: float
    label: str


class Timeline:
    """A Timeline places a plan's steps on an axis of hours since its start.

    So a day of 23 or 25 hours is drawn at its length.
    """

    def __init__(self, plan: Plan) -> None:
        self.steps = plan.steps
        self.zone = ZoneInfo(plan.timezone)
        self.start, self.end = self.steps[0].start, self.steps[-1].end
        self.edges = [0.0, *(self.hour(step.end) for step in self.steps)]
        self.hours = self.edges[-1]

    def hour(self, moment: datetime) -> float:
        """Return the position of a moment."""
        return (moment.timestamp() - self.start.timestamp()) / 3600

    def runs(self, values: Iterable[Value]) -> list[Run[Value]]:
        """Take a value for each step, and join the neighbours whose values are equal."""
        runs, first = [], 0
        for value, alike in groupby(values):
            end = first + len(list(alike))
            runs.append(Run(self.steps[first].start, self.steps[end - 1].end, value))
            first = end
        return runs

    def dear_runs(self, prices: Sequence[float]) -> list[Run[bool]]:
        """Return the runs in which the price lies above its mean."""
        mean = fsum(prices) / len(prices)
        return [run for run in self.runs(price > mean + _PRICE_TOLERANCE for price in prices) if run.value]

    def ticks(self, at_most: int) -> list[Mark]:
        """Return about `at_most` or fewer ticks, at round times of the local clock."""
        fitting = (m for m in _TICK_MINUTES if self.hours * 60 / m <= at_most + _SPARE_TICKS)
        every = next(fitting, _TICK_MINUTES[-1])
        midnight = "%d %b" if self.hours > _LONGEST_DAY_HOURS else "%H:%M"
        ticks = [
            Mark(self.hour(local), local.strftime("%H:%M" if local.hour or local.minute else midnight))
            for local in self._quarters()
            if ((local.toordinal() * 24 + local.hour) * 60 + local.minute) % every == 0
        ]
        # Where a clock change squeezes two ticks together, their labels would overlap.
        least = every * _LEAST_TICK_DISTANCE
        return ticks[:1] + [b for a, b in pairwise(ticks) if (b.hour - a.hour) * 60 > least]

    def clock_changes(self) -> list[Mark]:
        """Return a mark for each change to or from summer time."""
        return [
            Mark(self.hour(after), f"clocks go from {after.astimezone(UTC) + offset:%H:%M} to {after:%H:%M}")
            for before, after in pairwise(self._quarters())
            if (offset := before.utcoffset() or timedelta()) != after.utcoffset()
        ]

    def _quarters(self) -> Iterator[datetime]:
        """Yield each full quarter of an hour in the plan, in local time."""
        moment = self.start.astimezone(UTC).replace(minute=0, second=0, microsecond=0)
        while moment <= self.end:
            if moment >= self.start:
                yield moment.astimezone(self.zone)
            moment += _QUARTER


def period(plan: Plan) -> str:
    """Return the local times from and to which a plan is valid, as text."""
    zone, form = ZoneInfo(plan.timezone), "%a %Y-%m-%d %H:%M"
    return f"{plan.valid_from.astimezone(zone):{form}} to {plan.valid_until.astimezone(zone):{form}}"
