"""Which held plan is the current one and which the next, as the clock moves either way."""

from datetime import datetime, timedelta

from planner.planning.state.cycle_state import HeldPlan
from planner.scenario.horizon import DAY, day_of, day_start
from planner.site.schema import Site

# A clock that is set back by less is only being corrected: the plan in force stays in force.
CLOCK_SLACK = timedelta(seconds=30)


def sort_plans(
    site: Site, now: datetime, current: HeldPlan | None, coming: HeldPlan | None
) -> tuple[HeldPlan | None, HeldPlan | None]:
    """A plan for any other time than now or the whole of tomorrow is dropped."""
    plans = [held for held in (current, coming) if held]
    if current and current.plan.valid_from - CLOCK_SLACK <= now < current.plan.valid_until:
        in_force: HeldPlan | None = current
    else:
        in_force = next((held for held in plans if held.plan.valid_from <= now < held.plan.valid_until), None)
    tomorrow = day_start(site, day_of(site, max(now, in_force.plan.valid_from) if in_force else now) + DAY)
    return in_force, next((held for held in plans if held.plan.valid_from == tomorrow), None)
