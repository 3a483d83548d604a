"""Tells why a limit breaks on a site with an EPANET model, by the links that lead to the trouble."""

from collections.abc import Iterable, Iterator

from planner.model.elements import Pump
from planner.model.hydraulics import EMPTY_WITHIN_M
from planner.model.limits import NODE_KINDS, Breach, LimitKind
from planner.model.problem import Problem, Schedule
from planner.model.replay import HydraulicRun, Replay
from planner.recovery.explain.causes import NO_BETTER, Scene, first_few
from planner.recovery.explain.words import listing


def model_cause(problem: Problem, schedule: Schedule, result: Replay, spell: list[Breach]) -> str:
    """Return a clause to follow a violation's sentence. It is empty if there is nothing to add."""
    assert result.hydraulics
    breach, scene = spell[0], _ModelScene(problem, schedule, result, spell)
    told = [result.hydraulics.details.get((breach.element, breach.kind, scene.worst), "")]
    link = scene.links.get(breach.element)
    if breach.kind in NODE_KINDS:
        told += first_few(scene.too_little() if scene.low else scene.too_much()) or [NO_BETTER]
    elif breach.kind is LimitKind.TURNOVER:
        told += [scene.day_range(), *(first_few(scene.too_steady()) or [NO_BETTER])]
    elif breach.kind is LimitKind.POWER_CAP:
        told += first_few(scene.unavoidable_load())
    elif link and breach.kind is LimitKind.ENGINE_WARNING:
        told += first_few(scene.made_to_run(link))
    elif link and breach.kind.priority.is_hard:
        told += first_few(scene.hard_rule_reasons(link))
    return "; ".join(filter(None, told))


class _ModelScene(Scene):
    """A model's scene knows true flows and powers only of what ran. Of the rest it has typical ones."""

    def __init__(self, problem: Problem, schedule: Schedule, result: Replay, spell: list[Breach]) -> None:
        super().__init__(problem, schedule, result, spell)
        assert result.hydraulics
        self.run: HydraulicRun = result.hydraulics
        self.links = {link.name: link for link in problem.pumps}

    def too_little(self) -> Iterator[str]:
        """Yield why a tank or a pressure is too low, the likeliest reasons first."""
        direct, further, drawing, tanks = self.run.supplies[self.breach.element]
        yield from self._start()
        if self.breach.kind is LimitKind.LOW_PRESSURE:
            if empty := list(filter(self._is_empty, tanks)):
                yield f"no water is left in {listing(empty)}"
            if all(name in self.links and self.links[name].forced_at(self.worst) == 0 for name in direct):
                further = ()  # their water could not reach it
        for link in self._switched(direct):
            yield from self.held_back(link)
        for link in self._switched(drawing):
            yield from self.made_to_run(link)
        for link in self._switched(further):
            if any(link.forced_at(step) == 0 for step in range(self.worst + 1)):
                yield from self.held_back(link)
        yield from self._all_running(self._switched(direct))
        automatic = self.run.steps[self.worst].automatic_pumps
        if idle := [name for name in direct if name in automatic and not automatic[name].state]:
            yield f"the model's own controls keep {listing(idle)} off"
        if not direct:
            yield "no pump leads to it"
        for link in self._switched(further):
            yield from self._power(link)

    def too_much(self) -> Iterator[str]:
        """Yield why a tank is too high."""
        direct, _, drawing, _ = self.run.supplies[self.breach.element]
        yield from self._start()
        for link in self._switched(direct):
            yield from self.made_to_run(link)
        for link in self._switched(drawing):
            yield from self.held_back(link)
        if automatic := [name for name in direct if name not in self.links]:
            yield f"the model's own controls run {listing(automatic)}"
        elif not any(any(self._so_far(link)) for link in self._switched(direct)):
            yield "no pump has brought it water"

    def day_range(self) -> str:
        """Word a tank's lowest and highest level of the day."""
        tank = self.reservoirs[self.breach.element]
        day_m3 = (*tank.earlier_m3, tank.initial_m3, *self.volumes_m3[tank.name][: self.worst + 1])
        lowest, highest = (self.display.content(tank.name, m3) for m3 in (min(day_m3), max(day_m3)))
        return f"it stays between {lowest} and {highest}"

    def too_steady(self) -> Iterator[str]:
        """Yield why a tank can neither rise nor fall far enough for its turnover."""
        direct, _, drawing, _ = self.run.supplies[self.breach.element]
        for link in self._switched((*direct, *drawing)):
            yield from self.held_back(link)
            yield from self.made_to_run(link)
        if automatic := [name for name in direct if name not in self.links]:
            yield f"the model's own controls switch {listing(automatic)}"

    def unavoidable_load(self) -> Iterator[str]:
        """Yield what runs on a power station whatever the plan does."""
        drawing = self._drawing(self.breach.element, self.worst)
        if automatic := [name for name in drawing if name not in self.links]:
            yield f"the model's own controls run {listing(automatic)}"
        for link in self._switched(drawing):
            yield from self.made_to_run(link)

    def _switched(self, names: Iterable[str]) -> list[Pump]:
        return [self.links[name] for name in names if name in self.links]

    def _start(self) -> Iterator[str]:
        """Yield the starting level of a tank that is outside its limits from the start."""
        if self.breach.step or self.at_end or not (tank := self.reservoirs.get(self.breach.element)):
            return
        if tank.initial_m3 <= tank.min_m3[0] if self.low else tank.initial_m3 >= tank.max_m3[0]:
            yield f"it starts at {self.display.content(tank.name, tank.initial_m3)}"

    def _is_empty(self, name: str) -> bool:
        """Tell whether a tank is empty as the worst step begins or ends."""
        assert self.problem.hydraulics
        tank = next(tank for tank in self.problem.hydraulics.tanks if tank.name == name)
        volumes_m3 = [self.reservoirs[name].initial_m3, *self.volumes_m3[name]]
        return tank.level_m(min(volumes_m3[self.worst : self.worst + 2])) < tank.levels_m[0] + EMPTY_WITHIN_M

    def _all_running(self, links: list[Pump]) -> Iterator[str]:
        """Yield that the links run flat out where they may: until then for a tank, or then for a pressure."""
        name, worst = self.breach.element, self.worst
        steps = range(worst + 1) if name in self.reservoirs else [worst]
        free = [(link, step) for link in links for step in steps if link.forced_at(step) != 0]
        if not free or not all(
            self.settings[k.name][s] and k.flow_m3h(s, self.settings[k.name][s]) == k.largest_flow_m3h(s)
            for k, s in free
        ):
            return
        names = listing(list(dict.fromkeys(link.name for link, _ in free)))
        if name not in self.reservoirs:
            demand = self.flow(self.run.steps[worst].demand_m3h)
            yield f"{names} at full flow cannot raise it enough, at a total demand of {demand}"
        elif len(free) < len(links) * len(steps):
            yield f"{names} at full flow cannot make up for it"
        elif self.volumes_m3[name][worst] < self.reservoirs[name].initial_m3:
            yield f"more water is drawn than {names} at full flow can bring"
        else:
            yield f"{names} at full flow cannot fill it sooner"

    def _power(self, pump: Pump, wanted: float | None = None) -> Iterator[str]:
        """Yield the latest cap that has too little room for a pump that is off, alone or beside others."""
        station, loads_kw = self.problem.meters[pump.power_station], self.loads_kw[pump.power_station]
        row = self.run.links[self.problem.pumps.index(pump)] if pump.power_station else ()
        typical_kw = min(state.power_kw[0] for state in pump.states[1:])
        power_kw = min((ran.power_kw for ran in row if ran.power_kw), default=typical_kw)
        room_kw = station.room_kw
        for step in reversed(range(self.worst + 1) if row else ()):
            is_off = not self.settings[pump.name][step] and pump.forced_at(step) != 0
            if is_off and loads_kw[step] + power_kw > (cap_kw := room_kw[step]):
                supply, needed = self._supply(station, step), self.display.power.text(power_kw)
                others = self._drawing(station.name, step)
                beside = "" if power_kw > cap_kw else f", beside {listing(others)}"
                yield f"{supply} has no room for {pump.name}, which draws about {needed}{beside}"
                return

    def _drawing(self, station: str | None, step: int) -> list[str]:
        """List the pumps that draw power from a station in a step."""
        assert self.problem.hydraulics
        ran = {name: row[step] for name, row in zip(self.links, self.run.links, strict=True)}
        ran |= self.run.steps[step].automatic_pumps
        drives = self.problem.hydraulics.drives
        return [d.name for d in drives if d.power_station == station and ran[d.name].power_kw]

    def _shared_power(self, pump: Pump) -> Iterator[str]:
        """Yield nothing, since `_power` counts the other load too."""
        return iter(())
