"""Makes one plan, so that it respects the plan in force and does not ruin the next day.

This is the slow part of the cycle. It shares no state with the rest, and may run on any thread.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import NamedTuple

from planner.model.elements import PerStep
from planner.model.errors import InputError
from planner.model.limits import LEVEL_KINDS, LimitKind, Priority
from planner.model.plan import Plan
from planner.model.problem import LaterDays, Notice, Problem, Provenance, Schedule
from planner.model.state import PlantState
from planner.planning.cycle.in_force import (
    agrees_with,
    is_worth_keeping,
    kept_plan,
    schedule_of,
    with_step_fixed,
)
from planner.planning.cycle.minimum_times import with_minimums_served
from planner.planning.cycle.peak_guard import PeakGuard, told
from planner.planning.cycle.rival import with_rival
from planner.planning.cycle.start_schedule import Ordered
from planner.planning.cycle.triggers import Trigger
from planner.planning.outlook.valuation import Outlook, find_outlook
from planner.planning.simulators import simulator_for
from planner.planning.solve import best_plan, plan_from_schedule
from planner.planning.state.carry import carry_forward
from planner.planning.state.cycle_state import DayData, HeldPlan, PlanInputs
from planner.planning.state.estimator import with_trend_margin
from planner.recovery.params import RECOVERY
from planner.recovery.relaxation import first_plan
from planner.recovery.shortfall import judge
from planner.scenario.build import build_problem
from planner.scenario.later_days import has_later_days
from planner.site.schema import Site
from planner.solver import Budget

# The rest of a step is not worth switching a pump for if it is shorter than this.
SHORTEST_SWITCH = timedelta(minutes=2)
# A step that has begun changes only if that lessens the breaches of levels by this much.
LEAST_GAIN_M3 = 1.0
# Each search gets a share of the job's time that is left, so one that ends early hands its time on.
FIXED_STEP_SHARE = 0.5  # if the running step's orders prove to break a limit: a search that frees it follows
NEAR_SHARE = 0.7  # a search to the end of tomorrow may follow
FAR_SHARE = 0.85  # only checks follow
CHECK_SHARE, LONGEST_CHECK_SECONDS = 0.5, 2.0
# A job with no plan within limits at its deadline, and no proof that there is none, goes on for so long.
LONGEST_OVERTIME_SECONDS = 10.0
UNPROVEN, CONFLICT = "search_incomplete", "limits_conflict"  # recovery's warning codes
AT_RISK = Notice("next_day_at_risk", "The next day cannot keep all its limits from where this one ends")


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    """A job asks for a plan from `start` to the end of `day`, and holds all that making it needs."""

    site: Site
    day: date
    now: datetime
    trigger: Trigger
    inputs: PlanInputs
    start: datetime
    state: PlantState
    provenance: Provenance
    warnings: tuple[Notice, ...]
    tomorrow: DayData | None  # the day after; None if no state is carried into it
    in_force: HeldPlan | None  # the plan that this one would replace at once
    deviating: frozenset[str]
    gains_m3h: Mapping[str, float]  # each reservoir's trend
    request: Trigger | None  # the request that it answers
    deadline: datetime  # when its plan is due
    seconds: float  # of wall time from `made_at`, for all its searches together
    earlier: tuple[Ordered, ...] = ()  # by other plans, from which a search on a model starts
    before: HeldPlan | None = None  # for a next plan, the current one
    later_days: Callable[[Problem], LaterDays | None] = field(default=lambda _: None, compare=False)
    made_at: float = field(default_factory=time.monotonic, compare=False)


@dataclass(frozen=True, slots=True)
class Result:
    """A result is a job's new plan. Without one, the plan in force stays as it is."""

    job: Job
    held: HeldPlan | None = None
    schedule_kept: bool = False
    stopped: bool = False
    cut_short: bool = False  # more time might spare a limit, today's or tomorrow's
    is_dear: bool = False  # on a model: a search that started from this plan might stay near it


class Choice(NamedTuple):
    """A choice is the plan that a search has settled on, with the problem that it answers."""

    problem: Problem
    plan: Plan
    ruins_tomorrow: bool = False
    cut_short: bool = False  # the search that could save tomorrow ran out of time


class Search:
    """A search solves a job's day in the ways that the job calls for, and chooses among the plans."""

    def __init__(self, job: Job, budget: Budget) -> None:
        self.job, self.site, self._budget = job, job.site, budget
        self._today, self._tomorrow = job.inputs.data, job.tomorrow
        self._first_step = self._today.step_at(job.start)
        self._outages = job.inputs.outages
        self._outlook: Outlook | None = None
        self._outlook = self._find_outlook()

    def _find_outlook(self) -> Outlook | None:
        """Work out what the later days ask of this one. A re-plan need not search the usual day again."""
        if not has_later_days(self.site, self.job.day):
            return None
        today, held = self._problem(lookahead_steps=0), self._of_this_site(self.job.in_force)
        usual_kw = {c.key: c.usual_kw for _, c in held.problem.charges if c.expected_kw} if held else {}
        later = self.job.later_days(today)
        return later and find_outlook(today, later, self.site.solver.name, self._budget, usual_kw or None)

    def _of_this_site(self, held: HeldPlan | None) -> HeldPlan | None:
        """Return a plan, unless the site file has changed since it was made."""
        return held if held and held.inputs.network_digest == self.job.inputs.network_digest else None

    def result(self) -> Result:
        """Return the job's result, or raise InputError."""
        job, choice = self.job, self._sparing_peaks(self.best())
        if self._budget.stop.is_set():
            return Result(job, stopped=True)
        if not choice.plan.steps:
            reasons = [v.message for v in choice.plan.violations] + [w.message for w in choice.plan.warnings]
            raise InputError(f"no plan for {job.day} could be made", *reasons)
        kept, cut_short = self.kept(choice), self._is_cut_short(choice)
        if is_unproven(kept or choice.plan) and (found := self.first_plan_in_overtime(choice)):
            choice, kept = choice._replace(plan=found), None
        if job.trigger.optional and job.in_force and (kept or agrees_with(job.in_force, choice.plan.steps)):
            return Result(job)
        held = HeldPlan(kept or choice.plan, choice.problem, job.trigger.sentence, job.inputs)
        if self._tomorrow and self.site.ties_days:
            held = with_rival(self.site, held, job.state, self._of_this_site(job.in_force or job.before))
        return Result(job, held, schedule_kept=kept is not None, cut_short=cut_short)

    def best(self) -> Choice:
        """Return the best plan. A step that has begun changes only if a limit or an outage cannot wait."""
        job = self.job
        running = job.in_force.running_step(job.start) if job.in_force else None
        if running is None or job.now <= running.start == self._today.edges[self._first_step]:
            return self._plan_day(fix_step=False)
        nearly_over = self._today.edges[self._first_step + 1] - job.start < SHORTEST_SWITCH
        if job.trigger.urgent and not nearly_over:
            return self._plan_day(fix_step=False)
        fixed = self._plan_day(fix_step=True, recovery_share=1.0 if nearly_over else FIXED_STEP_SHARE)
        breaches = self._falls_short(fixed.plan) or _hard_breaches(fixed.plan)
        if nearly_over or not breaches or self._budget.stop.is_set():
            return fixed
        free = self._plan_day(fix_step=False)
        if (more_rules := _hard_breaches(free.plan) - _hard_breaches(fixed.plan)) != 0:
            return fixed if more_rules > 0 else free
        return free if self._is_worth_a_switch(free.plan, fixed.plan) else fixed

    def _sparing_peaks(self, choice: Choice) -> Choice:
        """Return a plan without the choice's new peak, if that leaves no more than an end target to tomorrow.

        That is only for what no day's plan was made for: a re-plan, or a dated limit.
        """
        held, problem = self._of_this_site(self.job.in_force), choice.problem
        is_surprise = held or any(station.limited for station in problem.power_stations)
        if not (is_surprise and self._tomorrow and choice.plan.steps and problem.charges):
            return choice
        guard = PeakGuard(problem, held)
        choice = choice._replace(problem=guard.expecting_no_more(problem))
        if not guard.is_passed_by(choice.plan):
            return choice
        problem, found = self._best_under(guard, choice.problem)
        ours, theirs = self._shortfall(found), self._shortfall(choice.plan)
        ranks = (*range(Priority.END_TARGETS), Priority.MARGINS)
        if any(ours[rank] > theirs[rank] for rank in ranks) or not guard.pays(found, choice.plan):
            return choice
        tomorrow = guard.capped(self._day_after(found).with_margins())
        budget = self._budget.share(FAR_SHARE, LONGEST_CHECK_SECONDS)
        if first_plan(tomorrow, self.site.solver.name, budget).schedule is None:
            return choice
        return Choice(problem, told(problem, found, choice.plan))

    def _best_under(self, guard: PeakGuard, problem: Problem) -> tuple[Problem, Plan]:
        """Search under a guard's caps. A step that has begun changes only if that spares a limit."""
        problems = [problem]
        if (free := guard.expecting_no_more(self._problem(problem.lookahead_steps))) != problem:
            problems += [free] * (problem.edges[1] - problem.edges[0] >= SHORTEST_SWITCH)
        found = []
        for each in problems:
            capped, budget = guard.capped(each), self._budget.share(NEAR_SHARE / len(problems))
            plan = best_plan(capped, self.site.solver.name, budget, strict=False, start=self._start(capped))
            found.append((each, plan))
            if plan.within_limits:
                break
        return min(found, key=lambda pair: self._shortfall(pair[1])[: Priority.LOOKAHEAD])

    def kept(self, choice: Choice) -> Plan | None:
        """Return the schedule in force as a new plan, if it still holds and the choice saves little.

        It also stays if the search ran out of time with nothing better.
        """
        if (held := self._of_this_site(self.job.in_force)) is None:
            return None
        problem = self._problem(lookahead_steps=0)
        kept = kept_plan(problem, held, choice.plan)
        if is_unproven(choice.plan) and self._shortfall(kept) <= self._shortfall(choice.plan):
            unproven = [] if kept.within_limits else [w for w in choice.plan.warnings if w.code == UNPROVEN]
            return replace(kept, warnings=tuple(dict.fromkeys((*kept.warnings, *unproven))))
        if not is_worth_keeping(problem, kept, choice.plan, self.site.replan.min_saving_percent):
            return None
        return kept if choice.ruins_tomorrow or not self._ruins_tomorrow(kept) else None

    def first_plan_in_overtime(self, choice: Choice) -> Plan | None:
        """Search past the deadline for any plan within limits: a late one beats a needless breach."""
        solver = self.site.solver
        seconds = min(solver.time_limit_seconds, LONGEST_OVERTIME_SECONDS)
        found = first_plan(choice.problem, solver.name, Budget(seconds, solver.memory_mb, self._budget.stop))
        if found.schedule is None:
            return None
        plan = plan_from_schedule(choice.problem, found.schedule)
        return replace(plan, solver_name=found.solver_name, solver_seconds=self._budget.elapsed_seconds)

    def _is_cut_short(self, choice: Choice) -> bool:
        return choice.cut_short or is_unproven(choice.plan)

    def _falls_short(self, plan: Plan) -> bool:
        return bool(_breaches_m3(plan))

    def _is_worth_a_switch(self, free: Plan, fixed: Plan) -> bool:
        """Tell whether changing the step that has begun spares enough of the limits."""
        return _breaches_m3(fixed) - _breaches_m3(free) >= LEAST_GAIN_M3

    def _start(self, problem: Problem) -> Schedule | None:
        """Return a schedule for the search to improve on, if it takes one."""
        return None

    def _plan_day(self, *, fix_step: bool, recovery_share: float = 1.0) -> Choice:
        """Plan the day, and look only as far ahead as it binds, unless tomorrow then proves impossible.

        A day that cannot keep its limits takes only `recovery_share` of the time.
        """
        urgent, share = self.job.trigger.urgent, NEAR_SHARE if self._tomorrow else 1.0
        budget = self._part(share)
        # No search follows the recovery of an urgent job, so that has all the time.
        for_recovery = self._part(FAR_SHARE if urgent and self._tomorrow else share * recovery_share)
        near, plan = self._solve(self._bound_steps(), budget, for_recovery, fix_step=fix_step, strict=False)
        hurried = urgent and not plan.within_limits
        if self._tomorrow is None or hurried or not self._ruins_tomorrow(plan):
            return Choice(near, plan)
        whole_day = len(self._tomorrow.edges) - 1
        budget = self._part(FAR_SHARE * (recovery_share if _breaches_m3(plan) else 1.0))
        far, careful = self._solve(whole_day, budget, budget, fix_step=fix_step, strict=plan.within_limits)
        # A search that ends before it would give up has a proof.
        cut_short = budget.elapsed_seconds > RECOVERY.patience * budget.seconds
        if careful.within_limits or (careful.steps and self._falls_short_better(careful, plan)):
            careful = replace(careful, solver_seconds=plan.solver_seconds + careful.solver_seconds)
            at_risk = warns_of_tomorrow(careful)
            return Choice(far, careful, at_risk, at_risk and cut_short)
        warnings = plan.warnings if warns_of_tomorrow(plan) else (*plan.warnings, AT_RISK)
        return Choice(near, replace(plan, warnings=warnings), ruins_tomorrow=True, cut_short=cut_short)

    def _part(self, share: float) -> Budget:
        """Return a share of the time that is left, for a search whose progress is logged."""
        return replace(self._budget.share(share), quiet=False)

    def _solve(
        self, lookahead_steps: int, budget: Budget, for_recovery: Budget, *, fix_step: bool, strict: bool
    ) -> tuple[Problem, Plan]:
        job = self.job
        problem = free = self._problem(lookahead_steps)
        if fix_step and job.in_force:
            problem = with_step_fixed(free, self.site, job.in_force, self._outages, job.deviating)
        return problem, best_plan(
            problem,
            self.site.solver.name,
            budget,
            strict=strict,
            cover=self._tomorrow is not None,
            free_problem=free if fix_step else None,
            recovery_budget=for_recovery,
            start=self._start(problem),
        )

    def _problem(self, lookahead_steps: int) -> Problem:
        """Return the problem of the rest of today, with so many steps of tomorrow as its look-ahead."""
        job, today, after, first = self.job, self._today, self._tomorrow or self._today, self._first_step

        def joined(ours: PerStep, theirs: PerStep) -> PerStep:
            return ours[first:] + theirs[:lookahead_steps]

        problem = build_problem(
            self.site,
            (job.start, *today.edges[first + 1 :], *after.edges[1 : lookahead_steps + 1]),
            {name: joined(flows, after.demands_m3h[name]) for name, flows in today.demands_m3h.items()},
            today.prices and joined(today.prices, after.prices or ()),
            station_prices={n: joined(p, after.station_prices[n]) for n, p in today.station_prices.items()},
            others_kw={name: joined(row, after.others_kw[name]) for name, row in today.others_kw.items()},
            state=job.state,
            overrides=self._outages,
            inputs=job.provenance,
            warnings=dict.fromkeys((*today.warnings, *job.warnings)),
            lookahead_steps=lookahead_steps,
        )
        problem = self._outlook.applied_to(problem) if self._outlook else problem
        reservoirs = tuple(with_trend_margin(reservoir, job.gains_m3h) for reservoir in problem.reservoirs)
        return with_minimums_served(replace(problem, reservoirs=reservoirs), job.in_force)

    def _bound_steps(self) -> int:
        """Count tomorrow's steps in which today's last well flows, runs and rests may still hold."""
        if self._tomorrow is None:
            return 0
        problem = self._tomorrow.problem(self.site, PlantState(), self._outages)
        first_switches = [(*well.may_switch, True).index(True) for well in problem.wells]
        minutes = max((max(p.min_run_minutes, p.min_rest_minutes) for p in problem.pumps), default=0)
        held_steps = math.ceil(minutes / self.site.horizon.step_minutes) - 1
        return min(max(0, held_steps, *first_switches), problem.steps)

    def _ruins_tomorrow(self, plan: Plan) -> bool:
        """Tell whether tomorrow is proven to have no schedule within limits from where a plan ends."""
        if self._tomorrow is None or self._budget.stop.is_set():
            return False
        problem = self._day_after(plan)
        if not plan.within_limits:  # after a day that falls short, tomorrow's end targets may as well
            problem = without_end_limits(problem)
        budget = self._budget.share(CHECK_SHARE, LONGEST_CHECK_SECONDS)
        return first_plan(problem, self.site.solver.name, budget).infeasible

    def _day_after(self, plan: Plan) -> Problem:
        """Return tomorrow's problem, from where a plan ends."""
        assert self._tomorrow
        today = HeldPlan(plan, self._problem(lookahead_steps=0), "", self.job.inputs)
        state = replace(simulator_for(today.problem).initial_state(), draws_m3=self.job.state.draws_m3)
        state = carry_forward(self.site, state, plan.valid_from, plan.valid_until, [today])
        return self._tomorrow.problem(self.site, state, self._outages)

    def _falls_short_better(self, plan: Plan, other: Plan) -> bool:
        """Tell whether a plan saves tomorrow, and gives up nothing more than the other but end targets."""
        ours, theirs = (self._shortfall(each)[: Priority.END_TARGETS] for each in (plan, other))
        return ours <= theirs and not self._ruins_tomorrow(plan)

    def _shortfall(self, plan: Plan) -> list[float]:
        """Return by how much a plan breaks today's limits, by priority."""
        today = self._problem(lookahead_steps=0)
        return [round(amount, 2) for amount in judge(today, schedule_of(today, plan.steps)).shortfall]


def without_end_limits(problem: Problem) -> Problem:
    """Return a problem whose reservoirs may end the day at any volume within their limits."""
    free = tuple(replace(r, end_min_m3=0.0, end_max_m3=math.inf) for r in problem.reservoirs)
    return replace(problem, reservoirs=free)


def _breaches_m3(plan: Plan) -> float:
    return sum(violation.amount for violation in plan.violations if violation.kind in LEVEL_KINDS)


def _hard_breaches(plan: Plan) -> int:
    """Count the broken rules of the equipment, as when a pump run by hand rules out the running step."""
    hard_kinds = {kind for kind in LimitKind if kind.priority.is_hard}
    return sum(violation.kind in hard_kinds for violation in plan.violations)


def warns_of_tomorrow(plan: Plan) -> bool:
    """Tell whether a plan says that the next day may break a limit."""
    return any(warning.code == AT_RISK.code for warning in plan.warnings)


def is_unproven(plan: Plan) -> bool:
    """Tell whether a plan breaks limits that, for all that its search could prove, need not break."""
    codes = {warning.code for warning in plan.warnings}
    return UNPROVEN in codes and CONFLICT not in codes
