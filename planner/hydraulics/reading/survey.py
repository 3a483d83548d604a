"""Asks the engine what a model holds. This runs in the engine's process."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from ctypes import byref, c_double, c_int

from planner.hydraulics.controls import OPEN, actions, controls, release
from planner.hydraulics.description import NO_PATTERN, ModelPump, ModelTank, ModelTimes, ModelValve, Network
from planner.hydraulics.engine import RESET_FLOWS, Count, Engine, EngineError, Link, Node, Option, Time
from planner.model.hydraulics import ModelFile, Tank

_NODE_KINDS = ("junction", "source", "tank")
_LINK_KINDS = ("check valve", "pipe", "pump", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")
_DIGITS = 9  # the engine works in feet, and the way there and back leaves noise beyond these
_LEAST_FLOW_M3H = 0.01  # a closed link leaks less
_KW_PER_M3H_AND_M = 9.81 / 3600
_LIFT_M = 50.0  # assumed for a pump of constant power that delivers nothing in the trial


def survey(model: ModelFile, stated_speeds: Mapping[str, float]) -> Network:
    """Return a model's description. `stated_speeds` are the pumps' SPEEDs, which CLOSED erases."""
    with Engine(model) as engine:
        return _Survey(engine).network(model, stated_speeds)


class _Survey:
    """A survey reads an open model, and then changes it to try the pumps."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.nodes = {kind: dict[int, str]() for kind in _NODE_KINDS}  # IDs, by kind and index
        for node in self._all(Count.NODES):
            self.nodes[_NODE_KINDS[engine.integer("getnodetype", node)]][node] = engine.name(
                "getnodeid", node
            )
        self.links = {link: engine.name("getlinkid", link) for link in self._all(Count.LINKS)}
        self.kinds = {link: _LINK_KINDS[engine.integer("getlinktype", link)] for link in self.links}
        self.pumps = [link for link, kind in self.kinds.items() if kind == "pump"]
        self.pattern_names = [
            NO_PATTERN,
            *(engine.name("getpatternid", p) for p in self._all(Count.PATTERNS)),
        ]
        self.patterns = {name: self._factors(index) for index, name in enumerate(self.pattern_names) if index}
        self.actions = [(each.link, "controls", each.setting) for each in controls(engine)]
        self.actions += [(each.link, "rules", each.setting) for each in actions(engine)]

    def network(self, model: ModelFile, stated_speeds: Mapping[str, float]) -> Network:
        engine = self.engine
        demands = list(self._demands())
        totals_m3h = defaultdict[str, float](float)
        for _, pattern, base_m3h in demands:
            totals_m3h[pattern] += base_m3h * engine.number("getoption", Option.DEMANDMULT)
        with_demand = {junction for junction, _, base_m3h in demands if base_m3h > 0}
        tanks = {name: self._tank(node, name) for node, name in self.nodes["tank"].items()}
        speeds = {pump: self._speed(pump, stated_speeds.get(self.links[pump])) for pump in self.pumps}
        controlled = self._controlled()
        is_open, flows_m3h = self._start(tanks)
        return Network(
            model=model,
            flow_units=engine.own_flow_units,
            times=ModelTimes(
                duration_seconds=engine.seconds(Time.DURATION),
                step_seconds=engine.seconds(Time.HYDSTEP),
                pattern_step_seconds=engine.seconds(Time.PATTERNSTEP),
                pattern_start_seconds=engine.seconds(Time.PATTERNSTART),
                clock_start_seconds=engine.seconds(Time.STARTTIME),
            ),
            tanks=tanks,
            sources=tuple(self.nodes["source"].values()),
            pumps={self.links[pump]: self._pump(pump, speeds, is_open[pump]) for pump in self.pumps},
            valves={
                self.links[link]: ModelValve(kind=kind, starts_open=is_open[link], flow_m3h=flows_m3h[link])
                for link, kind in self.kinds.items()
                if kind not in ("pump", "check valve")
            },
            check_valves=frozenset(self.links[k] for k, kind in self.kinds.items() if kind == "check valve"),
            ends={name: self._ends(link) for link, name in self.links.items()},
            controlled=controlled,
            junctions={name: node in with_demand for node, name in self.nodes["junction"].items()},
            patterns=self.patterns,
            base_demands_m3h={
                name: m3h for name, total in totals_m3h.items() if (m3h := round(total, _DIGITS))
            },
            is_pressure_driven=self._is_pressure_driven(),
            demand_charge=engine.number("getoption", Option.DEMANDCHARGE),
        )

    def _all(self, things: Count) -> range:
        return range(1, self.engine.integer("getcount", things) + 1)

    def _of_node(self, node: int, parameter: Node) -> float:
        return round(self.engine.number("getnodevalue", node, parameter), _DIGITS) + 0.0  # never -0.0

    def _of_link(self, link: int, parameter: Link) -> float:
        return self.engine.number("getlinkvalue", link, parameter)

    def _ends(self, link: int) -> tuple[str, str]:
        self.engine.call("getlinknodes", link, byref(start := c_int()), byref(end := c_int()))
        return self.engine.name("getnodeid", start.value), self.engine.name("getnodeid", end.value)

    def _is_pressure_driven(self) -> bool:
        self.engine.call("getdemandmodel", byref(kind := c_int()), *[byref(c_double())] * 3)
        return bool(kind.value)

    def _factors(self, pattern: int) -> tuple[float, ...]:
        periods = range(1, self.engine.integer("getpatternlen", pattern) + 1)
        return tuple(self.engine.number("getpatternvalue", pattern, period) for period in periods)

    def _curve(self, curve: int) -> Iterator[tuple[float, float]]:
        for point in range(1, self.engine.integer("getcurvelen", curve) + 1):
            self.engine.call("getcurvevalue", curve, point, byref(x := c_double()), byref(y := c_double()))
            yield round(x.value, _DIGITS), round(y.value, _DIGITS)

    def _demands(self) -> Iterator[tuple[int, str, float]]:
        """Yield the junction, pattern and base flow of each demand. One without a pattern has the default."""
        engine, default = self.engine, int(self.engine.number("getoption", Option.DEMANDPATTERN))
        for junction in self.nodes["junction"]:
            for category in range(1, engine.integer("getnumdemands", junction) + 1):
                pattern = self.pattern_names[
                    engine.integer("getdemandpattern", junction, category) or default
                ]
                yield junction, pattern, engine.number("getbasedemand", junction, category)

    def _tank(self, node: int, name: str) -> ModelTank:
        lowest = self._of_node(node, Node.MINLEVEL), self._of_node(node, Node.MINVOLUME)
        highest = self._of_node(node, Node.MAXLEVEL), self._of_node(node, Node.MAXVOLUME)
        curve = int(self._of_node(node, Node.VOLCURVE))
        between = (
            [point for point in self._curve(curve) if lowest[0] < point[0] < highest[0]] if curve else []
        )
        levels_m, volumes_m3 = zip(lowest, *between, highest, strict=True)
        return ModelTank(
            shape=Tank(name, levels_m, volumes_m3),
            initial_m=min(max(self._of_node(node, Node.TANKLEVEL), lowest[0]), highest[0]),
            overflows=bool(self._of_node(node, Node.CANOVERFLOW)),
        )

    def _controlled(self) -> dict[str, tuple[str, ...]]:
        found = [(link, means) for link, means, _ in self.actions]
        found += [(pump, "pattern") for pump in self.pumps if self._of_link(pump, Link.LINKPATTERN)]
        controlled: dict[str, tuple[str, ...]] = {}
        for link, means in sorted(set(found)):
            controlled[self.links[link]] = (*controlled.get(self.links[link], ()), means)
        return controlled

    def _speed(self, pump: int, stated: float | None) -> float:
        """Return the first speed above 0: its pattern's highest, at the start, as stated, its controls'."""
        pattern = self.pattern_names[int(self._of_link(pump, Link.LINKPATTERN))]
        at_start = self._of_link(pump, Link.INITSETTING) * self._of_link(pump, Link.INITSTATUS)
        ordered = [setting for link, _, setting in self.actions if link == pump and setting != OPEN]
        speeds = max(self.patterns.get(pattern, [0])), at_start, stated or 0, max(ordered, default=0), 1.0
        return next(speed for speed in speeds if speed > 0)

    def _start(self, tanks: Mapping[str, ModelTank]) -> tuple[dict[int, bool], dict[int, float]]:
        """Return whether each link is open at the start, and its flow. Then ready the model for `_pump`."""
        engine = self.engine
        is_open = {link: bool(self._of_link(link, Link.INITSTATUS)) for link in self.links}
        flows_m3h = dict.fromkeys(self.links, 0.0)
        engine.call("openH")
        engine.call("initH", RESET_FLOWS)
        with suppress(EngineError):
            engine.solve()
            flows_m3h = {link: round(abs(self._of_link(link, Link.FLOW)), 1) for link in self.links}
            is_open |= {pump: self._of_link(pump, Link.SETTING) > 0 for pump in self.pumps}
        release(engine, self.pumps)
        for node, name in self.nodes["tank"].items():  # a full one would stop its pumps
            levels_m = tanks[name].shape.levels_m
            with suppress(EngineError):
                engine.call("setnodevalue", node, Node.TANKLEVEL, (levels_m[0] + levels_m[-1]) / 2)
        return is_open, flows_m3h

    def _pump(self, pump: int, speeds: Mapping[int, float], starts_open: bool) -> ModelPump:
        flow_m3h, power_kw = self._tried(pump, speeds[pump]) or self._rated(pump, speeds[pump])
        pattern = self._of_link(pump, Link.PUMP_EPAT) or self.engine.number("getoption", Option.GLOBALPATTERN)
        return ModelPump(
            speed=speeds[pump],
            flow_m3h=round(flow_m3h, 3),
            power_kw=round(power_kw, 3),
            starts_open=starts_open,
            price=self._of_link(pump, Link.PUMP_ECOST) or self.engine.number("getoption", Option.GLOBALPRICE),
            price_pattern=self.pattern_names[int(pattern)],
        )

    def _tried(self, pump: int, speed: float) -> tuple[float, float] | None:
        """Return a pump's flow and power when it is started with the tanks half full, if it delivers."""
        self.engine.call("initH", RESET_FLOWS)
        self.engine.call("setlinkvalue", pump, Link.SETTING, speed)
        with suppress(EngineError):
            self.engine.solve()
            flow_m3h, power_kw = self._of_link(pump, Link.FLOW), self._of_link(pump, Link.ENERGY)
            if flow_m3h > _LEAST_FLOW_M3H and 0 < power_kw < math.inf:
                return flow_m3h, power_kw
        return None

    def _rated(self, pump: int, speed: float) -> tuple[float, float]:
        """Return a pump's flow and power at the point of its curve where it does the most work."""
        if curve := int(self._of_link(pump, Link.PUMP_HCURVE)):
            flow_m3h, head_m = max(self._curve(curve), key=math.prod)
        else:
            flow_m3h, head_m = self._of_link(pump, Link.PUMP_POWER) / _KW_PER_M3H_AND_M / _LIFT_M, _LIFT_M
        efficiency = self.engine.number("getoption", Option.GLOBALEFFIC) / 100
        return flow_m3h * speed, flow_m3h * head_m * _KW_PER_M3H_AND_M / efficiency * speed**3
