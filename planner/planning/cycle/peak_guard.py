"""Keeps a re-plan from buying a whole billing period's peak only to meet one day's end target."""

from dataclasses import replace

from planner.model.balance import peak_kw
from planner.model.elements import DemandCharge, PowerStation
from planner.model.plan import Plan
from planner.model.problem import Notice, Problem
from planner.planning.cycle.in_force import schedule_of
from planner.planning.solve import plan_from_schedule
from planner.planning.state.cycle_state import HeldPlan
from planner.scenario.horizon import DAY

# A peak is new if it lies this share above the old. In a model, the levels move a pump's power by less.
LEAST_RISE_SHARE = 0.03
_CAUSE = "reaching it today would set a new peak, and tomorrow can make up for it"


class PeakGuard:
    """A guard knows the peaks that are paid or planned for: by the plan in force, or else by the outlook."""

    def __init__(self, problem: Problem, held: HeldPlan | None) -> None:
        self._problem, self._held, self._peaks_kw = problem, held, {}
        earlier = {charge.key: (station, charge) for station, charge in held.problem.charges} if held else {}
        for station, charge in problem.charges:
            known_kw = charge.expected_kw
            if held and charge.key in earlier:
                known_kw = max(earlier[charge.key][1].expected_kw, _peak_kw(*earlier[charge.key], held.plan))
            self._peaks_kw[charge.key] = max(known_kw, station.idle_peak_kw(charge, problem.planned_steps))

    def is_passed_by(self, plan: Plan) -> bool:
        """Tell whether a plan of the guard's problem sets a new peak."""
        return any(
            _peak_kw(station, charge, plan) > (1 + LEAST_RISE_SHARE) * self._peaks_kw[charge.key]
            for station, charge in self._problem.charges
        )

    def capped(self, problem: Problem) -> Problem:
        """Return a problem of today or tomorrow in which no new peak can be set."""
        room = 1 + LEAST_RISE_SHARE * bool(problem.hydraulics)
        for station in problem.power_stations:
            max_kw = list(station.max_kw)
            for charge in station.charges:
                for step in filter(charge.applies_in, range(problem.steps)):
                    max_kw[step] = min(max_kw[step], room * self._peaks_kw[charge.key])
            problem = problem.with_change(station, max_kw=tuple(max_kw))
        return problem

    def pays(self, capped: Plan, other: Plan) -> bool:
        """Tell whether a capped plan keeps its margins as the other does, and saves a day's pumping."""
        assert capped.cost is not None and other.cost is not None
        new_codes = {each.code for each in capped.warnings} - {each.code for each in other.warnings}
        day_cost = _cost_of_a_day(self._held.plan if self._held else other)
        return other.cost - capped.cost > day_cost and new_codes.isdisjoint(
            ("margin_reduced", "next_day_at_risk")
        )

    def expecting_no_more(self, problem: Problem) -> Problem:
        """Return a problem that expects no peak above the guard's, which the next re-plan goes by."""
        for station in problem.power_stations:
            charges = (
                replace(c, expected_kw=min(c.expected_kw, self._peaks_kw[c.key])) for c in station.charges
            )
            problem = problem.with_change(station, charges=tuple(charges))
        return problem


def told(problem: Problem, capped: Plan, other: Plan) -> Plan:
    """Return a plan under the caps as one of the true problem, which says what it spares beside the other."""
    day = problem.without_lookahead()
    plan = plan_from_schedule(day, schedule_of(day, capped.steps))
    seconds = other.solver_seconds + capped.solver_seconds
    plan = replace(plan, solver_name=capped.solver_name, solver_seconds=seconds)
    if plan.within_limits:
        return plan
    assert plan.cost_breakdown and other.cost_breakdown
    spared = f"{other.cost_breakdown.demand_charge - plan.cost_breakdown.demand_charge:.2f} {plan.currency}"
    warning = Notice(
        "peak_spared", f"Water is left for tomorrow to pump, which spares a new peak of {spared}"
    )
    broken_anyway = {(each.element, each.kind) for each in other.violations}
    violations = tuple(
        each
        if (each.element, each.kind) in broken_anyway
        else replace(each, message=f"{each.message.partition(': ')[0]}: {_CAUSE}")
        for each in plan.violations
    )
    return replace(plan, warnings=(*plan.warnings, warning), violations=violations)


def _cost_of_a_day(plan: Plan) -> float:
    """Return the size of a plan's running costs, scaled to a whole day."""
    assert plan.cost_breakdown
    running = plan.cost_breakdown.total - plan.cost_breakdown.demand_charge
    return abs(running) * (DAY / (plan.valid_until - plan.valid_from))


def _peak_kw(station: PowerStation, charge: DemandCharge, plan: Plan) -> float:
    """Return a charge's peak after a plan of its problem."""
    return float(
        peak_kw(station, charge, [step.power_stations[station.name].power_kw for step in plan.steps])
    )
