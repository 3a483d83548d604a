"""Why a limit breaks: what holds back each thing that could have helped."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from planner.model.elements import PowerStation, Pump, Reservoir, Transfer, Well
from planner.model.limits import Breach
from planner.model.problem import Problem, Schedule
from planner.model.replay import Replay
from planner.recovery.explain.words import beginning, listing, number, span

_LOW = ("below_min", "end_below_min", "unserved")
_HIGH = ("above_max", "end_above_max", "spill")
_NO_BETTER = "no choice of pump states was found that keeps this limit and the others"
_MOST_REASONS = 3
_EPSILON = 1e-4


def cause(problem: Problem, schedule: Schedule, result: Replay, spell: list[Breach]) -> str:
    """A clause to follow the violation's sentence; empty if there is nothing to add."""
    first = spell[0]
    worst = max(spell, key=lambda breach: breach.amount).step
    scene = _Scene(problem, schedule, result, range(worst + 1))
    if first.kind in _LOW + _HIGH:
        reservoir = next(r for r in problem.reservoirs if r.name == first.element)
        reasons = list(scene.level(reservoir, first, low=first.kind in _LOW)) or [_NO_BETTER]
    elif first.kind in ("daily_min", "daily_max", "well_hold"):
        reasons = list(scene.well(next(well for well in problem.wells if well.name == first.element), first))
    else:
        reasons = list(scene.rule(first))
    return "; ".join(list(dict.fromkeys(reasons))[:_MOST_REASONS])


@dataclass(frozen=True)
class _Scene:
    """A plan up to the step in which a violation is at its worst."""

    problem: Problem
    schedule: Schedule
    result: Replay
    steps: range

    def level(self, reservoir: Reservoir, breach: Breach, *, low: bool) -> Iterator[str]:
        name, problem = reservoir.name, self.problem
        outside = reservoir.initial_m3 < breach.limit if low else reservoir.initial_m3 > breach.limit
        if breach.step == 0 and outside and not breach.kind.startswith("end"):
            yield f"it starts at {number(reservoir.initial_m3)} m3"
        helping = [pump for pump in problem.pumps if (pump.target if low else pump.source) == name]
        opposing = [pump for pump in problem.pumps if (pump.source if low else pump.target) == name]
        wells = [well for well in problem.wells if well.target == name]
        links = [link for link in problem.transfers if (link.target if low else link.source) == name]
        for pump in helping:
            yield from self._held_back(pump)
        flowing: list[Well | Transfer] = [*wells, *links]
        for element in flowing:
            yield from self._forced_flow(element)
        yield from self._demand(name, helping, flowing) if low else ()
        for pump in opposing:
            yield from self._made_to_run(pump)
        for well in wells:
            yield from self._well_bound(well, low=low)
        for pump in helping:
            if stuck := list(self._far_end(pump, low=low, at_end=breach.kind.startswith("end"))):
                yield from stuck
                yield from self._beyond(pump, low=low)
        for link in links:
            if self._flow(link)[self.steps[-1]] > link.max_m3h - _EPSILON:
                yield f"{link.name} is at its most, {number(link.max_m3h)} m3/h"
        for pump in (pump for pump in helping if not any(self._held_back(pump))):
            yield from self._shared_power(pump)
        for pump in opposing:
            if any(self._states(pump)):
                far = pump.target if low else pump.source
                yield from [f"{pump.name} must {'supply' if low else 'relieve'} {far}"] if far else ()

    def well(self, well: Well, breach: Breach) -> Iterator[str]:
        yield from self._forced_flow(well)
        if breach.kind == "daily_max" and well.history.drawn_m3 > well.daily_max_m3:
            yield f"it has already drawn {number(well.history.drawn_m3)} m3"
        elif breach.kind == "well_hold":
            yield f"holding it would break a limit of {well.target}, or its own daily limits"
        elif well.min_m3h == well.max_m3h:
            yield f"its flow is fixed at {number(well.max_m3h)} m3/h"
        elif breach.kind == "daily_max":
            flows = self.schedule.well_flows_m3h[self.problem.wells.index(well)]
            at_least = max(flows[: self.problem.planned_steps]) < well.min_m3h + _EPSILON
            yield (
                f"it cannot give less than {number(well.min_m3h)} m3/h"
                if at_least
                else "with less, demand would go unserved"
            )
        else:
            yield f"it gives at most {number(well.max_m3h)} m3/h, and {well.target} must have room for it"

    def rule(self, breach: Breach) -> Iterator[str]:
        """A hard rule breaks only where another one, or an empty source, leaves no choice."""
        if breach.kind == "power_cap":
            yield "the wells on it cannot be turned down that far"
        for pump in (pump for pump in self.problem.pumps if pump.name == breach.element):
            reasons = [*self._power(pump, pump.forced[breach.step] if pump.forced else None)]
            reasons += [*self._shared_power(pump), *self._exclusion(pump)]
            if breach.kind != "forced" and any(s is not None for s in pump.forced[breach.step :]):
                reasons.append("a forced state or an outage comes first")
            yield from reasons
        for transfer in (t for t in self.problem.transfers if t.name == breach.element and t.kwh_per_m3):
            for station, load in self._supply(transfer):
                if load[breach.step] + breach.amount * transfer.kwh_per_m3 > station.max_kw[breach.step]:
                    cap = number(station.max_kw[breach.step])
                    yield f"power station {station.name} ({cap} kW) has no more power for it"
        links: list[Pump | Transfer] = [*self.problem.pumps, *self.problem.transfers]
        for link in links:
            if link.name == breach.element and link.source and self._nearly_empty(link, breach.step):
                yield f"{link.source} has too little water for it"

    def _states(self, pump: Pump) -> Sequence[int]:
        return self.schedule.pump_states[self.problem.pumps.index(pump)][: len(self.steps)]

    def _volumes(self, name: str) -> tuple[Reservoir, Sequence[float]]:
        pairs = zip(self.problem.reservoirs, self.result.volumes_m3, strict=True)
        return next(pair for pair in pairs if pair[0].name == name)

    def _begun(self, steps: Sequence[int]) -> list[int]:
        """Those of the steps whose stretch has begun by the violation."""
        begun: list[int] = []
        for step in steps:
            if step in self.steps or (begun and begun[-1] == step - 1):
                begun.append(step)
        return begun

    def _span(self, steps: Sequence[int]) -> str:
        """The last unbroken stretch of these steps, which is the one nearest to the violation."""
        first = steps[-1]
        while first - 1 in steps:
            first -= 1
        if steps[-1] == self.problem.steps - 1:  # the horizon ends there; the stretch may not
            return f"from {beginning(self.problem, first)} on"
        return span(self.problem, first, steps[-1])

    def _held_back(self, pump: Pump) -> Iterator[str]:
        if out := self._begun([step for step, state in enumerate(pump.forced) if state == 0]):
            yield f"{pump.name} is out of service {self._span(out)}"
        yield from self._power(pump)
        left = pump.min_rest_minutes - pump.history.held_minutes
        if not pump.history.state and left > 0:
            yield f"{pump.name} must rest for {number(left)} more minutes"
        states = self._states(pump)
        starts = sum(
            bool(now and not then) for then, now in zip((pump.history.state, *states), states, strict=False)
        )
        if (
            pump.max_starts is not None
            and starts + pump.history.starts_used >= pump.max_starts
            and not states[-1]
        ):
            yield f"{pump.name} has no start left of its {pump.max_starts}"
        yield from self._exclusion(pump)

    def _exclusion(self, pump: Pump) -> Iterator[str]:
        for group in (group for group in self.problem.not_together if pump.name in group):
            rivals = [
                p.name
                for p in self.problem.pumps
                if p.name in group and p is not pump and any(self._states(p))
            ]
            if rivals:
                yield f"{pump.name} may not run with {listing(rivals, ' or ')}"

    def _beyond(self, pump: Pump, *, low: bool) -> Iterator[str]:
        """What holds back the water further up the supply, or further down if there is too much."""
        seen = [pump.source if low else pump.target]
        for name in seen:
            for other in (p for p in self.problem.pumps if name and (p.target if low else p.source) == name):
                yield from self._held_back(other)
                seen += [far] if (far := other.source if low else other.target) not in seen else []
            for well in (well for well in self.problem.wells if well.target == name):
                yield from self._forced_flow(well)

    def _flow(self, link: Transfer) -> Sequence[float]:
        return self.schedule.transfer_flows_m3h[self.problem.transfers.index(link)]

    def _supply(self, user: Pump | Transfer) -> Iterator[tuple[PowerStation, Sequence[float]]]:
        pairs = zip(self.problem.power_stations, self.result.station_kw, strict=True)
        return (pair for pair in pairs if pair[0].name == user.power_station)

    def _shared_power(self, pump: Pump) -> Iterator[str]:
        """A cap that would do for this pump, but not beside the others on it."""
        full = max(pump.states, key=lambda state: state.flow_m3h)
        for station, load in self._supply(pump):
            for step, state in reversed(list(enumerate(self._states(pump)))):
                most = full.power_kw[step]
                if (
                    most
                    <= (cap := station.max_kw[step])
                    < load[step] - pump.power_kw(step, state) + most - _EPSILON
                ):
                    supply = f"power station {station.name} ({number(cap)} kW)"
                    yield f"{supply} cannot run {pump.name} at full flow beside its other load"
                    return

    def _power(self, pump: Pump, wanted: int | None = None) -> Iterator[str]:
        station = next((s for s in self.problem.power_stations if s.name == pump.power_station), None)
        if station is None or len(pump.states) < 2:
            return
        least = tuple(map(min, zip(*(state.power_kw for state in pump.states[1:]), strict=True)))
        most = pump.states[wanted].power_kw if wanted else max(pump.states, key=lambda s: s.flow_m3h).power_kw
        for needed, words in (
            (least, "leaves {} no state that it can run"),
            (most, "keeps {} below its full flow"),
        ):
            if short := self._begun(
                [step for step, cap in enumerate(station.max_kw) if cap < needed[step] - _EPSILON]
            ):
                cap = station.max_kw[short[-1]]
                when = "" if max(station.max_kw) == cap else " " + self._span(short)
                yield f"power station {station.name} ({number(cap)} kW) {words.format(pump.name)}{when}"
                return

    def _forced_flow(self, element: Well | Transfer) -> Iterator[str]:
        if steps := self._begun([step for step, flow in enumerate(element.forced) if flow is not None]):
            flow = element.forced[steps[-1]]
            state = f"forced to {number(flow)} m3/h" if flow else "out of service"
            yield f"{element.name} is {state} {self._span(steps)}"

    def _demand(self, name: str, pumps: list[Pump], others: list[Well | Transfer]) -> Iterator[str]:
        step = self.steps[-1]
        most = sum(link.largest_flow_m3h(step) for link in (*pumps, *others))
        demand = sum(demand.flow_m3h[step] for demand in self.problem.demands if demand.source == name)
        if demand > most:
            yield f"demand of {number(demand)} m3/h exceeds the {number(most)} m3/h that can reach it"
        elif pumps and all(self._flat_out(pump) for pump in pumps):
            yield f"{listing([pump.name for pump in pumps])} at full flow cannot fill it sooner"

    def _flat_out(self, pump: Pump) -> bool:
        return all(
            pump.flow_m3h(step, state) == pump.largest_flow_m3h(step)
            for step, state in enumerate(self._states(pump))
        )

    def _made_to_run(self, pump: Pump) -> Iterator[str]:
        if steps := self._begun([step for step, state in enumerate(pump.forced) if state]):
            yield f"{pump.name} is forced to run {self._span(steps)}"
        left = pump.min_run_minutes - pump.history.held_minutes
        if pump.history.state and left > 0:
            yield f"{pump.name} must run for {number(left)} more minutes"

    def _well_bound(self, well: Well, *, low: bool) -> Iterator[str]:
        flows = self.schedule.well_flows_m3h[self.problem.wells.index(well)]
        drawn = well.history.drawn_m3 + sum(
            flow * hours
            for flow, hours in zip(flows[: self.problem.planned_steps], self.problem.step_hours, strict=False)
        )
        flow, limit = flows[self.steps[-1]], well.daily_max_m3 if low else well.daily_min_m3
        if well.min_m3h == well.max_m3h:
            yield f"{well.name} gives a fixed {number(well.max_m3h)} m3/h"
        elif limit and (drawn >= limit - 0.01 if low else drawn <= limit + 0.01):
            bound = "may draw at most" if low else "must draw at least"
            yield f"{well.name} {bound} {number(limit)} m3 a day"
        elif abs(flow - (well.max_m3h if low else well.min_m3h)) < _EPSILON:
            yield f"{well.name} is at its {'most' if low else 'least'}, {number(flow)} m3/h"
        elif not all(well.may_switch):
            since = max((step for step in self.steps if well.may_switch[step]), default=0)
            yield f"{well.name} holds {number(flow)} m3/h from {beginning(self.problem, since)}"

    def _far_end(self, pump: Pump, *, low: bool, at_end: bool) -> Iterator[str]:
        """Whether one more step of this pump would break a limit at its other end.

        End limits give way first, so they hold water back only from a violation `at_end`.
        """
        name = pump.source if low else pump.target
        if name is None or self._flat_out(pump):
            return
        reservoir, volumes = self._volumes(name)
        least = min((state.flow_m3h[self.steps[-1]] for state in pump.states[1:]), default=0.0)
        moved = least * self.problem.step_hours[self.steps[-1]]
        later = range(self.steps[-1], self.problem.planned_steps)
        last = volumes[self.problem.planned_steps - 1]
        if low and (short := [step for step in later if volumes[step] - moved < reservoir.min_m3[step]]):
            least = reservoir.min_m3[short[0]]
            yield f"{name} has no more water for {pump.name} above its {number(least)} m3"
        elif not low and any(volumes[step] + moved > reservoir.max_m3[step] for step in later):
            yield f"{name} has no room for more from {pump.name}"
        elif at_end and low and max(0.0, last - moved) < reservoir.end_min_m3:
            yield f"{name} needs its water for its own end target of {number(reservoir.end_min_m3)} m3"
        elif at_end and not low and last + moved > reservoir.end_max_m3:
            yield f"{name} must itself end below {number(reservoir.end_max_m3)} m3"

    def _nearly_empty(self, link: Pump | Transfer, step: int) -> bool:
        most = link.largest_flow_m3h(step)
        return self._volumes(link.source or "")[1][step] < most * self.problem.step_hours[step]
