"""Each heuristic earns something. The exact search would hide one that did nothing."""

from itertools import pairwise

from benchmarks.generator import network, with_milp_rules
from planner.solver import Budget, find_schedule
from planner.solver.relax_and_fix import RelaxAndFix
from tests.record.parts import after_work


def test_the_neighbourhood_search_improves_the_first_plan_before_branching_can():
    """The first plan costs 891.59, and the lattices are too large to be built so early."""
    assert after_work(network(3, 8, 96), 1000).cost < 887


def test_of_equally_cheap_plans_one_with_few_switches_is_given():
    """As the search finds it, the plan has 37 switches."""
    outcome = find_schedule(network(2, 5, 24), "dp-lp", Budget(300))
    assert outcome.optimal
    assert sum(one != other for row in outcome.schedule.pump_states for one, other in pairwise(row)) <= 30


def test_lowering_each_peak_in_turn_reaches_the_optimum():
    """Caps in proportion to the LP's peaks reach only 108.77."""
    problem = with_milp_rules(network(2, 4, 8))
    assert any(outcome.cost < 108.225 for outcome in RelaxAndFix(problem, Budget(300)).run())
