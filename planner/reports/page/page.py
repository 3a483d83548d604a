"""The status page: one HTML document, with no script and nothing to fetch."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import jinja2

from planner.model.plan import Plan, Step
from planner.reports.page.chart import Chart, Readings, planned_courses
from planner.reports.timeline import Timeline, period


class Level(NamedTuple):
    reservoir: str
    measured_m3: float | None
    measured_at: datetime | None
    planned_m3: float | None  # at the time of the reading where that is known, else now


class Duty(NamedTuple):
    element: str
    doing: str
    until: datetime
    then: str | None


def render_page(
    *,
    site: str,
    timezone: str,
    now: datetime,
    current: Plan | None,
    next: Plan | None,
    levels: Mapping[str, Readings],
    history: Sequence[tuple[Plan, str]],
    problems: Sequence[str],
    starts_m3: Mapping[str, Mapping[str, float]],
) -> str:
    """`levels` run from the oldest reading; `history` from the newest plan, each with its cause.

    A plan gives volumes only at its steps' ends. `starts_m3` has those at its start, by plan_id.
    """
    in_force = (
        current if current and current.steps and current.valid_from <= now < current.valid_until else None
    )
    return _template().render(
        site=site,
        timezone=timezone,
        now=now,
        current=current,
        next=next,
        in_force=in_force,
        duties=_duties(in_force, now) if in_force else [],
        levels=_levels(planned_courses(in_force, starts_m3) if in_force else {}, levels, now),
        history=history,
        problems=problems,
        chart=partial(Chart, starts_m3=starts_m3, levels=levels, now=now),
        local=lambda moment, form="%H:%M": moment.astimezone(ZoneInfo(timezone)).strftime(form),
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {"number": _number, "age": _age, "period": period}
    return environment.get_template("page.html")


def _duties(plan: Plan, now: datetime) -> list[Duty]:
    timeline, first = Timeline(plan), plan.steps[0]
    duties = []
    for name in (*first.pumps, *first.wells, *first.transfers):
        run, *later = (run for run in timeline.runs(partial(_doing, name)) if run.end > now)
        duties.append(Duty(name, run.value, run.end, later[0].value if later else None))
    return duties


def _doing(name: str, step: Step) -> str:
    if pump := step.pumps.get(name):
        return f"state {pump.state}, {pump.flow_m3h:,.0f} m³/h" if pump.state else "off"
    flow_m3h = step.wells[name] if name in step.wells else step.transfers[name]
    return f"{flow_m3h:,.1f} m³/h" if flow_m3h else "off"


def _levels(courses: Mapping[str, Readings], levels: Mapping[str, Readings], now: datetime) -> list[Level]:
    rows = []
    for name in {**courses, **levels}:
        at, volume_m3 = levels[name][-1] if levels.get(name) else (None, None)
        course = courses.get(name, ())
        planned_m3 = _volume_at(course, at or now)
        rows.append(Level(name, volume_m3, at, _volume_at(course, now) if planned_m3 is None else planned_m3))
    return rows


def _volume_at(course: Readings, moment: datetime) -> float | None:
    for (start, start_m3), (end, end_m3) in pairwise(course):
        if start <= moment <= end:
            return start_m3 + (end_m3 - start_m3) * ((moment - start) / (end - start))
    return None


def _number(value: float | None, decimals: int = 0, sign: str = "") -> str:
    return "\N{EN DASH}" if value is None else f"{value:{sign}z,.{decimals}f}"


def _age(age: timedelta) -> str:
    minutes = int(age.total_seconds() // 60)
    if minutes < 1:
        return "just now"
    return f"{minutes} min ago" if minutes < 120 else f"{minutes // 60} h ago"
