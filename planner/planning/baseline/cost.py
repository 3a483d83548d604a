"""Works out what a day would cost under the network's own controls, against which savings are counted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from planner.hydraulics.simulator import EpanetSimulator
from planner.model.limits import LimitKind, Priority
from planner.model.problem import Problem
from planner.model.replay import Replay
from planner.model.simulator import ByName, Simulator
from planner.planning.baseline.comparison import Work, comparison_fault
from planner.planning.baseline.set_points import highest_set_point_m3
from planner.planning.baseline.water_values import water_values


def baseline_cost(simulator: Simulator, planned: Replay) -> float | None:
    """Return the baseline's cost, brought to the same stored and delivered water as a plan's run.

    Of what its peaks cost more than the plan's, it bears the planned steps' share of the billing period.
    The simulator's problem is that of the planned steps, without a look-ahead. See `baseline_fault` for None.
    """
    if baseline_fault(simulator, planned):
        return None
    problem, rival = simulator.problem, _from_usual_levels(simulator)
    baseline = rival.baseline
    gains = gains_m3(problem, planned), gains_m3(rival.problem, baseline)
    # Where a plan leaves the network without water, its flows tell nothing of what water costs.
    priorities = {breach.kind.priority for breach in planned.breaches_before(problem.planned_steps)}
    runs = (baseline,) if Priority.UNSERVED in priorities else (planned, baseline)
    demand_charge = planned.cost_breakdown.demand_charge + sum(_peak_savings(problem, planned, baseline))
    cost = baseline.cost + (demand_charge - baseline.cost_breakdown.demand_charge)
    return cost + storage_allowance(problem, *gains, runs=runs)


def baseline_fault(simulator: Simulator, planned: Replay) -> str:
    """Say why an EPANET model's own controls cannot be compared with a plan. It is empty if they can."""
    problem = simulator.problem
    if not problem.hydraulics:
        return ""
    baseline = _from_usual_levels(simulator).baseline
    return comparison_fault(problem, _work(problem, planned), _work(problem, baseline))


def _from_usual_levels(simulator: Simulator) -> Simulator:
    """Return the simulator without the water that earlier plans have stored, which no rival would have."""
    problem = simulator.problem
    if isinstance(simulator, EpanetSimulator):
        # Its run is slow, so one that has been made already is used wherever it serves.
        usual = simulator.from_end_targets
        return simulator if usual.problem.reservoirs == problem.reservoirs else usual
    reservoirs = tuple(
        each
        if each.water_value is None
        else replace(each, initial_m3=min(each.initial_m3, highest_set_point_m3(problem, each)))
        for each in problem.reservoirs
    )
    if reservoirs == problem.reservoirs:
        return simulator
    return replace(simulator, problem=replace(problem, reservoirs=reservoirs))


def _peak_savings(problem: Problem, planned: Replay, baseline: Replay) -> Iterator[float]:
    """Yield for each demand charge the planned steps' share of what the plans' peak saves in its period."""
    days = sum(problem.step_hours[: problem.planned_steps]) / 24
    for station, load_kw in zip(problem.power_stations, baseline.station_kw, strict=True):
        for charge in station.charges:
            if steps := list(filter(charge.applies_in, range(problem.planned_steps))):
                # Not `peak_kw`: plans have raised that, and the rival need not have.
                rival_kw = max(charge.given_kw, *(load_kw[step] + station.other_at(step) for step in steps))
                if baseline.hydraulics:  # a peak may be shorter than a step
                    rival_kw = baseline.peaks_kw[charge.key]
                planned_kw = max(planned.peaks_kw[charge.key], charge.expected_kw)
                yield charge.per_kw * (rival_kw - planned_kw) * min(1.0, days / charge.period_days)


def _work(problem: Problem, run: Replay) -> Work:
    """Return what a run on a model has done in the planned steps."""
    assert run.hydraulics
    return Work.of(
        run.breaches_before(problem.planned_steps),
        hours=sum(problem.step_hours[: problem.planned_steps]),
        energy_kwh=run.energy_kwh,
        demand_m3=run.hydraulics.demand_m3,
        unserved_m3=run.hydraulics.unserved_m3,
    )


def storage_allowance(
    problem: Problem, planned_m3: ByName, baseline_m3: ByName, runs: Sequence[Replay] = ()
) -> float:
    """Return what the baseline would pay, or save, to end with the plan's water.

    A reservoir's own `water_value` counts where it has one, and else that of `water_values` with `runs`.
    """
    values: dict[str | None, float] = {
        each.name: each.water_value for each in problem.reservoirs if each.water_value is not None
    }
    if len(values) < len(problem.reservoirs):
        values = water_values(problem, runs) | values
    return sum(values[name] * (planned_m3[name] - baseline_m3[name]) for name in planned_m3)


def gains_m3(problem: Problem, result: Replay) -> dict[str, float]:
    """Return the water that each reservoir has gained, less what is owed to a demand that went without."""
    last, rows = problem.planned_steps - 1, zip(problem.reservoirs, result.volumes_m3, strict=True)
    gains = {reservoir.name: volumes[last] - reservoir.initial_m3 for reservoir, volumes in rows}
    for breach in result.breaches_before(problem.planned_steps):
        if breach.kind is LimitKind.UNSERVED:
            gains[breach.element] -= breach.amount
    return gains
