"""Writes a model with a plan as its controls, so that EPANET alone reproduces the plan.

The model's text is edited, since the engine would round what it writes. Time zero is the plan's start, and
every pattern is written anew for the plan's horizon.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from planner.hydraulics import controls, process
from planner.hydraulics.constant_power import constant_pumps, portable
from planner.hydraulics.controls import CLOSED
from planner.hydraulics.engine import RESET_FLOWS, Engine, EngineError, Link, Node, Option, Time
from planner.hydraulics.export_rules import clock_word, rule_rows, setting_word, timer
from planner.hydraulics.inp import InputFile, Line, join_words
from planner.hydraulics.runs import costs_per_hour
from planner.hydraulics.scheduled import ScheduledModel
from planner.model.hydraulics import DAY_SECONDS, ModelFile
from planner.model.plan import Plan
from planner.model.problem import Problem

_FACTORS_A_LINE = 6
_SAME_LEVEL_M, _SAME_COST_SHARE, _SAME_MONEY = 0.01, 0.005, 0.01
_HEAD_PATTERN_PLACE, _SOURCE_PATTERN_PLACE = 2, 3  # in a line of [RESERVOIRS], and of [SOURCES]


def export_plan(problem: Problem, plan: Plan) -> tuple[str, str]:
    """Return the model's text with a plan in it, and how a plain run of that differs, if it does."""
    assert problem.hydraulics
    return process.call(problem.hydraulics.model, _export, problem.without_lookahead(), plan)


def _export(problem: Problem, plan: Plan) -> tuple[str, str]:
    export = _Export(problem, plan)
    written = ModelFile.of("the written model", export.text())
    try:
        difference = _difference(written, problem, plan)
        difference = difference and f"{difference}. {export.cause_of_drift()}"
    except EngineError as error:
        difference = f"EPANET stops before its end: {error}"
    if text := portable(written):
        return text, difference
    return (
        written.text,
        difference or "EPANET 2.3.5, unlike 2.2, makes its pumps of constant power 34% too strong",
    )


class _Export:
    """An export takes sections out of a model's text, and adds new ones at its end."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan = problem, plan
        self.model = model = ScheduledModel(problem)
        self.engine, self.hydraulics = model.engine, model.hydraulics
        self.file = InputFile(self.hydraulics.model.name, self.hydraulics.model.text)
        self.switched = {link.name for link in problem.pumps}
        self.starts = [0, *accumulate(period.seconds for period in model.periods)]  # and the last one's end
        self.pattern_seconds = math.gcd(*self.starts)
        self._dropped: set[int] = set()

        # The engine is set up as at the plan's start, and then tells all values in the file's units.
        model.reset(model.initial_levels_m)
        for place in range(len(model.links)):
            model.switch(place, 1)
        self.engine.use_own_units()
        self._settings = [  # by link and state
            [CLOSED, controls.present_setting(self.engine, index)]
            if link.name in self.hydraulics.valves
            else [setting.number for setting in settings]
            for link, index, settings in zip(problem.pumps, model.links, model.settings, strict=True)
        ]

    def text(self) -> str:
        """Return the edited text."""
        patterns = self._patterns()
        self._set_levels()
        self._add(
            "[STATUS]", [[name, setting_word(setting)] for name, setting in self.model.controlled().items()]
        )
        self._replace("[CONTROLS]", [*self._kept_controls(), *self._planned_controls()])
        self._replace("[RULES]", list(rule_rows(self.file, self.switched, self.model.periods)))
        self._set_prices(patterns)
        self._replace(
            "[PATTERNS]", [row for name, factors in patterns.items() for row in _rows(name, factors)]
        )
        self._replace("[TIMES]", self._times())
        more_trials = self.engine.number("getoption", Option.UNBALANCED)  # the plan's run never stops
        self.file.add("[OPTIONS]", f"UNBALANCED CONTINUE {more_trials:g}")
        self.file.add("[TITLE]", f"Plan {self.plan.plan_id}, from {self.plan.to_dict()['valid_from']}")
        rows = enumerate(self.file.text.split("\n"), 1)
        return "\n".join(row for number, row in rows if number not in self._dropped)

    def cause_of_drift(self) -> str:
        """Return a sentence on why a run of the text may stray from the plan's."""
        is_uneven = any(period.seconds > self.pattern_seconds for period in self.model.periods)
        if is_uneven and self.pattern_seconds % self.hydraulics.step_seconds:
            return (
                "The model's patterns change at uneven times in the plan's steps;"
                f" set hydraulics.step_minutes to {self.pattern_seconds / 60:g}"
            )
        return "EPANET's rounding can grow so, as where a pump runs against a full tank"

    def _add(self, heading: str, lines: Sequence[Sequence[str]]) -> None:
        if lines:
            self.file.add(heading, *(join_words(list(words)) for words in lines))

    def _replace(self, heading: str, lines: Sequence[Sequence[str]]) -> None:
        self._dropped.update(line.number for line in self.file.section(heading))
        self._add(heading, lines)

    def _over_horizon(self, by_period: Sequence[float]) -> list[float]:
        """Return a new pattern's factors, given one for each period."""
        repeats = [period.seconds // self.pattern_seconds for period in self.model.periods]
        return [float(factor) for factor in np.repeat(by_period, repeats)]

    def _patterns(self) -> dict[str, list[float]]:
        """Return the model's patterns over the horizon, with the problem's demands in the place of theirs."""
        engine, periods, patterns = self.engine, self.model.periods, {}
        places = [(p.engine_seconds + p.pattern_start) // engine.seconds(Time.PATTERNSTEP) for p in periods]
        for name in dict.fromkeys(line.words[0] for line in self.file.section("[PATTERNS]")):
            index = engine.integer("getpatternindex", name.encode())
            length = engine.integer("getpatternlen", index)
            patterns[name] = self._over_horizon(
                [engine.number("getpatternvalue", index, p % length + 1) for p in places]
            )
        copies = {}
        for demand, (_, base_m3h) in zip(self.problem.demands, self.model.demands, strict=True):
            name = self.hydraulics.demand_patterns[demand.name]
            copies[name] = patterns[name]
            patterns[name] = self._over_horizon([demand.flow_m3h[p.step] / base_m3h for p in periods])
        for line, place in self._other_uses():
            if (name := line.words[place]) in copies:
                copy = _new_name(patterns, "own", copies[name])
                self.file.rewrite(
                    line, [*line.words[:place], copy, *line.words[place + 1 :]], f"It had pattern {name}."
                )
        return patterns

    def _other_uses(self) -> Iterator[tuple[Line, int]]:
        """Yield where a line names a pattern that is not a demand's. A switched pump loses its own."""
        for line in self.file.section("[PUMPS]"):
            if (place := line.pump_keyword("PATT")) and line.words[0] in self.switched:
                self.file.rewrite(line, [*line.words[:place], *line.words[place + 2 :]], "The plan runs it.")
            elif place:
                yield line, place + 1
        for line in self.file.section("[RESERVOIRS]", "[TANKS]"):
            if len(line.words) == _HEAD_PATTERN_PLACE + 1:
                yield line, _HEAD_PATTERN_PLACE
        for line in self.file.section("[SOURCES]"):
            if len(line.words) > _SOURCE_PATTERN_PLACE:
                yield line, _SOURCE_PATTERN_PLACE

    def _set_levels(self) -> None:
        indices = dict(zip((tank.name for tank in self.hydraulics.tanks), self.model.tanks, strict=True))
        for line in self.file.section("[RESERVOIRS]", "[TANKS]"):
            if (tank := indices.get(line.words[0])) is None:
                continue
            name, floor, old, low, high, *rest = line.words
            level = f"{self.engine.number('getnodevalue', tank, Node.TANKLEVEL):.10g}"
            level = low if float(level) <= float(low) else high if float(level) >= float(high) else level
            if float(level) != float(old):
                self.file.rewrite(line, [name, floor, level, low, high, *rest], f"It started at {old}.")

    def _kept_controls(self) -> Iterator[list[str]]:
        """Yield the controls of other links in their order, those that go by the time at the plan's times."""
        engine, clock_start = self.engine, self.engine.seconds(Time.STARTTIME)
        lines = (line for line in self.file.section("[CONTROLS]") if line.words[1] not in self.switched)
        for control in controls.controls(engine):
            line = next(lines, None)  # the last have none: they make the timers repeat
            if line and control.kind not in (controls.TIMER, controls.CLOCK):
                yield line.words
            elif engine.integer("getcontrolenabled", control.number):
                for period, start in zip(self.model.periods, self.starts, strict=False):
                    wait = int(control.threshold) - period.engine_seconds
                    wait = (wait - clock_start) % DAY_SECONDS if control.kind == controls.CLOCK else wait
                    if 0 <= wait < period.seconds:
                        yield timer(engine.name("getlinkid", control.link), control.setting, start + wait)

    def _planned_controls(self) -> Iterator[list[str]]:
        """Yield a timer for each order of the plan."""
        # A pump of constant power that a full tank has stopped starts again only when it is told to.
        stalling = {line.words[0] for line, _ in constant_pumps(self.file)}
        for link, settings in zip(self.problem.pumps, self._settings, strict=True):
            before = None
            for step in self.plan.steps:
                state, since = step.pumps[link.name].state, step.start - self.plan.valid_from
                if state != before or (state and link.name in stalling):
                    yield timer(link.name, settings[state], round(since.total_seconds()))
                before = state

    def _set_prices(self, patterns: dict[str, list[float]]) -> None:
        """Put each pump's price into a pattern, which alone may be 0 or negative. Drop the demand charge."""
        for line in self.file.section("[ENERGY]"):
            if not line.says("EFFI", len(line.words) - 2):
                self._dropped.add(line.number)
        lines = [["GLOBAL", "PRICE", "1"]]
        for drive in self.hydraulics.drives:
            prices = self._over_horizon([drive.price[period.step] for period in self.model.periods])
            lines.append(["PUMP", drive.name, "PATTERN", _new_name(patterns, "price", prices)])
        self._add("[ENERGY]", lines)

    def _times(self) -> list[list[str]]:
        engine = self.engine
        clock = (engine.seconds(Time.STARTTIME) + self.model.periods[0].engine_seconds) % DAY_SECONDS
        times = {
            "DURATION": self.starts[-1],
            "HYDRAULIC TIMESTEP": self.hydraulics.step_seconds,
            "RULE TIMESTEP": engine.seconds(Time.RULESTEP),
            "PATTERN TIMESTEP": self.pattern_seconds,
            "REPORT TIMESTEP": round(3600 * max(self.problem.step_hours)),
            "START CLOCKTIME": clock,
        }
        kept = [line.words for line in self.file.section("[TIMES]") if line.says("QUAL")]
        return [*([*key.split(), clock_word(seconds)] for key, seconds in times.items()), *kept]


def _new_name(patterns: dict[str, list[float]], purpose: str, factors: list[float]) -> str:
    """Add a pattern under a name of its own, unless it has been added already, and return that name."""
    number = 1
    while patterns.setdefault(name := f"plan-{purpose}-{number}", factors) != factors:
        number += 1
    return name


def _rows(name: str, factors: list[float]) -> Iterator[list[str]]:
    for first in range(0, len(factors), _FACTORS_A_LINE):
        yield [name, *(f"{factor:.12g}" for factor in factors[first : first + _FACTORS_A_LINE])]


def _difference(written: ModelFile, problem: Problem, plan: Plan) -> str:
    """Word how the levels and the cost of a model's run differ from the plan's. It is empty if they agree."""
    assert plan.cost_breakdown
    levels_m, cost = _plain_run(written, problem)
    planned_m = [step.hydraulics.levels_m for step in plan.steps if step.hydraulics]
    pairs = zip(levels_m, planned_m, strict=True)
    offs_m = [(abs(ran[tank] - planned[tank]), tank) for ran, planned in pairs for tank in ran]
    (off_m, tank), clauses = max(offs_m, default=(0.0, "")), []
    if off_m > _SAME_LEVEL_M:
        clauses.append(f"the level of {tank} is up to {problem.display.level.text(off_m)} off the plan's")
    if not math.isclose(cost, plan.cost_breakdown.energy, rel_tol=_SAME_COST_SHARE, abs_tol=_SAME_MONEY):
        clauses.append(f"its energy costs {cost:.2f} {plan.currency}, not {plan.cost_breakdown.energy:.2f}")
    return ", and ".join(clauses)


def _plain_run(written: ModelFile, problem: Problem) -> tuple[list[dict[str, float]], float]:
    """Run a model as it stands. Return the tanks' levels after each step of a problem, and the cost."""
    assert problem.hydraulics
    levels_m, cost = [], 0.0
    with Engine(written) as engine:
        tanks = {tank.name: engine.node_index(tank.name) for tank in problem.hydraulics.tanks}
        pumps = [engine.link_index(drive.name) for drive in problem.hydraulics.drives]
        of_node, of_link = partial(engine.number, "getnodevalue"), partial(engine.number, "getlinkvalue")
        engine.call("openH")
        engine.call("initH", RESET_FLOWS)
        for step, end in enumerate(problem.edges[1:]):
            while engine.seconds(Time.HTIME) < (end - problem.edges[0]).total_seconds():
                engine.solve()
                powers_kw = np.array([[of_link(pump, Link.ENERGY) for pump in pumps]])
                cost += float(costs_per_hour(problem, step, powers_kw)[0]) * engine.step() / 3600
            levels_m.append({n: of_node(t, Node.HEAD) - of_node(t, Node.ELEVATION) for n, t in tanks.items()})
    return levels_m, cost
