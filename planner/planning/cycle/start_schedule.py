"""Makes the schedule from which a search on an EPANET model starts, out of earlier plans."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from planner.model.plan import Step
from planner.model.problem import Problem, Schedule
from planner.model.simulator import ByName
from planner.scenario.horizon import DAY

MOST_DAYS_BACK = 3  # from the end of tomorrow's look-ahead to yesterday


class Ordered(NamedTuple):
    """This is what a plan or a schedule has each link do in one step."""

    start: datetime
    end: datetime
    settings: ByName


def ordered_by_plan(steps: Iterable[Step]) -> tuple[Ordered, ...]:
    """Return what a plan's steps order."""
    return tuple(Ordered(step.start, step.end, step.settings) for step in steps)


def ordered_by_schedule(problem: Problem, schedule: Schedule) -> tuple[Ordered, ...]:
    """Return what a schedule orders in each of a problem's steps."""
    rows = list(zip(problem.links, schedule.settings, strict=True))
    return tuple(
        Ordered(start, end, {link.name: row[step] for link, row in rows})
        for step, (start, end) in enumerate(pairwise(problem.edges))
    )


def start_schedule(problem: Problem, earlier: Sequence[Ordered]) -> Schedule | None:
    """Return what earlier steps do at each time, or else at that time of the latest day that they cover.

    Of two steps for one time, the first counts. A link keeps its state where none tells of it. If that is
    so for most of the day, there is no schedule: the model's own controls are the better start.
    """
    by_step = [_settings_at(earlier, edge) for edge in problem.edges[:-1]]
    day = by_step[: problem.without_lookahead().steps]
    if 2 * sum(map(bool, day)) < len(day):
        return None
    rows = []
    for pump in problem.pumps:
        row = [pump.history.state]
        for step, settings in enumerate(by_step):
            forced, repeated = pump.forced_at(step), pump.nearest_setting(settings.get(pump.name, row[-1]))
            is_held = step and pump.may_switch and not pump.may_switch[step]
            row.append(int(forced if forced is not None else row[-1] if is_held else repeated))
        rows.append(row[1:])
    return Schedule.of(problem, rows)


def _settings_at(steps: Sequence[Ordered], moment: datetime) -> ByName:
    moments = (moment - days * DAY for days in range(MOST_DAYS_BACK + 1))
    return next((step.settings for at in moments for step in steps if step.start <= at < step.end), {})
