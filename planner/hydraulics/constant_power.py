"""Makes a model with pumps of constant power run the same in every EPANET.

In SI units, EPANET 2.3.5 makes such a pump 34% too strong, and 2.2 does not. Our engine corrects that as it
opens a model, but a file cannot. A head curve means the same to all. It is made for one known run, since
one that reaches to all flows lets the engine settle on a backward flow.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from planner.hydraulics.engine import RESET_FLOWS, Engine, EngineError, Link, Node, Time
from planner.hydraulics.inp import InputFile, Line, number
from planner.model.hydraulics import ModelFile

# These are EPANET's own factors, so that the curve gives the very flow of the power.
_PER_CFS = {"LPS": 28.317, "LPM": 1699.0, "MLD": 2.4466, "CMH": 101.94, "CMD": 2446.6, "CMS": 0.028317}
_CFS_TIMES_M_PER_KW = 8.814 * 0.3048 / 0.7457
# The curve's flows, as shares of the run's highest. Between them, the power is off by less than 0.01%.
_SHARES = np.geomspace(0.1, 1.25, 129)
_SAME_LEVEL_M = 0.005


class _Run(NamedTuple):
    flow_units: str
    highest_m3h: dict[str, float]  # by pump, as at a speed of 1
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
    flows_cfs = _SHARES * max(run.highest_m3h[name], 1.0) / _PER_CFS["CMH"]  # it may never run
    points = zip(
        flows_cfs * _PER_CFS[run.flow_units], power_kw * _CFS_TIMES_M_PER_KW / flows_cfs, strict=True
    )
    file.add("[CURVES]", *(f"{curve} {flow:.7g} {head_m:.7g}" for flow, head_m in points))


def _run(model: ModelFile, file: InputFile) -> _Run:
    with Engine(model) as engine:
        pumps = {line.words[0]: engine.link_index(line.words[0]) for line in file.section("[PUMPS]")}
        tanks = [engine.node_index(line.words[0]) for line in file.section("[RESERVOIRS]", "[TANKS]")]
        run = _Run(engine.own_flow_units, dict.fromkeys(pumps, 0.0), {}, {0})
        engine.call("openH")
        engine.call("initH", RESET_FLOWS)
        while True:
            run.warnings.add(engine.solve())
            heads_m = [engine.number("getnodevalue", tank, Node.HEAD) for tank in tanks]
            run.heads_m[engine.seconds(Time.HTIME)] = heads_m
            for name, pump in pumps.items():
                flow_m3h, speed = (
                    engine.number("getlinkvalue", pump, of) for of in (Link.FLOW, Link.SETTING)
                )
                run.highest_m3h[name] = max(run.highest_m3h[name], flow_m3h / (speed or 1.0))
            if not engine.step():
                return run
