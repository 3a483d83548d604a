"""The search's rounds, from inside: what the DP and annealing promise on the table must hold in EPANET."""

import numpy as np
import pytest
from pytest import approx

from planner.hydraulics.search import prepare
from planner.hydraulics.search.annealing import Annealer
from planner.hydraulics.search.dp import Dp, Part, Style
from planner.hydraulics.search.improve import Improver
from planner.hydraulics.search.neighbourhoods import Kind, Neighbourhoods
from planner.hydraulics.search.relaxation import find_guide
from planner.hydraulics.search.tally import COST, END_TARGETS, RULES
from planner.hydraulics.search.trials import Trials
from planner.hydraulics.search.walk import Walk
from planner.hydraulics.search.workbench import Workbench
from planner.model.elements import LaterCost
from tests.hydraulics.searches import SECOND_PUMP, least_cost, town, window

RULED = "pumps: {PU: {max_starts: 2, min_run_minutes: 120}, PV: {max_starts: 2, min_rest_minutes: 120}}"
ROUND_SECONDS, MOST_ROUNDS = 0.02, 200


class Search:
    """A search holds the parts of one thread, beginning at the schedule whose rows are given."""

    def __init__(self, problem, *rows):
        prepare()
        self.bench = Workbench(problem, np.zeros(1, bool), 2**23)
        self.bench.table.reach[:] = 0.1, 0.05, 0.001
        self.first = self.run(*rows)
        self.bench.fit_table(self.first)
        self.walk, random = Walk(self.bench, self.first), np.random.default_rng(0)
        self.neighbourhoods = Neighbourhoods(self.bench, self.first, random)
        trials = Trials(self.bench, self.walk)
        self.annealer = Annealer(self.bench, self.walk, trials, self.neighbourhoods, random)

    def run(self, *rows):
        return self.bench.run(np.array([list(map(int, row)) for row in rows]).T.copy())

    def repeat(self, make_round, most_cost):
        for _ in range(MOST_ROUNDS):
            make_round()
            if self.walk.best.is_within_limits and self.walk.best.total[COST] <= most_cost:
                break
        return self.walk.best


@pytest.mark.parametrize("width", [3, 400])
def test_each_schedule_of_the_dp_has_the_value_that_it_was_given(tmp_path, width):
    search = Search(town(tmp_path, RULED, **SECOND_PUMP), "0000001111111111" + "0" * 8, "1" * 6 + "0" * 18)
    bench, run, weights = search.bench, search.first, search.walk.weights_at(10)
    choices = search.neighbourhoods.draw(Kind.GROUP, run, weights, 4)
    guide = find_guide(bench, run, choices, weights)
    style = Style(
        width=width,
        sketch_width=0,
        tries_all=True,
        crowding=2.0,
        pull=1.0,
        start_price=0.1,
        counts_starts=True,
        holds=np.zeros(24, bool),
        centre_m3=guide.volumes_m3,
        peaks_kw=np.zeros(0),
    )
    part = Part(run, choices, [np.zeros(len(each)) for each in choices], weights, guide)
    values, schedules = zip(*Dp(bench, part).cheapest(style), strict=True)
    assert any((states == run.states).all() for states in schedules)
    assert values == approx([weights @ bench.run(states).total for states in schedules], rel=0.02)


def first_guide(problem):
    search = Search(problem, "1" * 8 + "0" * 16)
    return find_guide(search.bench, search.first, [np.array([[0], [1]])] * 24, search.walk.weights_at(80))


def test_the_guide_values_water_at_what_it_spares_later_days(tmp_path):
    problem = town(tmp_path)
    later = LaterCost(0.0, ((-0.03, 0.0),))
    guide = first_guide(problem.with_change(problem.reservoirs[0], later_cost=later))
    assert guide.duals[-2, 0] == approx(0.03, rel=0.02)
    assert guide.volumes_m3[-1, 0] > first_guide(problem).volumes_m3[-1, 0] + 100


def test_the_guide_pumps_in_the_dearest_hours_if_the_sun_shines_then(tmp_path):
    problem = town(tmp_path, "{pumps: {PU: {power_station: S}}, power_stations: {S: {}}}")
    sunny = problem.with_change(problem.power_stations[0], other_kw=(0.0,) * 16 + (-30.0,) * 3 + (0.0,) * 5)
    assert [first_guide(each).gains[17][1] > 0 for each in (problem, sunny)] == [False, True]


def test_annealing_alone_finds_what_brute_force_finds(tmp_path):
    problem = town(tmp_path, RULED, hours=5, **SECOND_PUMP)
    search, least = Search(problem, "11111", "11111"), least_cost(problem)
    best = search.repeat(lambda: search.annealer.round(ROUND_SECONDS, 0), least + 1e-4)
    assert best.is_within_limits and best.total[COST] == approx(least, abs=1e-4)


def test_annealing_keeps_the_links_rules_and_outages(tmp_path):
    problem = town(tmp_path, f"{RULED}\noutages: [{window('PU', 1, 4)}]", **SECOND_PUMP)
    search = Search(problem, "0000" + "1" * 8 + "0" * 12, "0" * 20 + "1111")
    most = 0.8 * search.first.total[COST]
    best = search.repeat(lambda: search.annealer.round(ROUND_SECONDS, 0), most)
    assert best.is_within_limits and best.total[COST] <= most
    assert not best.states[1:4, 0].any() and not search.walk.present.total[RULES]


def test_annealing_drops_no_force_to_spare_a_start_and_a_rest(tmp_path):
    forces = ", ".join(
        window("PU", *each) for each in ((13, 16, "state: 1"), (16, 17, "state: 0"), (17, 18, "state: 1"))
    )
    keys = f"pumps: {{PU: {{max_starts: 1, min_rest_minutes: 120}}}}\nforced: [{forces}]"
    search = Search(town(tmp_path, keys), "0" * 9 + "1" * 7 + "01" + "0" * 6)
    for _ in range(10):
        search.annealer.round(ROUND_SECONDS, 0)
    assert search.walk.best.states[13:18, 0].tolist() == [1, 1, 1, 0, 1]


def test_a_near_miss_is_mended_without_giving_up_its_gain(tmp_path):
    search = Search(town(tmp_path), "0" * 15 + "1" * 9)
    near_miss, mended = (
        search.run("1" * 6 + "0000" + "1" + "0" * 13),
        search.run("1" * 6 + "0000101" + "0" * 11),
    )
    assert near_miss.total[END_TARGETS] and mended.is_within_limits
    best = search.repeat(lambda: search.annealer.mend(near_miss, ROUND_SECONDS, 0), mended.total[COST] + 1e-4)
    assert best.is_within_limits and best.total[COST] <= mended.total[COST] + 1e-4 < search.first.total[COST]


def test_only_the_best_run_may_undo_a_kick(tmp_path):
    search = Search(town(tmp_path), "1" * 6 + "0000101" + "0" * 11)
    walk, fair, dear = search.walk, search.run("1" * 9 + "0" * 15), search.run("0" * 15 + "1" * 9)
    walk.kick_to(dear)
    walk.move_to(fair, walk.weights_at(10), 0)
    assert walk.present is dear
    walk.move_to(walk.best, walk.weights_at(10), 0)
    assert walk.present is search.first


def test_mending_a_run_from_before_a_kick_leaves_the_kick(tmp_path):
    search = Search(town(tmp_path), "1" * 6 + "0000101" + "0" * 11)
    near_miss, dear = search.run("1" * 5 + "0000011" + "0" * 12), search.run("0" * 15 + "1" * 9)
    search.walk.kick_to(dear)
    search.annealer.mend(near_miss, ROUND_SECONDS, 0)
    assert search.walk.present is dear
    for _ in range(MOST_ROUNDS):
        if search.walk.present is dear:
            search.annealer.mend(near_miss, ROUND_SECONDS, 1)
    assert search.walk.present is not dear


def test_a_thread_may_join_a_walk_that_is_already_stuck(tmp_path):
    search = Search(town(tmp_path), "0" * 15 + "1" * 9)
    for seed in range(8):
        search.walk.rounds += 100
        improver = Improver(search.bench, search.walk, seed)
        for _ in range(3):
            improver.round(0.5, 0.1)
    assert search.walk.best.total[COST] < search.first.total[COST]
