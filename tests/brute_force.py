"""The cheapest plan of a tiny problem, by trying everything. Uses no code of the solvers or the replay."""

import math
from itertools import groupby, permutations, product

import highspy
import numpy as np

SLACK = 1e-7


def cheapest(problem):
    """The least cost within all limits, margins ignored, or None if there is no such plan.

    It includes what the problem's outlook leaves to later days.
    """
    hours = np.array(problem.step_hours)
    pump_options = [
        [row for row in _rows(problem, p) if _keeps_rules(problem, p, row)] for p in problem.pumps
    ]
    flowing = (*problem.wells, *problem.transfers)
    flow_options = [_flow_options(problem, element) for element in flowing]
    best = math.inf
    for rows in product(*pump_options):
        for flows in product(*flow_options):
            if _apart(problem, rows, flows):
                best = min(best, _cost(problem, hours, rows, flows, best))
    return None if best == math.inf else best


def combinations(problem):
    """How many sets of discrete decisions `cheapest` has to try, at most."""
    pumps = (len(list(_rows(problem, pump))) for pump in problem.pumps)
    flows = (len(_flow_options(problem, each)) for each in (*problem.wells, *problem.transfers))
    return math.prod(pumps) * math.prod(flows)


def _rows(problem, pump):
    forced = pump.forced or (None,) * problem.steps
    return product(*(range(len(pump.states)) if state is None else (state,) for state in forced))


def _starts(problem, pump, row):
    line = (pump.history.state, *row[: problem.planned_steps])
    return sum(line[i] == 0 and line[i + 1] != 0 for i in range(len(line) - 1))


def _keeps_rules(problem, pump, row):
    if any(not free and row[step] != row[step - 1] for step, free in enumerate(pump.may_switch)):
        return False
    starts = _starts(problem, pump, row)
    if starts and pump.max_starts is not None and starts + pump.history.starts_used > pump.max_starts:
        return False
    spans = [(pump.history.state > 0, pump.history.held_minutes)]
    spans += [(state > 0, 60 * hours) for state, hours in zip(row, problem.step_hours, strict=True)]
    spells = [(on, [minutes for _, minutes in group]) for on, group in groupby(spans, lambda span: span[0])]
    for index, (on, minutes) in enumerate(spells[:-1]):
        ended_by_force = index == 0 and pump.forced and pump.forced[len(minutes) - 1] is not None
        if (
            sum(minutes) < (pump.min_run_minutes if on else pump.min_rest_minutes) - 1e-6
            and not ended_by_force
        ):
            return False
    return True


def _apart(problem, rows, flows):
    named = {pump.name: np.array(row) > 0 for pump, row in zip(problem.pumps, rows, strict=True)}
    for transfer, blocks in zip(problem.transfers, flows[len(problem.wells) :], strict=True):
        named[transfer.name] = np.array([high > 0 for _, _, high in blocks])
    return all(sum(named[name].astype(int) for name in group).max() <= 1 for group in problem.not_together)


def _flow_options(problem, element):
    """Each option is a list of (steps, lowest flow, highest flow)."""
    forced = element.forced or (None,) * problem.steps
    is_well = element in problem.wells
    is_rival = any(element.name in group for group in problem.not_together)
    blocks = []
    for step in range(problem.steps):
        held = is_well and not element.may_switch[step] and forced[step] is None
        if held and step and forced[step - 1] is None:
            blocks[-1][0].append(step)
        elif held and not step and element.history.flow_m3h is not None:
            blocks.append(([step], [(element.history.flow_m3h,) * 2]))
        elif forced[step] is not None:
            blocks.append(([step], [(forced[step],) * 2]))
        elif is_well and element.levels_m3h:
            blocks.append(([step], [(level, level) for level in element.levels_m3h]))
        elif not is_well and (element.may_stop or (is_rival and not element.min_m3h)):
            blocks.append(([step], [(0.0, 0.0), (element.min_m3h, element.max_m3h)]))
        else:
            blocks.append(([step], [(element.min_m3h, element.max_m3h)]))
    return list(product(*([(steps, *bounds) for bounds in ranges] for steps, ranges in blocks)))


def _cost(problem, hours, rows, flows, best):
    """Every quantity is an affine function of the open flows: an array whose last column is the constant."""
    bounds = [(low, high) for blocks in flows for _, low, high in blocks if low < high]
    flow_columns = len(bounds)
    valued = [each for each in (*problem.wells, *problem.reservoirs) if each.later_cost]
    valued += [well for well in problem.wells if well.held_cost]
    bounds += [(-1e6, math.inf)] * (len(valued) + sum(len(each.charges) for each in problem.power_stations))
    zero = np.zeros((problem.steps, len(bounds) + 1))
    one = np.eye(len(bounds) + 1)[-1]
    columns, others = iter(np.eye(len(bounds) + 1)), iter(np.eye(len(bounds) + 1)[flow_columns:])
    links, cost, limits = [], 0 * one, []
    forks = []  # each lists cases, as a cost and its limits, of which one must hold

    def later(later_cost, volume):
        if not later_cost:
            return 0
        paid = next(others)
        limits.extend(_between(paid - slope * volume, low=offset) for slope, offset in later_cost.lines)
        return paid

    planned = hours * (np.arange(problem.steps) < problem.planned_steps)
    for pump, row in zip(problem.pumps, rows, strict=True):
        flow, power = np.array(
            [(pump.states[s].flow_m3h[t], pump.states[s].power_kw[t]) for t, s in enumerate(row)]
        ).T
        links.append((pump, np.outer(flow, one), np.outer(power, one)))
        cost += pump.start_cost * _starts(problem, pump, row) * one
    for element, blocks in zip((*problem.wells, *problem.transfers), flows, strict=True):
        flow = zero.copy()
        for steps, low, high in blocks:
            flow[steps] = next(columns) if low < high else low * one
        if element in problem.wells:
            cost += later(element.held_cost, flow[problem.planned_steps - 1])
            flow *= element.history.share
            for step, stuck in enumerate(element.stuck_m3h):
                flow[step] = flow[step] if stuck is None else stuck * one
        links.append((element, flow, flow * element.kwh_per_m3))
        if element in problem.wells:
            cost += element.water_cost_per_m3 * planned @ flow
            drawn = planned @ flow + element.history.drawn_m3 * one
            limits.append((drawn[None], [element.daily_min_m3], [element.daily_max_m3]))
            limits.append(_between(drawn, element.due_m3, element.left_m3))
            cost += later(element.later_cost, planned @ flow)
    for station in (None, *problem.power_stations):
        load = sum((kw for e, _, kw in links if e.power_station == (station and station.name)), zero)
        other = np.array(station.other_kw if station and station.other_kw else [0.0] * problem.steps)
        cost += (planned * (other >= 0) * (station or problem).price) @ load
        if not station:
            continue
        limits.append((load, [-math.inf] * problem.steps, np.maximum(station.max_kw - other, 0)))
        for step in np.flatnonzero((other < 0) & (planned > 0)):
            spare, export = -other[step], station.export_price * planned[step]
            bought = (load[step] - spare * one) * station.price[step] * planned[step] + spare * export * one
            forks.append(
                [
                    (load[step] * export, [_between(load[step], high=spare)]),
                    (bought, [_between(load[step], low=spare)]),
                ]
            )
        for charge in station.charges:
            steps = [
                step for step in range(problem.planned_steps) if not charge.applies or charge.applies[step]
            ]
            peak = next(others)
            limits.append(_between(peak, low=max(charge.peak_kw, charge.expected_kw)))
            limits += [_between(peak - load[step], low=other[step]) for step in steps]
            cost += charge.per_kw * (peak - max([charge.peak_kw, *other[steps]]) * one)
    for reservoir in problem.reservoirs:
        volume = _volume(problem, reservoir, links, hours, zero, one)
        end = volume[problem.planned_steps - 1]
        limits.append((volume, reservoir.min_m3, np.minimum(reservoir.max_m3, reservoir.capacity_m3)))
        limits.append(_between(end, reservoir.end_min_m3, reservoir.end_max_m3))
        cost += later(reservoir.later_cost, end)
        if least := reservoir.min_turnover_m3:
            day = [
                *(m3 * one for m3 in (*reservoir.earlier_m3, reservoir.initial_m3)),
                *volume[: problem.planned_steps],
            ]
            forks.append([(0, [_between(high - low, low=least)]) for high, low in permutations(day, 2)])
    for cases in product(*forks):
        rows = zip(*limits, *(limit for _, own in cases for limit in own), strict=True)
        best = min(
            best, _least(cost + sum(more for more, _ in cases), bounds, *map(np.concatenate, rows), best)
        )
    return best


def _between(quantity, low=-math.inf, high=math.inf):
    return quantity[None], [low], [high]


def _volume(problem, reservoir, links, hours, zero, one):
    name = reservoir.name
    net = sum(
        (flow * ((e.target == name) - (getattr(e, "source", None) == name)) for e, flow, _ in links), zero
    )
    net = net - sum((np.outer(d.flow_m3h, one) for d in problem.demands if d.source == name), zero)
    return np.cumsum(net * hours[:, None], axis=0) + reservoir.initial_m3 * one


def _least(cost, bounds, matrix, low, high, best):
    low, high, matrix = low - matrix[:, -1], high - matrix[:, -1], matrix[:, :-1]
    lowest, highest = np.array(bounds).reshape(-1, 2).clip(max=1e9).T
    ends = np.array([matrix * lowest, matrix * highest])
    if (ends.min(0).sum(1) > high + SLACK).any() or (ends.max(0).sum(1) < low - SLACK).any():
        return math.inf
    if not bounds:
        return float(cost[-1])
    if cost[-1] + np.minimum(cost[:-1] * lowest, cost[:-1] * highest).sum() >= best:
        return math.inf
    lp = highspy.Highs()
    lp.setOptionValue("output_flag", False)
    lp.setOptionValue("threads", 1)
    everything = np.arange(len(bounds), dtype=np.int32)
    lp.addVars(len(bounds), lowest, highest)
    lp.changeColsCost(len(bounds), everything, cost[:-1])
    starts = np.arange(len(matrix), dtype=np.int32) * len(bounds)
    lp.addRows(len(matrix), low, high, matrix.size, starts, np.tile(everything, len(matrix)), matrix.ravel())
    lp.run()
    solved = lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return lp.getInfo().objective_function_value + float(cost[-1]) if solved else math.inf
