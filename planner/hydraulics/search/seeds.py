"""Makes the schedules from which the search begins. Each keeps the links' own rules, as far as can be."""

from collections.abc import Sequence

from planner.hydraulics.simulator import EpanetSimulator
from planner.model.elements import Pump
from planner.model.problem import Problem, Schedule
from planner.model.state import PumpHistory


def seeds(problem: Problem, start: Schedule | None) -> list[Schedule]:
    """Return the given schedule or else the model's own controls, then all links on, and then all off."""
    if start is None:
        run = EpanetSimulator(problem).baseline.hydraulics
        assert run
        start = Schedule.of(
            problem, ([step.state for step in row] for row in run.links[: len(problem.pumps)])
        )
    running = [[len(link.states) - 1] * problem.steps for link in problem.pumps]
    resting = [[0] * problem.steps for _ in problem.pumps]
    return [_within_rules(problem, rows) for rows in (start.pump_states, running, resting)]


def _within_rules(problem: Problem, wanted: Sequence[Sequence[int]]) -> Schedule:
    """Follow the wanted states step by step, wherever the rules allow it."""
    histories = {link.name: link.history for link in problem.pumps}
    rows: dict[str, list[int]] = {link.name: [] for link in problem.pumps}
    for step, hours in enumerate(problem.step_hours):
        bound = {link.name: _bound_state(link, histories[link.name], step) for link in problem.pumps}
        running = {name for name, state in bound.items() if state}
        for link, row in zip(problem.pumps, wanted, strict=True):
            history, state = histories[link.name], bound[link.name]
            if state is None:
                state = int(link.nearest_setting(row[step]))
                if link.max_starts is not None and history.starts_used >= link.max_starts:
                    # Its last run goes on for as long as it is wanted at all.
                    state = (state or history.state) if history.state and any(row[step:]) else 0
                if any(link.name in group and running.intersection(group) for group in problem.not_together):
                    state = 0
            state = int(link.nearest_setting(state))  # a history may be of a speed that is gone
            running |= {link.name} if state else set()
            rows[link.name].append(state)
            histories[link.name] = history.after(state, hours * 60)
    return Schedule.of(problem, rows.values())


def _bound_state(link: Pump, history: PumpHistory, step: int) -> int | None:
    """Return the state that a force, a run time or a rest time leaves a link, or None if it may choose."""
    if (forced := link.forced_at(step)) is not None:
        return int(forced)
    least_minutes = link.min_run_minutes if history.state else link.min_rest_minutes
    is_held = history.held_minutes < least_minutes or (
        step > 0 and link.may_switch and not link.may_switch[step]
    )
    return history.state if is_held else None
