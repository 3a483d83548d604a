"""Renders the status page as one HTML document, with no script and nothing to fetch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import jinja2

from planner.model.plan import Plan
from planner.model.problem import Problem
from planner.model.units import Display, Unit
from planner.reports.page.chart import Chart, Readings, planned_course
from planner.reports.timeline import Timeline, period
from planner.reports.view import LinkSeries, PlanView, baseline_name, shown_content


class Level(NamedTuple):
    """A Level is a row of the table that sets each reservoir's newest reading beside its plan."""

    reservoir: str
    unit: Unit  # of both figures
    measured: float | None
    measured_at: datetime | None
    planned: float | None  # at the time of the reading where that is known, else now


class Duty(NamedTuple):
    """A Duty says what a link is planned to do now, until when, and what comes next."""

    element: str
    tag: str  # says what it is, unless it is a pump that the plan switches
    doing: str
    until: datetime
    then: str | None


@dataclass(frozen=True, kw_only=True)
class StatusPage:
    """A StatusPage holds what the page shows. The template reads each field by its name."""

    site: str
    timezone: str
    now: datetime
    current: Plan | None
    next: Plan | None
    levels: Mapping[str, Readings]  # in m3, from the oldest reading
    history: Sequence[tuple[Plan, str]]  # from the newest plan, each with its cause
    problems: Sequence[str]
    solved: Mapping[str, Problem]  # by plan_id, the problem that each plan answers
    display: Display

    def render(self) -> str:
        """Return the page as HTML."""
        plan, now, zone = self.current, self.now, ZoneInfo(self.timezone)
        in_force = plan if plan and plan.steps and plan.valid_from <= now < plan.valid_until else None
        view = self._view(in_force) if in_force else None
        levels = self._level_rows(view)
        units = {level.unit.symbol for level in levels} or {self.display.volume.symbol}
        return _template().render(
            vars(self),
            in_force=in_force,
            duties=_duties(view, now) if view else [],
            levels=levels,
            level_unit=units.pop() if len(units) == 1 else None,
            view_of=self._view,
            baseline_name=baseline_name,
            chart=partial(Chart, levels=self.levels, now=now),
            local=lambda moment, form="%H:%M": moment.astimezone(zone).strftime(form),
        )

    def _view(self, plan: Plan) -> PlanView:
        return PlanView(plan, self.solved.get(plan.plan_id), self.display)

    def _level_rows(self, view: PlanView | None) -> list[Level]:
        """Return a row for each reservoir that has a plan in force or a reading."""
        courses = {each.name: planned_course(view, each) for each in view.reservoirs} if view else {}
        display, rows = view.display if view else self.display, []
        for name in {**courses, **self.levels}:
            at, volume_m3 = self.levels[name][-1] if self.levels.get(name) else (None, None)
            course = courses.get(name, ())
            planned = _value_at(course, at or self.now)
            planned = _value_at(course, self.now) if planned is None else planned
            measured = None if volume_m3 is None else shown_content(display, name, volume_m3)
            rows.append(Level(name, display.gauge(name, 0.0)[0], measured, at, planned))
        return rows


@cache
def _template() -> jinja2.Template:
    """Return the page's template, which escapes every value."""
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


def _duties(view: PlanView, now: datetime) -> list[Duty]:
    """Return what each link is planned to do now, and next."""
    timeline, duties = Timeline(view.plan), []
    step = next(index for index, step in enumerate(view.plan.steps) if step.end > now)
    for link in (*view.switched, *view.continuous):
        run, *later = (run for run in timeline.runs(_doings(view, link)) if run.end > now)
        doing = run.value
        if view.on_model and link.states[step]:
            doing += f", {_flow(link, link.values[step])}"
        tag = link.kind if link.kind in ("valve", "automatic") else ""
        duties.append(Duty(link.name, tag, doing, run.end, later[0].value if later else None))
    return duties


def _doings(view: PlanView, link: LinkSeries) -> list[str]:
    """Return what a link does in each step. In a model that leaves out the flow, which never holds still."""
    if not link.states:
        return [_flow(link, flow, least_decimals=1) if flow else "off" for flow in link.values]
    return [
        view.setting(link, state) + (f", {_flow(link, flow)}" if state and not view.on_model else "")
        for state, flow in zip(link.states, link.values, strict=True)
    ]


def _flow(link: LinkSeries, flow: float, least_decimals: int = 0) -> str:
    return f"{_number(flow, max(link.unit.decimals, least_decimals))} {link.unit.symbol}"


def _value_at(course: Readings, moment: datetime) -> float | None:
    """Return the value interpolated at a moment, or None outside the course."""
    for (start, first), (end, last) in pairwise(course):
        if start <= moment <= end:
            return first + (last - first) * ((moment - start) / (end - start))
    return None


def _number(value: float | None, decimals: int = 0, sign: str = "") -> str:
    return "\N{EN DASH}" if value is None else f"{value:{sign}z,.{decimals}f}"


def _age(age: timedelta) -> str:
    minutes = int(age.total_seconds() // 60)
    if minutes < 1:
        return "just now"
    return f"{minutes} min ago" if minutes < 120 else f"{minutes // 60} h ago"
