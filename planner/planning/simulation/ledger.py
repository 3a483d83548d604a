"""The account of what a simulated plant did: money, energy, starts and levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from planner.model.problem import Problem
from planner.model.state import PlantState
from planner.planning.simulation.plant import Run
from planner.planning.state.carry import after_running, at_day_start, forced_wells, initial_state, loads_kw
from planner.scenario.horizon import day_of
from planner.site.schema import Site

TOLERANCE_M3 = 1e-3


@dataclass(frozen=True, slots=True, kw_only=True)
class Account:
    cost: float
    energy_kwh: float
    starts: int
    steps_outside_limits: int
    steps_below_minimum: int
    days_off_end_target: int
    unserved_m3: float
    spilt_m3: float
    lowest_m3: Mapping[str, float]

    @classmethod
    def total(cls, accounts: Sequence["Account"]) -> "Account":
        summed = [name for name in cls.__dataclass_fields__ if name != "lowest_m3"]
        names = accounts[0].lowest_m3 if accounts else ()
        return cls(
            **{name: sum(getattr(account, name) for account in accounts) for name in summed},
            lowest_m3={name: min(account.lowest_m3[name] for account in accounts) for name in names},
        )


class Ledger:
    """Prices a plant's days one after another, and keeps its state between them."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.state = PlantState()
        self._owed_m3 = dict.fromkeys(site.reservoirs, 0.0)

    @property
    def water_m3(self) -> dict[str, float]:
        """What is in store, less all demand that went without: running dry is no saving."""
        return {name: self.state.volumes_m3[name] - owed for name, owed in self._owed_m3.items()}

    def close_day(self, day: Problem, runs: Sequence[Run]) -> Account:
        """`day` holds the real prices and limits, and starts from this ledger's state."""
        by_step = _by_step(day, runs)
        state = opening = initial_state(day)
        cost = energy_kwh = 0.0
        for index, step_runs in enumerate(by_step):
            prices = {None: day.price[index]} | {s.name: s.price[index] for s in day.power_stations}
            for step, *_ in step_runs:
                hours, loads = (step.end - step.start) / timedelta(hours=1), loads_kw(self.site, step)
                energy_kwh += hours * sum(loads.values())
                cost += hours * sum(load * prices[name] for name, load in loads.items())
                state = after_running(self.site, state, step, step.end - step.start, forced_wells(day, index))
        state = replace(state, volumes_m3=runs[-1].volumes_m3)
        self.state = at_day_start(self.site, state, day_of(self.site, day.edges[-1]))
        sides = [_sides(day, index, step_runs) for index, step_runs in enumerate(by_step)]
        losses = [lost for run in runs for lost in run.lost_m3.values()]
        for name in self._owed_m3:
            self._owed_m3[name] -= sum(min(0.0, run.lost_m3[name]) for run in runs)
        return Account(
            cost=cost + _other_costs(day, opening, state),
            energy_kwh=energy_kwh,
            starts=sum(history.starts_used for history in state.pumps.values()),
            steps_outside_limits=sum(below or above for below, above in sides),
            steps_below_minimum=sum(below for below, _ in sides),
            days_off_end_target=int(_misses_end_target(day, state.volumes_m3)),
            unserved_m3=-sum(lost for lost in losses if lost < 0),
            spilt_m3=sum(lost for lost in losses if lost > 0),
            lowest_m3={name: min(run.volumes_m3[name] for run in runs) for name in state.volumes_m3},
        )


def _by_step(day: Problem, runs: Sequence[Run]) -> list[list[Run]]:
    steps: list[list[Run]] = [[]]
    for run in runs:
        if run.step.start >= day.edges[len(steps)]:
            steps.append([])
        steps[-1].append(run)
    return steps


def _other_costs(day: Problem, opening: PlantState, closing: PlantState) -> float:
    starts = sum(pump.start_cost * closing.pumps[pump.name].starts_used for pump in day.pumps)
    water = sum(well.water_cost_per_m3 * closing.wells[well.name].drawn_m3 for well in day.wells)
    rises = {name: peak - opening.peaks_kw[name] for name, peak in closing.peaks_kw.items()}
    return starts + water + sum(s.demand_charge_per_kw * rises.get(s.name, 0.0) for s in day.power_stations)


def _sides(day: Problem, index: int, runs: Sequence[Run]) -> tuple[bool, bool]:
    """Whether any reservoir ends the step below its limits or ran dry, and whether above or spilt."""
    volumes, losses = runs[-1].volumes_m3, [lost for run in runs for lost in run.lost_m3.values()]
    below = any(volumes[r.name] < r.min_m3[index] - TOLERANCE_M3 for r in day.reservoirs)
    above = any(volumes[r.name] > r.max_m3[index] + TOLERANCE_M3 for r in day.reservoirs)
    return below or min(losses) < -TOLERANCE_M3, above or max(losses) > TOLERANCE_M3


def _misses_end_target(day: Problem, volumes_m3: Mapping[str, float]) -> bool:
    return not all(
        r.end_min_m3 - TOLERANCE_M3 <= volumes_m3[r.name] <= r.end_max_m3 + TOLERANCE_M3
        for r in day.reservoirs
    )
