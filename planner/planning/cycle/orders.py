"""Turns the plans into the orders that are published.

Whatever a plan says, an order lies within what the element can do, and follows what has been declared.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime
from itertools import pairwise
from types import MappingProxyType
from typing import NamedTuple

from planner.model.plan import Plan, PumpStep
from planner.model.simulator import ByName
from planner.model.state import Override, by_rank, edges_of
from planner.planning.state.cycle_state import HeldPlan
from planner.planning.state.feeds import Feeds
from planner.planning.state.told import orders_at
from planner.scenario.behind_meter import sampled_loads_kw
from planner.scenario.forces import caps_by_step, rooms_kw, rulings
from planner.scenario.horizon import DAY, day_edges, day_of, day_start
from planner.site.schema import Site


class Order(NamedTuple):
    """An order tells one link how to run for a step, or for the part of it that an override leaves."""

    plan_id: str | None  # None while there is no plan, and only overrides give orders
    status: str | None
    state: int | None  # only a pump has one
    flow_m3h: float
    valid_from: datetime
    valid_until: datetime
    speed: float | None = None  # of a model's pump, as a share of its curve's speed; 0 when it is off


# Each link's orders in the order of time, by its name.
Orders = Mapping[str, tuple[Order, ...]]


class _Part(NamedTuple):
    """A _Part is a stretch of time in which no order changes."""

    start: datetime
    end: datetime
    settings: Mapping[str, float]
    plan: Plan | None = None
    begins_step: bool = False  # each link then gets a new order, even if its setting stays
    planned: Mapping[str, PumpStep] = MappingProxyType({})  # what the plan has each pump do


class OrderBook:
    """An order book makes a site's orders, and keeps them until a plan or an override changes."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._made_from: object = None
        self._orders: Orders = {}

    def orders(self, plans: Sequence[HeldPlan], feeds: Feeds, now: datetime) -> Orders:
        """Return the orders for these plans, under all that the feeds and the site file declare."""
        site, today = self._site, day_of(self._site, now)
        overrides = feeds.overrides(site, day_start(site, today))
        is_unplanned = not plans or plans[0].plan.valid_from >= day_start(site, today + DAY)
        made_from = today, [held.plan.plan_id for held in plans], overrides, is_unplanned and feeds.powers
        if made_from != self._made_from:
            ranked = by_rank(overrides)
            parts = [part for held in plans for part in _planned_parts(site, held, ranked)]
            if is_unplanned:
                parts[:0] = _unplanned_parts(site, today, ranked, feeds)
            self._made_from, self._orders = made_from, _orders(site, parts)
        return self._orders


def order_at(orders: Sequence[Order], moment: datetime) -> Order | None:
    """Return the one of a link's orders that holds at a moment, if any does."""
    return next((order for order in orders if order.valid_from <= moment < order.valid_until), None)


def latest_others_at(site: Site, feeds: Feeds, moment: datetime) -> ByName:
    """Return each meter's other load less its generation in the step of a moment, by the latest inputs."""
    edges = day_edges(site, day_of(site, moment))
    return _others_by_step(site, feeds, edges)[bisect_right(edges, moment, 1, len(edges) - 1) - 1]


def _others_by_step(site: Site, feeds: Feeds, edges: Sequence[datetime]) -> list[ByName]:
    """Return, for each step, each meter's other load less its generation."""
    rows, _ = sampled_loads_kw(site, feeds.powers, edges)
    return [{name: row[step] for name, row in rows.items()} for step in range(len(edges) - 1)]


def _planned_parts(site: Site, held: HeldPlan, ranked: Sequence[Override]) -> Iterator[_Part]:
    """Yield the parts of a plan's steps."""
    for step in held.plan.steps:
        touching = [each for each in ranked if each.touches(step.start, step.end)]
        for start, end in _cut((step.start, step.end), touching):
            settings = {name: told.setting for name, told in orders_at(site, held, touching, start).items()}
            yield _Part(start, end, settings, held.plan, start == step.start, step.pumps)


def _unplanned_parts(site: Site, day: date, ranked: Sequence[Override], feeds: Feeds) -> Iterator[_Part]:
    """Yield the parts of a day without a plan, in which only the overrides give orders."""
    edges = day_edges(site, day)
    for step, others_kw in zip(pairwise(edges), _others_by_step(site, feeds, edges), strict=True):
        for start, end in _cut(step, ranked):
            holding = [each for each in ranked if each.holds_at(start)]
            caps_kw = caps_by_step(site, step, holding)[0] if holding else {}
            ruled = rulings(site, holding, rooms_kw(caps_kw, others_kw), shares={})
            yield _Part(start, end, {name: ruling.granted for name, ruling in ruled.items()})


def _cut(
    step: tuple[datetime, datetime], overrides: Sequence[Override]
) -> Iterator[tuple[datetime, datetime]]:
    """Cut a step wherever an override begins or ends."""
    return pairwise(sorted({*step, *(edge for edge in edges_of(overrides) if step[0] < edge < step[1])}))


def _orders(site: Site, parts: Sequence[_Part]) -> Orders:
    """Return each link's orders. A step has more than one only where that link's own setting changes."""
    orders: dict[str, list[Order]] = {name: [] for name in site.links}
    for start, end, settings, plan, begins_step, planned in parts:
        plan_id, status = (plan.plan_id, plan.status) if plan else (None, None)
        for name, setting in settings.items():
            state = int(setting) if name in site.pumps else None
            flow_m3h = setting if state is None else _pump_flow_m3h(site, name, state, planned.get(name))
            speed = (0.0, *site.drives[name].speeds)[int(setting)] if name in site.drives else None
            order, own = Order(plan_id, status, state, flow_m3h, start, end, speed), orders[name]
            last = own[-1] if own and not begins_step and own[-1].valid_until == start else None
            if last and (last.state, last.flow_m3h) == (state, flow_m3h):
                order = own.pop()._replace(valid_until=end)
            own.append(order)
    return {name: tuple(own) for name, own in orders.items()}


def _pump_flow_m3h(site: Site, name: str, state: int, planned: PumpStep | None) -> float:
    """Return the flow to expect of a state. In a model that is the plan's, either way, or a typical one."""
    if site.hydraulics and state and planned and planned.state == state:
        return abs(planned.flow_m3h)
    return site.pumps[name].states[state].flow_m3h
