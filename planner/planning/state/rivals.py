"""Works out what it would mean for each reservoir if a disputed link had run by its rival setting."""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import NamedTuple

from planner.model.elements import Link, Pump
from planner.model.simulator import ByName
from planner.model.state import PlantState
from planner.planning.state.cycle_state import HeldPlan
from planner.planning.state.gauge import HOUR
from planner.planning.state.model_prediction import as_gauged

# In a model, a tank bears witness if a link moves it by this share of what it moves any tank.
LEAST_WITNESS_SHARE = 0.5


class Effects(NamedTuple):
    """The effects are the water that each rival would have moved, and all that did move."""

    moved_m3: dict[str, float]  # more through each link
    gaps_m3: defaultdict[str | None, dict[str, float]]  # more into each reservoir, by link
    turnover_m3: defaultdict[str | None, float]  # into and out of each reservoir


def given_m3h(link: Link, step: int, setting: float) -> float:
    """Return the flow that a pump's state stands for. Any other setting is a flow already."""
    return link.flow_m3h(step, setting) if isinstance(link, Pump) else setting


def effects(
    held: HeldPlan, state: PlantState, then: datetime, now: datetime, settings: ByName, rivals: ByName
) -> Effects:
    """Return the effects of the rivals between two ticks. They count only in the step that has just run."""
    index = held.step_at(now - timedelta(seconds=1))
    step, found = held.plan.steps[index], Effects({}, defaultdict(dict), defaultdict(float))
    start, hours = max(then, step.start), (now - then) / HOUR
    links = [link for link in held.problem.links if link.name in settings]
    for link in (link for link in links if link.name in rivals):
        gap_m3h = given_m3h(link, index, rivals[link.name]) - given_m3h(link, index, settings[link.name])
        found.moved_m3[link.name] = gap_m3 = gap_m3h * ((now - start) / HOUR)
        found.gaps_m3[link.target][link.name], found.gaps_m3[link.source][link.name] = gap_m3, -gap_m3
    for demand in held.problem.demands:
        found.turnover_m3[demand.source] += demand.share * abs(step.demands.get(demand.name, 0.0)) * hours
    for link in links:
        for end in (link.source, link.target):
            found.turnover_m3[end] += given_m3h(link, index, settings[link.name]) * hours
    if held.problem.hydraulics:
        _add_tanks(found, held, state, (start, now), settings, rivals)
    return found


def _add_tanks(
    found: Effects,
    held: HeldPlan,
    state: PlantState,
    span: tuple[datetime, datetime],
    settings: ByName,
    rivals: ByName,
) -> None:
    """Add the effects on a model's tanks, by running it with each rival in turn."""
    settings = {link.name: settings.get(link.name, 0) for link in held.problem.links}
    believed_m3 = as_gauged(held, state, *span, settings).volumes_m3
    # Nobody knows which tank meets which demand, so each is given its share of the storage.
    figures, tanks = held.running_step(span[0]).hydraulics, held.problem.reservoirs
    demand_m3 = (figures.demand_m3h if figures else 0.0) * ((span[1] - span[0]) / HOUR)
    for tank in (tank for tank in tanks if tank.name in believed_m3):
        share, rise_m3 = (
            tank.capacity_m3 / sum(t.capacity_m3 for t in tanks),
            believed_m3[tank.name] - state.volumes_m3[tank.name],
        )
        found.turnover_m3[tank.name] = abs(rise_m3) + 2 * share * demand_m3  # in, and out again
    for link, rival in rivals.items():
        rival_m3 = as_gauged(held, state, *span, settings | {link: rival}).volumes_m3
        gaps_m3 = {name: rival_m3[name] - volume_m3 for name, volume_m3 in believed_m3.items()}
        least_m3 = LEAST_WITNESS_SHARE * max(map(abs, gaps_m3.values()), default=0.0)
        for name, gap_m3 in gaps_m3.items():
            found.gaps_m3[name][link] = gap_m3 if abs(gap_m3) >= least_m3 else 0.0
