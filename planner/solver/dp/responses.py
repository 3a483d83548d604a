"""Each flow's best response to the others, when limits may be broken at a penalty.

The DP here keeps one path for each band of totals, so its work does not depend on how round the flows
are. It only proposes plans: no bound or proof rests on it.
"""

from typing import NamedTuple

import numpy as np

from planner.solver.dp.box import Box
from planner.solver.dp.compiled import inlined, kernel, part
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Flags, Floats, Indices, Ints, Network
from planner.solver.dp.prices import ends_of

_ANY_BREACH = 0.1  # in steps of pumping: what even the smallest breach counts as
_WELL_MARGIN_M3 = 0.5  # a well aims this far inside the limits, which bisection meets only nearly
_RANK, _TOTAL_M3 = 0, 1
_CELL, _MODE, _LOCK, _STARTS = 0, 1, 2, 3
_PARENT, _STATE = 0, 1


class Draft(NamedTuple):
    """A plan that keeps each unit's own rules, but not yet the limits that they share."""

    states: Ints  # [step, unit]; -1 until the unit has a path
    totals_m3: Floats  # [step, flow]
    cost: Floats  # [step, unit, state]: what the units go by
    volume_fines: Floats  # [step, reservoir], for each m3
    row_fines: Floats  # [step, row]
    start_fines: Floats  # [unit]: keep it from spending its starts early
    worth_per_m3: Floats  # [unit]: makes paths in one band comparable
    step_m3: Floats  # [unit]


class Room(NamedTuple):
    """Scratch space. A label is a path so far; each step fills the other half."""

    bands: int
    locks: Ints  # [unit]: one more than its longest
    limits: Floats  # [step, source | target, low | high | fine]: on the total of the flow in hand
    fees: Floats  # [step, state]
    values: Floats  # [half, label, _RANK | _TOTAL_M3]
    fields: Indices  # [half, label, field]
    holder: Indices  # [cell]: its label, or -1
    trail: Indices  # [step, label, _PARENT | _STATE]
    path: Ints  # [step]


@kernel
def respond(network: Network, box: Box, draft: Draft, room: Room, flows: Ints, shift: float) -> bool:
    """Give these flows a turn each. `shift`, from 0 to 1, moves the bands. False if one has no path."""
    complete = True
    for flow in flows:
        if network.halt[0]:
            return False
        _set_limits(network, draft, room.limits, flow)
        if flow >= len(network.ruled):
            _respond_well(network, box, draft, room.limits, flow)
        else:
            _set_fees(network, draft, room.fees, flow)
            _respond_unit(network, box, draft, room, flow, shift)
            complete &= draft.states[0, flow] >= 0
    return complete


@inlined
def _set_limits(network: Network, draft: Draft, limits: Floats, flow: int) -> None:
    for side, reservoir in enumerate(ends_of(network, flow)):
        for step in range(len(limits)):
            low_m3, high_m3, fine = -np.inf, np.inf, 0.0
            if reservoir >= 0:
                low_m3, high_m3 = network.low_m3[step, reservoir], network.high_m3[step, reservoir]
                fine = draft.volume_fines[step, reservoir]
                for other in range(network.sign.shape[1]):
                    given_m3 = network.sign[reservoir, other] * draft.totals_m3[step, other] * (other != flow)
                    low_m3, high_m3 = low_m3 - given_m3, high_m3 - given_m3
            limits[step, side, 0] = low_m3 if side else -high_m3
            limits[step, side, 1] = high_m3 if side else -low_m3
            limits[step, side, 2] = fine


@inlined
def _set_fees(network: Network, draft: Draft, fees: Floats, unit: int) -> None:
    for step in range(len(fees)):
        for state in range(fees.shape[1]):
            fees[step, state] = draft.cost[step, unit, state]
    for row in range(len(network.use)):
        for step in range(len(fees) if network.member[row, unit] else 0):
            spare = network.cap[step, row] + TOLERANCE
            for other in range(len(network.ruled)):
                if other != unit and draft.states[step, other] >= 0:
                    spare -= network.use[row, other, draft.states[step, other]]
            for state in range(fees.shape[1]):
                if network.use[row, unit, state] > max(spare, 0.0):
                    fees[step, state] += draft.row_fines[step, row]


@inlined
def _fine(limits: Floats, step: int, total_m3: float, least_m3: float) -> float:
    fine = 0.0
    for side in range(2):
        outside_m3 = max(limits[step, side, 0] - total_m3, total_m3 - limits[step, side, 1])
        if outside_m3 > TOLERANCE / 2:
            fine += limits[step, side, 2] * (outside_m3 + least_m3)
    return fine


@inlined
def _respond_unit(network: Network, box: Box, draft: Draft, room: Room, unit: int, shift: float) -> None:
    starts = _cheapest_path(network, box, draft, room, unit, shift)
    if starts < 0 or starts == network.starts_left[unit]:
        least = 0.02 * draft.worth_per_m3[unit] * draft.step_m3[unit]
        draft.start_fines[unit] = (4.0 if starts < 0 else 1.3) * max(draft.start_fines[unit], least)
    else:
        draft.start_fines[unit] *= 0.8
    if starts < 0:
        return
    known = draft.states[:, unit]
    if known[0] < 0 or _price(network, draft, room, unit, room.path) < _price(
        network, draft, room, unit, known
    ):
        ticks = 0
        for step, state in enumerate(room.path):
            ticks += network.ticks[step, unit, state]
            draft.states[step, unit], draft.totals_m3[step, unit] = state, ticks * M3_PER_TICK


@inlined
def _price(network: Network, draft: Draft, room: Room, unit: int, path: Ints) -> float:
    price, total_m3, before = 0.0, 0.0, network.first_state[unit]
    for step, state in enumerate(path):
        total_m3 += network.ticks[step, unit, state] * M3_PER_TICK
        price += room.fees[step, state] + _fine(
            room.limits, step, total_m3, _ANY_BREACH * draft.step_m3[unit]
        )
        price += network.start_cost[unit] * (state > 0 and before == 0 and step < network.planned_steps)
        before = state
    return price


@part
def _cheapest_path(network: Network, box: Box, draft: Draft, room: Room, unit: int, shift: float) -> int:
    """Fill `room.path`. Returns its starts, or -1 if every path died."""
    steps, count, first = len(room.path), 1, network.first_state[unit]
    room.values[0, 0, _RANK] = room.values[0, 0, _TOTAL_M3] = 0.0
    room.fields[0, 0, _MODE] = first > 0 and network.ruled[unit]
    room.fields[0, 0, _LOCK], room.fields[0, 0, _STARTS] = network.first_lock[unit], 0
    for step in range(steps):
        count = _advance(network, box, draft, room, unit, step, count, shift)
        for label in range(count):
            room.holder[room.fields[1 - step % 2, label, _CELL]] = -1
    best, least = -1, np.inf
    for label in range(count):
        values = room.values[steps % 2, label]
        if values[_RANK] + draft.worth_per_m3[unit] * values[_TOTAL_M3] < least:
            best, least = label, values[_RANK] + draft.worth_per_m3[unit] * values[_TOTAL_M3]
    if best < 0:
        return -1
    starts: int = room.fields[steps % 2, best, _STARTS]
    for step in range(steps - 1, -1, -1):
        room.path[step], best = room.trail[step, best, _STATE], room.trail[step, best, _PARENT]
    return starts


@inlined
def _advance(
    network: Network, box: Box, draft: Draft, room: Room, unit: int, step: int, count: int, shift: float
) -> int:
    values, fields = room.values[step % 2], room.fields[step % 2]
    new_values, new_fields, made = room.values[1 - step % 2], room.fields[1 - step % 2], 0
    low_m3, high_m3 = box.low_m3[step, unit] - TOLERANCE, box.high_m3[step, unit] + TOLERANCE
    bands_per_m3, least_m3 = (room.bands - 1.001) / (high_m3 - low_m3), _ANY_BREACH * draft.step_m3[unit]
    ruled, free = network.ruled[unit], network.may_switch[step, unit]
    start_fee = network.start_cost[unit] + draft.start_fines[unit]
    for state in range(room.fees.shape[1]):
        added_m3 = network.ticks[step, unit, state] * M3_PER_TICK
        fee = room.fees[step, state] - draft.worth_per_m3[unit] * added_m3
        mode = int(state > 0 and ruled) if network.may_switch[step + 1, unit] else state
        new_lock = network.run_lock[step, unit] if state else network.rest_lock[step, unit]
        for label in range(count if fee < np.inf else 0):
            total_m3, was = values[label, _TOTAL_M3] + added_m3, fields[label, _MODE]
            turns = ruled and (state > 0) != (was > 0)
            starts = turns and state > 0 and step < network.planned_steps
            if not low_m3 <= total_m3 <= high_m3 or (turns and fields[label, _LOCK]):
                continue
            if (not free and state != was) or fields[label, _STARTS] + starts > network.starts_left[unit]:
                continue
            lock = new_lock if turns else max(0, fields[label, _LOCK] - 1)
            band = int((total_m3 - low_m3) * bands_per_m3 + shift)
            cell = (mode * room.locks[unit] + lock) * room.bands + band
            rank = (
                values[label, _RANK] + fee + starts * start_fee + _fine(room.limits, step, total_m3, least_m3)
            )
            child = room.holder[cell]
            if child < 0:
                child = room.holder[cell] = made
                made += 1
                new_fields[child, _CELL], new_fields[child, _MODE], new_fields[child, _LOCK] = (
                    cell,
                    mode,
                    lock,
                )
            elif new_values[child, _RANK] <= rank:
                continue
            new_values[child, _RANK], new_values[child, _TOTAL_M3] = rank, total_m3
            new_fields[child, _STARTS] = fields[label, _STARTS] + starts
            room.trail[step, child, _PARENT], room.trail[step, child, _STATE] = label, state
    return made


@inlined
def _respond_well(network: Network, box: Box, draft: Draft, limits: Floats, flow: int) -> None:
    """Move the total at the end of each block of held flow in turn, forward and then back."""
    totals_m3, switches = draft.totals_m3[:, flow], network.may_switch[:, flow]
    steps = len(totals_m3)
    for turn in range(4 * steps):
        first = turn % steps if turn // steps % 2 == 0 else steps - 1 - turn % steps
        if switches[first]:
            _move_block(network, box, limits, totals_m3, flow, first, turn >= 2 * steps)


@inlined
def _block_end(switches: Flags, first: int) -> int:
    end = first + 1
    while not switches[end]:
        end += 1
    return end


@inlined
def _flow_room(network: Network, totals_m3: Floats, well: int, step: int) -> tuple[float, float]:
    flow_m3h = (totals_m3[step] - (totals_m3[step - 1] if step else 0.0)) / network.hours[step]
    return network.well_low_m3h[step, well] - flow_m3h, network.well_high_m3h[step, well] - flow_m3h


@part
def _move_block(
    network: Network, box: Box, limits: Floats, totals_m3: Floats, flow: int, first: int, alone: bool
) -> None:
    """Change one block's flow by bisection. Unless `alone`, the next block makes up for it."""
    # A well has no source, so that side's fines are free to hold how each total follows the change.
    well, steps, shape = flow - len(network.ruled), len(totals_m3), limits[:, 0, 2]
    end = _block_end(network.may_switch[:, flow], first)
    least, most = _flow_room(network, totals_m3, well, first)
    hours, back, last = 0.0, 0.0, steps
    for step in range(first, end):
        hours += network.hours[step]
    if end < steps and not alone:
        last = _block_end(network.may_switch[:, flow], end)
        for step in range(end, last):
            back += network.hours[step] / hours
        low, high = _flow_room(network, totals_m3, well, end)
        least, most = max(least, -high * back), min(most, -low * back)
    hours = 0.0
    for step in range(first, last):
        hours += network.hours[step] * (1.0 if step < end else -1 / back if back else 0.0)
        shape[step] = hours
    change = 0.0
    for _ in range(24):
        slope = 0.0
        for step in range(first, last):
            total_m3 = totals_m3[step] + change * shape[step]
            slope += shape[step] * _slope(box, limits, flow, step, total_m3)
        if slope == 0:
            break
        least, most = (least, change) if slope > 0 else (change, most)
        change = (least + most) / 2
    for step in range(first, last):
        totals_m3[step] += change * shape[step]


@inlined
def _slope(box: Box, limits: Floats, flow: int, step: int, total_m3: float) -> float:
    slope = 0.0
    for low_m3, high_m3 in (
        (limits[step, 1, 0], limits[step, 1, 1]),
        (box.low_m3[step, flow], box.high_m3[step, flow]),
    ):
        margin_m3 = min(_WELL_MARGIN_M3, max(0.0, high_m3 - low_m3) / 2)
        slope += max(0.0, total_m3 - high_m3 + margin_m3) - max(0.0, low_m3 + margin_m3 - total_m3)
    fined: float = slope * limits[step, 1, 2]
    return fined
