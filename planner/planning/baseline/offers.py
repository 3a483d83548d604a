"""Tells what each link can give in a day, and what a cubic metre of that costs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import mul
from typing import NamedTuple
from zoneinfo import ZoneInfo

from planner.model.elements import FlowLink, Habit, Link, Pump, Transfer, Well
from planner.model.problem import Problem

_LEAST_PRICE = 1e-4  # so that energy still ranks the links on a day whose mean price is nothing


class Rate(NamedTuple):
    """A rate is what one more cubic metre through a link takes."""

    kwh: float
    cost: float  # at the day's mean price
    rank: float  # the same at that price's size, so that a negative one does not put the wasteful first


@dataclass(frozen=True, slots=True)
class Offer:
    """An offer holds a link's flows as means over the planned steps, in m3/h."""

    link: Link
    bound_m3h: float  # that it gives in any case
    parts: tuple[tuple[float, Rate], ...]  # that it can add: a pump's duty and its assist, or the one range


def best_rates(problem: Problem) -> Iterator[tuple[Link, Rate]]:
    """Yield each link that can bring more water, with its rate at its best."""
    prices = _mean_prices(problem)
    for pump in problem.pumps:
        if rates := [sum(s.power_kw) / sum(s.flow_m3h) for s in pump.states[1:] if any(s.flow_m3h)]:
            kwh = round(min(rates), 12)  # so that rounding in the sums parts no equal pumps
            yield pump, _rate(kwh, prices[pump.power_station])
    for well in problem.wells:
        if well.min_m3h < well.max_m3h:
            yield well, _rate(well.kwh_per_m3, prices[well.power_station], well.water_cost_per_m3)
    for transfer in problem.transfers:
        yield transfer, _rate(transfer.kwh_per_m3, prices[transfer.power_station])


def offers(problem: Problem) -> Iterator[Offer]:
    """Yield each link's offer, within its forces, its habit, its station's cap and the pace of its limits."""
    prices, habits = _mean_prices(problem), {habit.name: habit for habit in problem.habits}
    hours = problem.step_hours[: problem.planned_steps]
    shares = [each / sum(hours) for each in hours]
    for link in problem.links:
        habit, price = habits.get(link.name), prices[link.power_station]
        forced = [(step, each) for step, each in enumerate(link.forced[: len(hours)]) if each is not None]
        forced_m3h = sum(link.flow_m3h(step, setting) * shares[step] for step, setting in forced)
        room_kw = problem.meters[link.power_station].room_kw
        free = [
            _FreeStep(step, share, room_kw[step])
            for step, share in enumerate(shares)
            if link.forced_at(step) is None and may_run(habit, step)
        ]
        if isinstance(link, Pump):
            yield Offer(link, forced_m3h, _pump_parts(link, free, price))
        else:
            assert isinstance(link, FlowLink)
            least, most = (forced_m3h + flow for flow in _range_m3h(link, free, may_stop=bool(habit)))
            water_cost = 0.0
            if isinstance(link, Well):
                low, high = ((m3 - link.history.drawn_m3) / sum(hours) for m3 in paced_m3(problem, link))
                least, most, water_cost = max(least, min(low, most)), min(most, high), link.water_cost_per_m3
            yield Offer(link, least, ((max(0.0, most - least), _rate(link.kwh_per_m3, price, water_cost)),))


def may_run(habit: Habit | None, step: int) -> bool:
    """Tell whether a link's habit, if it has one, lets it run in a step."""
    return not habit or (not habit.never and (not habit.timer or habit.timer[step]))


def paced_m3(problem: Problem, well: Well) -> tuple[float, float]:
    """Return the least and the most that a well draws today, if it shares its limits among the days left."""
    today = problem.edges[0].astimezone(ZoneInfo(problem.timezone)).date()
    least, most = well.least_m3, well.most_m3
    for limit in well.volume_limits:
        days = max(1, (limit.end - today).days)
        least = max(least, (limit.min_m3 - limit.used_m3) / days)
        most = min(most, (limit.max_m3 - limit.used_m3) / days)
    return min(least, well.most_m3), max(most, min(least, well.most_m3))


class _FreeStep(NamedTuple):
    step: int
    share: float  # of the planned time
    room_kw: float


def _mean_prices(problem: Problem) -> dict[str | None, float]:
    hours = problem.step_hours[: problem.planned_steps]
    return {name: sum(map(mul, meter.price, hours)) / sum(hours) for name, meter in problem.meters.items()}


def _rate(kwh: float, price: float, water_cost: float = 0.0) -> Rate:
    return Rate(kwh, kwh * price + water_cost, round(kwh * max(abs(price), _LEAST_PRICE) + water_cost, 12))


def _pump_parts(pump: Pump, free: Sequence[_FreeStep], price: float) -> tuple[tuple[float, Rate], ...]:
    """Return what a pump's most efficient state gives, and what its largest adds to that."""
    states = []
    for state in pump.states[1:]:
        steps = [each for each in free if state.power_kw[each.step] <= each.room_kw]
        if flow := sum(state.flow_m3h[each.step] * each.share for each in steps):
            states.append((flow, sum(state.power_kw[each.step] * each.share for each in steps)))
    if not states:
        return ()
    duty_m3h, duty_kw = min(states, key=lambda state: state[1] / state[0])
    most_m3h, most_kw = max(states)
    duty = duty_m3h, _rate(duty_kw / duty_m3h, price)
    more_m3h = most_m3h - duty_m3h
    return (duty, (more_m3h, _rate((most_kw - duty_kw) / more_m3h, price))) if more_m3h else (duty,)


def _range_m3h(link: FlowLink, free: Sequence[_FreeStep], may_stop: bool) -> tuple[float, float]:
    """Return the least and the most that a well or a transfer gives in the steps in which it is free."""
    lowest = 0.0 if may_stop or (isinstance(link, Transfer) and link.may_stop) else link.min_m3h
    least = most = 0.0
    for step, share, room_kw in free:
        highest = min(link.max_m3h, room_kw / link.kwh_per_m3) if link.kwh_per_m3 else link.max_m3h
        least += share * link.flow_m3h(step, lowest)
        most += share * link.flow_m3h(step, max(lowest, highest))
    return least, most
