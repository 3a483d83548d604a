"""Plans of any shape and size, made up for what only shows or reads them."""

import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from planner.model.plan import CostBreakdown, Plan, PowerStep, PumpStep, ReservoirStep, Step, Violation

ZONE = ZoneInfo("Europe/Budapest")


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


def with_violations(plan, *elements):
    start, end = plan.steps[8].start, plan.steps[11].end
    broken = [
        Violation(name, "below_min", start, end, 40.0, "m3", f"{name} falls short") for name in elements
    ]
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
