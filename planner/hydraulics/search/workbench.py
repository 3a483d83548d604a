"""Gives one thread of the search all that it works with: an open model, its limits, and a table."""

import sys
from typing import NamedTuple

import numpy as np

from planner.hydraulics import controls
from planner.hydraulics.scheduled import ScheduledModel
from planner.hydraulics.search import arrays
from planner.hydraulics.search.kernels import run_schedule, solve_all
from planner.hydraulics.search.params import PARAMS
from planner.hydraulics.search.plant import FATE, warnings_at
from planner.hydraulics.search.table import ENTRIES
from planner.hydraulics.search.tally import COST, TALLY_SIZE
from planner.hydraulics.search.zones import zones_of
from planner.model.problem import Problem
from planner.solver.dp.network import Flags, Floats, Ints

_LEAST_WIDTH = 16
_SLOPE_SHARE = 0.1  # of a tank's range, over which its typical slope is measured
_NEARLY_FULL = 0.01  # of a range below the top, where a tank still takes water


class Run(NamedTuple):
    """A run is what EPANET made of a schedule. One that was given up has fewer tallies than steps."""

    states: Ints  # [step, link]
    labels: Floats  # [edge, place]
    tallies: Floats  # [step, place]
    total: Floats
    troubles: Floats  # [step, zone]: the number of its warnings and low pressures
    warned: Flags  # [step, link]: the pumps of which the engine has warned
    solves: int

    @property
    def is_whole(self) -> bool:
        """Tell whether it came to the horizon's end."""
        return len(self.tallies) == len(self.states)

    @property
    def is_within_limits(self) -> bool:
        """Tell whether it breaks nothing, not even a margin."""
        return not self.total[COST + 1 :].any()


class Workbench:
    """A workbench runs schedules and looks up solutions, for one problem and one thread."""

    def __init__(self, problem: Problem, halt: Flags, most_bytes: float) -> None:
        self.problem, self.halt = problem, halt
        self.tanks, self.hours = len(problem.reservoirs), np.array(problem.step_hours)
        self._model = self._table_model = model = ScheduledModel(problem)
        if model.automatic:  # the table switches those links itself
            self._table_model = ScheduledModel(problem)
            controls.release(self._table_model.engine, model.automatic)
        zones = zones_of(model)
        self._true_plant = arrays.plant_of(model, zones)
        self.plant = self._true_plant._replace(handle=self._table_model.engine.handle.value or 0)
        self.limits = arrays.limits_of(model, zones)
        self.first_label = arrays.first_label(model, self.plant)
        self.table = arrays.empty_table(model, zones, self.plant, len(self.first_label), most_bytes)
        self.peaks = slice(self.tanks, self.tanks + len(problem.charges))  # their places in a label
        self._most_bytes = most_bytes
        self.first_states = np.array([[link.history.state for link in problem.pumps]], np.int64)
        tanks = zip(model.hydraulics.tanks, problem.reservoirs, strict=True)
        self._first_levels_m = [tank.level_m(reservoir.initial_m3) for tank, reservoir in tanks]
        self._table_model.reset(self._first_levels_m)
        self._steps = np.array([period.step for period in model.periods])  # of each period
        self._regime_periods = np.unique(self.table.regimes, return_index=True)[1]  # the first of each
        self._fitted_to: Run | None = None

    def run(
        self,
        states: Ints,
        weights: Floats | None = None,
        most: float = np.inf,
        most_solves: int = sys.maxsize,
    ) -> Run:
        """Run a schedule in EPANET, unless it passes `most` weighted breaches or `most_solves`."""
        labels = np.empty((len(states) + 1, len(self.first_label)))
        tallies = np.zeros((len(states), TALLY_SIZE))
        labels[0], rows = self.first_label, np.vstack([self.first_states, states])
        weights = np.zeros(TALLY_SIZE) if weights is None else weights
        self._model.reset(self._first_levels_m)
        steps, solves = run_schedule(
            self._true_plant,
            self.table,
            self.limits,
            rows,
            labels,
            tallies,
            troubles := np.zeros((len(states), self.plant.zones)),
            warned := np.zeros((len(states), len(self.plant.pumps)), bool),
            np.empty_like(self.table.probe),
            weights,
            most,
            most_solves,
            self.halt,
        )
        return Run(
            states,
            labels,
            tallies[:steps],
            tallies[:steps].sum(axis=0),
            troubles,
            warned @ (self.plant.pumps[:, None] == self.plant.links),
            solves,
        )

    def solutions(self, periods: Ints, states: Ints, labels: Floats, *, exactly: bool = False) -> Floats:
        """Return the table's solution, or else EPANET's own, for each row."""
        found = np.zeros((len(periods), len(self.table.solution)))
        solve_all(self.plant, self.table, self.limits, periods, states, labels, exactly, found, self.halt)
        return found

    def most_width(self, choices: int) -> int:
        """Return how many labels the DP has the memory to keep in each step, with so many choices."""
        # A new label takes its row, a copy and a dozen numbers more. Each step keeps two for the way back.
        numbers = choices * (2 * len(self.first_label) + 12) + 2 * len(self.hours)
        return max(_LEAST_WIDTH, int(self._most_bytes / 8 / numbers))

    def open_labels(self, run: Run) -> Floats:
        """Return a run's label in the middle of each step, but with no tank so full as to close."""
        labels, volumes_m3 = run.labels[1:].copy(), run.labels[:, : self.tanks]
        top_m3 = self.plant.shape_m3[:, -1] - _NEARLY_FULL * self.limits.range_m3
        labels[:, : self.tanks] = np.clip(
            (volumes_m3[:-1] + volumes_m3[1:]) / 2, self.limits.empty_m3, top_m3
        )
        return labels

    def automatic_settings(self, run: Run) -> Floats:
        """Return each automatic link's setting in each step of a run, or NaN if the table can work it out."""
        settings = run.labels[1:, len(self.first_label) - len(self.plant.automatic) :].copy()
        settings[:, self.table.triggers.links] = np.nan
        return settings

    def fit_table(self, run: Run) -> None:
        """Make the table fit a run. It begins anew if it is full, or its backdrop is too far from the run."""
        table, is_zoned, steps = self.table, self.plant.zones > 1, self._steps[self._regime_periods]
        drift = (table.backdrop_states != run.states[steps]).mean() * is_zoned
        is_full = table.counts[ENTRIES] >= len(table.keys) - 1
        if run is self._fitted_to and not is_full:
            return
        labels = self.open_labels(run)
        if not self._fitted_to or drift > PARAMS.most_drift or is_full:
            table.heads[:], table.counts[ENTRIES] = -1, 0
            table.backdrop_states[:], table.backdrop_labels[:] = run.states[steps], labels[steps]
            self._measure_typical_slopes()
        if is_zoned:
            rows = np.arange(len(self._steps)), run.states[self._steps], labels[self._steps]
            table.offsets[:] = 0.0
            given, exact = self.solutions(*rows), self.solutions(*rows, exactly=True)
            sums = slice(warnings_at(table.solution, self.plant.zones))  # each zone counts its own warnings
            table.offsets[:, sums] = (exact - given)[:, sums]
        self._fitted_to = run

    def _measure_typical_slopes(self) -> None:
        """Measure how solutions change with each tank's volume in the backdrop, in some regimes for all."""
        limits, table, rows = self.limits, self.table, self.tanks + 1
        for regimes in np.array_split(
            np.arange(len(table.typical)), min(PARAMS.sampled_regimes, len(table.typical))
        ):
            regime = regimes[len(regimes) // 2]
            labels, states = (
                np.tile(each[regime], (rows, 1)) for each in (table.backdrop_labels, table.backdrop_states)
            )
            is_high = labels[0, : self.tanks] > limits.empty_m3 + limits.range_m3 / 2
            offsets_m3 = np.where(is_high, -_SLOPE_SHARE, _SLOPE_SHARE) * limits.range_m3
            labels[1:, : self.tanks] += np.diag(offsets_m3)
            found = self.solutions(np.full(rows, self._regime_periods[regime]), states, labels, exactly=True)
            if not found[:, FATE].any():
                table.typical[regimes] = (found[1:] - found[0]) / offsets_m3[:, None]
        table.typical[:, :, warnings_at(table.solution, self.plant.zones) :] = 0.0  # a count has no slope
