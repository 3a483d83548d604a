"""Carries the plant's state through time, by the plans in force and the links' feedback."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta

from planner.model.state import PlantState, PumpHistory, WellHistory, by_rank, edges_of
from planner.planning.state.cycle_state import CycleState, HeldPlan
from planner.planning.state.feeds import Feeds
from planner.planning.state.following import Stretch
from planner.planning.state.told import as_expected, orders_at
from planner.scenario.horizon import DAY, day_of, day_start
from planner.site.schema import Site

# After this long without a plan, nobody knows what the pumps and wells have been doing.
UNPLANNED_LIMIT = timedelta(hours=1)
# A state older than this is dropped, which bounds the work after a jump of the clock.
FORGOTTEN_AFTER = 400 * DAY


def carry_forward(
    site: Site,
    state: PlantState,
    start: datetime,
    until: datetime,
    plans: Sequence[HeldPlan],
    feeds: Feeds | None = None,
    *,
    without_engine: bool = False,
) -> PlantState:
    """Return the state at a later time, if the plant follows its orders. Without `feeds`, it is a forecast.

    The orders are those of whichever plan is valid, under what the feeds declare. Their feedback tells of
    the present, so it overrules the orders in the last step only. `without_engine`, the tanks of a model
    rise and fall as the plan has them, whatever the pumps do.
    """
    if until - start > FORGOTTEN_AFTER:
        return PlantState()
    tomorrow, overrides = day_of(site, start) + DAY, by_rank(feeds.overrides(site, start)) if feeds else []
    changes = edges_of(overrides)
    while start < until:
        midnight = day_start(site, tomorrow)
        if held := next((held for held in plans if held.is_valid_at(start)), None):
            end = min(until, midnight, held.running_step(start).end, *(m for m in changes if m > start))
            orders = as_expected(site, held, orders_at(site, held, overrides, start), start)
            state = Stretch(held, start, end, until, orders, feeds, without_engine).after(state)
        else:
            end = min(until, midnight, *(h.plan.valid_from for h in plans if h.plan.valid_from > start))
            state = _after_no_plan(state, end - start)
        if end == midnight:
            state = at_day_start(site, state, tomorrow)
            tomorrow += DAY
        start = end
    return state


def at_day_start(site: Site, state: PlantState, day: date) -> PlantState:
    """Return the state with the day's counts reset, its draws noted, and a new billing period's peaks."""
    renewed = {key: 0.0 for key, (_, charge) in site.charges.items() if charge.period_start(day) == day}
    renewed |= {name: 0.0 for key, name in _bare_names(site, state.peaks_kw).items() if key in renewed}
    draws_m3 = {}
    for name in (name for name, well in site.wells.items() if well.volume_limits):
        known = state.draws_m3.get(name, {})
        draws_m3[name] = {past: m3 for past, m3 in known.items() if day - FORGOTTEN_AFTER <= past < day}
        if name in state.wells:
            draws_m3[name][day - DAY] = state.wells[name].drawn_m3
    return PlantState(
        state.volumes_m3,
        {name: history.at_day_start() for name, history in state.pumps.items()},
        {name: history.at_day_start() for name, history in state.wells.items()},
        {**state.peaks_kw, **renewed},
        state.controlled,
        draws_m3,
    )


def _after_no_plan(state: PlantState, duration: timedelta) -> PlantState:
    """Return the state after a time without a plan, in which the volumes are taken to stand still."""
    if duration > UNPLANNED_LIMIT:
        return replace(state, pumps={}, wells={}, controlled={})
    minutes = duration.total_seconds() / 60
    return replace(state, pumps={name: run.after(run.state, minutes) for name, run in state.pumps.items()})


def off_plan(held: HeldPlan, feeds: Feeds, now: datetime) -> list[str]:
    """Return the pumps that report other than the plan, and the wells run by hand longer than it assumed.

    Any other departure of a well shows in its history.
    """
    # At a step's edge the plant still reports the step that has just ended.
    index = held.step_at(now - timedelta(seconds=1))
    step = held.plan.steps[index]
    names = [name for name, run in step.pumps.items() if feeds.pump_states.get(name, run.state) != run.state]
    for well in held.problem.wells:
        if well.history.stuck_m3h and well.stuck_at(index) is None:
            names.append(well.name)
    return names


def completed(site: Site, state: PlantState, now: datetime, feeds: Feeds) -> PlantState:
    """Return a state with its gaps filled and fitted to the site, for a plan that begins now."""
    day = day_of(site, now)
    share_of_day = (now - day_start(site, day)) / DAY
    wells = {name: _assumed_well(site, name, day, share_of_day, feeds) for name in site.wells}
    pumps = {}
    for name, pump in site.pumps.items():
        if history := state.pumps.get(name):
            pumps[name] = replace(history, state=int(pump.nearest_setting(history.state)))
        elif 0 <= feeds.pump_states.get(name, -1) < len(pump.states):
            pumps[name] = PumpHistory(int(feeds.pump_states[name]))
    peaks = by_charge(site, state.peaks_kw)
    for key, (_, charge) in site.charges.items():
        if key in peaks and charge.peak_date:
            peaks[key] = max(peaks[key], charge.known_peak_kw(day))
    ranges_m3 = dict(state.ranges_m3)
    for name, tank in site.reservoirs.items():  # with no record of the day so far, it has turned over evenly
        if tank.min_turnover_percent and share_of_day and name not in ranges_m3:
            volume_m3 = state.volumes_m3.get(name, tank.initial_m3)
            ranges_m3[name] = (
                volume_m3 - share_of_day * tank.min_turnover_percent / 100 * tank.capacity,
                volume_m3,
            )
    return replace(state, pumps=pumps, wells={**wells, **state.wells}, peaks_kw=peaks, ranges_m3=ranges_m3)


def by_charge(site: Site, peaks_kw: Mapping[str, float]) -> dict[str, float]:
    """Return the peaks, with one that is kept under a station's bare name given to its charges."""
    return {**{key: peaks_kw[name] for key, name in _bare_names(site, peaks_kw).items()}, **peaks_kw}


def _bare_names(site: Site, peaks_kw: Mapping[str, float]) -> dict[str, str]:
    """Return the station of each charge for all hours whose peak is kept under that station's bare name.

    The first release kept each so, whatever the charge's billing period.
    """
    return {
        key: station
        for key, (station, charge) in site.charges.items()
        if station in peaks_kw and station not in site.charges and not charge.when
    }


def with_given_peaks_corrected(site: Site, state: CycleState) -> CycleState:
    """Return the state with a lower `peak_kw` of the site file in place of one that it gave before."""
    if state.current is None or (estimate := state.estimate) is None:
        return state
    day, peaks_kw = day_of(site, estimate.at), dict(estimate.state.peaks_kw)
    for _, old in state.current.problem.charges:
        _, new = site.charges.get(old.key, (None, None))
        if new and "peak_kw" in new.model_fields_set and peaks_kw.get(old.key) == old.given_kw:
            peaks_kw[old.key] = min(old.given_kw, new.known_peak_kw(day))
    return replace(state, estimate=replace(estimate, state=replace(estimate.state, peaks_kw=peaks_kw)))


def _assumed_well(site: Site, name: str, day: date, share_of_day: float, feeds: Feeds) -> WellHistory:
    """Return the history of a well with no record of the day so far: it has drawn its licence evenly.

    Its order is the site file's initial one. A reading only tells how much it has drawn.
    """
    well = site.wells[name]
    flow = feeds.well_flows.get(name, well.initial_m3h)
    daily_m3 = max(24 * (well.range_m3h[0] if flow is None else flow), well.daily_min_m3)
    if flow is None:
        daily_m3 = max(
            [daily_m3, *(min(each.even_m3(day), 24 * well.max_flow_m3h) for each in well.volume_limits)]
        )
    if well.daily_max_m3 is not None:
        daily_m3 = min(daily_m3, well.daily_max_m3)
    return WellHistory(well.initial_m3h, share_of_day * daily_m3)
