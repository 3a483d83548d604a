import json
from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from planner.model.errors import InputError
from planner.model.plan import ReservoirStep
from planner.model.problem import Notice
from planner.reports.plan_plot import draw_plan
from planner.reports.plot import plot_style, write_plot
from planner.reports.timeline import Timeline
from planner.reports.view import PlanView
from tests.drawn_plans import drawn_plan, with_violations
from tests.servers import ROOT, run_command


def plotted_texts(plan, folder):
    write_plot(PlanView(plan), folder / "plan.svg")
    return [element.text for element in ElementTree.parse(folder / "plan.svg").findall(".//{*}text")]


def drawn(plan):
    with plot_style():
        return draw_plan(PlanView(plan))


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(title))


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")])
def test_the_suffix_chooses_the_format(tmp_path, name, start):
    write_plot(PlanView(drawn_plan()), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("plan.jpg", "must end in .png"), ("none/plan.png", "no folder"), ("folder.png", "Is a directory")],
)
def test_a_bad_path_is_named_with_its_cause(tmp_path, name, cause):
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        write_plot(PlanView(drawn_plan(steps=())), tmp_path / name)


def test_a_volume_is_drawn_at_the_end_of_its_step():
    line = panel(drawn(drawn_plan()), "R0").lines[-1]
    assert line.get_xydata().tolist() == [[hour, 1000 + 10 * hour] for hour in range(1, 25)]


def test_a_violation_is_marked_on_its_own_reservoir_only():
    figure = drawn(with_violations(drawn_plan(), "R1"))
    marks = {
        name: [line.get_xdata().tolist() for line in panel(figure, name).lines if line.get_marker() == "o"]
        for name in ("R0", "R1")
    }
    assert marks == {"R0": [], "R1": [[9, 10, 11, 12]]}
    assert "• R1 falls short" in [text.get_text() for text in figure.texts]


def test_an_empty_or_endless_corridor_is_left_out(tmp_path):
    plan = drawn_plan(reservoirs=())
    odd = {"R0": ReservoirStep(50.0, 900.0, 100.0), "R1": ReservoirStep(50.0, 0.0, float("inf"))}
    figure = drawn(replace(plan, steps=tuple(step._replace(reservoirs=odd) for step in plan.steps)))
    assert all(panel(figure, name).get_ylim()[1] < 100 for name in odd)


@pytest.mark.filterwarnings("error")
def test_users_text_is_drawn_as_it_is(tmp_path):
    plan = drawn_plan(
        reservoirs=(r"$\oops{$", "水池"), pumps=("_P <&>",), currency="$", warnings=(Notice("x", "$5 to $6"),)
    )
    assert {r"$\oops{$, m³", "水池, m³", "_P <&>", "Price, $/kWh", "• $5 to $6"} <= set(
        plotted_texts(plan, tmp_path)
    )


def test_a_plan_without_steps_gives_its_reason(tmp_path):
    plan = drawn_plan(status="infeasible", cost=None, steps=(), warnings=(Notice("x", "R0 runs dry"),))
    assert plotted_texts(plan, tmp_path)[1:] == ["infeasible: no plan can keep every limit", "• R0 runs dry"]


@pytest.mark.parametrize(
    ("day", "hours", "change"),
    [
        ("2026-03-29", 23, (2, "clocks go from 02:00 to 03:00")),
        ("2026-10-25", 25, (3, "clocks go from 03:00 to 02:00")),
    ],
)
def test_a_clock_change_keeps_the_days_length_and_the_local_labels(day, hours, change):
    timeline = Timeline(drawn_plan(day))
    assert timeline.hours == hours
    assert timeline.clock_changes() == [change]
    assert (hours - 12, "12:00") in timeline.ticks(at_most=8)


def test_no_labels_collide_with_32_reservoirs_and_100_steps():
    reservoirs = [f"Service reservoir on the old castle hill, cell {index}" for index in range(32)]
    pumps = [f"Booster station by the river {index}" for index in range(27)]
    plan = drawn_plan("2026-10-25", minutes=15, reservoirs=reservoirs, pumps=pumps, wells=("W0", "W1", "W2"))
    with plot_style():
        figure = draw_plan(PlanView(with_violations(plan, reservoirs[5], pumps[3])))
        renderer = FigureCanvasAgg(figure).get_renderer()
        figure.legends[0].draw(renderer)  # which puts its labels in place
        texts = [*figure.texts, *figure.legends[0].texts]
        for axes in figure.axes:
            low, high = sorted(axes.get_ylim())
            texts += [label for label in axes.get_yticklabels() if low <= label.get_position()[1] <= high]
            texts += [*axes.get_xticklabels(), *axes.texts, axes._left_title]
        boxes = [(text.get_text(), text.get_window_extent(renderer)) for text in texts]
    assert len({axes.get_title("left") for axes in figure.axes}) == 32 + 5
    assert min(text.get_size() for text in texts) >= 7.5
    assert [name for name, box in boxes if figure.bbox.count_contains(box.corners()) < 4] == []
    assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == []


def test_the_command_plots_the_plan_that_it_prints(tmp_path):
    done = run_command("plan", ROOT / "config/sopron.yaml", "--json", "--plot", tmp_path / "plan.svg")
    assert done.returncode == 0, done.stderr
    assert f"optimal: {json.loads(done.stdout)['cost']:,.2f} EUR" in (tmp_path / "plan.svg").read_text()
