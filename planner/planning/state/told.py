"""Works out what each link is told, by a plan and by what has been declared.

A plan can be older than a command, a trip or a reload. The published orders, the estimate of the plant's
state and an amended plan all come from here.
"""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from planner.model.limits import LimitKind
from planner.model.plan import Step
from planner.model.replay import POWER_TOLERANCE_KW
from planner.model.simulator import ByName
from planner.model.state import Override
from planner.planning.state.cycle_state import HeldPlan
from planner.scenario.forces import Ruling, caps_by_step, granted_settings, loads_kw, rulings
from planner.site.schema import Site


class Told(NamedTuple):
    """This is the setting that a link is told to take, and whether an override imposes it."""

    setting: float
    forced: bool


def orders_at(site: Site, held: HeldPlan, ranked: Sequence[Override], moment: datetime) -> dict[str, Told]:
    """Return what each link is told at a moment, under those of the ranked overrides that hold then."""
    return orders_in(site, held, held.step_at(moment), [each for each in ranked if each.holds_at(moment)])


def orders_in(site: Site, held: HeldPlan, index: int, ranked: Sequence[Override]) -> dict[str, Told]:
    """Return what each link is told in a step of a plan, under all of these ranked overrides."""
    step, problem = held.plan.steps[index], held.problem
    imposed = {link.name: link.forced[index] for link in problem.links if link.forced}
    forced = {name for name, setting in imposed.items() if setting is not None}
    settings = _possible_settings(site, step, forced)
    shares = {well.name: well.history.share for well in problem.wells}
    planned_kw = loads_kw(site, settings, shares)
    if ranked or _may_conflict(site, settings, planned_kw):
        [caps_kw] = caps_by_step(site, (step.start, step.end))
        for name, ruling in rulings(site, ranked, caps_kw, shares).items():
            if ruling.forced is None:
                settings.setdefault(name, 0)
                continue
            own = settings.pop(name, 0)  # which moves it to the end, to be served first
            settings[name] = (
                own if _has_failed(held, step, name, ruling, imposed.get(name)) else ruling.forced
            )
            forced.add(name)
        # The plan's load passes where it counts on a well that is stuck, or is over only by rounding.
        counting = {well.power_station for well in problem.wells if well.stuck_at(index) is not None}
        for station, cap_kw in caps_kw.items():
            # In a model, the plan has the true load, and its links' typical powers may add up to more.
            load = step.power_stations.get(station) if step.hydraulics else None
            load_kw = min(planned_kw[station], load.power_kw) if load else planned_kw[station]
            if station in counting or load_kw <= cap_kw + POWER_TOLERANCE_KW:
                caps_kw[station] = max(cap_kw, planned_kw[station])
        settings = granted_settings(site, settings, caps_kw, shares)
    return {name: Told(setting, name in forced) for name, setting in settings.items()}


def as_expected(site: Site, held: HeldPlan, orders: Mapping[str, Told], moment: datetime) -> dict[str, Told]:
    """Return the orders as they move water, which differs only for a transfer whose source runs empty.

    Where a plan leaves that less than its least flow, it is told the least, and passes what there is.
    """
    step, expected = held.running_step(moment), dict(orders)
    for name, flow_m3h in step.transfers.items():
        is_raised = name in site.transfers and flow_m3h < orders[name].setting == site.transfers[name].min_m3h
        if flow_m3h and is_raised and _is_broken(held, step, name, LimitKind.FLOW_RANGE, LimitKind.FORCED):
            expected[name] = orders[name]._replace(setting=flow_m3h)
    return expected


def _may_conflict(site: Site, settings: ByName, load_kw: Mapping[str | None, float]) -> bool:
    """Tell, quickly, whether settings may break a cap or `not_together`, as they can after a reload."""
    return any(load_kw[name] > station.lowest_kw for name, station in site.power_stations.items()) or any(
        sum(bool(settings.get(name)) for name in group) > 1 for group in site.not_together
    )


def _possible_settings(site: Site, step: Step, forced: Collection[str]) -> dict[str, float]:
    """Return a step's settings as the site's links can take them. Wells come last, to give way last.

    A name that a reload has removed, or given to another kind of link, is left out.
    """
    links, pumps = site.links, site.pumps
    settings = {
        name: pumps[name].nearest_order(run.state) for name, run in step.pumps.items() if name in pumps
    }
    for name, flow_m3h in (*step.transfers.items(), *step.wells.items()):
        if name in links and name not in pumps:
            link = links[name]
            settings[name] = link.nearest_force(flow_m3h) if name in forced else link.nearest_order(flow_m3h)
    return settings


def _has_failed(held: HeldPlan, step: Step, name: str, ruling: Ruling, imposed: float | None) -> bool:
    """Tell whether the plan has tried to keep a force in a step and could not, as for an empty source.

    `imposed` is the setting that the plan tried. The same one declared anew counts too: it changes nothing,
    so no other plan will try it.
    """
    was_tried = ruling.forced == imposed or ruling.override in held.inputs.outages
    if not (ruling.forced and imposed and was_tried) or step.settings.get(name) == imposed:
        return False
    return _is_broken(held, step, name, LimitKind.FORCED)


def _is_broken(held: HeldPlan, step: Step, name: str, *kinds: LimitKind) -> bool:
    """Tell whether the plan names a link in a violation of one of these kinds that touches a step."""
    return any(
        each.element == name and each.kind in kinds and each.start < step.end and step.start < each.end
        for each in held.plan.violations
    )
