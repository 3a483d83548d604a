"""The table, the CSV and the plot of a plan on an EPANET model, and of any plan in other units."""

import csv
import io
from dataclasses import replace
from itertools import combinations

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from planner.model.hydraulics import Tank
from planner.reports.csv import plan_csv
from planner.reports.plan_plot import draw_plan
from planner.reports.plot import plot_style
from planner.reports.table import plan_text
from planner.reports.view import PlanView
from tests.drawn_plans import US_UNITS, drawn_model_plan, drawn_plan, with_violations, without_pressure

PLAN, PROBLEM = drawn_model_plan()
VIEW = PlanView(PLAN, PROBLEM)


def rows(view, first):
    """The cells of the lines that begin so, in a table that is wide enough for all columns."""
    return [line.split()[1:] for line in plan_text(view, 200).splitlines() if line.startswith(f"{first} ")]


def records(view):
    return list(csv.DictReader(io.StringIO(plan_csv(view))))


def panels(view):
    with plot_style():
        return {axes.get_title("left"): axes for axes in draw_plan(view).axes}


def test_the_table_has_prices_speeds_valves_demand_pressure_and_levels():
    prices, links = ["0.1790", "0.3580"], ["-", "1:300", "150", "150"]
    assert rows(VIEW, "06:00") == [[*prices, *links, "360", "44.0", "J1", "20.0", "2.86", "2.68"]]
    assert rows(VIEW, "12:00")[0][3] == "0.8:150"
    lines = [" ".join(line.split()) for line in plan_text(VIEW, 200).splitlines()]
    assert lines[2:4] == [
        "price pump pump valve auto lowest tank tank",
        "price Fast 10 Fast V1 Booster demand pressure at its limit 10 T1",
    ]
    assert {
        "V1 is open 04:00-12:00, 16:00-24:00",
        "Booster is automatic, and should run within 05:00-15:00, 20:00-24:00",
        "Saving 265.50 EUR (17.7%) against 1500.00 under the model's own controls",
        "Pressure falls to 27.0 m at junction J2, in the step from 23:00; the limit there is 25.0 m",
    } <= set(lines)


def test_a_tanks_start_limits_and_target_stand_below_its_levels():
    problem = PROBLEM.with_change(PROBLEM.reservoirs[0], min_m3=(200.0,) * 12 + (400.0,) * 12, end_min_m3=0.0)
    problem = problem.with_change(problem.reservoirs[1], end_max_m3=1200.0)
    shown = {label: rows(PlanView(PLAN, problem), label) for label in ("start", "min", "max", "target")}
    assert shown == {
        "start": [["2.50", "2.50"]],
        "min": [["0.50", "0.50..1.00"]],
        "max": [["4.50", "4.50"]],
        "target": [["2.50..3.00", "-"]],
    }


@pytest.mark.parametrize(
    ("kind", "marked"),
    [("below_min", "2.97!"), ("tank_empty", "2.97!"), ("engine_warning", "150!"), ("low_pressure", "10!")],
)
def test_a_violation_marks_only_its_own_of_a_tank_a_pump_and_a_junction_with_one_id(kind, marked):
    [cells] = rows(PlanView(with_violations(PLAN, "10", kind=kind), PROBLEM), "08:00")
    assert [cell for cell in cells if "!" in cell] == [marked]


def test_a_price_that_no_pump_pays_is_left_out_and_pumps_that_pay_alike_share_a_column():
    plan, problem = drawn_model_plan(pumps=("P10", "P2", "P1"), automatic=())
    drives = tuple(replace(drive, price=(0.5,) * 23 + (0.75,)) for drive in problem.hydraulics.drives)
    view = PlanView(plan, replace(problem, hydraulics=replace(problem.hydraulics, drives=drives)))
    assert [(tariff.name, tariff.prices[0]) for tariff in view.tariffs] == [("P1 +2", 0.5)]
    assert "The price P1 +2 is that of P1, P2, P10." in plan_text(view, 100)
    assert view.prices[-2:] == [0.5, 0.75]


def test_the_gravest_violation_is_noted_first():
    slight, grave = (with_violations(PLAN, "10", kind=k).violations for k in ("engine_warning", "tank_empty"))
    assert PlanView(replace(PLAN, violations=slight + grave), PROBLEM).gravest_first == [*grave, *slight]


def test_a_step_without_a_pressure_leaves_a_gap():
    view = PlanView(without_pressure(PLAN, 23), PROBLEM)
    assert rows(view, "23:00")[0][-5:] == ["360", "-", "-", "3.78", "3.10"]
    assert records(view)[23]["network.lowest_pressure_m"] == records(view)[23]["network.min_pressure_m"] == ""
    assert "Lowest pressure, m (down to 28.0 m at junction J2)" in panels(view)
    assert "ressure" not in plan_text(PlanView(without_pressure(PLAN, *range(24)), PROBLEM), 100)


def test_a_model_plan_without_steps_or_tanks_is_shown():
    unknown = PlanView(replace(PLAN, status="unknown", cost=None, steps=()), PROBLEM)
    assert "allow it more time" in plan_text(unknown, 100)
    assert panels(unknown) == {}
    assert rows(PlanView(*drawn_model_plan(tanks=())), "00:00")[0][-4:] == ["360", "50.0", "J1", "20.0"]


def test_the_csv_adds_limits_speeds_and_prices_in_the_units_of_the_json():
    row = records(PlanView(PLAN, PROBLEM, US_UNITS))[15]
    expected = {
        "pumps.Fast.speed": "1.0",
        "pumps.Fast.flow_m3h": "300.0",
        "pumps.Fast.price": "0.0906",
        "pumps.10.price": "0.0453",
        "pumps.Booster.automatic": "True",
        "valves.V1.state": "0",
        "reservoirs.T1.level_m": "2.9",
        "reservoirs.T1.min_m": "0.5",
        "reservoirs.T1.max_m": "4.5",
        "network.demand_m3h": "360.0",
        "network.lowest_pressure_at": "J2",
        "network.min_pressure_m": "25.0",
    }
    assert {key: row[key] for key in expected} == expected
    assert "pumps.10.speed" not in row
    assert [step["pumps.Fast.speed"] for step in records(VIEW)[2:4]] == ["0.0", "0.8"]


@pytest.mark.parametrize("junction", ["=1+1", "1E5", "007"])
def test_a_junctions_id_stays_text_in_a_spreadsheet(junction):
    steps = [s._replace(hydraulics=s.hydraulics._replace(lowest_pressure_at=junction)) for s in PLAN.steps]
    view = PlanView(replace(PLAN, steps=tuple(steps)), PROBLEM)
    assert records(view)[0]["network.lowest_pressure_at"] == f"'{junction}"


def test_the_plot_draws_a_tank_from_its_start_between_its_limits_and_no_corridor():
    drawn = panels(PlanView(PLAN, PROBLEM, US_UNITS))
    tank = drawn["Level of T1, ft"]
    assert tank.lines[-1].get_xydata()[[0, -1]].round(2).tolist() == [[0, 8.2], [24, 10.17]]
    limits = [patch.get_data().values[0] for patch in tank.patches if hasattr(patch, "get_data")]
    assert limits == pytest.approx([1.64, 14.76], abs=0.005)
    assert not tank.collections
    lanes = drawn["Pumps and valves (a number is a speed)"]
    assert [label.get_text() for label in lanes.get_yticklabels()] == ["10", "Fast", "V1", "Booster (auto)"]
    assert {text.get_text() for text in lanes.texts} == {"0.8", "1"}
    pressure = drawn["Lowest pressure, psi (down to 38.4 psi at junction J2)"]
    assert [text.get_text() for text in pressure.texts] == ["J1", "J2"]
    assert {"Total demand, gpm", "Power, hp"} <= set(drawn)


def test_the_plot_names_a_junction_that_is_too_low_though_another_is_lower():
    drawn = panels(PlanView(with_violations(PLAN, "J9", kind="low_pressure"), PROBLEM))
    pressure = drawn["Lowest pressure, m (down to 27.0 m at junction J2)"]
    assert [text.get_text() for text in pressure.texts] == ["J1", "J9 too low", "J2"]


def test_32_tanks_and_61_pumps_with_odd_ids_stay_readable():
    tanks = ["$x$", "[red]", *(f"TANK-{3324 + index}" for index in range(30))]
    pumps = ["<b>", "=1+1", *(f"~@Pump-{index}" for index in range(59))]
    view = PlanView(*drawn_model_plan(tanks, pumps))
    text = plan_text(view, 80)
    assert max(map(len, text.splitlines())) <= 80
    assert {*tanks, *pumps} <= set(text.split())
    with plot_style():
        figure = draw_plan(view)
        renderer = FigureCanvasAgg(figure).get_renderer()
        lanes = [label for axes in figure.axes[1:4] for label in axes.get_yticklabels()]
        boxes = [text.get_window_extent(renderer) for text in (*lanes, *(a._left_title for a in figure.axes))]
    assert [label.get_text() for label in lanes] == [*pumps, "V1", "Booster (auto)"]
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_an_ordinary_plan_takes_the_displays_units_and_shows_levels_where_it_has_a_shape():
    plan, display = drawn_plan(), replace(US_UNITS, tanks=(Tank("R0", (0.0, 10.0), (0.0, 4000.0)),))
    view = PlanView(plan, display=display)
    assert rows(view, "from") == [["EUR/kWh", "gpm", "gpm", "hp", "gpm", "ft", "MG", "MG"]]
    assert rows(view, "02:00") == [["0.0260", "1:660", "1453", "54", "1126", "8.45", "0.279", "0.272"]]
    assert {"Well flows, gpm", "Power, hp", "Total demand, gpm", "R0, ft", "R1, MG"} <= set(panels(view))
    assert plan_csv(view) == plan_csv(PlanView(plan))
