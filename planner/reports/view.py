"""Arranges a plan by element and in the units that people see, for the table, the plot and the page."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import fsum, isfinite, nan
from typing import Literal, NamedTuple

from planner.model.elements import Reservoir
from planner.model.hydraulics import PumpDrive
from planner.model.limits import LOSS_KINDS, VOLUME_KINDS, LimitKind
from planner.model.plan import Plan, PumpStep, Violation
from planner.model.problem import Problem
from planner.model.units import Display, Unit

LinkKind = Literal["pump", "valve", "automatic", "well", "transfer"]
Subject = Literal["reservoir", "link", "station", "junction"]
# In a model, a tank, a pump and a junction may share an ID, so only its kind tells whose a violation is.
# A kind that is not listed is a link's.
_SUBJECTS: dict[str, Subject] = {
    **dict.fromkeys((*VOLUME_KINDS, *LOSS_KINDS, LimitKind.TANK_EMPTY, LimitKind.TANK_FULL), "reservoir"),
    LimitKind.POWER_CAP: "station",
    LimitKind.LOW_PRESSURE: "junction",
}
_PRIORITIES: dict[str, int] = {kind: kind.priority for kind in LimitKind}
_MOST_PAYERS_NAMED = 2
_LONGEST_ID = 31  # in EPANET


@dataclass(frozen=True, kw_only=True)
class Series:
    """A series is one figure of an element in each step. Its values are in its `unit`."""

    name: str
    unit: Unit
    values: Sequence[float]
    violations: Sequence[Violation] = ()


@dataclass(frozen=True, kw_only=True)
class LinkSeries(Series):
    """This is the flow of a link, with its states if it is switched."""

    kind: LinkKind
    states: Sequence[int] = ()
    speeds: Sequence[float] = ()  # of states 1 and up, if it is a model's pump that has several

    def speed(self, state: int) -> str:
        """Return the speed of a running state as text, or "" if there is no choice of speeds."""
        return f"{self.speeds[state - 1]:g}" if state and self.speeds else ""

    def shade(self, state: int) -> float:
        """Return how dark to draw a running state, from above 0 for the slowest to 1 for the fastest."""
        if not (state and self.speeds):
            return 1.0
        return sum(speed <= self.speeds[state - 1] for speed in self.speeds) / len(self.speeds)


@dataclass(frozen=True, kw_only=True)
class ReservoirSeries(Series):
    """This is a reservoir's content at each step's end, in its corridor or, in a model, its limits."""

    lows: Sequence[float]
    highs: Sequence[float]
    start: float | None
    end_limits: Sequence[float] = ()  # of a model's tank, where they bind; a corridor shows them by itself


@dataclass(frozen=True, kw_only=True)
class PressureSeries(Series):
    """This is the lowest pressure in each step, with the junction that has it and that junction's limit.

    In a step that EPANET could not solve, the figures are NaN.
    """

    junctions: Sequence[str]
    limits: Sequence[float]
    # The junctions below their limit in each step. One with a high limit need not be the lowest.
    too_low: Sequence[Sequence[str]]

    @property
    def lowest(self) -> int:
        """Return the first step that has the lowest pressure of all."""
        return self.values.index(min(filter(isfinite, self.values)))

    @property
    def lowest_text(self) -> str:
        """Return the lowest pressure of all with its junction, as in "27.0 m at junction J2"."""
        step, unit = self.lowest, self.unit
        return f"{self.values[step]:z.{unit.decimals}f} {unit.label} at junction {self.junctions[step]}"


class Tariff(NamedTuple):
    """A tariff is the price per kWh in each step, with those who pay it unless it is the site's."""

    prices: Sequence[float]
    payers: Sequence[str] = ()

    @property
    def is_abridged(self) -> bool:
        """Tell whether its name leaves out some who pay it."""
        return len(self.payers) > _MOST_PAYERS_NAMED

    @property
    def name(self) -> str:
        """Return who pays it in few words, or "" for the site's own."""
        return abridged(self.payers, _MOST_PAYERS_NAMED)


def abridged(names: Sequence[str], most: int) -> str:
    """Return a list of names, or if there are more than `most` the first and the number of the others."""
    return f"{names[0]} +{len(names) - 1}" if len(names) > most else ", ".join(names)


def baseline_name(on_model: bool) -> str:
    """Return the words for what a plan's cost is compared with."""
    return "the model's own controls" if on_model else "level-switch control"


def shown_content(display: Display, reservoir: str, volume_m3: float) -> float:
    """Return a reservoir's level or volume as a number in the unit that shows it."""
    unit, value = display.gauge(reservoir, volume_m3)
    return unit.of(value)


def in_order(names: Iterable[str], *, on_model: bool) -> list[str]:
    """Return names in the site file's order. A model's is seldom meant, so there T2 precedes T10."""

    def padded(name: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(_LONGEST_ID), name.casefold())

    return sorted(names, key=padded) if on_model else list(names)


class PlanView:
    """A view holds a plan's figures by element. Those figures need a plan with steps.

    The plan's problem adds what a plan does not state: where it starts, and a model's limits, speeds and
    prices. `display` is by default the problem's.
    """

    def __init__(self, plan: Plan, problem: Problem | None = None, display: Display | None = None) -> None:
        self.plan, self.problem, self._steps = plan, problem, plan.steps
        self.display = display or (problem.display if problem else Display())
        self._model = problem.hydraulics if problem else None
        self._reservoirs = {tank.name: tank for tank in problem.reservoirs} if problem else {}
        self._network = [step.hydraulics for step in plan.steps if step.hydraulics]
        self._drives: dict[str, PumpDrive] = {}
        self.on_model = self._model is not None
        if self._model:
            self._drives = {drive.name: drive for drive in self._model.drives}
            # The model may have changed since the plan was made.
            self.display = replace(self.display, tanks=self._model.tanks)

    @property
    def gravest_first(self) -> Sequence[Violation]:
        """Return the violations, for where only the first are seen. On a model, slight ones are many."""
        if not self.on_model:
            return self.plan.violations
        return sorted(self.plan.violations, key=lambda violation: _PRIORITIES.get(violation.kind, 0))

    @cached_property
    def tariffs(self) -> list[Tariff]:
        """Return the site's tariff unless no pump of a model pays it, and each other one that is paid."""
        market = tuple(step.price for step in self._steps)
        tariffs = [Tariff(market)] if not self._drives or market in self.pump_prices.values() else []
        for name in self._steps[0].power_stations:
            if (own := tuple(step.power_stations[name].price for step in self._steps)) != market:
                tariffs.append(Tariff(own, [name]))
        payers: dict[tuple[float, ...], list[str]] = {}
        for name, own in self.pump_prices.items():
            if own != market and not self._drives[name].power_station:
                payers.setdefault(own, []).append(name)
        return tariffs + [Tariff(*pair) for pair in payers.items()]

    @cached_property
    def prices(self) -> list[float]:
        """Return the price that marks the dear steps: the site's, or the mean of a model's pumps' prices."""
        if not self._drives:
            return [step.price for step in self._steps]
        return [fsum(paid) / len(paid) for paid in zip(*self.pump_prices.values(), strict=True)]

    @cached_property
    def switched(self) -> list[LinkSeries]:
        """Return the pumps that the plan switches, then the valves, then the automatic pumps."""
        steps, network = self._steps, self._network
        valves, automatic = (network[0].valves, network[0].automatic_pumps) if network else ((), {})
        pumps = self._in_order(name for name in steps[0].pumps if name not in valves)
        return [
            *(self._switched(name, "pump", [step.pumps[name] for step in steps]) for name in pumps),
            *(self._switched(n, "valve", [step.pumps[n] for step in steps]) for n in self._in_order(valves)),
            *(
                self._switched(name, "automatic", [step.automatic_pumps[name] for step in network])
                for name in self._in_order(automatic)
            ),
        ]

    @cached_property
    def continuous(self) -> list[LinkSeries]:
        """Return the wells, and then the transfers."""
        first, steps = self._steps[0], self._steps
        wells = [self._link(name, "well", [step.wells[name] for step in steps]) for name in first.wells]
        return wells + [self._link(n, "transfer", [s.transfers[n] for s in steps]) for n in first.transfers]

    @cached_property
    def stations(self) -> list[Series]:
        """Return the links' load on each power station."""
        unit = self.display.power
        return [
            Series(
                name=name,
                unit=unit,
                values=[unit.of(step.power_stations[name].power_kw) for step in self._steps],
                violations=self._violations("station", name),
            )
            for name in self._steps[0].power_stations
        ]

    @cached_property
    def metered(self) -> list[Series]:
        """Return the metered load of each power station that has other load or generation."""
        unit, first = self.display.power, self._steps[0].power_stations
        return [
            Series(
                name=f"{name} meter",
                unit=unit,
                values=[unit.of(step.power_stations[name].metered_kw or 0.0) for step in self._steps],
            )
            for name, load in first.items()
            if load.metered_kw is not None
        ]

    @cached_property
    def pumping_power(self) -> Series:
        """Return the power of all pumps together."""
        unit = self.display.power
        totals = [unit.of(sum(pump.power_kw for pump in step.all_pumps.values())) for step in self._steps]
        return Series(name="all pumps", unit=unit, values=totals)

    @cached_property
    def demand(self) -> Series:
        """Return the total demand. That of a model includes the junctions that no input feeds."""
        totals = [s.hydraulics.demand_m3h if s.hydraulics else sum(s.demands.values()) for s in self._steps]
        return Series(name="demand", unit=self.display.flow, values=[*map(self.display.flow.of, totals)])

    @cached_property
    def pressure(self) -> PressureSeries | None:
        """Return the lowest pressures, or None if no junction has a limit."""
        model, unit = self._model, self.display.pressure
        pressures_m = [nan if s.lowest_pressure_m is None else s.lowest_pressure_m for s in self._network]
        if not model or not any(map(isfinite, pressures_m)):
            return None
        junctions, broken = [s.lowest_pressure_at or "" for s in self._network], self._violations("junction")
        limits_m = [model.min_pressure_m.get(at, model.default_pressure_m) if at else nan for at in junctions]
        return PressureSeries(
            name="lowest pressure",
            unit=unit,
            values=[*map(unit.of, pressures_m)],
            junctions=junctions,
            limits=[*map(unit.of, limits_m)],
            too_low=[[v.element for v in broken if v.start < s.end and s.start < v.end] for s in self._steps],
            violations=broken,
        )

    @cached_property
    def reservoirs(self) -> list[ReservoirSeries]:
        """Return each reservoir's course."""
        names = self._in_order(self._steps[0].reservoirs)
        return [self._reservoir(name, self._reservoirs.get(name)) for name in names]

    @property
    def content_name(self) -> str:
        """Return the word for what the reservoirs show: "volume", "level" or "volume or level"."""
        words = {"level" if self.display.tank(name) else "volume" for name in self._steps[0].reservoirs}
        return " or ".join(sorted(words, reverse=True)) or "volume"

    def setting(self, link: LinkSeries, state: int) -> str:
        """Return a state of a pump or a valve in a word or two."""
        if link.kind == "valve":
            return "open" if state else "closed"
        if not state:
            return "off"
        if not self.on_model:
            return f"state {state}"
        return f"speed {link.speed(state)}" if link.speeds else "on"

    @cached_property
    def pump_prices(self) -> dict[str, tuple[float, ...]]:
        """Return the price per kWh in each step, for each pump of a model."""
        return {name: self._drives[name].price[: len(self._steps)] for name in self._in_order(self._drives)}

    def _in_order(self, names: Iterable[str]) -> list[str]:
        return in_order(names, on_model=self.on_model)

    def _switched(self, name: str, kind: LinkKind, steps: Sequence[PumpStep]) -> LinkSeries:
        speeds = self._drives[name].speeds if name in self._drives else ()
        link = self._link(name, kind, [step.flow_m3h for step in steps])
        return replace(link, states=[step.state for step in steps], speeds=speeds if len(speeds) > 1 else ())

    def _link(self, name: str, kind: LinkKind, flows_m3h: Iterable[float]) -> LinkSeries:
        unit, broken = self.display.flow, self._violations("link", name)
        return LinkSeries(
            name=name, kind=kind, unit=unit, values=[*map(unit.of, flows_m3h)], violations=broken
        )

    def _reservoir(self, name: str, given: Reservoir | None) -> ReservoirSeries:
        def shown(volumes_m3: Iterable[float]) -> list[float]:
            return [shown_content(self.display, name, volume_m3) for volume_m3 in volumes_m3]

        volumes, lows, highs = zip(*(step.reservoirs[name] for step in self._steps), strict=True)
        end_limits = []
        if self._model and given:
            # Only a search could tell from which levels a model's day can still be kept.
            lows, highs = given.min_m3[: len(volumes)], given.max_m3[: len(volumes)]
            end_limits += [given.end_min_m3] if given.end_min_m3 > lows[-1] else []
            end_limits += [given.end_max_m3] if given.end_max_m3 < highs[-1] else []
        return ReservoirSeries(
            name=name,
            unit=self.display.gauge(name, 0.0)[0],
            values=shown(volumes),
            lows=shown(lows),
            highs=shown(highs),
            start=shown([given.initial_m3])[0] if given else None,
            end_limits=shown(end_limits),
            violations=self._violations("reservoir", name),
        )

    def _violations(self, subject: Subject, name: str | None = None) -> list[Violation]:
        """Return the violations of one element, or of all of its sort."""
        return [
            violation
            for violation in self.plan.violations
            if name in (None, violation.element)
            and (not self.on_model or _SUBJECTS.get(violation.kind, "link") == subject)
        ]
