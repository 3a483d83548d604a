"""Shares a day's demand among the sources, the cheapest first, and so gives each link its role.

It is a flow of least cost through the network, in mean flows, found by successive shortest routes.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass
from enum import Enum
from operator import mul
from typing import NamedTuple

from planner.model.elements import Well
from planner.model.problem import Problem
from planner.planning.baseline.offers import Offer, best_rates, offers

_NO_FLOW_M3H, _SAME_RANK = 1e-7, 1e-9


class Role(Enum):
    """A role tells how a link stands to the others that could bring the same water."""

    BASE = "base"  # all that it can give is needed
    MARGINAL = "marginal"  # it gives the rest, and so holds the level
    STANDBY = "standby"  # cheaper ones suffice


class Place(NamedTuple):
    """This is a link's place in the merit order."""

    role: Role
    rank: float  # of its water where it arrives
    usual_m3h: float  # its mean flow
    full_parts: int  # how many parts of its offer are used up


def is_contested(problem: Problem) -> bool:
    """Tell whether it matters which source gives the water: by their costs, volume limits or habits."""
    if problem.habits or any(well.volume_limits for well in problem.wells):
        return True
    if len(problem.wells) + sum(pump.source is None for pump in problem.pumps) < 2:
        return False
    return len({rate.rank for link, rate in best_rates(problem) if link.source is None}) > 1


@dataclass(slots=True, eq=False)
class _Arc:
    """An arc is a part of an offer, or else the way back along it, which takes its flow away again."""

    source: str | None
    target: str | None
    spare_m3h: float
    rank: float
    cost: float
    back: "_Arc | None" = None


class _Route(NamedTuple):
    rank: float
    cost: float
    last: _Arc | None


class MeritOrder:
    """The merit order holds each link's place, and what the marginal source's water costs where it arrives.

    `values` lacks a reservoir that no source reaches, and `short` has those that none can bring enough to.
    """

    def __init__(self, problem: Problem) -> None:
        self._outlets: dict[str | None, list[_Arc]] = defaultdict(list)
        self._needs_m3h = _needs_m3h(problem)
        self.values: dict[str | None, float] = {}
        offered = list(offers(problem))
        # Water that flows in any case goes before all other, however long its way.
        first = -1.0 - sum(rate.rank for offer in offered for _, rate in offer.parts)
        arcs = [self._add_offer(offer, first) for offer in offered]
        while self._serve(routes := self._cheapest_routes()):
            pass
        self.short = set(self._needs_m3h) - set(routes) if any(self._needs_m3h.values()) else set()
        self.places = {o.link.name: _place(o, own, routes) for o, own in zip(offered, arcs, strict=True)}

    def _add_offer(self, offer: Offer, first_rank: float) -> list[_Arc]:
        """Add an offer to the network. Return the arcs of the parts that are free to choose."""
        link = offer.link
        if offer.bound_m3h > 0:
            # More or less of it can be had only from a well that is not fixed.
            cost = offer.parts[0][1].cost if isinstance(link, Well) and link.min_m3h < link.max_m3h else 0.0
            self._add(_Arc(None, link.target, offer.bound_m3h, first_rank, cost))
            if link.source:
                self._needs_m3h[link.source] += offer.bound_m3h
        return [self._add(_Arc(link.source, link.target, m3h, r.rank, r.cost)) for m3h, r in offer.parts]

    def _add(self, arc: _Arc) -> _Arc:
        arc.back = _Arc(arc.target, arc.source, 0.0, -arc.rank, -arc.cost, arc)
        self._outlets[arc.source].append(arc)
        if arc.source is not None:  # no route leads back through the sources
            self._outlets[arc.target].append(arc.back)
        return arc

    def _cheapest_routes(self) -> dict[str | None, _Route]:
        """Return the cheapest route with flow to spare into each reservoir, by Bellman and Ford's method."""
        routes: dict[str | None, _Route] = {None: _Route(0.0, 0.0, None)}
        waiting = deque(routes)
        while waiting:
            rank, cost, _ = routes[name := waiting.popleft()]
            for arc in self._outlets[name]:
                known = routes[arc.target].rank if arc.target in routes else math.inf
                if arc.spare_m3h > _NO_FLOW_M3H and _is_cheaper(rank + arc.rank, known):
                    routes[arc.target] = _Route(rank + arc.rank, cost + arc.cost, arc)
                    waiting.append(arc.target)
        # Where all is used up in the end, the last water that came keeps its value.
        self.values |= {name: route.cost for name, route in routes.items() if name is not None}
        return routes

    def _serve(self, routes: dict[str | None, _Route]) -> bool:
        """Send along each route what its end needs, as far as it has room. Tell whether any water moved."""
        moved = False
        for name in sorted(filter(self._needs_m3h.get, routes), key=lambda name: routes[name].rank):
            arcs, start = [], name
            while arc := routes[start].last:
                arcs.append(arc)
                start = arc.source
            flow_m3h = min(self._needs_m3h[name], *(arc.spare_m3h for arc in arcs))
            self._needs_m3h[name] -= flow_m3h
            for arc in arcs:
                assert arc.back
                arc.spare_m3h -= flow_m3h
                arc.back.spare_m3h += flow_m3h
            moved = moved or flow_m3h > 0
        return moved


def _is_cheaper(rank: float, other: float) -> bool:
    return rank + _SAME_RANK * (1 + abs(rank)) < other


def _needs_m3h(problem: Problem) -> dict[str | None, float]:
    """Return the mean flow that each reservoir needs for its demands, and to reach its lower end limit."""
    hours = problem.step_hours[: problem.planned_steps]
    needs_m3 = {each.name: max(0.0, each.end_min_m3 - each.initial_m3) for each in problem.reservoirs}
    for demand in problem.demands:
        needs_m3[demand.source] += sum(map(mul, demand.flow_m3h, hours))
    return {name: max(0.0, need_m3) / sum(hours) for name, need_m3 in needs_m3.items()}


def _place(offer: Offer, arcs: list[_Arc], routes: dict[str | None, _Route]) -> Place:
    """Return a link's place, from the arcs of its offer and the routes that are left when all is served."""
    before, after = (
        routes[n].rank if n in routes else math.inf for n in (offer.link.source, offer.link.target)
    )
    rank = before + arcs[0].rank if arcs else math.inf
    flows_m3h = [arc.back.spare_m3h for arc in arcs if arc.back]
    full = sum(arc.spare_m3h <= _NO_FLOW_M3H < flow for arc, flow in zip(arcs, flows_m3h, strict=True))
    is_spared = sum(flows_m3h) <= _NO_FLOW_M3H and _is_cheaper(after, rank)
    role = Role.BASE if full else Role.STANDBY if is_spared else Role.MARGINAL
    return Place(role, rank, offer.bound_m3h + sum(flows_m3h), full)
