"""Seeded networks of a realistic kind. Each is feasible: its limits admit a schedule that is known."""

import math
import random
from dataclasses import replace

from planner.model.elements import Demand, DemandCharge, PowerStation, Pump, Transfer, Well
from planner.model.problem import Problem
from planner.model.replay import replay
from planner.model.state import WellHistory
from planner.planning.baseline.level_control import level_control
from planner.solver import Budget
from planner.solver.milp.search import solve_milp
from tests.networks import change, edges, paper, reservoir, states

TUNING_SEEDS = range(100)
HELD_OUT_SEEDS = range(1000, 1100)  # for reports only: never tune on these


def network(seed: int, reservoirs: int, steps: int = 24, *, rules: bool | None = None) -> Problem:
    """A supply tree with loops, parallel stations and several wells. `rules=None` leaves them to the seed."""
    rng = random.Random(f"{seed} {reservoirs}")
    ruled = rng.random() < 0.5 if rules is None else rules
    while True:
        problem = _Builder(random.Random(rng.random()), reservoirs, steps, ruled).build()
        if problem := _fitted(rng, problem):
            problem = _with_two_rates(problem) if seed % 3 == 2 else problem
            return replace(problem, site=f"net-{reservoirs}x{steps}-{seed}")


def with_milp_rules(problem: Problem) -> Problem:
    """Also what the DP cannot hold: valves back down the network, demand charges, and wells' energy."""
    valves = tuple(
        Transfer(
            name=f"V{pump.name}",
            source=pump.target,
            target=pump.source,
            max_m3h=0.2 * pump.states[1].flow_m3h[0],
        )
        for pump in problem.pumps[1::4]
    )
    return replace(
        problem,
        transfers=valves,
        wells=tuple(replace(well, kwh_per_m3=0.2) for well in problem.wells),
        power_stations=tuple(
            replace(s, charges=(DemandCharge(key=s.name, per_kw=0.2),)) for s in problem.power_stations
        ),
    )


def _with_two_rates(problem):
    """A contract, under which a great many plans tie."""
    price = tuple(0.2 if 8 <= hour < 14 or 18 <= hour < 21 else 0.1 for hour in _hours(problem.steps))
    return replace(
        problem, price=price, power_stations=tuple(replace(s, price=price) for s in problem.power_stations)
    )


def paper_like(seed: int, well: str = "fixed") -> Problem:
    """The paper's layout with other flows, powers, demands, prices and limits; most are not round."""
    rng = random.Random(f"paper {seed}")
    while True:
        problem = _varied(rng, paper(rng.choice((100, 600, 1000, 1400)), well))
        if solve_milp(problem, Budget(60).until_first_plan()).schedule is not None:
            return replace(problem, site=f"like-{well}-{seed}")


def _varied(rng, problem):
    digits = rng.choice((0, 1, 1))

    def near(value, spread=0.15):
        return float(round(value * rng.uniform(1 - spread, 1 + spread), digits))

    for pump in problem.pumps:
        pairs = [(near(state.flow_m3h[0]), near(state.power_kw[0])) for state in pump.states[1:]]
        problem = change(problem, pump.name, states=states(24, *pairs))
    for demand in problem.demands:
        problem = change(problem, demand.name, flow_m3h=tuple(near(flow) for flow in demand.flow_m3h))
    price = _prices(rng, 24) if rng.random() < 0.7 else problem.price
    return replace(change(problem, "E0", price=price, max_kw=(near(300),) * 24), price=price)


def _bump(hour, centre, width):
    return math.exp(-(((hour - centre) / width) ** 2))


def _hours(steps):
    return [(step + 0.5) * 24 / steps for step in range(steps)]


def _prices(rng, steps):
    """A day-ahead market: two peaks, and a dip at noon that may go below zero."""
    base, morning, sun, evening = (
        rng.uniform(*r) for r in ((0.07, 0.11), (0.02, 0.09), (0, 0.11), (0.05, 0.2))
    )
    shape = (
        base + morning * _bump(h, 8, 2) - sun * _bump(h, 13, 3) + evening * _bump(h, 19, 2)
        for h in _hours(steps)
    )
    return tuple(round(price + rng.gauss(0, 0.006), 5) for price in shape)


def _demand(rng, mean, steps):
    early, late = rng.uniform(7, 9), rng.uniform(18, 20.5)
    shape = [
        0.35 + 0.8 * _bump(h, early, 2) + 0.6 * _bump(h, 13, 4) + 0.9 * _bump(h, late, 2.5)
        for h in _hours(steps)
    ]
    return tuple(round(mean * value * steps / sum(shape) * rng.uniform(0.92, 1.08), 1) for value in shape)


class _Builder:
    def __init__(self, rng, count, steps, ruled):
        self.rng, self.count, self.steps, self.ruled = rng, count, steps, ruled
        self.sources = max(1, round(count / rng.uniform(5, 9)))
        self.means = [0.0 if i < self.sources else rng.lognormvariate(3.9, 0.6) for i in range(count)]
        self.through = list(self.means)  # the mean flow out of each reservoir
        self.links = []

    def build(self):
        rng, steps = self.rng, self.steps
        for target in reversed(range(self.sources, self.count)):
            self._feed(target)
        pumps = [self._pump(number, *link) for number, link in enumerate(sorted(self.links))]
        price = _prices(rng, steps)
        pumps, stations = self._connect(pumps, price)
        pairs = [(a.name, b.name) for a in pumps for b in pumps if a.name < b.name and a.target == b.target]
        return Problem(
            site="",
            timezone="Europe/Budapest",
            currency="EUR",
            edges=edges([24 * 60 // steps] * steps),
            price=price,
            reservoirs=tuple(self._reservoir(index) for index in range(self.count)),
            pumps=tuple(pumps),
            wells=tuple(self._well(index) for index in range(self.sources)),
            demands=tuple(
                Demand(name=f"D{index}", source=f"R{index}", flow_m3h=_demand(rng, mean, steps))
                for index, mean in enumerate(self.means)
                if mean
            ),
            power_stations=tuple(stations),
            not_together=tuple(pair for pair in pairs if self.ruled and rng.random() < 0.2),
        )

    def _feed(self, target):
        """One station as a rule; at times a second, in parallel or from another reservoir (a loop)."""
        rng, first = self.rng, target - self.sources
        feeders = [
            first if first < self.sources else rng.randrange(max(0, target - 2 * self.sources - 2), target)
        ]
        if (draw := rng.random()) < 0.1:
            feeders.append(feeders[0])
        elif draw < 0.25:
            feeders.append(rng.randrange(max(0, target - 8), target))
        for source in feeders:
            flow = self.through[target] / len(feeders)
            self.links.append((source, target, flow))
            self.through[source] += flow

    def _pump(self, number, source, target, mean):
        rng = self.rng
        top, kwh_per_m3 = mean * rng.uniform(1.9, 3.0), rng.uniform(0.15, 0.55)
        shares = rng.choice(((1.0,), (0.58, 1.0), (0.58, 1.0), (0.58, 1.0), (0.42, 0.75, 1.0)))
        pairs = [(round(top * s, 1), round(top * s * kwh_per_m3 * (0.7 + 0.3 * s), 1)) for s in shares]
        pump = Pump(
            name=f"P{number}", source=f"R{source}", target=f"R{target}", states=states(self.steps, *pairs)
        )
        if not self.ruled or rng.random() < 0.3:
            return pump
        return replace(
            pump,
            max_starts=rng.choice((None, 3, 4, 6)),
            min_run_minutes=rng.choice((60.0, 120.0, 180.0)),
            min_rest_minutes=rng.choice((0.0, 60.0, 120.0)),
            start_cost=rng.choice((0.0, 0.0, 0.5)),
        )

    def _connect(self, pumps, price):
        """Neighbours share a power station, whose cap keeps them from all running flat out."""
        connected, stations = [], []
        while group := pumps[len(connected) :][: self.rng.choice((1, 2, 2, 3))]:
            tops = [pump.states[-1].power_kw[0] for pump in group]
            cap = float(math.ceil(max(*tops, sum(tops) * self.rng.uniform(0.7, 0.9))))
            peak = round(cap * 0.7) if self.ruled and self.rng.random() < 0.3 else cap
            caps = tuple(float(peak) if 17 <= hour < 20 else cap for hour in _hours(self.steps))
            stations.append(PowerStation(name=f"E{len(stations)}", max_kw=caps, price=price))
            connected += [replace(pump, power_station=stations[-1].name) for pump in group]
        return connected, stations

    def _reservoir(self, index):
        size = round(max(self.through[index], 15) * self.rng.uniform(8, 16), -1)
        initial = round(size * self.rng.uniform(0.5, 0.75))
        return reservoir(f"R{index}", self.steps, round(0.2 * size), size, initial, initial, initial)

    def _well(self, index):
        flow, steps = float(round(self.through[index])), self.steps
        well = Well(
            name=f"W{index}", target=f"R{index}", min_m3h=flow, max_m3h=flow, may_switch=(True,) * steps
        )
        if (draw := self.rng.random()) < 0.4:
            return well
        return replace(
            well,
            min_m3h=0.0,
            max_m3h=1.5 * flow,
            levels_m3h=(0.0, 0.5 * flow, flow, 1.5 * flow) if draw < 0.55 else (),
            may_switch=tuple(step * 24 / steps in (7, 13, 17, 20) for step in range(steps)),
            daily_max_m3=30 * flow if self.ruled else math.inf,
            history=WellHistory(flow),
        )


def _fitted(rng, problem):
    """End windows that hold what level control reaches; None if larger reservoirs cannot make that a plan."""
    for _ in range(6):
        result = replay(problem, level_control(problem))
        troubled = {b.element for b in result.breaches if not b.kind.startswith(("end_", "below_min"))}
        if not troubled:
            return _with_end_windows(rng, problem, result)
        troubled |= {pump.source for pump in problem.pumps if pump.name in troubled}
        tanks = tuple(_enlarged(tank) if tank.name in troubled else tank for tank in problem.reservoirs)
        problem = replace(problem, reservoirs=tanks)
    return None


def _enlarged(tank):
    size, initial = round(1.3 * tank.capacity_m3, -1), round(1.3 * tank.initial_m3)
    return reservoir(tank.name, len(tank.min_m3), round(0.2 * size), size, initial, initial, initial)


def _with_end_windows(rng, problem, result):
    for tank, volumes in zip(problem.reservoirs, result.volumes_m3, strict=True):
        window = rng.uniform(0.15, 0.25) * tank.capacity_m3
        low = math.floor(min(volumes[-1], max(tank.initial_m3, volumes[-1] - window + 1)))
        problem = change(
            problem,
            tank.name,
            min_m3=(float(min(tank.min_m3[0], math.floor(min(volumes)))),) * problem.steps,
            end_min_m3=float(low),
            end_max_m3=float(math.ceil(low + window)) if rng.random() < 0.7 else math.inf,
        )
    return problem
