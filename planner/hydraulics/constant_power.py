"""Makes a model with pumps of constant power run the same in every EPANET.

In SI units, EPANET 2.3.5 makes such a pump 34% too strong, and 2.2 does not. Our engine corrects that as it
opens a model, but a file cannot. A head curve means the same to all. It is made for one known run, since
one that reaches to all flows lets the engine settle on a backward flow.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from planner.hydraulics.controls import CLOSED
from planner.hydraulics.engine import RESET_FLOWS, Engine, EngineError, Link, Node, Time
from planner.hydraulics.export_rules import timer
from planner.hydraulics.inp import InputFile, Line, join_words, number
from planner.model.hydraulics import ModelFile

# These are EPANET's own factors, so that the curve gives the very flow of the power.
_PER_CFS = {"LPS": 28.317, "LPM": 1699.0, "MLD": 2.4466, "CMH": 101.94, "CMD": 2446.6, "CMS": 0.028317}
_CFS_TIMES_M_PER_KW = 8.814 * 0.3048 / 0.7457
# Each flow of the curve is so many times the one before. Its chords give up to 0.01% too much, which is
# taken off, so that no tank fills sooner than it should.
_FLOW_RATIO, _WEAKENED = 1.02, 0.9999
# The curve reaches down to this share of the run's highest flow, and by this factor past all of its flows.
_LEAST_SHARE, _ROOM = 0.1, 1.25
_STALLED_M3H = 0.01
_SAME_LEVEL_M = 0.005


class _Run(NamedTuple):
    flow_units: str
    pumps: dict[str, dict[int, tuple[float, float]]]  # by pump and time: its speed, and its flow in m3/h
    heads_m: dict[int, list[float]]  # of the tanks, by time
    warnings: set[int]


def portable(model: ModelFile) -> str | None:
    """Return a text that every EPANET runs as ours runs this model, or None if there is none.

    This runs in the engine's process.
    """
    file = InputFile(model.name, model.text)
    if not (pumps := constant_pumps(file)):
        return model.text
    try:
        exact = _run(model, file)
        if exact.flow_units not in _PER_CFS:
            return model.text
        for line, place in pumps:
            _give_curve(file, line, place, exact)
            _give_stalls(file, line.words[0], exact)
        curved = _run(ModelFile.of(model.name, file.text), file)
    except EngineError:
        return None
    times = exact.heads_m.keys() & curved.heads_m.keys()
    off_m = max(np.abs(np.subtract(exact.heads_m[time], curved.heads_m[time])).max() for time in times)
    is_same = off_m <= _SAME_LEVEL_M and curved.warnings <= exact.warnings
    return file.text if is_same else None


def constant_pumps(file: InputFile) -> list[tuple[Line, int]]:
    """List the line of each pump of constant power, and the place of its POWER."""
    places = ((line, line.pump_keyword("POWER")) for line in file.section("[PUMPS]"))
    return [(line, place) for line, place in places if place and not line.pump_keyword("HEAD")]


def _give_curve(file: InputFile, pump: Line, place: int, run: _Run) -> None:
    name, power_kw = pump.words[0], number(pump.words[place + 1]) or 0.0
    curve = "~power-" + hashlib.sha256(name.encode()).hexdigest()[:8]  # the pump's ID may be too long
    words = [*pump.words[:place], "HEAD", curve, *pump.words[place + 2 :]]
    file.rewrite(pump, words, f"The curve stands for POWER {power_kw:g}, which EPANET 2.3.5 misreads.")
    # These are as at a speed of 1. The pump may never run.
    seen_m3h = [flow / speed for speed, flow in run.pumps[name].values() if flow > _STALLED_M3H] or [1.0]
    low_m3h, high_m3h = min(_LEAST_SHARE * max(seen_m3h), min(seen_m3h) / _ROOM), _ROOM * max(seen_m3h)
    count = math.ceil(math.log(high_m3h / low_m3h, _FLOW_RATIO)) + 1
    flows_cfs = np.geomspace(low_m3h, high_m3h, count) / _PER_CFS["CMH"]
    heads_m = _WEAKENED * power_kw * _CFS_TIMES_M_PER_KW / flows_cfs
    points = zip(flows_cfs * _PER_CFS[run.flow_units], heads_m, strict=True)
    file.add("[CURVES]", *(f"{curve} {flow:.7g} {head_m:.7g}" for flow, head_m in points))


def _give_stalls(file: InputFile, pump: str, run: _Run) -> None:
    """Add timers that stop a pump while it stalls, as after a full tank. With a curve it would not."""
    timers, was_stalled = [], False
    for time, (speed, flow_m3h) in run.pumps[pump].items():
        is_stalled = speed > 0 and flow_m3h <= _STALLED_M3H
        if is_stalled or was_stalled:
            timers.append(timer(pump, CLOSED if is_stalled else speed, time))
        was_stalled = is_stalled
    if timers:
        file.add(
            "[CONTROLS]", ";At constant power, the pump stalls at these times.", *map(join_words, timers)
        )


def _run(model: ModelFile, file: InputFile) -> _Run:
    with Engine(model) as engine:
        pumps = {line.words[0]: engine.link_index(line.words[0]) for line in file.section("[PUMPS]")}
        tanks = [engine.node_index(line.words[0]) for line in file.section("[RESERVOIRS]", "[TANKS]")]
        run = _Run(engine.own_flow_units, {name: {} for name in pumps}, {}, {0})
        engine.call("openH")
        engine.call("initH", RESET_FLOWS)
        while True:
            run.warnings.add(engine.solve())
            now = engine.seconds(Time.HTIME)
            run.heads_m[now] = [engine.number("getnodevalue", tank, Node.HEAD) for tank in tanks]
            for name, pump in pumps.items():
                flow_m3h, speed = (
                    engine.number("getlinkvalue", pump, of) for of in (Link.FLOW, Link.SETTING)
                )
                run.pumps[name][now] = speed, flow_m3h * (speed > 0)
            if not engine.step():
                return run
