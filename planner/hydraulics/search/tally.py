"""Adds up what a schedule costs and what it breaks, in the same way for the DP and for a run in EPANET.

A label is the state of a schedule at a step's end, as one row: each tank's volume, each demand charge's
peak, the lowest and the highest volume of each tank that must turn over, each link's starts, the time before
which each link may not start or stop, and each automatic link's setting.
A tally is a row of the cost and of the breaches in each tier. Its cost lacks `bill.fixed_cost`.
"""

from typing import NamedTuple

import numpy as np

from planner.hydraulics.search.plant import FATE, rooms_at, warnings_at
from planner.solver.dp.compiled import inlined
from planner.solver.dp.network import Flags, Floats, Ints

# The tiers run from the last thing to be given up to the first, as `Priority` does.
COST, RULES, SUPPLY, RESERVES, END_TARGETS, ENGINE, LOOKAHEAD, MARGINS = range(TALLY_SIZE := 8)
# Any breach counts this much more than its size, and for at least so long. Else a slight one would persist.
_BREACH, _LEAST_HOURS = 0.005, 0.25
_DRY = 0.5  # and an empty tank this much
_PRESSURE_UNIT_M = 10.0  # lacking this for an hour weighs as much as lacking a whole tank


class Limits(NamedTuple):
    """These are a problem's limits and prices, with their tolerances taken in."""

    planned_steps: int
    zones: int
    edge_seconds: Ints  # [step], and one past the last
    unit_m3: float  # in which breaches of levels count: about the range of a tank
    range_m3: Floats  # [tank]
    empty_m3: Floats
    dry_m3: Floats  # [step, tank]: these three hold all through a step
    low_m3: Floats
    high_m3: Floats
    end_low_m3: Floats  # [step, tank]: and these two at its end
    end_high_m3: Floats
    safe_low_m3: Floats  # [step, tank]: with the margins
    safe_high_m3: Floats
    end_min_m3: Floats  # [tank]
    end_max_m3: Floats
    turning: Ints  # the tanks that must turn over
    turnover_m3: Floats  # [turning tank]
    later_lines: Floats  # [tank, line, slope or offset]: the highest is the later cost of its last volume
    price: Floats  # [step, meter]; 0 in the look-ahead
    stations: Ints  # [meter]; -1 for none
    link_stations: Ints  # [link]
    cap_kw: Floats  # [step, station]
    spare_kw: Floats  # [step, station]: generation that would else be exported; 0 in the look-ahead
    export_price: Floats  # [station]
    charge_stations: Ints  # [charge]
    charge_per_kw: Floats
    beside_kw: Floats  # [step, charge]: what a peak counts beside the pumps; -inf where it counts nothing
    forced: Ints  # [step, link]; -1 where it is free
    may_switch: Flags  # [step, link]
    groups: Flags  # [group, link]: at most one of a group runs
    max_starts: Floats  # [link]
    start_cost: Floats
    run_seconds: Floats
    rest_seconds: Floats


@inlined
def copy_row(source: Floats | Ints, target: Floats | Ints) -> None:
    """Copy a row. Assigning a slice would allocate."""
    for place in range(len(target)):
        target[place] = source[place]


@inlined
def weighed(weights: Floats, tally: Floats) -> float:
    """Return a tally's cost with its fines."""
    value = 0.0
    for place in range(TALLY_SIZE):
        value += weights[place] * tally[place]
    return value


@inlined
def _extremes_at(limits: Limits, turning: int) -> int:
    """Return where a label has the lowest volume of a tank that must turn over. The highest follows it."""
    return len(limits.range_m3) + len(limits.charge_per_kw) + 2 * turning


@inlined
def starts_at(limits: Limits) -> int:
    """Return where the starts begin in a label. The locks follow them."""
    return _extremes_at(limits, len(limits.turning))


@inlined
def unturned_m3(limits: Limits, turning: int, label: Floats) -> float:
    """Return what a tank still lacks of its turnover."""
    lowest = _extremes_at(limits, turning)
    return float(max(0.0, limits.turnover_m3[turning] - (label[lowest + 1] - label[lowest])))


@inlined
def count_switches(
    limits: Limits, step: int, before: Ints, states: Ints, label: Floats, tally: Floats
) -> None:
    """Count the starts, and the rules that are broken by going from some states to others."""
    starts, now = starts_at(limits), limits.edge_seconds[step]
    locks = starts + len(states)
    for link in range(len(states)):
        state = states[link]
        if limits.forced[step, link] >= 0:
            tally[RULES] += 2.0 * (state != limits.forced[step, link])  # it outranks a run time
        if state == before[link]:
            continue
        tally[RULES] += 2.0 * (not limits.may_switch[step, link])
        if state and before[link]:
            continue
        tally[RULES] += now < label[locks + link]
        label[locks + link] = now + (limits.run_seconds[link] if state else limits.rest_seconds[link])
        if state and step < limits.planned_steps:
            label[starts + link] += 1
            tally[COST] += limits.start_cost[link]
            tally[RULES] += label[starts + link] > limits.max_starts[link]
    for group in range(len(limits.groups)):
        running = 0
        for link in range(len(states)):
            running += limits.groups[group, link] and states[link] > 0
        tally[RULES] += 2.0 * max(running - 1, 0)


@inlined
def _outside(value: float, low: float, high: float, unit: float) -> float:
    beyond = max(low - value, value - high)
    return _BREACH + beyond / unit if beyond > 0 else 0.0


@inlined
def _own_power_gain(limits: Limits, step: int, station: int, solution: Floats, load_kw: float) -> float:
    """Return what a station's pumps save in an hour on its spare generation, which they share by load."""
    bought = 0.0
    for meter in range(len(limits.stations)):
        if limits.stations[meter] == station:
            bought += solution[len(limits.range_m3) + meter] * limits.price[step, meter]
    used_kw = min(load_kw, limits.spare_kw[step, station])
    return float(used_kw * (bought / load_kw - limits.export_price[station]))


@inlined
def count_interval(
    limits: Limits, step: int, states: Ints, hours: float, solution: Floats, label: Floats, tally: Floats
) -> None:
    """Count one hydraulic step, at whose end the label has its volumes."""
    tanks, planned, weight = len(limits.range_m3), step < limits.planned_steps, max(hours, _LEAST_HOURS)
    for meter in range(len(limits.stations)):
        tally[COST] += solution[tanks + meter] * hours * limits.price[step, meter]
    for station in range(len(limits.export_price)):
        load_kw, cap_kw = 0.0, limits.cap_kw[step, station]
        for meter in range(len(limits.stations)):
            load_kw += solution[tanks + meter] * (limits.stations[meter] == station)
        if load_kw > cap_kw:
            # A load that no plan can switch off must not be lowered by starving its pumps of water.
            is_chosen = False
            for link in range(len(states)):
                is_chosen |= (
                    limits.link_stations[link] == station and limits.forced[step, link] < 0 < states[link]
                )
            tally[RULES if is_chosen else ENGINE if planned else LOOKAHEAD] += (
                1.0 + (load_kw - cap_kw) / load_kw
            )
        if limits.spare_kw[step, station] > 0 and load_kw > 0:
            tally[COST] -= hours * _own_power_gain(limits, step, station, solution, load_kw)
        for charge in range(len(limits.charge_per_kw)):
            peak_kw = load_kw + limits.beside_kw[step, charge]
            if limits.charge_stations[charge] == station and peak_kw > label[tanks + charge]:
                tally[COST] += (peak_kw - label[tanks + charge]) * limits.charge_per_kw[charge]
                label[tanks + charge] = peak_kw
    supply, reserves, warnings = 1.0 * (solution[FATE] > 0), 0.0, 0.0
    for zone in range(limits.zones):
        supply += _outside(solution[rooms_at(solution, limits.zones) + zone], 0.0, np.inf, _PRESSURE_UNIT_M)
        warnings += solution[warnings_at(solution, limits.zones) + zone]
    for tank in range(tanks):
        volume_m3 = label[tank]
        if volume_m3 < limits.dry_m3[step, tank]:
            supply += _DRY + (limits.dry_m3[step, tank] - volume_m3) / limits.unit_m3
        reserves += _outside(volume_m3, limits.low_m3[step, tank], limits.high_m3[step, tank], limits.unit_m3)
    tally[SUPPLY if planned else LOOKAHEAD] += supply * weight
    tally[RESERVES if planned else LOOKAHEAD] += reserves * weight
    tally[ENGINE if planned else LOOKAHEAD] += warnings * weight


@inlined
def _later_cost(limits: Limits, tank: int, volume_m3: float) -> float:
    cost = -np.inf
    for line in range(limits.later_lines.shape[1]):
        cost = max(cost, limits.later_lines[tank, line, 0] * volume_m3 + limits.later_lines[tank, line, 1])
    return cost


@inlined
def count_step_end(limits: Limits, step: int, label: Floats, tally: Floats) -> None:
    """Count the limits that hold at a step's end, and after the day what it leaves to later ones."""
    tier = RESERVES if step < limits.planned_steps else LOOKAHEAD
    for tank in range(len(limits.range_m3)):
        volume, span = label[tank], limits.unit_m3
        if step == 0 and volume < limits.empty_m3[tank]:
            tally[SUPPLY] += _DRY
        tally[tier] += _outside(volume, limits.end_low_m3[step, tank], limits.end_high_m3[step, tank], span)
        tally[MARGINS] += _outside(
            volume, limits.safe_low_m3[step, tank], limits.safe_high_m3[step, tank], span
        )
        if step == limits.planned_steps - 1:
            tally[END_TARGETS] += _outside(volume, limits.end_min_m3[tank], limits.end_max_m3[tank], span)
            tally[COST] += _later_cost(limits, tank, volume)
    for turning in range(len(limits.turning) * (step < limits.planned_steps)):
        lowest, volume = _extremes_at(limits, turning), label[limits.turning[turning]]
        label[lowest], label[lowest + 1] = min(label[lowest], volume), max(label[lowest + 1], volume)
        if step == limits.planned_steps - 1:
            tally[END_TARGETS] += _outside(unturned_m3(limits, turning, label), 0.0, 0.0, limits.unit_m3)
