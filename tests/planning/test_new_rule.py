"""The solver and recovery need only a rule's field, its kind of limit, its check and its rows in the MILP.

The rule here caps the hours that a pump runs in a day. The town needs three.
"""

import math
from dataclasses import dataclass, fields, replace

import pytest

from planner import solve
from planner.model import replay
from planner.model.elements import Pump
from planner.model.limits import Breach, LimitKind, Measure, Priority, Side
from planner.solver.milp import rules
from planner.solver.program import scaled, total
from tests.networks import town


@dataclass(frozen=True, slots=True, kw_only=True)
class CappedPump(Pump):
    trial_cap_hours: float = math.inf


@pytest.fixture
def town_with_the_rule(monkeypatch):
    def build(trial_cap_hours, priority):
        words = "{name} runs {amount} hours more than its {limit}", "let {name} run for {value} hours"
        row = ("trial_cap_hours", priority, "h", Measure.AMOUNT, Side.HIGH, *words, "trial_cap_hours")
        kind = str.__new__(LimitKind, row[0])
        kind._name_, kind._value_ = "TRIAL_CAP_HOURS", row[0]
        kind.__init__(*row)
        monkeypatch.setitem(LimitKind._member_map_, kind.name, kind)
        monkeypatch.setattr(LimitKind, "_member_names_", [*LimitKind._member_names_, kind.name])

        def check(problem, pump, states):
            hours = sum(length for length, state in zip(problem.step_hours, states, strict=True) if state)
            if hours > pump.trial_cap_hours:
                yield Breach(
                    pump.name, kind, problem.steps - 1, hours - pump.trial_cap_hours, pump.trial_cap_hours
                )

        def rule(model, pump):
            hours = total(map(scaled, model.running[pump.name], model.problem.step_hours))
            model.limit(kind, hours, high=pump.trial_cap_hours)

        monkeypatch.setitem(replay.CHECKS, CappedPump, (*replay.CHECKS[Pump], check))
        monkeypatch.setattr(rules, "RULES", (*rules.RULES, rules.for_each("pumps", rule)))
        problem = town()
        usual = {each.name: getattr(problem.pumps[0], each.name) for each in fields(Pump)}
        return replace(problem, pumps=(CappedPump(**usual, trial_cap_hours=trial_cap_hours),))

    return build


def said(plan):
    return [(violation.kind, violation.amount) for violation in plan.violations], plan.warnings[-1].message


def test_a_new_rule_goes_to_the_milp(town_with_the_rule):
    plan = solve(town_with_the_rule(3.0, Priority.RUN_TIMES))
    assert (plan.status, plan.solver_name) == ("optimal", "milp")


def test_a_new_hard_rule_is_kept_on_a_bad_day_and_its_remedy_is_found(town_with_the_rule):
    broken, remedies = said(solve(town_with_the_rule(1.0, Priority.RUN_TIMES)))
    assert broken == [("end_below_min", pytest.approx(200))]
    assert "To mend it, let P run for 3 hours; or lower the end target" in remedies


def test_a_new_soft_rule_gives_way_at_its_priority_and_is_worded(town_with_the_rule):
    plan = solve(town_with_the_rule(0.0, Priority.END_TARGETS))
    assert plan.violations[0].message.startswith("P runs 3 hours more than its 0: no choice of pump states")
    broken, remedies = said(plan)
    assert broken == [("trial_cap_hours", 3)]
    assert remedies.endswith("To mend it, let P run for 3 hours")
