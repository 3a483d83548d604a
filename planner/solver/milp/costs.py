"""States the MILP's objective: what the day adds to the bill, and what it leaves to later days."""

import math

from planner.model.elements import FlowLink, Link, PowerStation, Pump
from planner.solver.milp.model import Model, most_m3h
from planner.solver.milp.states import constant
from planner.solver.program import minus, scaled, total


def running_costs(model: Model) -> None:
    """Energy, starts and well water are paid for in the planned steps, and so is a take-or-pay's rest."""
    problem, planned = model.problem, model.problem.planned_steps
    for name, meter in problem.meters.items():
        for step, load in enumerate(model.load_kw(name)[:planned]):
            model.cost += scaled(load, meter.price[step] * problem.step_hours[step])
    for pump in problem.pumps:
        model.cost += scaled(total(model.starts.get(pump.name, [])[:planned]), pump.start_cost)
    for well in problem.wells:
        paid_m3 = model.moved_m3(well)
        if well.due_m3:
            paid_m3 = paid_m3 + model.column()
            model.row(paid_m3, low=well.due_m3 - well.history.drawn_m3)
        model.cost += scaled(paid_m3, well.water_cost_per_m3)


def own_generation(model: Model, station: PowerStation) -> None:
    """The links take spare generation first, which costs the export that it forgoes and not the price."""
    problem = model.problem
    spare = [(step, -kw) for step, kw in enumerate(station.other_kw[: problem.planned_steps]) if kw < 0]
    loads = model.load_kw(station.name) if spare else []
    for step, spare_kw in spare:
        used_kw, gain = model.column(0, spare_kw), station.price[step] - station.export_price
        model.row(minus(used_kw, loads[step]), high=0)
        model.cost += scaled(used_kw, -gain * problem.step_hours[step])
        if gain < 0:  # the MILP would rather buy and export at once, which one meter cannot
            most_kw = sum(
                _most_kw(link, step) for link in problem.links if link.power_station == station.name
            )
            buys = model.binary()
            model.row(minus(used_kw, scaled(buys, spare_kw)), low=0)
            model.row(minus(used_kw + scaled(buys, most_kw), loads[step]), low=0)


def _most_kw(link: Link, step: int) -> float:
    if isinstance(link, FlowLink):
        return most_m3h(link, step) * link.kwh_per_m3
    assert isinstance(link, Pump)
    return max(state.power_kw[step] for state in link.states)


def demand_charges(model: Model, station: PowerStation) -> None:
    """Each charge is paid on the rise of its peak. Up to the expected one, later days would pay anyway."""
    planned = model.problem.planned_steps
    loads = model.load_kw(station.name)[:planned] if station.charges else []
    for charge in station.charges:
        idle_kw = station.idle_peak_kw(charge, planned)
        certain_kw, rise_kw = max(idle_kw, charge.expected_kw), model.column()
        for step, load in enumerate(loads):
            if charge.applies_in(step):
                model.row(minus(load, rise_kw), high=certain_kw - station.other_at(step))
        model.cost += scaled(rise_kw + constant(certain_kw - idle_kw), charge.per_kw)


def later_costs(model: Model) -> None:
    """Later days pay for the reservoirs' end volumes, for what the wells draw, and for their last orders."""
    problem = model.problem
    left = [(r.later_cost, model.volume_m3[r.name][problem.planned_steps - 1]) for r in problem.reservoirs]
    left += [(well.later_cost, model.moved_m3(well)) for well in problem.wells if well.later_cost]
    left += [(well.held_cost, model.flow_m3h[well.name][problem.planned_steps - 1]) for well in problem.wells]
    for later_cost, volume_m3 in left:
        if later_cost:
            cost = model.column(-math.inf)
            for slope, offset in later_cost.lines:
                model.row(minus(cost, scaled(volume_m3, slope)), low=offset)
            model.cost += cost
