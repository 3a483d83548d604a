"""Tells when a well has come to give other than the plan in force allows for."""

from planner.model.units import Unit
from planner.planning.cycle.triggers import Trigger
from planner.planning.state.cycle_state import HeldPlan, StateEstimate


def well_change(held: HeldPlan, estimate: StateEstimate, flow: Unit) -> Trigger | None:
    """Return a trigger if what is believed of a well has changed since a plan was made."""
    sentences = []
    for well in held.problem.wells:
        then, now = well.history, estimate.state.wells.get(well.name, well.history)
        if (now.share, now.stuck_m3h) == (then.share, then.stuck_m3h):
            continue
        if now.stuck_m3h is not None:
            sentences.append(f"{well.name} gives {flow.text(now.stuck_m3h, 'g')} whatever its order")
        elif now.follows:
            sentences.append(f"{well.name} is expected to follow its order again")
        else:
            sentences.append(f"{well.name} gives {now.share:.0%} of its order")
    return Trigger("; ".join(sentences), from_plant=True) if sentences else None
