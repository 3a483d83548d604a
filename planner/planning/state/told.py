"""Works out what each link is told at a moment, by a plan and by what has been declared."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from planner.model.elements import Pump
from planner.model.state import Override
from planner.planning.state.cycle_state import HeldPlan
from planner.planning.state.declared import is_waived, nearest_force
from planner.site.schema import Site


class Told(NamedTuple):
    """This is the setting that a link is told to take, and whether an override imposes it."""

    setting: float
    forced: bool


def orders_at(site: Site, held: HeldPlan, ranked: Sequence[Override], moment: datetime) -> dict[str, Told]:
    """Return what each link is told at a moment. The plan may be older than an override, or the network."""
    index, sections, orders = held.step_at(moment), site.links, {}
    step, ruling = held.plan.steps[index], [each for each in ranked if each.holds_at(moment)]
    states, flows_m3h = (
        {name: run.state for name, run in step.pumps.items()},
        {**step.wells, **step.transfers},
    )
    for link in held.problem.links:
        name, is_pump, forced = link.name, isinstance(link, Pump), link.forced_at(index) is not None
        own = [each for each in ruling if each.element in (name, link.power_station)]
        if own and not is_waived(own[-1], held, index):
            orders[name] = Told(own[-1].state if is_pump else own[-1].flow_m3h, forced=True)
        elif (setting := (states if is_pump else flows_m3h).get(name)) is not None:
            section = sections[name]
            fitted = nearest_force(section, setting) if forced else section.nearest_setting(setting)
            orders[name] = Told(setting and fitted, forced)
    return orders
