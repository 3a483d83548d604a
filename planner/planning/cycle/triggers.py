"""Finds the triggers: the reasons why a held plan should be made again."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from planner.model.elements import PerStep
from planner.planning.cycle.override_changes import OverrideChange, ended_in_step, override_changes
from planner.planning.state.cross_check import STUCK
from planner.planning.state.cycle_state import DayData, HeldPlan, PlanInputs
from planner.planning.state.feeds import Feeds
from planner.scenario.forces import limit_kw
from planner.site.schema import Site


@dataclass(frozen=True, slots=True)
class Trigger:
    """A trigger is a reason to plan, with a sentence for the log and the plan's history."""

    sentence: str
    urgent: bool = False  # the step that has begun may change
    owed: bool = False  # its time limit runs from the moment that it arises, and a late plan is reported
    optional: bool = False  # nothing is published if the schedule in force is good enough
    from_plant: bool = False  # a faulty sensor could raise it without end
    thorough: bool = False  # it follows a search that had too little time, and gets the solver's whole limit


def input_change(site: Site, old: PlanInputs, new: PlanInputs, now: datetime) -> Trigger | None:
    """Return a trigger if the overrides, the site file or the data have changed for the time ahead."""
    edges = new.data.edges
    if changes := override_changes(site, old.outages, new.outages, max(now, edges[0]), new.data.others_kw):
        step_end = edges[min(new.data.step_at(now) + 1, len(edges) - 1)]
        return _override_trigger(site, changes, step_end)
    if old.network_digest != new.network_digest:
        return Trigger("the site file has changed", owed=True)
    if old.data is not new.data and (trigger := _data_changes(old.data, new.data, now)):
        return trigger
    if old.ahead_digest != new.ahead_digest:
        return Trigger("the next day's demand or prices have changed", optional=True)
    return None


def trust_change(old: PlanInputs, new: PlanInputs) -> Trigger | None:
    """Return a trigger if a level is no longer believed, or is believed again."""
    if lost := [name for name in new.unmeasured if name not in old.unmeasured]:
        return Trigger(f"the level of {', '.join(lost)} is no longer believed", from_plant=True)
    if found := [name for name in old.unmeasured if name not in new.unmeasured]:
        return Trigger(f"the level of {', '.join(found)} is measured now")
    return None


def doubt_change(held: HeldPlan, feeds: Feeds) -> Trigger | None:
    """Return a trigger if a link's reading has been found stuck since a plan was made, or is so no longer."""
    doubts = feeds.notices.get(STUCK, ())
    warned = [notice for notice in held.problem.warnings if notice.code == STUCK]
    if new := [notice.message for notice in doubts if notice not in warned]:
        return Trigger("; ".join(new), from_plant=True)
    return Trigger("a reading is no longer stuck", from_plant=True) if len(doubts) < len(warned) else None


def override_over(site: Site, held: HeldPlan, now: datetime) -> Trigger | None:
    """Return a trigger if an override has ended inside the running step, for all of which the plan keeps it.

    A link that an outage or a limit leaves free waits for the next step, unless a level is to fall short.
    """
    step, inputs = held.running_step(now), held.inputs
    changes = list(ended_in_step(site, inputs.outages, step.start, step.end, now, inputs.data.others_kw))
    is_short = changes and held.falls_short_after(now)
    return _override_trigger(site, changes, step.end) if is_short or any(map(_is_binding, changes)) else None


def _override_trigger(site: Site, changes: list[OverrideChange], step_end: datetime) -> Trigger:
    sentence = "; ".join(dict.fromkeys(_describe(site, change) for change in changes))
    urgent = any(change.start < step_end and _is_binding(change) for change in changes)
    return Trigger(sentence, urgent=urgent, owed=True)


def _is_binding(change: OverrideChange) -> bool:
    """Tell whether a change may rule out the plan. The end of an outage or a limit only adds a choice."""
    _, before, after = change
    if before and before.is_limit:
        return limit_kw(after) < limit_kw(before)
    return not (after is None and before and before.is_outage)


def _describe(site: Site, change: OverrideChange) -> str:
    """Word a change by the override that rules from then on, or else by the one that is gone."""
    start, before, after = change
    if after is None:
        assert before is not None
        over = "no longer limited" if before.is_limit else "no longer forced"
        return f"{before.element} is {'back in service' if before.is_outage else over}"
    setting = site.setting_text(after.element, after.state if after.element in site.pumps else after.flow_m3h)
    held = f"limited to {after.max_kw:g} kW" if after.is_limit else f"forced to {setting}"
    what = "out of service" if after.is_outage else held
    until = f" until {after.end.astimezone(site.zone):%Y-%m-%d %H:%M}" if after.end else ""
    return f"{after.element} is {what} from {start.astimezone(site.zone):%Y-%m-%d %H:%M}{until}"


def _data_changes(old: DayData, new: DayData, now: datetime) -> Trigger | None:
    """Return a trigger if the demand, the prices or the other loads differ from the running step on."""
    first, changes = new.step_at(now), []
    if old.provenance.demand == "stand_in" and new.provenance.demand == "received":
        changes.append("the demand forecast has come")
    elif _rest(old.demands_m3h.values(), first) != _rest(new.demands_m3h.values(), first):
        changes.append("the demand forecast has changed")
    old_prices, new_prices = ([data.prices or (), *data.station_prices.values()] for data in (old, new))
    if old.provenance.tariff == "stand_in" and new.provenance.tariff == "received":
        changes.append("the prices have come")
    elif _rest(old_prices, first) != _rest(new_prices, first):
        changes.append("the prices have changed")
    if changes:
        return Trigger(" and ".join(changes))
    if _rest(old.others_kw.values(), first) != _rest(new.others_kw.values(), first):
        # A meter may send a reading every few minutes, and most leave the schedule as good as it was.
        return Trigger("the other load or the generation has changed", optional=True)
    return None


def _rest(columns: Iterable[PerStep], first: int) -> list[PerStep]:
    return [column[first:] for column in columns]
