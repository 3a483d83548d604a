"""Draws the rules of the bill and of the equipment onto a tiny random problem."""

import random
from dataclasses import replace
from datetime import date

from planner.model.elements import Demand, DemandCharge, LaterCost, Transfer, VolumeLimit
from planner.model.replay import replay
from tests.networks import random_schedule


def with_bill_rules(problem, seed, rules=None):
    """The problem with each of `rules`, or else with some drawn by chance."""
    rng = random.Random(f"bill {seed}")
    for name, rule in BILL_RULES.items():
        if name in rules if rules else rng.random() < 0.35:
            problem = rule(rng, problem)
    return problem


def _charges(rng, problem):
    charges = tuple(
        DemandCharge(
            key=f"E0/{number}",
            per_kw=rng.uniform(0.1, 2),
            applies=rng.choice(((), tuple(rng.random() < 0.5 for _ in range(problem.steps)))),
            peak_kw=rng.choice((0.0, 20.0, 60.0)),
            expected_kw=rng.choice((0.0, 0.0, 35.0)),
        )
        for number in range(rng.randint(2, 3))
    )
    return problem.with_change(problem.power_stations[0], charges=charges)


def _other_load(rng, problem):
    station = problem.power_stations[0]
    other_kw = tuple(rng.choice((0.0, rng.uniform(0, 25))) for _ in range(problem.steps))
    return problem.with_change(station, other_kw=other_kw, max_kw=tuple(cap + 12 for cap in station.max_kw))


def _generation(rng, problem):
    station = problem.power_stations[0]
    other_kw = list(station.other_kw or [0.0] * problem.steps)
    for step in rng.sample(range(problem.steps), 2):
        other_kw[step] = -rng.uniform(5, 60)
    return problem.with_change(station, other_kw=tuple(other_kw), export_price=rng.choice((0.0, 0.05, 0.6)))


def _dated_limit(rng, problem):
    station, step = problem.power_stations[0], rng.randrange(problem.steps)
    limited = tuple(each == step for each in range(problem.steps))
    max_kw = tuple(
        rng.uniform(0, 50) if is_it else cap for is_it, cap in zip(limited, station.max_kw, strict=True)
    )
    return problem.with_change(station, max_kw=max_kw, limited=limited)


def _volume_limits(rng, problem):
    for well in problem.wells:
        hours = sum(problem.step_hours[: problem.planned_steps])
        low, high = sorted(
            well.history.drawn_m3 + hours * rng.uniform(well.min_m3h, well.max_m3h) for _ in range(2)
        )
        low, high = rng.choice(((0.0, high), (low, high + 50)))
        limit = VolumeLimit(
            per="month",
            start=date(2026, 1, 1),
            end=date(2026, 2, 1),
            used_m3=900,
            min_m3=900 + low,
            max_m3=900 + high,
        )
        problem = problem.with_change(well, volume_limits=(limit,), due_m3=low, left_m3=high)
    return problem


def _outlook(rng, problem):
    def later_cost(aim_m3):
        slopes = sorted(rng.uniform(-0.5, 0.5) for _ in range(2))
        return LaterCost(aim_m3, tuple((slope, -slope * aim_m3) for slope in slopes))

    for reservoir in problem.reservoirs:
        problem = problem.with_change(
            reservoir, later_cost=later_cost(reservoir.initial_m3 + rng.uniform(-50, 50))
        )
    for well in problem.wells:
        problem = problem.with_change(
            well, later_cost=later_cost(rng.uniform(0, 100)), held_cost=later_cost(30.0)
        )
    return problem


def _drive(rng, problem, **more):
    """A problem whose only transfer is this one, if it has two reservoirs."""
    if len(problem.reservoirs) < 2:
        return problem
    source, target = (each.name for each in rng.sample(problem.reservoirs, 2))
    drive = Transfer(
        name="T0", source=source, target=target, max_m3h=60.0, kwh_per_m3=0.3, power_station="E0", **more
    )
    return replace(
        problem, transfers=(replace(problem.transfers[0], **more) if problem.transfers else drive,)
    )


def _may_stop(rng, problem):
    return _drive(rng, problem, min_m3h=rng.uniform(5, 19), may_stop=True)


def _transfer_apart(rng, problem):
    problem = (
        problem if problem.transfers and problem.transfers[0].may_stop else _drive(rng, problem, min_m3h=0.0)
    )
    return (
        replace(problem, not_together=(*problem.not_together, ("P0", "T0"))) if problem.transfers else problem
    )


def _shared_zone(rng, problem):
    """A zone draws on all reservoirs, in place of a part of their own demands."""
    flows_m3h, share = [rng.uniform(0, 9) for _ in range(problem.steps)], 1 / len(problem.reservoirs)
    parts = (
        Demand(name="Zone", source=each.name, flow_m3h=tuple(share * flow for flow in flows_m3h), share=share)
        for each in problem.reservoirs
    )
    return replace(problem, demands=(*problem.demands, *parts))


def _turnover(rng, problem):
    tank = problem.reservoirs[0]
    volumes = [
        tank.initial_m3,
        *replay(problem, random_schedule(rng, problem)).volumes_m3[0][: problem.planned_steps],
    ]
    earlier_m3 = rng.choice(((), (tank.initial_m3 - 10, tank.initial_m3 + 5)))
    return problem.with_change(
        tank, min_turnover_m3=0.9 * (max(volumes) - min(volumes)) + 1, earlier_m3=earlier_m3
    )


BILL_RULES = {
    "charges": _charges,
    "other_load": _other_load,
    "generation": _generation,
    "dated_limit": _dated_limit,
    "volume_limits": _volume_limits,
    "outlook": _outlook,
    "may_stop": _may_stop,
    "transfer_apart": _transfer_apart,
    "shared_zone": _shared_zone,
    "turnover": _turnover,
}
