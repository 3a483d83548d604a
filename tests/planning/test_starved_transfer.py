"""A transfer whose source runs empty is told a flow that it has, but only the water that is there counts."""

from dataclasses import replace

import pytest

from planner.model.problem import Schedule
from planner.model.state import PlantState
from planner.planning.cycle.orders import OrderBook
from planner.planning.solve import plan_from_schedule
from planner.planning.state.carry import carry_forward
from tests.cycles import HOUR, Desk, at, town

NOW = at("15 00:00")
VALVE = {"from": "Low", "to": "Hill", "min_m3h": 60, "max_m3h": 200}
FORCE = {"element": "Valve", "from": "2026-01-15 00:00", "flow_m3h": 100}


def planned_at(folder, flow_m3h, valve, **changes):
    """A plan in which the well and the valve have this flow all day."""
    desk = Desk(site := town(folder, pumps=None, transfers={"Valve": valve}, **changes))
    desk.start(NOW)
    problem = desk.current.problem
    schedule = Schedule.of(problem, [[flow_m3h] * problem.steps] * 2)
    return site, desk.feeds, replace(desk.current, plan=plan_from_schedule(problem, schedule))


def order_and_gain(site, feeds, held):
    start = PlantState({"Low": 0.0, "Hill": 600.0})
    after = carry_forward(site, start, NOW, NOW + HOUR, [held], feeds)
    order = OrderBook(site).orders([held], feeds, NOW)["Valve"][0]
    return order.flow_m3h, after.volumes_m3["Hill"] - (600 - 50)


@pytest.mark.parametrize("forced", [[], [FORCE]])
def test_a_starved_transfer_is_told_its_least_flow_and_moves_what_the_plan_says(tmp_path, forced):
    assert order_and_gain(*planned_at(tmp_path, 37, VALVE, forced=forced)) == (60, 37)


def test_a_least_flow_that_a_reload_has_raised_is_counted_in_full(tmp_path):
    _, feeds, held = planned_at(tmp_path, 37, VALVE | {"min_m3h": 0})
    assert order_and_gain(town(tmp_path, pumps=None, transfers={"Valve": VALVE}), feeds, held) == (60, 60)
