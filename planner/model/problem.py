"""Defines a planning task, and the schedule that answers it."""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from datetime import date, datetime
from functools import cache, cached_property
from itertools import compress, islice, pairwise
from operator import gt, not_
from typing import Annotated, Any, Literal, NamedTuple, get_origin

from planner.model.elements import (
    Demand,
    DemandCharge,
    Element,
    Habit,
    Link,
    PerStep,
    PowerStation,
    Pump,
    Reservoir,
    Transfer,
    Well,
)
from planner.model.hydraulics import Hydraulics
from planner.model.units import METRIC, Display

ELEMENT_GROUPS = ("reservoirs", "pumps", "wells", "transfers", "demands", "power_stations")


@dataclass(frozen=True, slots=True)
class Notice:
    """A notice is a warning in a plan. Its code is public."""

    code: str
    message: str


@dataclass(frozen=True, slots=True)
class Provenance:
    """The provenance tells where the numbers behind a plan came from."""

    levels: Literal["measured", "predicted", "assumed"] = "assumed"
    demand: Literal["received", "stand_in"] = "received"
    tariff: Literal["received", "stand_in"] = "received"


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A problem is a network over a horizon, in m3, kW and currency per kWh.

    Steps may differ in length: a re-plan shortens its first. The last `lookahead_steps` lie past
    the planning day. They must keep their limits, but cost nothing and are not published. What later days
    will cost comes in through `later_cost` and `expected_kw` of the elements.
    """

    site: str
    timezone: str
    currency: str
    edges: tuple[datetime, ...]  # in UTC; one more than there are steps
    price: PerStep  # for whatever has no power station
    reservoirs: tuple[Reservoir, ...]
    pumps: tuple[Pump, ...] = ()
    wells: tuple[Well, ...] = ()
    transfers: tuple[Transfer, ...] = ()
    demands: tuple[Demand, ...] = ()
    power_stations: tuple[PowerStation, ...] = ()
    not_together: tuple[tuple[str, ...], ...] = ()  # at most one pump or transfer of each group runs
    lookahead_steps: int = 0
    inputs: Provenance = field(default_factory=Provenance)
    warnings: tuple[Notice, ...] = ()
    hydraulics: Hydraulics | None = None  # on a site with an EPANET model
    display: Display = METRIC  # the units of its messages
    habits: tuple[Habit, ...] = ()
    notes: tuple[Notice, ...] = ()  # for the plan, on its outlook

    @property
    def steps(self) -> int:
        """Count all steps, those of the look-ahead too."""
        return len(self.edges) - 1

    @property
    def planned_steps(self) -> int:
        """Count the steps that are paid for and published."""
        return self.steps - self.lookahead_steps

    @cached_property
    def step_hours(self) -> PerStep:
        """Return the length of each step."""
        return tuple((end - start).total_seconds() / 3600 for start, end in pairwise(self.edges))

    @property
    def links(self) -> tuple[Link, ...]:
        """Return all that moves water, in the order of `Schedule.settings`."""
        return (*self.pumps, *self.wells, *self.transfers)

    @cached_property
    def meters(self) -> dict[str | None, PowerStation]:
        """Return the power stations by name, and under None an uncapped one for the links that have none."""
        unmetered = PowerStation(name="", max_kw=(math.inf,) * self.steps, price=self.price)
        return {None: unmetered, **{station.name: station for station in self.power_stations}}

    def with_elements(self, change: Callable[[Any], Element]) -> "Problem":
        """Return the problem with each element replaced by what `change` makes of it."""
        groups: dict[str, Any] = {group: tuple(map(change, getattr(self, group))) for group in ELEMENT_GROUPS}
        return replace(self, **groups)

    def with_change(self, element: Element, **changes: Any) -> "Problem":
        """Return the problem with some fields of one element changed."""
        return self.with_elements(lambda other: replace(other, **changes) if other is element else other)

    @property
    def is_plain(self) -> bool:
        """Tell whether it asks for the day's own limits alone, with no margins and no look-ahead."""
        return not self.lookahead_steps and self.with_margins() is self

    @property
    def charges(self) -> list[tuple[PowerStation, DemandCharge]]:
        """Return each demand charge with its power station."""
        return [(station, charge) for station in self.power_stations for charge in station.charges]

    @property
    def has_crossed_limits(self) -> bool:
        """Tell whether a minimum lies above its maximum, as it can once the margins are folded in."""
        return any(any(map(gt, reservoir.min_m3, reservoir.max_m3)) for reservoir in self.reservoirs)

    @property
    def displaces_a_force(self) -> bool:
        """Tell whether a force has given way in a planned step, so that no plan can keep every limit."""
        return any(any(link.displaced[: self.planned_steps]) for link in self.links)

    def with_margins(self) -> "Problem":
        """Return the problem with the margins folded into the limits, which may then cross."""
        if not any(reservoir.margin_m3 or reservoir.top_margin_m3 for reservoir in self.reservoirs):
            return self
        reservoirs = []
        for reservoir in self.reservoirs:
            lows = tuple(low + reservoir.margin_m3 for low in reservoir.min_m3)
            highs = tuple(high - reservoir.top_margin_m3 for high in reservoir.max_m3)
            reservoirs.append(replace(reservoir, min_m3=lows, max_m3=highs, margin_m3=0.0, top_margin_m3=0.0))
        return replace(self, reservoirs=tuple(reservoirs))

    def without_short_limits(self) -> "Problem":
        """Return the problem with each dated limit lifted to the station's highest cap at other times."""
        stations = []
        for station in self.power_stations:
            if station.limited and not all(station.limited):
                usual_kw = max(compress(station.max_kw, map(not_, station.limited)))
                max_kw = tuple(
                    usual_kw if is_it else kw
                    for is_it, kw in zip(station.limited, station.max_kw, strict=True)
                )
                station = replace(station, max_kw=max_kw, limited=())
            stations.append(station)
        return replace(self, power_stations=tuple(stations))

    def without_lookahead(self) -> "Problem":
        """Return the problem of the planned steps alone."""
        if not self.lookahead_steps:
            return self
        steps = self.planned_steps
        cut: Problem = _with_rows(self, lambda row: row[:steps])
        return replace(cut, edges=self.edges[: steps + 1], lookahead_steps=0)

    def with_edge(self, moment: datetime, switching: Collection[str]) -> "Problem":
        """Return the problem with a planned step cut in two, where only the `switching` pumps may switch."""
        step = bisect_right(self.edges, moment)  # the second part

        def held(link: Any) -> Any:
            if not isinstance(link, Pump | Well):
                return link
            flags = link.may_switch or (True,) * (self.steps + 1)
            return replace(link, may_switch=(*flags[:step], link.name in switching, *flags[step + 1 :]))

        cut: Problem = _with_rows(self, lambda row: row[:step] + row[step - 1 :])
        if cut.hydraulics:
            seconds = list(cut.hydraulics.model_seconds)
            seconds[step] += round((moment - self.edges[step - 1]).total_seconds())
            cut = replace(cut, hydraulics=replace(cut.hydraulics, model_seconds=tuple(seconds)))
        return replace(cut, edges=(*self.edges[:step], moment, *self.edges[step:])).with_elements(held)


class LaterDay(NamedTuple):
    """A later day is one of the look-ahead, or stands for some days after it that are alike."""

    problem: Problem
    day: date
    days: int = 1  # that it stands for


class LaterDays(NamedTuple):
    """These are the days after the planning day on which its plan bears."""

    ahead: tuple[LaterDay, ...] = ()  # the look-ahead, in order
    beyond: tuple[LaterDay, ...] = ()  # the rest of the periods of the demand charges and the volume limits
    # The billing period's most common day, at the site's own steps. It bears its share of each demand charge.
    usual: LaterDay | None = None
    week: tuple[Problem, ...] = ()  # the seven days from the planning day on, if the site looks ahead
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ProblemWithLaterDays(Problem):
    """This problem has yet to be given its outlook: what the later days cost by what it leaves them."""

    later: LaterDays


def recast(problem: Problem, later: LaterDays | None) -> Problem:
    """Return a problem with these later days, or with none."""
    own = {each.name: getattr(problem, each.name) for each in fields(Problem)}
    return ProblemWithLaterDays(**own, later=later) if later else Problem(**own)


@dataclass(frozen=True, slots=True)
class Schedule:
    """A schedule holds the decisions: a row for each link in the problem's order, a setting for each step."""

    pump_states: tuple[tuple[int, ...], ...]
    well_flows_m3h: tuple[PerStep, ...] = ()  # as ordered; `Well.flows_m3h` tells what they give
    transfer_flows_m3h: tuple[PerStep, ...] = ()

    @classmethod
    def of(cls, problem: Problem, settings: Iterable[Sequence[Any]]) -> "Schedule":
        """Make a schedule from a row for each of `problem.links`."""
        rows = map(tuple, settings)
        return cls(
            tuple(islice(rows, len(problem.pumps))), tuple(islice(rows, len(problem.wells))), tuple(rows)
        )

    @property
    def settings(self) -> tuple[PerStep, ...]:
        """Return a row for each of `Problem.links`."""
        return (*self.pump_states, *self.well_flows_m3h, *self.transfer_flows_m3h)


def _with_rows(part: Any, change: Callable[[tuple[Any, ...]], tuple[Any, ...]]) -> Any:
    """Change every `ByStep` field of a problem or an element, and of the parts that it holds."""
    changes = {}
    for name, is_by_step in _fields_by_step(part.__class__).items():
        value = getattr(part, name)
        if is_by_step:
            changes[name] = change(value)
        elif isinstance(value, Hydraulics):
            changes[name] = _with_rows(value, change)
        elif isinstance(value, tuple) and value and is_dataclass(value[0]):
            changes[name] = tuple(_with_rows(inner, change) for inner in value)
    return replace(part, **changes)


@cache
def _fields_by_step(kind: type) -> dict[str, bool]:
    return {each.name: get_origin(each.type) is Annotated for each in fields(kind)}
