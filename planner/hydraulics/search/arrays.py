"""Turns a problem and its open model into the arrays that the kernels read."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from planner.hydraulics import controls
from planner.hydraulics.checks import PRESSURE_TOLERANCE_M
from planner.hydraulics.engine import Time, address
from planner.hydraulics.scheduled import ScheduledModel
from planner.hydraulics.search import bill
from planner.hydraulics.search.plant import Functions, Plant
from planner.hydraulics.search.table import Layout, Table, Triggers
from planner.hydraulics.search.tally import Limits
from planner.hydraulics.search.zones import Zones
from planner.model.elements import Pump
from planner.model.hydraulics import EMPTY_WITHIN_M, FULL_WITHIN_M, LEVEL_TOLERANCE_M, Tank
from planner.model.problem import Problem
from planner.model.replay import POWER_TOLERANCE_KW, VOLUME_TOLERANCE_M3
from planner.solver.dp.network import Flags, Floats, Ints

_ROUNDING_M = 1e-8  # the search is so much stricter than the simulator
_TURNOVER_TOLERANCE_M3 = VOLUME_TOLERANCE_M3 / 2  # likewise
_LARGEST_UNIT = 0.17  # of what is pumped. Else a breach in a huge tank would cost less than the water
_MOST_ENTRIES = 1 << 19


class _Meter(NamedTuple):
    """A meter adds up the pumps of a zone that share a power station and a price."""

    zone: int
    station: str | None
    price: tuple[float, ...]


def _meters(model: ScheduledModel, zones: Zones) -> tuple[list[_Meter], list[int]]:
    """Return the meters, and that of each pump."""
    drives = zip(model.pumps, model.hydraulics.drives, strict=True)
    of_pump = [_Meter(int(zones.of_link[pump]), drive.power_station, drive.price) for pump, drive in drives]
    meters = list(dict.fromkeys(of_pump))
    return meters, list(map(meters.index, of_pump))


def plant_of(model: ScheduledModel, zones: Zones) -> Plant:
    """Return the arrays through which kernels drive a model."""
    hydraulics, periods = model.hydraulics, model.periods
    levels_m = [
        (low, *t.levels_m[1:-1], high)
        for t, (low, high) in zip(hydraulics.tanks, model.level_ranges_m, strict=True)
    ]
    steps = _ints(period.step for period in periods)
    multipliers = [
        np.array(demand.flow_m3h)[steps] / base_m3h
        for demand, (_, base_m3h) in zip(model.problem.demands, model.demands, strict=True)
    ]
    return Plant(
        handle=model.engine.handle.value or 0,
        functions=Functions(*map(address, Functions._fields)),
        tanks=_ints(model.tanks),
        shape_m=_padded(levels_m),
        shape_m3=_padded([tank.volumes_m3 for tank in hydraulics.tanks]),
        links=_ints(model.links),
        parameters=_padded([[each.parameter for each in row] for row in model.settings]).astype(np.int64),
        values=_padded([[each.value for each in row] for row in model.settings]),
        automatic=_ints(model.automatic),
        has_setting=np.array([controls.has_setting(model.engine, link) for link in model.automatic], bool),
        pumps=_ints(model.pumps),
        meters=_ints(_meters(model, zones)[1]),
        pump_zones=zones.of_link[model.pumps],
        zones=zones.number,
        junctions=_ints(model.pressure_limits_m),
        junction_zones=zones.of_node[_ints(model.pressure_limits_m)],
        least_pressure_m=_floats(model.pressure_limits_m.values()) - PRESSURE_TOLERANCE_M,
        step_seconds=hydraulics.step_seconds,
        first_period=np.searchsorted(steps, np.arange(model.problem.steps + 1)),
        seconds=_ints(period.seconds for period in periods),
        engine_seconds=_ints(period.engine_seconds for period in periods),
        pattern_start=_ints(period.pattern_start for period in periods),
        patterns=_ints(pattern for pattern, _ in model.demands),
        multipliers=_columns(multipliers, len(periods)),
        warned=np.zeros(len(model.pumps), bool),
        real=np.zeros(1),
        whole=np.zeros(1, np.int64),
    )


def limits_of(model: ScheduledModel, zones: Zones) -> Limits:
    """Return the limits and prices of a model's problem."""
    problem, tanks = model.problem, model.hydraulics.tanks
    steps, reservoirs, links = problem.steps, problem.reservoirs, problem.pumps
    bottom_m3, top_m3 = (_floats(tank.volumes_m3[end] for tank in tanks) for end in (0, -1))
    initial_m3 = np.clip(_floats(r.initial_m3 for r in reservoirs), bottom_m3, top_m3)
    empty_m3 = _floats(tank.volume_m3(tank.levels_m[0] + EMPTY_WITHIN_M + _ROUNDING_M) for tank in tanks)
    lows_m3 = _tolerant(tanks, [(*r.min_m3, r.end_min_m3) for r in reservoirs], -1)
    highs_m3 = _tolerant(tanks, [(*r.max_m3, r.end_max_m3) for r in reservoirs], 1)
    end_low_m3, end_high_m3 = lows_m3[:-1], highs_m3[:-1]
    high_m3 = _inside_steps(end_high_m3, initial_m3 > _floats(r.max_m3[0] for r in reservoirs), 1)
    if model.hydraulics.avoid_full_tanks:
        full_m3 = _floats(tank.volume_m3(tank.levels_m[-1] - FULL_WITHIN_M - _ROUNDING_M) for tank in tanks)
        end_high_m3 = np.minimum(end_high_m3, full_m3)
        high_m3 = np.minimum(high_m3, _inside_steps(np.tile(full_m3, (steps, 1)), initial_m3 > full_m3, 1))
    safe = problem.with_margins().reservoirs
    has_margin, has_top_margin = (np.array([[r.margin_m3, r.top_margin_m3] for r in reservoirs]) > 0).T
    meters, stations = _meters(model, zones)[0], [station.name for station in problem.power_stations]
    price = _columns([meter.price for meter in meters], steps)
    price[problem.planned_steps :] = 0.0
    turning = _ints(tank for tank, reservoir in enumerate(reservoirs) if reservoir.min_turnover_m3)
    return Limits(
        planned_steps=problem.planned_steps,
        zones=zones.number,
        edge_seconds=_edge_seconds(problem),
        unit_m3=min(float(np.mean(top_m3 - bottom_m3)), _LARGEST_UNIT * pumped_m3(problem)),
        range_m3=top_m3 - bottom_m3,
        empty_m3=empty_m3,
        dry_m3=_inside_steps(np.tile(empty_m3, (steps, 1)), initial_m3 < empty_m3, -1),
        low_m3=_inside_steps(end_low_m3, initial_m3 < _floats(r.min_m3[0] for r in reservoirs), -1),
        high_m3=high_m3,
        end_low_m3=end_low_m3,
        end_high_m3=end_high_m3,
        safe_low_m3=np.where(has_margin, _tolerant(tanks, [r.min_m3 for r in safe], -1), -np.inf),
        safe_high_m3=np.where(has_top_margin, _tolerant(tanks, [r.max_m3 for r in safe], 1), np.inf),
        end_min_m3=lows_m3[-1],
        end_max_m3=highs_m3[-1],
        turning=turning,
        turnover_m3=_floats(r.min_turnover_m3 for r in reservoirs)[turning] - _TURNOVER_TOLERANCE_M3,
        later_lines=bill.later_lines(problem),
        price=price,
        stations=_ints(stations.index(meter.station) if meter.station else -1 for meter in meters),
        link_stations=_ints(
            stations.index(link.power_station) if link.power_station else -1 for link in links
        ),
        cap_kw=_columns([station.room_kw for station in problem.power_stations], steps) + POWER_TOLERANCE_KW,
        spare_kw=bill.spare_kw(problem),
        export_price=_floats(station.export_price for station in problem.power_stations),
        charge_stations=_ints(stations.index(station.name) for station, _ in problem.charges),
        charge_per_kw=_floats(charge.per_kw for _, charge in problem.charges),
        beside_kw=bill.beside_kw(problem),
        forced=_columns(
            [[-1 if s is None else s for s in p.forced or [None] * steps] for p in links], steps, np.int64
        ),
        may_switch=_columns(
            [(True, *link.may_switch[1:]) if link.may_switch else [True] * steps for link in links],
            steps,
            bool,
        ),
        groups=_columns(
            [[link.name in group for group in problem.not_together] for link in links],
            len(problem.not_together),
            bool,
        ),
        max_starts=_floats(math.inf if link.max_starts is None else link.max_starts for link in links),
        start_cost=_floats(link.start_cost for link in links),
        run_seconds=60 * _floats(link.min_run_minutes for link in links),
        rest_seconds=60 * _floats(link.min_rest_minutes for link in links),
    )


def pumped_m3(problem: Problem) -> float:
    """Return what half of the pumps would move over the horizon, as a scale for volumes."""
    pumps = [link.states[-1] for link in problem.pumps if link.states[-1].power_kw[0]]
    return max(1.0, sum(pump.flow_m3h[0] for pump in pumps) / 2 * sum(problem.step_hours))


def first_label(model: ScheduledModel, plant: Plant) -> Floats:
    """Return the label from which every schedule begins."""
    problem = model.problem
    automatic = zip(model.automatic, model.initial_controlled.values(), strict=True)
    volumes_m3 = _floats(reservoir.initial_m3 for reservoir in problem.reservoirs)
    seen_m3 = [(*r.earlier_m3, r.initial_m3) for r in problem.reservoirs if r.min_turnover_m3]
    return np.concatenate(
        [
            np.clip(volumes_m3, plant.shape_m3[:, 0], plant.shape_m3[:, -1]),
            bill.first_peaks_kw(problem),
            [extreme(each) for each in seen_m3 for extreme in (min, max)],
            [link.history.starts_used for link in problem.pumps],
            [_locked_seconds(link, _edge_seconds(problem)) for link in problem.pumps],
            [_as_read(model, link, setting) for link, setting in automatic],
        ]
    )


def empty_table(model: ScheduledModel, zones: Zones, plant: Plant, places: int, most_bytes: float) -> Table:
    """Return a table for labels of so many places. The system gives it memory only as it fills."""
    of_tank, each_zone = zones.of_node[plant.tanks], list(range(zones.number))
    members = [np.flatnonzero(of_tank == zone).tolist() for zone in each_zone]
    layout = Layout(
        links=zones.of_link[plant.links],
        automatic=zones.of_link[plant.automatic],
        figures=_ints(
            [*of_tank, *(meter.zone for meter in _meters(model, zones)[0]), *each_zone, *each_zone, 0]
        ),
        tanks=_padded(members).astype(np.int64),
        slots=_ints(map(len, members)),
    )
    slots, figures = int(layout.slots.max()), len(layout.figures)
    entries = int(min(_MOST_ENTRIES, max(2, most_bytes / (8 * (slots + 1) * (figures + 2) + 32))))
    pattern_steps = (plant.engine_seconds + plant.pattern_start) // model.engine.seconds(Time.PATTERNSTEP)
    kinds, regimes = np.unique(
        np.column_stack([pattern_steps, plant.multipliers]), axis=0, return_inverse=True
    )
    return Table(
        regimes=regimes.ravel(),
        typical=np.zeros((len(kinds), len(plant.tanks), figures)),
        backdrop_states=np.zeros((len(kinds), len(plant.links)), np.int64),
        backdrop_labels=np.zeros((len(kinds), places)),
        offsets=np.zeros((len(plant.seconds), figures)),
        layout=layout,
        triggers=_triggers(model),
        reach=np.zeros(3),
        counts=np.zeros(2, np.int64),
        heads=np.full(1 << entries.bit_length(), -1),
        keys=np.empty(entries, np.int64),
        chain=np.empty(entries, np.int64),
        anchors_m3=np.empty((entries, slots)),
        solutions=np.empty((entries, figures)),
        slopes=np.empty((entries, slots, figures)),
        measured=np.empty((entries, slots), bool),
        point_m3=np.zeros(len(plant.tanks)),
        zone_keys=np.zeros(zones.number, np.int64),
        zone_entries=np.zeros(zones.number, np.int64),
        solution=np.zeros(figures),
        probe_states=np.zeros(len(plant.links), np.int64),
        probe_label=np.zeros(places),
        probe=np.zeros(figures),
    )


def _triggers(model: ScheduledModel) -> Triggers:
    """Return the controls and rules that switch an automatic link by a tank's level alone."""
    found = [each for each in controls.level_switches(model.engine) if each.node in model.tanks]
    tanks = [model.tanks.index(each.node) for each in found]
    shapes = [model.hydraulics.tanks[tank] for tank in tanks]
    return Triggers(
        links=_ints(model.automatic.index(each.link) for each in found),
        settings=_floats(_as_read(model, each.link, each.setting) for each in found),
        tanks=_ints(tanks),
        volumes_m3=_floats(shape.volume_m3(each.level_m) for shape, each in zip(shapes, found, strict=True)),
        signs=_floats(1 if each.is_above else -1 for each in found),
    )


def _as_read(model: ScheduledModel, link: int, setting: float) -> float:
    """Return an automatic link's setting as a kernel would read it back from the engine."""
    return 1.0 if link in model.pumps and setting == controls.OPEN else setting or controls.CLOSED


def _inside_steps(limits_m3: Floats, starts_outside: Flags, sign: int) -> Floats:
    """Return the looser limit of each step and the one before. A start outside it has a step to mend."""
    first_m3 = np.where(starts_outside, sign * np.inf, limits_m3[0])
    looser = np.maximum if sign > 0 else np.minimum
    return np.asarray(looser(limits_m3, np.vstack([first_m3, limits_m3[:-1]])))


def _tolerant(tanks: Sequence[Tank], limits_m3: Sequence[Sequence[float]], sign: int) -> Floats:
    """Return a column of each tank's limits, moved out by the tolerance. Those past its ends fall away."""
    columns = []
    for tank, row_m3 in zip(tanks, limits_m3, strict=True):
        levels_m = np.interp(row_m3, tank.volumes_m3, tank.levels_m) + sign * (
            LEVEL_TOLERANCE_M - _ROUNDING_M
        )
        columns.append(np.interp(levels_m, tank.levels_m, tank.volumes_m3, -np.inf, np.inf))
    return np.array(columns).T.copy()


def _locked_seconds(link: Pump, edge_seconds: Ints) -> float:
    """Return until when the run or rest that a link carries in must last. An outage or a force ends it."""
    running = link.history.state > 0
    minutes = (link.min_run_minutes if running else link.min_rest_minutes) - link.history.held_minutes
    ended = (step for step, state in enumerate(link.forced) if state is not None and (state > 0) != running)
    return float(min(max(0.0, 60 * minutes - 1e-5), edge_seconds[next(ended, -1)]))


def _edge_seconds(problem: Problem) -> Ints:
    return _ints(round((edge - problem.edges[0]).total_seconds()) for edge in problem.edges)


def _ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, np.int64)


def _floats(values: Iterable[float]) -> Floats:
    return np.fromiter(values, np.float64)


def _columns(columns: Sequence[Any], rows: int, kind: type = float) -> Any:
    """Return a matrix of these columns, which has its rows even if there is no column."""
    return np.array(columns, kind).reshape(len(columns), rows).T.copy()


def _padded(rows: Sequence[Sequence[float]]) -> Floats:
    """Return a matrix in which each short row repeats its last value."""
    width = max(map(len, rows), default=1)
    return np.array([[*row, *[row[-1]] * (width - len(row))] for row in rows], float).reshape(
        len(rows), width
    )
