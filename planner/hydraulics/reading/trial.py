"""Tries whether the engine can solve a model: over a day under its own controls, and in random states.

Trials are bounded by their work and not by a clock, so that a model always gets the same repair.
"""

import random
from dataclasses import replace

from planner.hydraulics.controls import release
from planner.hydraulics.description import Network
from planner.hydraulics.engine import RESET_FLOWS, Engine, EngineError, Link, Node, Option, Time
from planner.hydraulics.inp import InputFile
from planner.model.hydraulics import DAY_SECONDS, ModelFile

_DAY_SOLVES, _DAY_LINK_SOLVES = 1500, 600_000  # the most solves, and the most times the number of links
_STATES, _STATE_LINK_SOLVES = 150, 150_000
_RUNNING_SHARE = 0.6  # of the pumps in a random state
# Damping slows some models and unsettles others. It must cure a third of failures that are not rare.
_DAMP_LIMIT = 0.1
_RARE_SHARE, _UNCURED_SHARE = 0.04, 2 / 3
_UNBALANCED, _UNSOLVABLE = 1, 110
_FAILURES = {_UNBALANCED, _UNSOLVABLE}
_TROUBLES = {
    _UNBALANCED: "does not converge",
    2: "converges only with its links' states held",
    3: "finds junctions cut off",
    4: "finds a pump beyond its curve",
    5: "finds a valve that cannot hold its setting",
    6: "finds negative pressures",
    _UNSOLVABLE: "cannot solve the equations",
}


def try_out(file: InputFile, network: Network) -> Network:
    """Return the network with a doubt on each kind of trouble, and with damping if it needs that."""
    troubles, doubts = _day(network), []
    file.add("[OPTIONS]", f"DAMPLIMIT {_DAMP_LIMIT} ;Without it, the model often does not converge.")
    damped = replace(network, model=ModelFile.of(file.name, file.text))
    if _damping_helps(network, damped, fails_in_day=bool(_FAILURES & troubles.keys())):
        network, troubles = damped, _day(damped)
        doubts.append(f"DAMPLIMIT {_DAMP_LIMIT} is added: without it, EPANET often does not converge")
    doubts += [
        f"under the model's own controls, EPANET {_TROUBLES[code]},"
        f" first at {seconds // 3600}:{seconds // 60 % 60:02} of its run"
        for code, seconds in troubles.items()
    ]
    return replace(network, doubts=(*network.doubts, *(f"{file.name}: {doubt}" for doubt in doubts)))


def _damping_helps(plain: Network, damped: Network, *, fails_in_day: bool) -> bool:
    """Return whether damping cures the model's own day, or else the random states that a search meets."""
    with Engine(plain.model) as engine:
        if engine.number("getoption", Option.DAMPLIMIT) >= _DAMP_LIMIT:
            return False
    if fails_in_day and not _FAILURES & _day(damped).keys():
        return True
    failing = _failing_share(plain)
    return failing > _RARE_SHARE and _failing_share(damped) <= _UNCURED_SHARE * failing


def _day(network: Network) -> dict[int, int]:
    """Return the time at which each warning or error first comes in a day under the model's own controls."""
    first_seconds: dict[int, int] = {}
    with Engine(network.model) as engine:
        _begin(engine)
        for _ in range(min(_DAY_SOLVES, _DAY_LINK_SOLVES // len(network.ends))):
            if code := _solve(engine):
                first_seconds.setdefault(code, engine.seconds(Time.HTIME))
            if code == _UNSOLVABLE or not engine.step():
                break
    return first_seconds


def _failing_share(network: Network) -> float:
    """Return the share of random times, levels and running pumps at which the engine does not converge."""
    draw, failures = random.Random(0).random, 0
    states = min(_STATES, _STATE_LINK_SOLVES // len(network.ends))
    with Engine(network.model) as engine:
        release(engine, [engine.link_index(name) for name in network.pumps])
        _begin(engine)
        for _ in range(states):
            engine.set_seconds(Time.HTIME, int(draw() * DAY_SECONDS))
            for name, tank in network.tanks.items():
                lowest_m, *_, highest_m = tank.shape.levels_m
                level_m = lowest_m + (highest_m - lowest_m) * (0.1 + 0.8 * draw())
                engine.call("setnodevalue", engine.node_index(name), Node.TANKLEVEL, level_m)
            for name, pump in network.pumps.items():
                speed = pump.speed if draw() < _RUNNING_SHARE else 0.0
                engine.call("setlinkvalue", engine.link_index(name), Link.SETTING, speed)
            failures += (code := _solve(engine)) in _FAILURES
            if code == _UNSOLVABLE:
                engine.call("initH", RESET_FLOWS)
    return failures / states


def _begin(engine: Engine) -> None:
    engine.set_seconds(Time.DURATION, DAY_SECONDS)
    engine.call("openH")
    engine.call("initH", RESET_FLOWS)


def _solve(engine: Engine) -> int:
    try:
        return engine.solve()
    except EngineError:
        return _UNSOLVABLE
