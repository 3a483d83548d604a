"""What the service says about itself: in the log, to systemd and on its page."""

import logging
from collections.abc import Iterator, Mapping

from planner.model.plan import Plan
from planner.planning.cycle import Tick
from planner.service.mqtt.session import Link
from planner.service.snapshot import Snapshot
from planner.service.store.store import Store

log = logging.getLogger(__name__)

LOGGED_DOUBTS = 3  # of each kind; the plan itself has them all


def log_tick(tick: Tick) -> None:
    """The last event of a tick that issued a plan is the one that announces it."""
    for event in tick.events:
        details = {}
        if tick.issued and event is tick.events[-1]:
            plan, cause = tick.issued[-1].plan, tick.issued[-1].cause
            details = {
                "plan_id": plan.plan_id,
                "revision": plan.revision,
                "status": plan.status,
                "cause": cause,
            }
        log.info("%s%s", event[:1].upper(), event[1:], extra={"details": details})
    for plan in (held.plan for held in tick.issued):
        for doubts in (plan.violations, plan.warnings):
            for doubt in doubts[:LOGGED_DOUBTS]:
                log.warning("Revision %d: %s", plan.revision, doubt.message)


def status_sentence(snapshot: Snapshot) -> str:
    plans = [f"{slot} plan: {_outline(plan) if plan else 'none'}" for slot, plan in snapshot.plans.items()]
    return "; ".join([*plans, *snapshot.problems[:1]])


def problems(link: Link, pending: Mapping[str, str | None], store: Store) -> Iterator[str]:
    if not link.connected:
        yield f"The broker at {link.endpoint} is not connected: {link.trouble or 'connecting'}"
    yield from (f"Cannot publish {topic}: {failure}" for topic, failure in pending.items() if failure)
    if store.trouble:
        yield f"The store cannot be written: {store.trouble}"


def _outline(plan: Plan) -> str:
    return f"revision {plan.revision}, {plan.status}, {plan.cost or 0:.2f} {plan.currency}"
