"""Keeps the disputes between the links' orders and their readings, and passes over a reading that loses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from planner.model.elements import Link, Pump
from planner.model.hydraulics import NETWORK
from planner.model.problem import Notice
from planner.model.state import PlantState, WellHistory, by_rank
from planner.planning.state.carry import at_day_start, carry_forward
from planner.planning.state.cycle_state import HeldPlan, StateEstimate
from planner.planning.state.disputes import FLOW_ERROR, VOTES_NEEDED, Dispute, Testimony
from planner.planning.state.feeds import Feeds
from planner.planning.state.gauge import HOUR
from planner.planning.state.rivals import effects, given_m3h
from planner.planning.state.told import orders_at
from planner.planning.state.well_watch import SMALLEST_SCALE
from planner.scenario.horizon import day_of
from planner.site.schema import Site

Disputes = Mapping[str, Dispute]  # by link

STUCK = "reading_stuck"  # the warning's code
# A meter reads otherwise once it has changed by this share of its flow, on the scale of the well watch.
LEAST_CHANGE = 0.1
# Nobody knows what the links have done in a longer gap between two ticks.
LONGEST_GAP = HOUR
SECOND = timedelta(seconds=1)


def still_open(disputes: Disputes, site: Site, feeds: Feeds) -> Disputes:
    """Return the disputes whose links read as they did. A doubt also outlasts a gap in the readings."""
    kept = {}
    for name, dispute in disputes.items():
        if name in site.wells:
            reading = feeds.well_flows.get(name)
            tolerance = LEAST_CHANGE * max(dispute.reading, SMALLEST_SCALE * site.wells[name].max_flow_m3h)
        elif name in site.pumps and dispute.reading < len(site.pumps[name].states):
            reading, tolerance = feeds.pump_states.get(name), 0.0
        else:
            continue
        if dispute.doubted if reading is None else abs(reading - dispute.reading) <= tolerance:
            kept[name] = dispute
    return kept


def believed(disputes: Disputes, feeds: Feeds, site: Site) -> Feeds:
    """Return the feeds with a warning in place of each reading that is doubted."""
    if not (doubted := [name for name, dispute in disputes.items() if dispute.doubted]):
        return feeds
    states, flows_m3h, notices = dict(feeds.pump_states), dict(feeds.well_flows), []
    for name in sorted(doubted):
        reading = disputes[name].reading
        what = f"state {reading:g}" if name in states else site.display.flow.text(reading, ".0f")
        if states.pop(name, None) is not None or flows_m3h.pop(name, None) is not None:
            cause = f"{name} keeps reporting {what}, but the levels show that it follows its order"
            notices.append(Notice(STUCK, f"{cause}. The reading is not believed until it changes"))
    return replace(
        feeds, pump_states=states, well_flows=flows_m3h, notices={**feeds.notices, STUCK: tuple(notices)}
    )


def after_flows(
    disputes: Disputes, site: Site, plans: Sequence[HeldPlan], feeds: Feeds, old: StateEstimate, now: datetime
) -> Disputes:
    """Return the disputes at a later time, with a new one for each link that is far from its order.

    As in the estimate, a reading tells only of the step that has just run.
    """
    then, moment = old.at, now - SECOND
    held = next((held for held in plans if held.is_valid_at(moment)), None)
    if held is None or now - then > LONGEST_GAP:
        return without_hearings(disputes)
    is_new_day = disputes and day_of(site, then - SECOND) != day_of(site, moment)
    index = held.step_at(moment)
    orders = orders_at(site, held, by_rank(feeds.overrides(site, then)), moment)
    disputes, settings, rivals = dict(disputes), {}, {}
    for link in held.problem.links:
        if (name := link.name) not in orders:
            continue
        order, dispute = orders[name].setting, disputes.get(name)
        reading = dispute.reading if dispute and dispute.doubted else _reading(link, feeds, order)
        settings[name], rival = (order, reading) if dispute and dispute.doubted else (reading, order)
        flows_m3h = given_m3h(link, index, reading), given_m3h(link, index, order)
        # A model's typical flows cannot tell whether a difference matters.
        is_far = (
            reading != order
            if site.hydraulics
            else max(flows_m3h) - min(flows_m3h) > FLOW_ERROR * max(flows_m3h)
        )
        if dispute or is_far:
            disputes.setdefault(name, Dispute(reading))
            rivals[name] = rival
    if not rivals:
        return disputes
    moved_m3, gaps_m3, turnover_m3 = effects(held, old.state, then, now, settings, rivals)
    for name, gap_m3 in moved_m3.items():
        dispute = disputes[name]
        hearings = {n: each.after_flows(gaps_m3[n], turnover_m3[n]) for n, each in dispute.hearings.items()}
        owed_m3 = gap_m3 if is_new_day else dispute.owed_m3 + gap_m3
        disputes[name] = replace(dispute, owed_m3=owed_m3, hearings=hearings)
    return disputes


def without_hearings(disputes: Disputes) -> Disputes:
    """Return what is left of the disputes after a time in which the flows are unknown: only the doubts."""
    return {name: Dispute(each.reading, doubted=True) for name, each in disputes.items() if each.doubted}


def with_ordered_peaks(
    disputes: Disputes, site: Site, plans: Sequence[HeldPlan], feeds: Feeds, old: StateEstimate, now: datetime
) -> Disputes:
    """Return the disputes with their peak loads carried on from an older estimate, by the orders alone."""
    unread, today = replace(feeds, pump_states={}, well_flows={}), day_of(site, now)
    unloaded = PlantState(peaks_kw=dict.fromkeys(old.state.peaks_kw, 0.0))
    loads_kw, after = carry_forward(site, unloaded, old.at, now, plans, unread).peaks_kw, {}
    for name, dispute in disputes.items():
        before = PlantState(peaks_kw={**old.state.peaks_kw, **dispute.peaks_kw})
        if day_of(site, old.at) != today:
            before = at_day_start(site, before, today)
        peaks_kw = {station: max(kw, before.peaks_kw.get(station, 0.0)) for station, kw in loads_kw.items()}
        after[name] = replace(dispute, peaks_kw=peaks_kw)
    return after


def after_level(
    disputes: Disputes, held: HeldPlan, reservoir: str, told: Testimony | None, now: datetime
) -> Disputes:
    """Return the disputes once a reservoir has testified, or has proved unable to."""
    heard = {link.name for link in held.problem.links if {reservoir, NETWORK} & {link.source, link.target}}
    return {
        name: dispute.after_level(name, reservoir, told, now) if name in heard else dispute
        for name, dispute in disputes.items()
    }


def without(disputes: Disputes, reservoir: str) -> Disputes:
    """Return the disputes without a witness that is stuck. A doubt ends if it gave that one more water."""
    kept = {}
    for name, dispute in disputes.items():
        hearings = dict(dispute.hearings)
        hearing = hearings.pop(reservoir, None)
        if not (dispute.doubted and hearing and hearing.gaps_m3.get(name, 0.0) <= 0):
            kept[name] = replace(dispute, hearings=hearings)
    return kept


def blames_a_link(disputes: Disputes, reservoir: str, told: Testimony) -> bool:
    """Tell whether a reservoir is about to blame its miss on what is assumed of a link."""
    hearings = {
        name: each.hearings[reservoir] for name, each in disputes.items() if reservoir in each.hearings
    }
    return any(hearing.blames_link(name, told) for name, hearing in hearings.items())


def overturned(disputes: Disputes, state: PlantState) -> tuple[Disputes, PlantState, set[str]]:
    """Give each rival that has the votes its way, and mend the state. Also name the witnesses.

    Every hearing of those begins anew, since their flows are reckoned otherwise from here on.
    """
    won = {name: dispute for name, dispute in disputes.items() if dispute.votes >= VOTES_NEEDED}
    witnesses = {reservoir for dispute in won.values() for reservoir in dispute.hearings}
    after, wells, peaks_kw = {}, dict(state.wells), state.peaks_kw
    for name, dispute in disputes.items():
        hearings = {n: each for n, each in dispute.hearings.items() if n not in witnesses}
        after[name] = replace(dispute, hearings=hearings)
    for name, dispute in won.items():
        after[name] = Dispute(dispute.reading, not dispute.doubted)
        if not dispute.doubted:
            peaks_kw = {each: min(kw, dispute.peaks_kw.get(each, kw)) for each, kw in peaks_kw.items()}
        if name in wells:
            wells[name] = WellHistory(wells[name].flow_m3h, max(0.0, wells[name].drawn_m3 + dispute.owed_m3))
    return after, replace(state, wells=wells, peaks_kw=peaks_kw), witnesses


def _reading(link: Link, feeds: Feeds, order: float) -> float:
    """Return what a link reports, or else its order."""
    if not isinstance(link, Pump):
        return feeds.well_flows.get(link.name, order)
    state = feeds.pump_states.get(link.name, order)
    return state if 0 <= state < len(link.states) else order
