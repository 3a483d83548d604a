"""Simulated annealing over EPANET, the field's usual method, as the peer on sites with a model.

It holds levels, pressures, end targets, the engine's warnings and caps on starts, and no other rule. It
opens the model in the calling process, so call it through `isolated`. Its clock is that process's CPU time.
"""

import math
import random
import time
from ctypes import byref, c_double, c_long, c_void_p
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from benchmarks.peers import Measurement, peak_mb
from planner.hydraulics.checks import PRESSURE_TOLERANCE_M
from planner.hydraulics.engine import FIRST_ERROR, Count, Link, Node, Time, library
from planner.hydraulics.scheduled import ScheduledModel
from planner.model.hydraulics import EMPTY_WITHIN_M, FULL_WITHIN_M, LEVEL_TOLERANCE_M
from planner.model.problem import Schedule
from planner.planning.simulators import simulator_for

PEER = "annealing"
# Both are shares of the day's cost with every pump on.
HOT, COLD = 0.01, 0.0001  # the temperature at the start and at the end
LEAST_PENALTY, MOST_PENALTY = 0.4, 20.0  # for lacking a whole tank
PENALTY_FACTOR = 1.003  # it rises so with each trial while the present schedule breaks a limit, or else falls
# What breaches weigh, in whole tanks.
ANY_BREACH, WARNING, METRE_OF_PRESSURE, FAILURE = 0.01, 0.05, 0.02, 10.0
WORST_PRESSURE_M = 5.0  # a junction that is cut off lacks millions
# Where a trial equals the present schedule again, it is taken to save at most this share of the rest.
MOST_SAVED = 0.1
NEGATIVE_PRESSURE = 6  # a warning's code; the limits on pressure decide instead
# A full tank that opens and closes can take a solve for each second. Such a period is cut short, as a breach.
MOST_EXTRA_SOLVES = 30
MOST_REMEMBERED = 200_000  # schedules


class Step(NamedTuple):
    """This is where a run stands at a step's edge. The cost and the breaches are sums up to there."""

    cost: float
    breach: float
    levels_m: list[float]
    controlled: dict[str, float]


class Plant:
    """A plant runs schedules, which are a row of states for each link, by bare calls of the engine."""

    def __init__(self, problem):
        self.problem, self.model = problem, (model := ScheduledModel(problem))
        self.start = Step(0.0, 0.0, model.initial_levels_m, model.initial_controlled)
        self._periods = [[p for p in model.periods if p.step == step] for step in range(problem.steps)]
        self._prices = list(zip(*(drive.price for drive in problem.hydraulics.drives), strict=True))
        self._tanks = tanks = list(zip(problem.hydraulics.tanks, problem.reservoirs, strict=True))
        self._limits_m = [[self._limits(*tank, step) for tank in tanks] for step in range(problem.steps)]
        self._pressures_m = np.empty(model.engine.integer("getcount", Count.NODES))
        self._least_m = np.full(len(self._pressures_m), -np.inf)
        for junction, least_m in model.pressure_limits_m.items():
            self._least_m[junction - 1] = least_m - PRESSURE_TOLERANCE_M

    def _limits(self, tank, reservoir, step):
        """Return a tank's lowest and highest level in a step, and its height."""
        bottom_m, top_m = tank.levels_m[0], tank.levels_m[-1]
        low_m = max(tank.level_m(reservoir.min_m3[step]) - LEVEL_TOLERANCE_M, bottom_m + EMPTY_WITHIN_M)
        high_m = tank.level_m(reservoir.max_m3[step]) + LEVEL_TOLERANCE_M
        if self.problem.hydraulics.avoid_full_tanks:
            high_m = min(high_m, top_m - FULL_WITHIN_M)
        return low_m, high_m, top_m - bottom_m

    def run(self, rows, first, before):
        """Yield each step's end, from the step `first` and the state before it."""
        model, epanet, handle = self.model, library(), self.model.engine.handle
        number, seconds = c_double(), c_long()
        into_number, into_seconds = byref(number), byref(seconds)
        into_pressures, longest = c_void_p(self._pressures_m.ctypes.data), model.hydraulics.step_seconds
        cost, breach, levels_m, controlled = before
        model.reset(levels_m, controlled)
        for step in range(first, self.problem.steps):
            for link, row in enumerate(rows):
                if step == first or row[step] or row[step - 1]:
                    model.switch(link, row[step])
            for period in self._periods[step]:
                model.enter(period)
                left, solves_left = period.seconds, period.seconds // longest + MOST_EXTRA_SOLVES
                while left > 0:
                    epanet.EN_settimeparam(handle, Time.HYDSTEP, c_long(min(left, longest)))
                    code, cost_per_hour = epanet.EN_runH(handle, into_seconds), 0.0
                    for pump, price in zip(model.pumps, self._prices[step], strict=True):
                        epanet.EN_getlinkvalue(handle, pump, Link.ENERGY, into_number)
                        cost_per_hour += number.value * price
                    epanet.EN_getnodevalues(handle, Node.PRESSURE, into_pressures)
                    if (lack_m := (self._least_m - self._pressures_m).max()) > 0:
                        breach += ANY_BREACH + METRE_OF_PRESSURE * min(float(lack_m), WORST_PRESSURE_M)
                    breach += WARNING * (code not in (0, NEGATIVE_PRESSURE))
                    if code > FIRST_ERROR or epanet.EN_nextH(handle, into_seconds) or not seconds.value:
                        breach += FAILURE
                        break
                    solves_left -= 1
                    passed = seconds.value if solves_left else left
                    breach += WARNING * (not solves_left)
                    # A pump that is cut off has an absurd power, which must not earn a negative price.
                    if lack_m < WORST_PRESSURE_M or cost_per_hour > 0:
                        cost += cost_per_hour * passed / 3600
                    left, levels_m = left - passed, []
                    for tank, floor_m, (low_m, high_m, height_m) in zip(
                        model.tanks, model.floors_m, self._limits_m[step], strict=True
                    ):
                        epanet.EN_getnodevalue(handle, tank, Node.HEAD, into_number)
                        levels_m.append(level_m := number.value - floor_m)
                        if not low_m <= level_m <= high_m:
                            breach += ANY_BREACH + max(low_m - level_m, level_m - high_m) / height_m
            if step == self.problem.steps - 1:
                breach += self._shortfall(levels_m)
            yield Step(cost, breach, levels_m, model.controlled() if controlled else controlled)

    def _shortfall(self, levels_m):
        lacks = (
            (reservoir.end_min_m3 - tank.volume_m3(level_m + LEVEL_TOLERANCE_M)) / tank.volumes_m3[-1]
            for (tank, reservoir), level_m in zip(self._tanks, levels_m, strict=True)
        )
        return sum(ANY_BREACH / 2 + lack for lack in lacks if lack > 0)

    def whole_run(self, rows):
        """Return the start and each step's end of one unbroken run."""
        return [self.start, *self.run(rows, 0, self.start)]


def anneal(problem, seconds, seed=0):
    """Search for so much CPU time. The result counts only as far as the planner's simulator confirms it."""
    plant = Plant(problem)
    found = list(_improvements(plant, seconds, random.Random(seed)))
    simulator, measurement = simulator_for(problem), Measurement(PEER, seconds=seconds, peak_mb=peak_mb())
    while found:
        at_seconds, _, rows = found.pop()
        if not (result := simulator.run(Schedule.of(problem, rows))).breaches:
            measurement.curve = [*(each[:2] for each in found), (at_seconds, result.cost)]
            measurement.cost = result.cost
            break
    return measurement


def _improvements(plant, seconds, draw):
    """Yield the time, the cost and the rows of each better schedule within all limits."""
    began, links = time.process_time(), plant.problem.pumps
    rows = tuple((len(link.states) - 1,) * plant.problem.steps for link in links)
    steps, best_cost, known = plant.whole_run(rows), math.inf, {}
    scale = sum(abs(after.cost - before.cost) for before, after in pairwise(steps)) or 1.0
    penalty = scale * LEAST_PENALTY
    while (share := (time.process_time() - began) / seconds) < 1:
        trial = _neighbour(rows, links, draw)
        if trial == rows or not all(map(_keeps_its_starts, links, trial)):
            continue
        temperature = scale * HOT * (COLD / HOT) ** share
        penalty *= PENALTY_FACTOR if steps[-1].breach else 1 / PENALTY_FACTOR
        penalty = min(max(penalty, scale * LEAST_PENALTY), scale * MOST_PENALTY)
        most = steps[-1].cost + penalty * steps[-1].breach + temperature * draw.expovariate(1)
        cost, breach = known.get(hash(trial), (-math.inf, 0.0))
        if cost + penalty * breach >= most:
            continue
        if len(known) > MOST_REMEMBERED:
            known.clear()
        trial_steps, known[hash(trial)] = _try(plant, trial, rows, steps, penalty, most)
        if not trial_steps:
            continue
        if not trial_steps[-1].breach and trial_steps[-1].cost < best_cost:
            trial_steps = plant.whole_run(trial)  # a run that is resumed differs a little
            if not trial_steps[-1].breach and trial_steps[-1].cost < best_cost:
                best_cost = trial_steps[-1].cost
                yield time.process_time() - began, best_cost, trial
        rows, steps = trial, trial_steps


def _try(plant, trial, rows, steps, penalty, most):
    """Run a trial from where it differs from the present rows, until its value is sure to reach `most`.

    Return its steps, or None if it is given up, and the least that it costs and breaks.
    """
    columns = zip(zip(*trial, strict=True), zip(*rows, strict=True), strict=True)
    differs = [new != old for new, old in columns]
    # The least that each step costs: nearly as much as before, or else nothing unless its price is negative.
    least = []
    for step, (before, after) in enumerate(pairwise(steps)):
        cost = after.cost - before.cost
        if not differs[step]:
            least.append(cost - MOST_SAVED * abs(cost))
        else:
            least.append(0.0 if plant.problem.price[step] >= 0 else -math.inf)
    rest = list(accumulate(reversed(least), initial=0.0))[::-1]
    first = differs.index(True)
    found = steps[: first + 1]
    for step in plant.run(trial, first, found[-1]):
        bound = step.cost + rest[len(found)], step.breach
        if not bound[0] + penalty * bound[1] < most:
            return None, bound
        found.append(step)
    return found, bound


def _keeps_its_starts(link, row):
    return (
        link.max_starts is None or sum(bool(b and not a) for a, b in pairwise((0, *row))) <= link.max_starts
    )


def _neighbour(rows, links, draw):
    """Return the rows after one to three moves, most of which shift the edge of a run."""
    rows, steps = [list(row) for row in rows], len(rows[0])
    an_hour = max(1, steps // 24)
    for _ in range(draw.choice((1, 1, 2, 2, 2, 3))):
        link, kind = draw.randrange(len(rows)), draw.random()
        row = rows[link]
        edges = [step for step in range(1, steps) if row[step] != row[step - 1]]
        at = draw.randrange(steps)
        span = slice(at, min(steps, at + draw.randint(1, an_hour * draw.choice((1, 1, 3, 8)))))
        if kind < 0.6 and edges:  # one edge, or both of a run or a rest
            later, by = draw.random() < 0.5, draw.choice((1, draw.randint(1, an_hour)))
            old, first = row[:], draw.randrange(len(edges))
            for edge in edges[first : first + draw.choice((1, 1, 2))]:
                for step in range(edge, min(steps, edge + by)) if later else range(max(0, edge - by), edge):
                    row[step] = old[edge - later]
        elif kind < 0.7:  # two links swap their parts for a while
            other = draw.choice(
                [at for at, each in enumerate(links) if len(each.states) == len(links[link].states)]
            )
            row[span], rows[other][span] = rows[other][span], row[span]
        else:
            count = len(links[link].states)
            row[span] = [(row[at] + draw.randrange(1, count)) % count] * (span.stop - at)
    return tuple(map(tuple, rows))
