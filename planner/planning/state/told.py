"""Works out what each link is told, by a plan and by what has been declared.

A plan can be older than a command, a trip or a reload. The published orders, the estimate of the plant's
state and an amended plan all come from here.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from planner.model.limits import LimitKind
from planner.model.plan import Step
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
    step = held.plan.steps[index]
    settings = planned = _possible_settings(site, step)
    imposed = {link.name: link.forced[index] for link in held.problem.links if link.forced}
    forced = {name for name, setting in imposed.items() if setting is not None}
    caps_kw: dict[str, float] = {}
    shares: dict[str, float] = {}
    if ranked:
        settings, [caps_kw] = dict(planned), caps_by_step(site, (step.start, step.end))
        shares = {well.name: well.history.share for well in held.problem.wells}
        for name, ruling in rulings(site, ranked, caps_kw, shares).items():
            if ruling.forced is None:
                settings.setdefault(name, 0)
                continue
            own = settings.pop(name, 0)  # which moves it to the end, to be served first
            has_failed = _has_failed(held, step, name, ruling, imposed.get(name))
            settings[name] = own if has_failed else ruling.forced
            forced.add(name)
        # The plan's own load always passes: it may count on a well that has stopped.
        planned_kw = loads_kw(site, planned, shares)
        caps_kw = {station: max(cap_kw, planned_kw[station]) for station, cap_kw in caps_kw.items()}
    if settings != planned or site.not_together:
        settings = granted_settings(site, settings, caps_kw, shares)
    return {name: Told(setting, name in forced) for name, setting in settings.items()}


def _possible_settings(site: Site, step: Step) -> dict[str, float]:
    """Return a step's settings as the site's links can take them. Wells come last, to give way last.

    A name that a reload has removed, or given to another kind of link, is left out.
    """
    links, pumps = site.links, site.pumps
    settings = {
        name: pumps[name].nearest_order(run.state) for name, run in step.pumps.items() if name in pumps
    }
    for name, flow_m3h in (*step.transfers.items(), *step.wells.items()):
        if name in links and name not in pumps:
            settings[name] = links[name].nearest_order(flow_m3h)
    return settings


def _has_failed(held: HeldPlan, step: Step, name: str, ruling: Ruling, imposed: float | None) -> bool:
    """Tell whether the plan has tried to keep a force in a step and could not, as for an empty source.

    `imposed` is the setting that the plan tried. The same one declared anew counts too: it changes nothing,
    so no other plan will try it.
    """
    was_tried = ruling.forced == imposed or ruling.override in held.inputs.outages
    if not (ruling.forced and imposed and was_tried) or step.settings.get(name) == imposed:
        return False
    return any(
        (each.kind, each.element) == (LimitKind.FORCED, name)
        and each.start < step.end
        and step.start < each.end
        for each in held.plan.violations
    )
