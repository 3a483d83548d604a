"""Defines the simulator: the one interface through which planning learns what a schedule does."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from planner.model.limits import Breach
from planner.model.plan import HydraulicStep
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay
from planner.model.state import PlantState

ByName = Mapping[str, float]


class HydraulicInterval(NamedTuple):
    """This is what an interval holds in addition on a site with an EPANET model."""

    energy_cost: float  # of all pumps, each at its own price
    lowest_m3: ByName  # of each tank, after any hydraulic step
    highest_m3: ByName
    step: HydraulicStep  # the figures of a plan's step, for this time
    breaches: tuple[Breach, ...]  # of levels and pressures, and the engine's warnings


class Interval(NamedTuple):
    """An interval tells what the plant did while its settings and demands stayed the same."""

    start: datetime
    end: datetime
    step: int  # the problem's step in which it lies
    settings: ByName
    state: PlantState  # at its end
    load_kw: Mapping[str | None, float]  # the mean load on each of `Problem.meters`
    lost_m3: ByName  # spilt (above 0) or lacking (below), for the reservoirs, or the NETWORK, that lost any
    hydraulics: HydraulicInterval | None = None


@dataclass
class Simulator(ABC):
    """A simulator holds the physics of one problem's network.

    The cycle, the baseline and the backtest work out no volume or load of their own. They get a
    simulator from `planner.planning.simulators.simulator_for`, and ask it.
    """

    problem: Problem

    @abstractmethod
    def run(self, schedule: Schedule) -> Replay:
        """Return the volumes, loads, costs and breaches of one unbroken run over the whole problem."""

    @abstractmethod
    def advance(
        self, state: PlantState, start: datetime, end: datetime, settings: ByName, demands_m3h: ByName
    ) -> Interval:
        """Run the plant on from a state, between any two moments of one step.

        `settings` has a value for each link, but for those that follow an EPANET model's own controls. A
        demand that is left out draws nothing. A volume or a peak that the state lacks stays unknown.
        """

    @abstractmethod
    def baseline_settings(self) -> list[ByName]:
        """Return for each step the settings with which `advance` does what would happen without a planner."""

    @property
    @abstractmethod
    def baseline(self) -> Replay:
        """Return the run under the network's own controls."""

    def initial_state(self) -> PlantState:
        """Return the state from which the problem starts."""
        problem = self.problem
        return PlantState(
            {reservoir.name: reservoir.initial_m3 for reservoir in problem.reservoirs},
            {pump.name: pump.history for pump in problem.pumps},
            {well.name: well.history for well in problem.wells},
            {charge.key: charge.peak_kw for _, charge in problem.charges},
            problem.hydraulics.controlled if problem.hydraulics else {},
            ranges_m3={each.name: each.earlier_m3 for each in problem.reservoirs if each.earlier_m3},
        )
