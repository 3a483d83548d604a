"""Plans of any shape and size, made up for what only shows or reads them."""

import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from planner.model.elements import Reservoir
from planner.model.hydraulics import Hydraulics, ModelFile, PumpDrive, Tank
from planner.model.plan import (
    CostBreakdown,
    HydraulicStep,
    Plan,
    PowerStep,
    PumpStep,
    ReservoirStep,
    Step,
    Violation,
)
from planner.model.problem import Problem
from planner.model.units import FLOWS, LEVELS, POWERS, PRESSURES, VOLUMES, Display

ZONE = ZoneInfo("Europe/Budapest")
US_UNITS = Display(
    volume=VOLUMES["mg"], flow=FLOWS["gpm"], level=LEVELS["ft"], pressure=PRESSURES["psi"], power=POWERS["hp"]
)


def drawn_plan(
    day="2026-01-15", *, minutes=60, reservoirs=("R0", "R1"), pumps=("P0",), wells=("W0",), **changes
):
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZONE)
    start, end = midnight.astimezone(UTC), (midnight + timedelta(days=1)).astimezone(UTC)
    length = timedelta(minutes=minutes)
    steps = tuple(
        _step(start + index * length, length, index * minutes / 60, reservoirs, pumps, wells)
        for index in range((end - start) // length)
    )
    plan = Plan(
        site="hilltown",
        timezone=ZONE.key,
        currency="EUR",
        plan_id="drawn",
        created_at=start - timedelta(hours=10),
        valid_from=start,
        valid_until=end,
        status="optimal",
        cost=1234.5,
        lower_bound=1234.5,
        baseline_cost=1500.0,
        cost_breakdown=CostBreakdown(energy=1234.5),
        energy_kwh=4000.0,
        solver_name="dp",
        solver_seconds=0.01,
        steps=steps,
    )
    return replace(plan, **changes)


def drawn_problem(plan, **changes):
    """As much of a plan's problem as is shown. Reservoirs start at 1000 m3, between 200 and 1800."""
    steps = len(plan.steps)
    limits = {"min_m3": (200.0,) * steps, "max_m3": (1800.0,) * steps, "end_min_m3": 1000.0}
    return Problem(
        site=plan.site,
        timezone=plan.timezone,
        currency=plan.currency,
        edges=(plan.valid_from, *(step.end for step in plan.steps)),
        price=tuple(step.price for step in plan.steps),
        reservoirs=tuple(
            Reservoir(name=name, initial_m3=1000.0, capacity_m3=2000.0, **limits)
            for name in plan.steps[0].reservoirs
        ),
        **changes,
    )


def drawn_model_plan(
    tanks=("T1", "10"), pumps=("10", "Fast"), valves=("V1",), automatic=("Booster",), **changes
):
    """A plan on a model, and its problem.

    Tanks hold 400 m3 a metre. The last pump has two speeds, and pays twice the site's price.
    The lowest pressure falls from 50 m by 1 m a step: at J1 (limit 20 m) until noon, then at J2 (25 m).
    """
    plan = drawn_plan(reservoirs=tanks, pumps=(*pumps, *valves, *automatic), wells=(), **changes)
    speeds = {name: (0.8, 1.0) if name == pumps[-1] else (1.0,) for name in pumps} | dict.fromkeys(
        automatic, ()
    )

    def on_model(index, step):
        links = {
            name: PumpStep(min(pump.state, len(speeds.get(name, ())) or 1), *pump[1:])
            for name, pump in step.pumps.items()
        }
        links |= {name: links[name]._replace(power_kw=0.0) for name in valves}
        levels_m = {name: tank.volume_m3 / 400 for name, tank in step.reservoirs.items()}
        own = {name: links.pop(name) for name in automatic}
        at = "J1" if index < len(plan.steps) / 2 else "J2"
        hydraulics = HydraulicStep(levels_m, tuple(valves), own, 360.0, 50.0 - index, at)
        return step._replace(pumps=links, demands={}, power_stations={}, hydraulics=hydraulics)

    steps = tuple(on_model(*pair) for pair in enumerate(plan.steps))
    plan = replace(plan, steps=steps, status="feasible", lower_bound=None)
    hydraulics = Hydraulics(
        model=ModelFile.of("drawn.inp", ""),
        model_seconds=tuple(int((step.start - plan.valid_from).total_seconds()) for step in steps),
        step_seconds=3600,
        tanks=tuple(Tank(name, (0.0, 5.0), (0.0, 2000.0)) for name in tanks),
        drives=tuple(
            PumpDrive(name=name, speeds=own, price=tuple(s.price * (len(own) or 1) for s in steps))
            for name, own in speeds.items()
        ),
        valves=tuple(valves),
        default_pressure_m=20.0,
        min_pressure_m={"J2": 25.0},
    )
    return plan, drawn_problem(plan, hydraulics=hydraulics, display=Display(tanks=hydraulics.tanks))


def without_pressure(plan, *unsolved):
    steps, unknown = list(plan.steps), {"lowest_pressure_m": None, "lowest_pressure_at": None}
    for index in unsolved:
        steps[index] = steps[index]._replace(hydraulics=steps[index].hydraulics._replace(**unknown))
    return replace(plan, steps=tuple(steps))


def with_violations(plan, *elements, kind="below_min"):
    start, end = plan.steps[8].start, plan.steps[11].end
    broken = [Violation(name, kind, start, end, 40.0, "m3", f"{name} falls short") for name in elements]
    return replace(plan, status="recovery", lower_bound=None, violations=tuple(broken))


def _step(start, length, hour, reservoirs, pumps, wells):
    """Pump i changes state every i % 4 + 2 hours. Reservoir 0 holds 1000 + 10 m3 an hour."""
    price = round(0.08 - 0.1 * math.cos(hour / 2), 4)
    states = {name: int(hour // (index % 4 + 2)) % 3 for index, name in enumerate(pumps)}
    volumes = [
        1000 + 10 * (hour + length / timedelta(hours=1)) + 500 * math.sin(i * hour / 40) for i in range(64)
    ]
    return Step(
        start=start,
        end=start + length,
        price=price,
        demands={"D0": 200 + 90 * math.sin(hour / 3)},
        pumps={name: PumpStep(state, 150.0 * state, 40.0 * state) for name, state in states.items()},
        wells=dict.fromkeys(wells, 330.0 if hour < 8 else 212.5),
        transfers={},
        power_stations={"E0": PowerStep(40.0 * sum(states.values()), price)},
        reservoirs={
            name: ReservoirStep(volumes[i], 300 + 10 * hour, 2000.0) for i, name in enumerate(reservoirs)
        },
    )
