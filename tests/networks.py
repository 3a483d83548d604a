"""Problems for tests: the paper's network, and seeded random ones small enough for brute force."""

import math
import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import accumulate

from planner.model.elements import (
    Demand,
    DemandCharge,
    PowerStation,
    Pump,
    PumpState,
    Reservoir,
    Transfer,
    Well,
)
from planner.model.problem import Problem, Schedule
from planner.model.replay import replay
from planner.model.state import PumpHistory, WellHistory

MIDNIGHT = datetime(2026, 1, 14, 23, tzinfo=UTC)  # 15 January in Budapest

# Bene and Selek (2012), Tables 1 to 3.
D0 = (35, 15, 14, 24, 29, 39, 53, 65, 65, 55, 52, 53, 61, 60, 53, 53, 57, 59, 60, 72, 71, 69, 52, 34)
D1 = (196, 81, 76, 133, 165, 216, 296, 362, 363, 308, 292, 295)
D1 += (343, 334, 298, 296, 319, 330, 336, 403, 398, 384, 288, 189)
TARIFF = (1.0,) * 8 + (2.0,) * 6 + (1.0,) * 4 + (2.0,) * 3 + (1.0,) * 3
WELL_LEVELS = {
    4: (0, 165, 330, 500),
    5: (0, 165, 330, 415, 500),
    6: (0, 110, 220, 330, 415, 500),
    7: (0, 80, 160, 245, 330, 415, 500),
    10: (*range(0, 441, 55), 500),
    18: (*range(0, 481, 30), 500),
    51: tuple(range(0, 501, 10)),
}

DP_RULES = (
    *("run_times", "max_starts", "start_cost", "timed_limits", "forced", "licences", "station_tariffs"),
    *("not_together", "history", "lookahead", "short_first_step"),
)
ALL_RULES = (*DP_RULES, "well_costs", "demand_charge", "transfers")


def edges(minutes):
    return tuple(MIDNIGHT + timedelta(minutes=total) for total in accumulate(minutes, initial=0))


def states(steps, *pairs):
    """Off, and a state for each pair of flow and power."""
    return tuple(PumpState((float(flow),) * steps, (float(kw),) * steps) for flow, kw in ((0, 0), *pairs))


def reservoir(name, steps, low, high, initial, end_low=0.0, end_high=math.inf, **more):
    fields = {"capacity_m3": float(high), "end_min_m3": float(end_low), "end_max_m3": float(end_high)} | more
    limits = {"min_m3": (float(low),) * steps, "max_m3": (float(high),) * steps}
    return Reservoir(name=name, initial_m3=float(initial), **limits, **fields)


def change(problem, name, **fields):
    """The problem with some fields of one element replaced."""
    for kind in ("reservoirs", "pumps", "wells", "transfers", "demands", "power_stations"):
        elements = getattr(problem, kind)
        if any(element.name == name for element in elements):
            changed = tuple(replace(e, **fields) if e.name == name else e for e in elements)
            return replace(problem, **{kind: changed})
    raise KeyError(name)


def paper(r0_min=100, well="fixed"):
    """`well` is "fixed", "free", or a number of levels from Table 5."""
    first = Pump(
        name="P0", source="R0", target="R1", states=states(24, (100, 55), (420, 110)), power_station="E0"
    )
    return Problem(
        site="sopron",
        timezone="Europe/Budapest",
        currency="EUR",
        edges=edges([60] * 24),
        price=TARIFF,
        reservoirs=(
            reservoir("R0", 24, r0_min, 2000, 1700, 1600, 1800),
            reservoir("R1", 24, 100, 3600, 200, 100, 300),
            reservoir("R2", 24, 100, 2000, 1800, 1700, 1900),
        ),
        pumps=(
            first,
            replace(first, name="P1", source="R1", target="R2", states=states(24, (320, 110), (550, 200))),
        ),
        wells=(_paper_well(well),),
        demands=(
            Demand(name="D0", source="R1", flow_m3h=tuple(map(float, D0))),
            Demand(name="D1", source="R2", flow_m3h=tuple(map(float, D1))),
        ),
        power_stations=(PowerStation(name="E0", max_kw=(300.0,) * 24, price=TARIFF),),
    )


def _paper_well(kind):
    if kind == "fixed":
        return Well(name="W0", target="R0", min_m3h=330.0, max_m3h=330.0, may_switch=(True,) * 24)
    return Well(
        name="W0",
        target="R0",
        min_m3h=0.0,
        max_m3h=500.0,
        levels_m3h=() if kind == "free" else tuple(map(float, WELL_LEVELS[kind])),
        may_switch=tuple(hour in (8, 14, 18, 21) for hour in range(24)),
        history=WellHistory(330.0),
    )


def town(prices=(1, 1, 3, 3, 1, 1), demand=50, **pump):
    """One pump of 100 m3/h and 10 kW fills one reservoir, which must end as full as it began."""
    steps, prices = len(prices), tuple(map(float, prices))
    return Problem(
        site="town",
        timezone="Europe/Budapest",
        currency="EUR",
        edges=edges([60] * steps),
        price=prices,
        reservoirs=(reservoir("R", steps, 100, 1000, 300, 300),),
        pumps=(
            Pump(
                **{"name": "P", "target": "R", "states": states(steps, (100, 10)), "power_station": "E"}
                | pump
            ),
        ),
        demands=(Demand(name="D", source="R", flow_m3h=(float(demand),) * steps),),
        power_stations=(PowerStation(name="E", max_kw=(math.inf,) * steps, price=prices),),
    )


def random_problem(seed, rules=(), wells=("none", "fixed", "discrete", "continuous"), steps=None):
    """A tiny network, with each of `rules` switched on or not by chance; with one rule, always on.

    The limits are drawn round a random schedule, so that they bind, and most problems are feasible.
    """
    rng = random.Random(seed)
    active = {rule for rule in rules if len(rules) == 1 or rng.random() < 0.4}
    problem = _random_network(rng, active, rng.choice(wells), steps or rng.randint(3, 5))
    problem = _limits_round(rng, problem, random_schedule(rng, problem), active)
    return replace(
        problem, pumps=tuple(_with_pump_rules(rng, p, problem.steps, active) for p in problem.pumps)
    )


def with_varying_pumps(problem, seed):
    """Each state's flow and power differ by step, as they do against a changing head."""
    rng = random.Random(seed)

    def varied(row):
        return tuple(value * rng.choice((0.8, 1.0, 1.0, 1.15)) for value in row)

    pumps = (
        replace(pump, states=tuple(PumpState(varied(s.flow_m3h), varied(s.power_kw)) for s in pump.states))
        for pump in problem.pumps
    )
    return replace(problem, pumps=tuple(pumps))


def _number(rng, low, high):
    return round(rng.uniform(low, high), rng.choice((0, 0, 1, 2)))


def _prices(rng, steps):
    return tuple(round(rng.uniform(-0.3, 1.0), rng.choice((1, 4))) for _ in range(steps))


def _random_network(rng, active, well_kind, steps):
    names = [f"R{i}" for i in range(rng.randint(1, 3))]
    minutes = [rng.choice((60, 60, 30, 15))] * steps
    if "short_first_step" in active:
        minutes[0] = rng.randint(1, minutes[0] - 1)
    price = _prices(rng, steps)
    own_price = _prices(rng, steps) if "station_tariffs" in active else price
    per_kw = rng.uniform(0.1, 2) if "demand_charge" in active else 0.0
    charge = DemandCharge(
        key="E0", per_kw=per_kw, peak_kw=(peak_kw := rng.choice((0.0, 20.0, 60.0))), given_kw=peak_kw
    )
    station = PowerStation(
        name="E0", max_kw=(math.inf,) * steps, price=own_price, charges=(charge,) if per_kw else ()
    )
    pumps = tuple(
        _random_pump(rng, f"P{i}", names, steps) for i in range(rng.randint(1, 3 if steps < 4 else 2))
    )
    well_count = 0 if well_kind == "none" else rng.choice((1, 1, 1, 2))
    return Problem(
        site="random",
        timezone="Europe/Budapest",
        currency="EUR",
        edges=edges(minutes),
        price=price,
        reservoirs=tuple(reservoir(name, steps, 0, 1e6, 5000) for name in names),
        pumps=pumps,
        wells=tuple(_random_well(rng, f"W{i}", names, steps, well_kind, active) for i in range(well_count)),
        transfers=_random_transfers(rng, names, steps, active),
        demands=tuple(
            Demand(name=f"D{name}", source=name, flow_m3h=tuple(_number(rng, 0, 90) for _ in range(steps)))
            for name in names
            if rng.random() < 0.8
        ),
        power_stations=(station,),
        not_together=(("P0", "P1"),) if "not_together" in active and len(pumps) > 1 else (),
        lookahead_steps=rng.randint(1, steps - 2) if "lookahead" in active else 0,
    )


def _random_pump(rng, name, names, steps):
    target = rng.choice(names)
    flows = sorted(_number(rng, 20, 150) for _ in range(rng.randint(1, 2)))
    return Pump(
        name=name,
        source=rng.choice([None, *(other for other in names if other != target)]),
        target=target,
        states=states(steps, *((flow, round(flow * rng.uniform(0.2, 0.5), 1)) for flow in flows)),
        power_station=rng.choice(("E0", "E0", None)),
    )


def _random_well(rng, name, names, steps, kind, active):
    low = rng.choice((0.0, _number(rng, 5, 30)))
    high = low + _number(rng, 20, 80)
    levels = (low, round((low + high) / 2, 1), high)[:: rng.choice((1, 2))] if kind == "discrete" else ()
    carried = rng.choice((None, low, high, _number(rng, 0, 120) if "history" in active else high))
    switches = rng.sample(range(steps), rng.randint(0, 2))
    costs = {
        "kwh_per_m3": 0.2,
        "water_cost_per_m3": rng.uniform(0, 0.2),
        "power_station": rng.choice(("E0", None)),
    }
    return Well(
        name=name,
        target=rng.choice(names),
        min_m3h=high if kind == "fixed" else low,
        max_m3h=high,
        levels_m3h=levels,
        may_switch=tuple(kind == "fixed" or step in switches for step in range(steps)),
        forced=_forced(rng, steps, (0.0, 0.0, high)) if "forced" in active else (),
        history=WellHistory(carried, _number(rng, 0, 200) if "history" in active else 0.0),
        **(costs if "well_costs" in active else {}),
    )


def _random_transfers(rng, names, steps, active):
    if "transfers" not in active or len(names) < 2:
        return ()
    source, target = rng.sample(names, 2)
    transfer = Transfer(
        name="T0",
        source=source,
        target=target,
        min_m3h=rng.choice((0.0, 0.0, 5.0)),
        max_m3h=_number(rng, 20, 80),
        kwh_per_m3=rng.choice((0.0, 0.3)),
        power_station=rng.choice(("E0", None)),
        forced=_forced(rng, steps, (0.0, 10.0)) if "forced" in active else (),
    )
    return (transfer,)


def _forced(rng, steps, values):
    if rng.random() < 0.4:
        return ()
    first, value = rng.randrange(steps), rng.choice(values)
    last = first + rng.randint(0, 1)
    return tuple(value if first <= step <= last else None for step in range(steps))


def _with_pump_rules(rng, pump, steps, active):
    fields = {}
    if "run_times" in active:
        fields["min_run_minutes"] = rng.choice((0.0, 30.0, 90.0, 120.0))
        fields["min_rest_minutes"] = rng.choice((0.0, 45.0, 120.0))
    if "max_starts" in active:
        fields["max_starts"] = rng.choice((0, 1, 1, 1, 2))
    if "start_cost" in active:
        fields["start_cost"] = _number(rng, 1, 15)
    if "forced" in active:
        fields["forced"] = _forced(rng, steps, (0, 0, len(pump.states) - 1))
    if "history" in active:
        held = rng.choice((10.0, 60.0, math.inf))
        fields["history"] = PumpHistory(rng.randrange(len(pump.states)), held, rng.choice((0, 0, 1, 2)))
    return replace(pump, **fields)


def random_schedule(rng, problem):
    pumps = tuple(
        tuple(rng.randrange(len(pump.states)) for _ in range(problem.steps)) for pump in problem.pumps
    )
    wells = tuple(_random_well_flows(rng, well) for well in problem.wells)
    transfers = tuple((rng.uniform(t.min_m3h, t.max_m3h),) * problem.steps for t in problem.transfers)
    return Schedule(pumps, wells, transfers)


def _random_well_flows(rng, well):
    flows, flow = [], well.history.flow_m3h
    for step, may_switch in enumerate(well.may_switch):
        if may_switch or flow is None:
            flow = rng.choice(well.levels_m3h or (rng.uniform(well.min_m3h, well.max_m3h),))
        forced = well.forced[step] if well.forced else None
        flows.append(flow if forced is None else forced)
        flow = flow if forced is None else None
    return tuple(flows)


def _limits_round(rng, problem, schedule, active):
    result, last = replay(problem, schedule), problem.planned_steps - 1
    for name, volumes in zip([r.name for r in problem.reservoirs], result.volumes_m3, strict=True):
        problem = change(problem, name, **_volume_limits(rng, volumes, last, "timed_limits" in active))
    for well, flows in zip(problem.wells, schedule.well_flows_m3h, strict=True):
        if "licences" in active:
            planned = zip(flows[: last + 1], problem.step_hours, strict=False)
            drawn = well.history.drawn_m3 + sum(flow * hours for flow, hours in planned)
            low, high = max(0.0, round(drawn - rng.uniform(-3, 40))), round(drawn + rng.uniform(0, 40))
            problem = change(problem, well.name, daily_min_m3=float(min(low, high)), daily_max_m3=float(high))
    cap = rng.choice((math.inf, round(max(result.station_kw[0]) * rng.uniform(0.8, 1.2), 1)))
    timed = "timed_limits" in active
    caps = tuple(_number(rng, 10, 60) if timed and rng.random() < 0.2 else cap for _ in range(problem.steps))
    return change(problem, "E0", max_kw=caps)


def _volume_limits(rng, volumes, last, timed):
    shift = round(min(5000, *volumes) - rng.uniform(20, 150))
    volumes = [volume - shift for volume in volumes]
    low = max(0.0, round(min(volumes) - rng.uniform(-5, 80), 1))
    high = max(low + 10, round(max(volumes) + rng.uniform(-5, 120), 1))
    lows = [
        min(high, round(v - rng.uniform(0, 20))) if timed and rng.random() < 0.3 else low for v in volumes
    ]
    return {
        "initial_m3": 5000.0 - shift,
        "capacity_m3": max(high, 5000.0 - shift) + rng.choice((0, 50)),
        "min_m3": tuple(float(max(low, value)) for value in lows),
        "max_m3": (high,) * len(volumes),
        "end_min_m3": float(max(0, round(volumes[last] - rng.uniform(-3, 60)))),
        "end_max_m3": rng.choice((math.inf, float(round(volumes[last] + rng.uniform(4, 60))))),
    }
