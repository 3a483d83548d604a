"""Tells why a limit breaks, by what holds back each thing that could have helped."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

from planner.model.balance import minutes_to_hold, starts_left
from planner.model.elements import Displaced, Link, PowerStation, Pump, Transfer, Well
from planner.model.limits import END_KINDS, LEVEL_KINDS, VOLUME_KINDS, Breach, LimitKind, Side
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay
from planner.model.units import number
from planner.recovery.explain.wells import period_text, volume_bound, what_it_gives
from planner.recovery.explain.words import beginning, listing, span

AnyLink = TypeVar("AnyLink", bound=Link)

NO_BETTER = "no choice of pump states was found that keeps this limit and the others"
_TOO_LITTLE = (LimitKind.DAILY_MIN, LimitKind.VOLUME_MIN)
_WELL_KINDS = (*_TOO_LITTLE, LimitKind.DAILY_MAX, LimitKind.VOLUME_MAX, LimitKind.WELL_HOLD)
_MOST_REASONS = 3
_EPSILON = 1e-4  # in m3/h and in kW


def cause(problem: Problem, schedule: Schedule, result: Replay, spell: list[Breach]) -> str:
    """Return a clause to follow a violation's sentence. It is empty if there is nothing to add."""
    breach, scene = spell[0], Scene(problem, schedule, result, spell)
    link = next((link for link in problem.links if link.name == breach.element), None)
    reasons: Iterable[str] = ()
    if breach.kind in LEVEL_KINDS | VOLUME_KINDS:
        reasons = first_few(scene.level_reasons()) or [NO_BETTER]
    elif breach.kind is LimitKind.POWER_CAP:
        reasons = ["the wells on it cannot be turned down that far"]
    elif isinstance(link, Well) and breach.kind in _WELL_KINDS:
        reasons = scene.well_reasons(link)
    elif link and breach.kind.priority.is_hard:
        reasons = scene.hard_rule_reasons(link)
    elif not breach.kind.priority.is_hard:
        reasons = [NO_BETTER]
    return "; ".join(first_few(reasons))


def first_few(reasons: Iterable[str]) -> list[str]:
    """Return the first distinct reasons. The rest, which are slow to find in a large plan, are not sought."""
    found: dict[str, None] = {}
    for reason in reasons:
        found[reason] = None
        if len(found) == _MOST_REASONS:
            break
    return list(found)


class Scene:
    """A scene is a plan up to the step in which a violation is at its worst. Its methods yield reasons."""

    def __init__(self, problem: Problem, schedule: Schedule, result: Replay, spell: list[Breach]) -> None:
        self.problem, self.breach = problem, spell[0]
        self.display, self.flow = problem.display, problem.display.flow.text
        self.worst = max(spell, key=lambda breach: breach.amount).step
        self.low = self.breach.kind.side is Side.LOW  # there is too little water, not too much
        self.at_end = self.breach.kind in END_KINDS
        self.reservoirs = {reservoir.name: reservoir for reservoir in problem.reservoirs}
        self.settings = dict(zip((link.name for link in problem.links), schedule.settings, strict=True))
        self.volumes_m3 = dict(zip(self.reservoirs, result.volumes_m3, strict=True))
        self.loads_kw = dict(zip(problem.meters, [[0.0] * problem.steps, *result.station_kw], strict=True))

    def level_reasons(self) -> Iterator[str]:
        """Yield why a reservoir is too low or too high, the likeliest reasons first."""
        problem, breach, name = self.problem, self.breach, self.breach.element
        initial_m3 = self.reservoirs[name].initial_m3
        outside = initial_m3 < breach.limit if self.low else initial_m3 > breach.limit
        if breach.step == 0 and outside and not self.at_end:
            yield f"it starts at {self.display.content(name, initial_m3)}"
        pumps, transfers = self._helping(problem.pumps, name), self._helping(problem.transfers, name)
        wells = [well for well in problem.wells if well.target == name]
        opposing = [pump for pump in problem.pumps if self._ends(pump)[1] == name]
        for well in wells:
            yield from self._off_order(well)
        for link in (*pumps, *wells, *transfers):
            yield from self.held_back(link) if isinstance(link, Pump) else self._forced_flow(link)
        if self.low:
            yield from self._demand(pumps, [*pumps, *wells, *transfers])
        for pump in opposing:
            yield from self.made_to_run(pump)
        for transfer in transfers:
            yield from self._rivals(transfer)
        for well in wells:
            yield from self._well_bound(well)
        for pump in pumps:
            if stuck := list(self._far_end(pump)):
                yield from (*stuck, *self._beyond(pump))
        for transfer in transfers:
            if self.settings[transfer.name][self.worst] > transfer.max_m3h - _EPSILON:
                yield f"{transfer.name} is at its most, {self.flow(transfer.max_m3h)}"
            else:
                yield from self._least_flow(transfer)
        for pump in pumps:
            if not any(self.held_back(pump)):
                yield from self._shared_power(pump)
        for pump in opposing:
            if any(self._so_far(pump)) and (served := self._ends(pump)[0]):
                yield f"{pump.name} must {'supply' if self.low else 'relieve'} {served}"
        for transfer in problem.transfers:
            if self._ends(transfer)[1] == name and transfer.min_m3h and any(self._so_far(transfer)):
                yield f"{transfer.name} cannot run below {self.flow(transfer.min_m3h)}"

    def _least_flow(self, transfer: Transfer) -> Iterator[str]:
        """Yield that a transfer stands still, where even its least flow takes too much power or water."""
        station, step = self.problem.meters[transfer.power_station], self.worst
        if transfer.may_stop and not self.settings[transfer.name][step] and transfer.forced_at(step) is None:
            least = self.flow(transfer.min_m3h)
            if transfer.power_kw(step, transfer.min_m3h) > station.room_kw[step] + _EPSILON:
                yield f"{self._supply(station, step)} has no room for {transfer.name} at its least, {least}"
            else:
                yield f"{transfer.name} cannot run below {least}"

    def well_reasons(self, well: Well) -> Iterator[str]:
        """Yield why a well breaks its daily limits, or does not hold its flow."""
        yield from self._off_order(well)
        yield from self._forced_flow(well)
        kind, most_m3h = self.breach.kind, well.largest_flow_m3h(self.worst)
        if kind in (LimitKind.VOLUME_MIN, LimitKind.VOLUME_MAX):
            yield f"it {period_text(self.problem, well, most=kind is LimitKind.VOLUME_MAX)}"
        if kind is LimitKind.DAILY_MAX and well.history.drawn_m3 > well.daily_max_m3:
            yield f"it has already drawn {self.display.volume.text(well.history.drawn_m3)}"
        elif kind is LimitKind.WELL_HOLD:
            yield f"holding it would break a limit of {well.target}, or its own daily limits"
        elif well.stuck_at(self.worst) is not None:
            return
        elif well.min_m3h == well.max_m3h:
            yield f"its flow is fixed at {self.flow(most_m3h)}"
        elif kind in _TOO_LITTLE:
            yield f"it gives at most {self.flow(most_m3h)}, and {well.target} must have room for it"
        elif max(self._so_far(well)) < well.min_m3h + _EPSILON:
            yield f"it cannot give less than {self.flow(well.flow_m3h(self.worst, well.min_m3h))}"
        else:
            yield "with less, demand would go unserved"

    def hard_rule_reasons(self, link: Link) -> Iterator[str]:
        """Yield the other hard rule, or the empty source, that leaves a link no choice."""
        step, station = self.breach.step, self.problem.meters[link.power_station]
        force = link.displaced[step] if link.displaced and self.breach.kind is LimitKind.FORCED else None
        if force:
            yield from self._giving_way(link, force)
        elif isinstance(link, Pump):
            yield from self._power(link, link.forced_at(step))
            yield from self._shared_power(link)
            yield from self._rivals(link)
            if self.breach.kind is not LimitKind.FORCED and set(link.forced[step:]) - {None}:
                yield "a forced state or an outage comes first"
        elif link.source and link.power_kw(step, self.breach.amount):
            wanted_kw = self.loads_kw[link.power_station][step] + link.power_kw(step, self.breach.amount)
            if wanted_kw > station.room_kw[step]:
                yield f"{self._supply(station, step)} has no more power for it"
        step_m3 = link.largest_flow_m3h(step) * self.problem.step_hours[step]
        if link.source and self.volumes_m3[link.source][step] < step_m3:
            yield f"{link.source} has too little water for it"

    def _giving_way(self, link: Link, force: Displaced) -> Iterator[str]:
        """Yield the later forces that a link's own gives way to, and the rule that keeps them apart."""
        if force.by:
            yield f"it gives way to the later force on {listing(force.by)}"
        if any(link.name in group and set(force.by) & set(group) for group in self.problem.not_together):
            yield f"{link.name} may not run with {listing(force.by, ' or ')}"
        else:
            station = self.problem.meters[link.power_station]
            yield f"{self._supply(station, self.breach.step)} has no more power for it"

    def _supply(self, station: PowerStation, step: int) -> str:
        """Word a power station with its cap in a step, and with what else is on its meter."""
        power, other_kw = self.display.power.text, station.other_at(step)
        facts = ("limited to " if station.limited and station.limited[step] else "") + power(
            station.max_kw[step]
        )
        if other_kw:
            facts += f"; {'other load takes' if other_kw > 0 else 'generation adds'} {power(abs(other_kw))}"
        return f"power station {station.name} ({facts})"

    def _ends(self, link: Link) -> tuple[str | None, str | None]:
        """Return the reservoir that a link would help with this kind of trouble, and its other end."""
        return (link.target, link.source) if self.low else (link.source, link.target)

    def _helping(self, links: Iterable[AnyLink], reservoir: str | None) -> list[AnyLink]:
        return [link for link in links if reservoir and self._ends(link)[0] == reservoir]

    def _so_far(self, link: Link) -> Sequence[Any]:
        return self.settings[link.name][: self.worst + 1]

    def _stretch(self, holds: Iterable[object]) -> tuple[int, str] | None:
        """Return the last step and the times of the latest stretch that has begun by the worst step.

        `holds` tells for each step whether it belongs to a stretch.
        """
        steps = {step for step, belongs in enumerate(holds) if belongs}
        if (first := max((s for s in steps if s <= self.worst and s - 1 not in steps), default=None)) is None:
            return None
        last = min(step for step in steps if step >= first and step + 1 not in steps)
        if last == self.problem.steps - 1:  # the horizon ends there; the stretch may not
            return last, f"from {beginning(self.problem, first)} on"
        return last, span(self.problem, first, last)

    def held_back(self, pump: Pump) -> Iterator[str]:
        """Yield what keeps a pump from running."""
        if outage := self._stretch(state == 0 for state in pump.forced):
            yield f"{pump.name} is out of service {outage[1]}"
        yield from self._power(pump)
        if not pump.history.state and (left := minutes_to_hold(pump, False, pump.history.held_minutes)) > 0:
            yield f"{pump.name} must rest for {number(left)} more minutes"
        states = self._so_far(pump)
        starts = sum(now > 0 and not before for before, now in pairwise((pump.history.state, *states)))
        if starts >= starts_left(pump) and not states[-1]:
            yield f"{pump.name} has no start left of its {pump.max_starts}"
        yield from self._rivals(pump)

    def made_to_run(self, pump: Pump) -> Iterator[str]:
        """Yield what keeps a pump from stopping."""
        if forced := self._stretch(pump.forced):
            yield f"{pump.name} is forced to run {forced[1]}"
        if pump.history.state and (left := minutes_to_hold(pump, True, pump.history.held_minutes)) > 0:
            yield f"{pump.name} must run for {number(left)} more minutes"

    def _off_order(self, well: Well) -> Iterator[str]:
        """Yield that a well gives less than its order, or more if there is too much."""
        orders = self._so_far(well)
        lack_m3h = sum(orders) - sum(well.flows_m3h(orders))
        if (lack_m3h if self.low else -lack_m3h) > _EPSILON:
            yield what_it_gives(well, self.display.flow)

    def _forced_flow(self, link: Link) -> Iterator[str]:
        """Yield the latest outage or forced flow of a well or a transfer."""
        flows = [flow for flow in link.forced[: self.worst + 1] if flow is not None]
        if flows and (forced := self._stretch(flow == flows[-1] for flow in link.forced)):
            state = f"forced to {self.flow(flows[-1])}" if flows[-1] else "out of service"
            yield f"{link.name} is {state} {forced[1]}"

    def _rivals(self, link: Link) -> Iterator[str]:
        """Yield the pumps and transfers that have run, and with which this one may not."""
        for group in (group for group in self.problem.not_together if link.name in group):
            others = (each for each in self.problem.links if each is not link and each.name in group)
            if rivals := [other.name for other in others if any(self._so_far(other))]:
                yield f"{link.name} may not run with {listing(rivals, ' or ')}"

    def _beyond(self, pump: Pump) -> Iterator[str]:
        """Yield what holds back the water further up the supply, or further down if there is too much."""
        reached = [self._ends(pump)[1]]
        for name in reached:
            for other in self._helping(self.problem.pumps, name):
                yield from self.held_back(other)
                if (far := self._ends(other)[1]) not in reached:
                    reached.append(far)
            for well in self.problem.wells:
                if well.target == name:
                    yield from self._off_order(well)
                    yield from self._forced_flow(well)
                    yield from volume_bound(self.problem, well, self.settings[well.name], most=self.low)

    def _power(self, pump: Pump, wanted: float | None = None) -> Iterator[str]:
        """Yield a cap that is too low for this pump alone, in any state or in its fullest or `wanted` one."""
        station = self.problem.meters[pump.power_station]
        room_kw = station.room_kw
        if max(max(state.power_kw) for state in pump.states) <= min(room_kw):
            return
        least_kw = tuple(map(min, zip(*(state.power_kw for state in pump.states[1:]), strict=True)))
        most_kw = pump.states[int(wanted)].power_kw if wanted else _full_kw(pump)
        for needed_kw, words in (
            (least_kw, f"leaves {pump.name} no state that it can run"),
            (most_kw, f"keeps {pump.name} below its full flow"),
        ):
            if short := self._stretch(room_kw[s] < kw - _EPSILON for s, kw in enumerate(needed_kw)):
                when = "" if max(room_kw) == room_kw[short[0]] else f" {short[1]}"
                yield f"{self._supply(station, short[0])} {words}{when}"
                return

    def _shared_power(self, pump: Pump) -> Iterator[str]:
        """Yield a cap that would do for this pump, but not beside the others on it."""
        station, full_kw = self.problem.meters[pump.power_station], _full_kw(pump)
        room_kw = station.room_kw
        for step, state in reversed(list(enumerate(self._so_far(pump)))):
            others_kw = self.loads_kw[pump.power_station][step] - pump.power_kw(step, state)
            if full_kw[step] <= room_kw[step] < others_kw + full_kw[step] - _EPSILON:
                supply = self._supply(station, step)
                yield f"{supply} cannot run {pump.name} at full flow beside its other load"
                return

    def _demand(self, pumps: list[Pump], links: list[Link]) -> Iterator[str]:
        """Yield that the demand, or the pumps' full flow, leaves too little to fill the reservoir."""
        most = sum(link.largest_flow_m3h(self.worst) for link in links)
        demand = sum(d.flow_m3h[self.worst] for d in self.problem.demands if d.source == self.breach.element)
        if demand > most:
            yield f"demand of {self.flow(demand)} exceeds the {self.flow(most)} that can reach it"
        elif pumps and all(map(self._at_full_flow, pumps)):
            yield f"{listing([pump.name for pump in pumps])} at full flow cannot fill it sooner"

    def _at_full_flow(self, pump: Pump) -> bool:
        flows = pump.flows_m3h(self._so_far(pump))
        return all(flow == pump.largest_flow_m3h(step) for step, flow in enumerate(flows))

    def _well_bound(self, well: Well) -> Iterator[str]:
        """Yield what keeps a well from giving more, or less if there is too much."""
        if well.stuck_at(self.worst) is not None:
            return
        problem, low, orders = self.problem, self.low, self.settings[well.name]
        flow = well.flow_m3h(self.worst, orders[self.worst])
        if well.min_m3h == well.max_m3h:
            yield f"{well.name} gives a fixed {self.flow(well.largest_flow_m3h(self.worst))}"
        elif reached := list(volume_bound(problem, well, orders, most=low)):
            yield from reached
        elif abs(orders[self.worst] - (well.max_m3h if low else well.min_m3h)) < _EPSILON:
            yield f"{well.name} is at its {'most' if low else 'least'}, {self.flow(flow)}"
        elif not all(well.may_switch):
            since = max((step for step in range(self.worst + 1) if well.may_switch[step]), default=0)
            yield f"{well.name} holds {self.flow(flow)} from {beginning(problem, since)}"

    def _far_end(self, pump: Pump) -> Iterator[str]:
        """Yield the limit at a pump's other end that one more step of it would break.

        End limits give way first, so they hold water back only from another end limit.
        """
        name, low, planned = self._ends(pump)[1], self.low, self.problem.planned_steps
        if name is None or self._at_full_flow(pump):
            return
        reservoir, volumes, later = self.reservoirs[name], self.volumes_m3[name], range(self.worst, planned)
        least_m3h = min((state.flow_m3h[self.worst] for state in pump.states[1:]), default=0.0)
        moved = least_m3h * self.problem.step_hours[self.worst]
        if low and (kept := [reservoir.min_m3[s] for s in later if volumes[s] - moved < reservoir.min_m3[s]]):
            yield f"{name} has no more water for {pump.name} above its {self.display.content(name, kept[0])}"
        elif not low and any(volumes[step] + moved > reservoir.max_m3[step] for step in later):
            yield f"{name} has no room for more from {pump.name}"
        elif self.at_end and low and max(0.0, volumes[planned - 1] - moved) < reservoir.end_min_m3:
            target = self.display.content(name, reservoir.end_min_m3)
            yield f"{name} needs its water for its own end target of {target}"
        elif self.at_end and not low and volumes[planned - 1] + moved > reservoir.end_max_m3:
            yield f"{name} must itself end below {self.display.content(name, reservoir.end_max_m3)}"


def _full_kw(pump: Pump) -> Sequence[float]:
    """Return the power in each step of the state with the largest flow."""
    return max(pump.states, key=lambda state: state.flow_m3h).power_kw
