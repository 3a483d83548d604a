"""Works out what each link is told, by a plan and by what has been declared.

A plan can be older than a command, a trip or a reload. The published orders, the estimate of the plant's
state and an amended plan all come from here.
"""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from planner.model.limits import LimitKind
from planner.model.plan import Step
from planner.model.replay import FLOW_TOLERANCE_M3H, POWER_TOLERANCE_KW
from planner.model.simulator import ByName
from planner.model.state import Override
from planner.planning.state.cycle_state import HeldPlan
from planner.scenario.forces import Ruling, caps_by_step, granted_settings, loads_kw, rooms_kw, rulings
from planner.site.schema import Site


class Told(NamedTuple):
    """This is the setting that a link is told to take, and whether an override imposes it."""

    setting: float
    forced: bool


def orders_at(site: Site, held: HeldPlan, ranked: Sequence[Override], moment: datetime) -> dict[str, Told]:
    """Return what each link is told at a moment, under those of the ranked overrides that hold then."""
    return orders_in(site, held, held.step_at(moment), [each for each in ranked if each.holds_at(moment)])


def orders_in(
    site: Site, held: HeldPlan, index: int, ranked: Sequence[Override], others_kw: ByName | None = None
) -> dict[str, Told]:
    """Return what each link is told in a step of a plan, under all of these ranked overrides.

    `others_kw` has each meter's other load less its generation, which by default is as the plan expects.
    """
    step, problem = held.plan.steps[index], held.problem
    imposed = {link.name: link.forced[index] for link in problem.links if link.forced}
    forced = {name for name, setting in imposed.items() if setting is not None}
    settings = _possible_settings(site, step, forced)
    shares = {well.name: well.history.share for well in problem.wells}
    planned_kw = loads_kw(site, settings, shares)
    others_kw = _expected_others_kw(site, held, step) if others_kw is None else others_kw
    if ranked or _may_conflict(site, settings, planned_kw, others_kw):
        [caps_kw] = caps_by_step(site, (step.start, step.end), ranked)
        room_kw = rooms_kw(caps_kw, others_kw)
        for name, ruling in rulings(site, ranked, room_kw, shares).items():
            if ruling.forced is None:
                settings.setdefault(name, 0)
                continue
            own = settings.pop(name, 0)  # which moves it to the end, to be served first
            settings[name] = (
                own if _has_failed(held, step, name, ruling, imposed.get(name)) else ruling.forced
            )
            forced.add(name)
        for name, cap_kw in caps_kw.items():
            room_kw[name] = _room_for_orders_kw(held, index, name, cap_kw, room_kw[name], planned_kw[name])
        settings = granted_settings(site, settings, room_kw, shares)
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


def _expected_others_kw(site: Site, held: HeldPlan, step: Step) -> dict[str, float]:
    """Return each meter's other load less its generation in a step, as the plan has counted on it.

    It comes from the plan's data: a problem that the estimate has refitted to a reload has none.
    """
    data, stations, links = held.inputs.data, site.power_stations, site.links
    if not data.others_kw:
        return {}
    # A power station that a reload has renamed is known by its links.
    moved = [link for link in held.problem.links if link.power_station not in stations and link.name in links]
    names = {link.power_station: links[link.name].power_station or "" for link in moved}
    others_kw = {names.get(name, name): row[data.step_at(step.start)] for name, row in data.others_kw.items()}
    return {name: kw for name, kw in others_kw.items() if name in stations and stations[name].behind_meter}


def _room_for_orders_kw(
    held: HeldPlan, index: int, station: str, cap_kw: float, room_kw: float, planned_kw: float
) -> float:
    """Return what a station's orders may add up to, where those of the plan add up to `planned_kw`.

    The plan's own load differs from that sum where a well is stuck, and in a model, whose links have only
    typical powers and whose automatic pumps get no orders.
    """
    step, problem = held.plan.steps[index], held.problem
    has_stuck = any(w.power_station == station and w.stuck_at(index) is not None for w in problem.wells)
    load = step.power_stations.get(station) if step.hydraulics or has_stuck else None
    load_kw = load.power_kw if load else planned_kw
    is_new = any(each.name == station and cap_kw < each.max_kw[index] for each in problem.power_stations)
    if is_new and load_kw > room_kw + POWER_TOLERANCE_KW:
        return room_kw - max(0.0, load_kw - planned_kw)
    # The plan's load passes where it counts on a well that is stuck, or is over only by rounding.
    passes = has_stuck or min(load_kw, planned_kw) <= room_kw + POWER_TOLERANCE_KW
    return max(room_kw, planned_kw) if passes else room_kw


def _may_conflict(
    site: Site, settings: ByName, load_kw: Mapping[str | None, float], others_kw: ByName
) -> bool:
    """Tell, quickly, whether settings may break a cap or `not_together`, as they can after a reload."""
    stations = site.power_stations.items()
    return any(load_kw[name] + others_kw.get(name, 0.0) > each.lowest_kw for name, each in stations) or any(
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
    # A solver's trace of flow must neither start a drive at its least speed, nor exclude a pump.
    transfers = {name: m3h if abs(m3h) > FLOW_TOLERANCE_M3H else 0.0 for name, m3h in step.transfers.items()}
    for name, flow_m3h in (*transfers.items(), *step.wells.items()):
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
