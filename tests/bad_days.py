"""Networks on a day when something has gone wrong: seeded tiny ones, and a chain of any size."""

import random
from dataclasses import replace

from planner.model.state import PumpHistory
from tests.networks import change, random_problem, reservoir, states, town


def bad_day(seed, rules=(), **more):
    rng = random.Random(-seed)
    problem = random_problem(seed, rules, **more)
    for mishap in rng.sample(MISHAPS, rng.randint(1, 3)):
        problem = mishap(rng, problem)
    return problem


def chain(tanks, steps):
    """Each pump lifts from the tank before it. Every tank serves 20 m3/h, and must end as it began."""
    base = town(prices=[1 + step % 7 for step in range(steps)], demand=20)
    names = [f"T{index}" for index in range(tanks)]
    flows = [45.0 * (tanks - index) for index in range(tanks)]
    return replace(
        base,
        reservoirs=tuple(reservoir(name, steps, 100, 1500, 600, 600, 900) for name in names),
        pumps=tuple(
            replace(
                base.pumps[0],
                name=f"P{name}",
                source=source,
                target=name,
                states=states(steps, (flow, flow / 5)),
            )
            for source, name, flow in zip([None, *names], names, flows, strict=False)
        ),
        demands=tuple(replace(base.demands[0], name=f"D{name}", source=name) for name in names),
    )


def _odd_level(rng, problem):
    reservoir = rng.choice(problem.reservoirs)
    share = rng.choice((0.0, 0.05, 0.3, 1.0, 1.05))
    return change(problem, reservoir.name, initial_m3=round(share * reservoir.capacity_m3, 1))


def _odd_demand(rng, problem):
    factor = rng.choice((0, 2, 6))
    demands = tuple(replace(d, flow_m3h=tuple(factor * f for f in d.flow_m3h)) for d in problem.demands)
    return replace(problem, demands=demands)


def _little_power(rng, problem):
    return change(problem, "E0", max_kw=(rng.choice((0.0, 12.0, 25.0)),) * problem.steps)


def _outage(rng, problem):
    first = rng.randrange(problem.steps)
    forced = (None,) * first + (0,) * (problem.steps - first)
    return change(problem, rng.choice(problem.pumps).name, forced=forced)


def _just_started(rng, problem):
    return change(
        problem, rng.choice(problem.pumps).name, history=PumpHistory(1, 5.0, 1), min_run_minutes=90.0
    )


def _margins(rng, problem):
    name = rng.choice(problem.reservoirs).name
    return change(problem, name, margin_m3=rng.uniform(5, 120), top_margin_m3=rng.choice((0.0, 40.0)))


MISHAPS = (_odd_level, _odd_demand, _little_power, _outage, _just_started, _margins)
