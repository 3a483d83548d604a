"""Lets kernels drive an open EPANET model, without Python between them and the engine."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic

from planner.hydraulics.controls import CLOSED, OPEN, LinkState
from planner.hydraulics.engine import FIRST_ERROR, Link, Node, Time
from planner.solver.dp.compiled import inlined, subroutine
from planner.solver.dp.network import Flags, Floats, Ints

# A solution is a row of figures: each tank's inflow in m3/h, each meter's load in kW, each zone's room above
# its least pressures in metres, each zone's number of warnings, and last how the engine has fared.
FATE = -1
SOLVED, UNBALANCED, FAILED = 0.0, 1.0, 2.0
_NOT_CONVERGED, _PUMP_WARNING, _NEGATIVE_PRESSURE = 1, 4, 6  # codes. The last is left to the pressure limits
_RESET_FLOWS = 10
_MOST_POWER_KW = 1e6  # more is the engine's figure for a pump that is cut off, and draws none
_WORST_PRESSURE_M, _WORST_ZONE_M = 10.0, 100.0  # that count: a junction that is cut off lacks millions


class Functions(NamedTuple):
    """These are the addresses of the engine's functions."""

    initH: int
    runH: int
    nextH: int
    getnodevalue: int
    setnodevalue: int
    getlinkvalue: int
    setlinkvalue: int
    settimeparam: int
    setpatternvalue: int


class Plant(NamedTuple):
    """A plant is a `ScheduledModel` as arrays. Elements are given by the engine's indices."""

    handle: int
    functions: Functions
    tanks: Ints
    shape_m: Floats  # [tank, point]; the last point is repeated to fill a row
    shape_m3: Floats
    links: Ints  # those that a schedule switches
    parameters: Ints  # [link, state]: the property that sets a state
    values: Floats  # [link, state]
    automatic: Ints  # the links that the model's controls switch
    has_setting: Flags  # [automatic link]: a pump's speed or a valve's setting, rather than open or closed
    pumps: Ints
    meters: Ints  # [pump]: pumps with one zone, price and power station share a meter
    pump_zones: Ints
    zones: int
    junctions: Ints  # those with a limit on their pressure
    junction_zones: Ints
    least_pressure_m: Floats
    step_seconds: int  # the longest hydraulic step
    first_period: Ints  # [step], and one past the last
    seconds: Ints  # [period]
    engine_seconds: Ints
    pattern_start: Ints
    patterns: Ints  # [demand]
    multipliers: Floats  # [period, demand]
    warned: Flags  # [pump]: whether the last solve warned of it
    real: Floats  # one cell each, in which the engine returns a number
    whole: Ints


def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Compile a call of a C function that returns an int. Whole numbers travel in full registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for place, kind in enumerate(arguments):
            wanted = types.float64 if isinstance(kind, types.Float) else types.intp
            passed.append(context.cast(builder, builder.extract_value(values[1], place), kind, wanted))
        function = ir.FunctionType(ir.IntType(32), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)

    return types.int32(address, arguments), generate


call = cast(Callable[[int, tuple[Any, ...]], int], intrinsic(_call))


@inlined
def rooms_at(solution: Floats, zones: int) -> int:
    """Return where the zones' rooms in pressure begin in a solution."""
    return len(solution) + FATE - 2 * zones


@inlined
def warnings_at(solution: Floats, zones: int) -> int:
    """Return where the zones' numbers of warnings begin in a solution."""
    return len(solution) + FATE - zones


@inlined
def node_value(plant: Plant, node: int, parameter: int) -> float:
    """Return a property of a node."""
    call(plant.functions.getnodevalue, (plant.handle, node, parameter, plant.real.ctypes.data))
    return float(plant.real[0])


@inlined
def link_value(plant: Plant, link: int, parameter: int) -> float:
    """Return a property of a link."""
    call(plant.functions.getlinkvalue, (plant.handle, link, parameter, plant.real.ctypes.data))
    return float(plant.real[0])


@inlined
def forget_flows(plant: Plant) -> None:
    """Make the next solve begin from the engine's first guess, and not from its last solution."""
    call(plant.functions.initH, (plant.handle, _RESET_FLOWS))


@inlined
def enter(plant: Plant, period: int) -> None:
    """Set the clock and the demands to those at a period's start."""
    handle, functions = plant.handle, plant.functions
    call(functions.settimeparam, (handle, Time.HTIME.value, plant.engine_seconds[period]))
    call(functions.settimeparam, (handle, Time.PATTERNSTART.value, plant.pattern_start[period]))
    for demand in range(len(plant.patterns)):
        call(
            functions.setpatternvalue, (handle, plant.patterns[demand], 1, plant.multipliers[period, demand])
        )


@inlined
def switch(plant: Plant, states: Ints) -> None:
    """Put each link into its state."""
    for link in range(len(states)):
        parameter, value = plant.parameters[link, states[link]], plant.values[link, states[link]]
        call(plant.functions.setlinkvalue, (plant.handle, plant.links[link], parameter, value))


@inlined
def set_automatic(plant: Plant, settings: Floats) -> None:
    """Give each automatic link a setting, as `controls` defines those."""
    for place in range(len(plant.automatic)):
        parameter, value = Link.SETTING.value, settings[place]
        if abs(value) == OPEN:
            parameter, value = Link.STATUS.value, 1.0 * (value == OPEN)
        call(plant.functions.setlinkvalue, (plant.handle, plant.automatic[place], parameter, value))


@inlined
def read_automatic(plant: Plant, settings: Floats) -> None:
    """Read the setting of each automatic link."""
    for place in range(len(plant.automatic)):
        link = plant.automatic[place]
        setting = link_value(plant, link, Link.SETTING.value) if plant.has_setting[place] else 0.0
        is_closed = link_value(plant, link, Link.PUMP_STATE.value) == LinkState.CLOSED.value
        settings[place] = setting if setting else CLOSED if is_closed else OPEN


@inlined
def fill(plant: Plant, volumes_m3: Floats) -> None:
    """Put these volumes into the tanks."""
    for tank in range(len(plant.tanks)):
        levels, volumes, point = plant.shape_m[tank], plant.shape_m3[tank], 1
        level_m = levels[-1]
        if volumes_m3[tank] < volumes[-1]:
            while volumes[point] <= volumes_m3[tank]:
                point += 1
            share = (volumes_m3[tank] - volumes[point - 1]) / (volumes[point] - volumes[point - 1])
            level_m = levels[point - 1] + max(share, 0.0) * (levels[point] - levels[point - 1])
        call(plant.functions.setnodevalue, (plant.handle, plant.tanks[tank], Node.TANKLEVEL.value, level_m))


@subroutine
def solve(plant: Plant, solution: Floats) -> None:
    """Solve the network as it stands. A zone's room in pressure is its least, or else all that it lacks."""
    code = call(plant.functions.runH, (plant.handle, plant.whole.ctypes.data))
    solution[:], plant.warned[:] = 0.0, False
    solution[FATE] = FAILED if code > FIRST_ERROR else UNBALANCED if code == _NOT_CONVERGED else SOLVED
    if solution[FATE] == FAILED:
        return
    tanks, warnings = len(plant.tanks), solution[warnings_at(solution, plant.zones) : FATE]
    for tank in range(tanks):
        solution[tank] = node_value(plant, plant.tanks[tank], Node.DEMAND.value)
    is_explained = code in (0, _NOT_CONVERGED, _NEGATIVE_PRESSURE)
    warns_of_pump = code == _PUMP_WARNING
    for pump in range(len(plant.pumps)):
        power_kw = link_value(plant, plant.pumps[pump], Link.ENERGY.value)
        solution[tanks + plant.meters[pump]] += power_kw if power_kw < _MOST_POWER_KW else 0.0
        if warns_of_pump:  # they are counted, so that mending one of two is a gain
            state = link_value(plant, plant.pumps[pump], Link.PUMP_STATE.value)
            if state in (1.0 * LinkState.LACKS_HEAD.value, 1.0 * LinkState.PAST_CURVE.value):
                warnings[plant.pump_zones[pump]] += 1.0
                is_explained = plant.warned[pump] = True
    warnings[0] += not is_explained
    rooms_m = solution[rooms_at(solution, plant.zones) : warnings_at(solution, plant.zones)]
    rooms_m[:] = _WORST_PRESSURE_M
    for junction in range(len(plant.junctions)):
        pressure_m = node_value(plant, plant.junctions[junction], Node.PRESSURE.value)
        room_m = max(pressure_m - plant.least_pressure_m[junction], -_WORST_PRESSURE_M)
        zone = plant.junction_zones[junction]
        rooms_m[zone] = (
            rooms_m[zone] + room_m if max(room_m, rooms_m[zone]) < 0 else min(room_m, rooms_m[zone])
        )
    for zone in range(plant.zones):
        rooms_m[zone] = max(rooms_m[zone], -_WORST_ZONE_M)
    for figure in solution:
        if not math.isfinite(figure):  # it would pass every check
            solution[:] = 0.0
            solution[FATE] = FAILED


@inlined
def step_on(plant: Plant, most_seconds: int, volumes_m3: Floats) -> int:
    """Move the engine on to its next event, read the volumes, and return the seconds that have passed."""
    call(
        plant.functions.settimeparam,
        (plant.handle, Time.HYDSTEP.value, min(most_seconds, plant.step_seconds)),
    )
    plant.whole[0] = 0  # a C long may be only half of it
    call(plant.functions.nextH, (plant.handle, plant.whole.ctypes.data))
    for tank in range(len(plant.tanks)):
        volumes_m3[tank] = node_value(plant, plant.tanks[tank], Node.TANKVOLUME.value)
    return int(plant.whole[0])
