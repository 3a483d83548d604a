"""The balance and the replay share no code, and must agree."""

import random

import numpy as np
import pytest

from planner.model.balance import energy_cost, peak_kw, schedule_balance, volumes_m3
from planner.model.limits import LOSS_KINDS
from planner.model.replay import replay
from tests.bill_rules import with_bill_rules
from tests.networks import ALL_RULES, random_problem, random_schedule, with_varying_pumps


@pytest.mark.parametrize("seed", range(100))
def test_the_balance_gives_the_volumes_losses_loads_and_costs_of_the_replay(seed):
    problem = with_varying_pumps(with_bill_rules(random_problem(seed, ALL_RULES, steps=8), seed), seed)
    if seed % 2:  # so that it spills
        first = problem.reservoirs[0]
        problem = problem.with_change(first, capacity_m3=first.initial_m3)
    schedule = random_schedule(random.Random(-seed), problem)
    balance, expected = schedule_balance(problem, schedule), replay(problem, schedule)
    hours, planned = np.array(problem.step_hours), problem.planned_steps

    for reservoir, row in zip(problem.reservoirs, expected.volumes_m3, strict=True):
        volumes, lost = volumes_m3(reservoir, balance.inflow[reservoir.name], hours)
        losses = [b.amount for b in expected.breaches if b.element == reservoir.name and b.kind in LOSS_KINDS]
        assert volumes == pytest.approx(row)
        assert (0 if lost is None else abs(lost).sum()) == pytest.approx(sum(losses), abs=0.01)
    for station, row in zip(problem.power_stations, expected.station_kw, strict=True):
        assert balance.load_kw[station.name] == pytest.approx(row)
    meters = [(meter, balance.load_kw[name]) for name, meter in problem.meters.items()]
    energy = sum(
        energy_cost(meter, slice(planned), load[:planned], hours[:planned]) for meter, load in meters
    )
    peaks_kw = {c.key: peak_kw(meter, c, load[:planned]) for meter, load in meters for c in meter.charges}
    assert energy == pytest.approx(expected.cost_breakdown.energy)
    assert peaks_kw == pytest.approx(expected.peaks_kw)
