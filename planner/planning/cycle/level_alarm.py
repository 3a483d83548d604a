"""Tells when the levels have left the plan far enough to call for a new one."""

import math
from collections.abc import Mapping
from datetime import datetime
from zoneinfo import ZoneInfo

from planner.model.elements import Reservoir
from planner.planning.cycle.triggers import Trigger
from planner.planning.state.cycle_state import HeldPlan
from planner.planning.state.estimator import with_trend_margin
from planner.planning.state.gauge import Blur
from planner.site.schema import Site

# Shares of a reservoir's capacity by which a level may be heading past a limit. The cheapest plan
# touches its limits, so without them the least error in the demand would call for a new plan all day.
NEAR_TOLERANCE = 0.001  # in this step and the next
FAR_TOLERANCE = 0.01
# A smaller drift is only rounding.
LEAST_DRIFT_M3 = 1e-3


def level_alarm(
    site: Site,
    held: HeldPlan,
    drift_m3: Mapping[str, float],
    gains_m3h: Mapping[str, float],
    now: datetime,
    blurs_m3: Mapping[str, Blur],
) -> Trigger | None:
    """Return a trigger if the plan will break a limit from these levels, or a drift is too large."""
    triggers = []
    for reservoir in held.problem.reservoirs:
        drift, blur = drift_m3.get(reservoir.name, 0.0), blurs_m3.get(reservoir.name, Blur())
        if (certain := abs(drift) - blur.standstill_m3) <= max(blur.noise_m3, LEAST_DRIFT_M3):
            continue
        guarded = with_trend_margin(reservoir, gains_m3h)
        triggers.append(_limit_ahead(site, held, guarded, math.copysign(certain, drift), blur.noise_m3, now))
        limit = site.replan.drift_limit_m3(reservoir.capacity_m3)
        if limit is not None and certain > limit:
            apart = site.display.volume.text(abs(drift), ".0f")
            sentence = f"{reservoir.name} is {apart} {'above' if drift > 0 else 'below'} the plan"
            triggers.append(Trigger(sentence, from_plant=True))
    return max(filter(None, triggers), key=lambda trigger: trigger.urgent, default=None)


def _may_fill(held: HeldPlan, reservoir: Reservoir, step: int) -> bool:
    """Tell whether a model's tank has no maximum but its brim in a step, and may reach that."""
    hydraulics, has_room = held.problem.hydraulics, reservoir.max_m3[step] < reservoir.capacity_m3
    return hydraulics is not None and not (hydraulics.avoid_full_tanks or has_room)


def _limit_ahead(
    site: Site, held: HeldPlan, reservoir: Reservoir, drift_m3: float, noise_m3: float, now: datetime
) -> Trigger | None:
    """Return a trigger if the planned levels, shifted by the drift, pass a limit or come close to it.

    Half of a margin may be used up: that is what it is for.
    """
    running, falling = held.step_at(now), drift_m3 < 0
    sign = 1 if falling else -1  # turns a maximum into a minimum
    limits = reservoir.min_m3 if falling else reservoir.max_m3
    margin = reservoir.margin_m3 if falling else reservoir.top_margin_m3
    for index, step in enumerate(held.plan.steps[running:], running):
        planned_room = sign * (step.reservoirs[reservoir.name].volume_m3 - limits[index])
        if not falling and _may_fill(held, reservoir, index):
            continue
        room = planned_room - abs(drift_m3)
        tolerance = reservoir.capacity_m3 * (NEAR_TOLERANCE if index <= running + 1 else FAR_TOLERANCE)
        if room < min(planned_room, margin / 2) - max(tolerance, noise_m3):
            bound = site.display.content(reservoir.name, limits[index], "g")
            limit = f"its {'minimum' if falling else 'maximum'} of {bound}"
            when = f"{step.end.astimezone(ZoneInfo(held.plan.timezone)):%H:%M}"
            sentence = f"{reservoir.name} would {'pass' if room < 0 else 'come close to'} {limit} by {when}"
            return Trigger(sentence, urgent=index == running and room < 0, from_plant=True)
    return None
