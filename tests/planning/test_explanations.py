from dataclasses import replace
from datetime import UTC, datetime

import pytest

from planner.model.elements import Transfer
from planner.model.state import PumpHistory
from planner.planning.solve import solve
from planner.recovery.explain.words import clock, number, span
from tests.networks import change, edges, paper, reservoir, town

LOW = change(town(), "R", initial_m3=120.0, end_min_m3=0)


def said(plan):
    return "\n".join(item.message for item in (*plan.violations, *plan.warnings))


def fed_from_a_lake():
    """A second pump fills the lake from which the town's pump draws."""
    feeder = replace(LOW.pumps[0], name="Feeder", target="Lake", forced=(0,) * 6)
    problem = replace(
        LOW, reservoirs=(*LOW.reservoirs, reservoir("Lake", 6, 0, 900, 50)), pumps=(*LOW.pumps, feeder)
    )
    return change(problem, "P", source="Lake")


def lake_with_a_target():
    problem = change(change(town(), "R", initial_m3=500.0, end_min_m3=500.0), "P", source="Lake")
    return replace(problem, reservoirs=(*problem.reservoirs, reservoir("Lake", 6, 0, 900, 500, 500)))


def by_valve():
    lake, valve = (
        reservoir("Lake", 6, 0, 900, 900),
        Transfer(name="V", source="Lake", target="R", max_m3h=40.0),
    )
    return replace(LOW, pumps=(), reservoirs=(*LOW.reservoirs, lake), transfers=(valve,))


def two_pumps(**more):
    problem = change(LOW, "D", flow_m3h=(150.0,) * 6)
    return replace(problem, pumps=(*problem.pumps, replace(problem.pumps[0], name="Q")), **more)


def test_a_power_cap_is_named_with_the_least_power_that_would_do():
    text = said(solve(change(paper(), "E0", max_kw=(60.0,) * 24), strict=True))
    assert "R2 falls below 100 m3 at 09:00" in text
    assert "power station E0 (60 kW) leaves P1 no state that it can run" in text
    assert "allow power station E0 220 kW" in text
    assert solve(change(paper(), "E0", max_kw=(220.0,) * 24)).within_limits


def test_each_number_in_a_remedy_works_and_one_less_does_not():
    remedy = solve(paper(1700)).warnings[0].message
    assert (
        "lower the minimum of R0 to 1640 m3" in remedy and "lower the end target of R2 to 1689 m3" in remedy
    )
    for element, field, works in (("R0", "min_m3", 1640), ("R2", "end_min_m3", 1689)):
        for m3, status in ((works, "optimal"), (works + 1, "recovery")):
            value = (float(m3),) * 24 if field == "min_m3" else float(m3)
            assert solve(change(paper(1700), element, **{field: value})).status == status


@pytest.mark.parametrize(
    ("problem", "cause", "remedy"),
    [
        (
            change(LOW, "P", forced=(0, 0, *[None] * 4)),
            "P is out of service from 00:00 to 02:00",
            "return P to service",
        ),
        (change(LOW, "P", forced=(0,) * 6), "P is out of service from 00:00 on", "return P to service"),
        (fed_from_a_lake(), "Feeder is out of service", "return Feeder to service"),
        (
            change(LOW, "P", min_rest_minutes=120.0, history=PumpHistory(0, 30.0)),
            "P must rest for 90 more minutes",
            "waive the minimum run and rest of P",
        ),
        (
            change(LOW, "P", max_starts=2, history=PumpHistory(0, 30.0, 2)),
            "P has no start left of its 2",
            "raise the cap on starts of P to 3",
        ),
        (two_pumps(not_together=(("P", "Q"),)), "may not run with", "let P and Q run together"),
        (
            change(two_pumps(), "E", max_kw=(15.0,) * 6),
            "power station E (15 kW) cannot run",
            "allow power station E 20 kW",
        ),
        (
            change(LOW, "D", flow_m3h=(110.0,) * 6),
            "demand of 110 m3/h exceeds the 100 m3/h that can reach it",
            "lower the minimum of R to 60 m3",
        ),
        (by_valve(), "V is at its most, 40 m3/h", "lower the minimum of R to 60 m3"),
        (
            change(town(forced=(1,) * 6), "R", end_max_m3=500.0),
            "P is forced to run from 00:00 on",
            "release P from its forced state; or raise the end limit of R to 600 m3",
        ),
        (
            change(LOW, "D", flow_m3h=(130.0,) * 6),
            "60 m3 of demand go unserved",
            "bring 60 m3 to R from elsewhere and lower the minimum of R to 0 m3",
        ),
        (
            change(
                change(town(forced=(1,) * 6), "D", flow_m3h=(0.0,) * 6),
                "R",
                max_m3=(700.0,) * 6,
                capacity_m3=700.0,
                initial_m3=300.0,
            ),
            "spills 200 m3",
            "release P from its forced state; or drain 200 m3 from R",
        ),
        (
            lake_with_a_target(),
            "Lake needs its water for its own end target of 500 m3",
            "lower the end target of",
        ),
    ],
)
def test_a_conflict_is_told_with_its_cause_and_its_remedy(problem, cause, remedy):
    text = said(solve(problem))
    assert cause in text
    assert f"To mend it, {remedy}" in text


def test_hard_rules_that_contradict_each_other_are_reported():
    plan = solve(change(town(forced=(1, *[None] * 5)), "E", max_kw=(5.0, *[10.0] * 5)))
    (violation,) = plan.violations
    assert (violation.kind, plan.steps[0].pumps["P"].state) == ("forced", 0)
    assert "power station E (5 kW) leaves P no state that it can run from 00:00 to 01:00" in violation.message


def test_trouble_past_the_days_end_is_a_warning_and_no_violation():
    plan = solve(replace(change(town(), "D", flow_m3h=(50.0,) * 5 + (900.0,)), lookahead_steps=2))
    assert (plan.within_limits, [warning.code for warning in plan.warnings]) == (True, ["next_day_at_risk"])
    assert plan.steps[-1].reservoirs["R"].volume_m3 == 500


def test_midnight_ends_one_span_and_begins_another():
    problem = replace(town(), edges=edges([60 * 12] * 6))
    assert (span(problem, 1, 1), span(problem, 2, 2)) == (
        "from 12:00 to 24:00",
        "from 00:00 to 12:00 on 2026-01-16",
    )
    assert clock(replace(problem, edges=(datetime(2026, 7, 1, 4, tzinfo=UTC),)), 0) == "06:00"


def test_a_small_amount_is_not_shown_as_nothing():
    assert [number(value) for value in (1200.0, 12.34, 0.004, 0.0)] == ["1200", "12.3", "0.004", "0"]
