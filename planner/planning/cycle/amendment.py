"""Amends a plan that a declaration or a reload has overtaken, so that it can be issued without a search."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from planner.model.elements import PerStep
from planner.model.plan import Plan, Step
from planner.model.problem import Notice, Problem, Schedule
from planner.model.state import Draws, Override, by_rank
from planner.planning.cycle.in_force import TOLERANCE
from planner.planning.cycle.override_changes import override_changes
from planner.planning.simulators import simulator_for
from planner.planning.state.carry import completed
from planner.planning.state.cycle_state import DayData, HeldPlan
from planner.planning.state.declared import lasts_past
from planner.planning.state.feeds import Feeds
from planner.planning.state.told import orders_in
from planner.scenario.build import build_problem
from planner.site.schema import Site

AMENDED = Notice(
    "plan_amended",
    "An outage, a force, a limit or the site file changed after this plan's search began. "
    "The change is applied, but the rest is not yet planned around it; a new plan follows",
)


def is_amended(plan: Plan) -> bool:
    """Tell whether a plan only stands in until its day is planned again."""
    return any(warning.code == AMENDED.code for warning in plan.warnings)


def amendment(
    site: Site, network_digest: str, held: HeldPlan, feeds: Feeds, now: datetime, draws_m3: Draws
) -> tuple[Problem, Schedule] | None:
    """Return what the plant would be told, as a problem and its schedule, or None if that is the plan."""
    plan, overrides = held.plan, feeds.overrides(site, held.inputs.data.edges[0])
    start, others_kw = max(now, plan.valid_from), held.inputs.data.others_kw
    changes = override_changes(site, held.inputs.outages, overrides, start, others_kw)
    if held.inputs.network_digest == network_digest and all(c.start >= plan.valid_until for c in changes):
        return None
    ranked = by_rank(overrides)
    settings = [_settings(site, held, index, ranked, now) for index in range(len(plan.steps))]
    if all(_agrees(step, told) for step, told in zip(plan.steps, settings, strict=True)):
        return None
    problem = _problem(site, held, feeds, now, draws_m3)
    rows = ([told[link.name] for told in settings] for link in problem.links)
    return problem, Schedule.of(problem, rows)


def _settings(
    site: Site, held: HeldPlan, index: int, ranked: Sequence[Override], now: datetime
) -> dict[str, float]:
    """Return each link's setting for a step. As in a search, an override rules each step that it touches."""
    step = held.plan.steps[index]
    start = now if step.start < now < step.end else step.start
    told = orders_in(site, held, index, [each for each in ranked if each.touches(start, step.end)])
    # A link that the site file has gained is told nothing yet.
    return {n: told[n].setting if n in told else link.nearest_setting(0) for n, link in site.links.items()}


def _agrees(step: Step, settings: dict[str, float]) -> bool:
    planned = step.settings
    return planned.keys() == settings.keys() and all(
        math.isclose(setting, planned[name], abs_tol=TOLERANCE) for name, setting in settings.items()
    )


def _problem(site: Site, held: HeldPlan, feeds: Feeds, now: datetime, draws_m3: Draws) -> Problem:
    """Return a plan's own start, steps, demand and prices, on the network as it is declared now."""
    plan, data = held.plan, held.inputs.data
    edges, overrides = held.problem.edges[: len(plan.steps) + 1], feeds.overrides(site, data.edges[0])
    blank, start = DayData.blank(site, data.edges), simulator_for(held.problem).initial_state()

    def by_step(column: PerStep) -> PerStep:
        return tuple(column[data.step_at(step.start)] for step in plan.steps)

    return build_problem(
        site,
        edges,
        {name: by_step(flows) for name, flows in {**blank.demands_m3h, **data.demands_m3h}.items()},
        data.prices and by_step(data.prices),
        station_prices={n: by_step(p) for n, p in {**blank.station_prices, **data.station_prices}.items()},
        others_kw={name: by_step(row) for name, row in data.others_kw.items()},
        state=completed(site, replace(start, draws_m3=draws_m3), plan.valid_from, feeds),
        overrides=[each for each in overrides if lasts_past(each, now)],
        inputs=plan.inputs,
        warnings=(*held.problem.warnings, AMENDED),
        lookahead_steps=0,
    )
