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

from planner.model.plan import Plan, PumpStep
from planner.reports.page.chart import Chart, Readings, planned_volumes
from planner.reports.timeline import Timeline, continuous_flows, period


class Level(NamedTuple):
    """A Level is a row of the table that sets each reservoir's newest reading beside its plan."""

    reservoir: str
    measured_m3: float | None
    measured_at: datetime | None
    planned_m3: float | None  # at the time of the reading where that is known, else now


class Duty(NamedTuple):
    """A Duty says what a link is planned to do now, until when, and what comes next."""

    element: str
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
    levels: Mapping[str, Readings]  # from the oldest reading
    history: Sequence[tuple[Plan, str]]  # from the newest plan, each with its cause
    problems: Sequence[str]
    starts_m3: Mapping[str, Mapping[str, float]]  # by plan_id: a plan has volumes only at its steps' ends

    def render(self) -> str:
        """Return the page as HTML."""
        plan, now, zone = self.current, self.now, ZoneInfo(self.timezone)
        in_force = plan if plan and plan.steps and plan.valid_from <= now < plan.valid_until else None
        return _template().render(
            vars(self),
            in_force=in_force,
            duties=_duties(in_force, now) if in_force else [],
            levels=_levels(planned_volumes(in_force, self.starts_m3) if in_force else {}, self.levels, now),
            chart=partial(Chart, starts_m3=self.starts_m3, levels=self.levels, now=now),
            local=lambda moment, form="%H:%M": moment.astimezone(zone).strftime(form),
        )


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


def _duties(plan: Plan, now: datetime) -> list[Duty]:
    """Return what each link is planned to do now, and next."""
    doings = {name: [_pump_doing(step.pumps[name]) for step in plan.steps] for name in plan.steps[0].pumps}
    for name, flows in continuous_flows(plan).items():
        doings[name] = [f"{flow:,.1f} m³/h" if flow else "off" for flow in flows]
    timeline, duties = Timeline(plan), []
    for name, by_step in doings.items():
        run, *later = (run for run in timeline.runs(by_step) if run.end > now)
        duties.append(Duty(name, run.value, run.end, later[0].value if later else None))
    return duties


def _pump_doing(pump: PumpStep) -> str:
    return f"state {pump.state}, {pump.flow_m3h:,.0f} m³/h" if pump.state else "off"


def _levels(planned: Mapping[str, Readings], levels: Mapping[str, Readings], now: datetime) -> list[Level]:
    """Return a row for each reservoir that has a plan or a reading."""
    rows = []
    for name in {**planned, **levels}:
        at, volume_m3 = levels[name][-1] if levels.get(name) else (None, None)
        trajectory = planned.get(name, ())
        planned_m3 = _volume_at(trajectory, at or now)
        planned_m3 = _volume_at(trajectory, now) if planned_m3 is None else planned_m3
        rows.append(Level(name, volume_m3, at, planned_m3))
    return rows


def _volume_at(trajectory: Readings, moment: datetime) -> float | None:
    """Return the volume interpolated at a moment, or None outside the trajectory."""
    for (start, start_m3), (end, end_m3) in pairwise(trajectory):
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
