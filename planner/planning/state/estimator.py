"""Estimates the plant's state from its readings and feedback, and between them from the plan in force."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta

from planner.model.elements import Reservoir
from planner.model.plan import Step
from planner.model.problem import Problem
from planner.model.state import PlantState, PumpHistory, WellHistory
from planner.planning.simulators import simulator_for
from planner.planning.state.cycle_state import DayData, HeldPlan, StateEstimate
from planner.planning.state.feeds import Feeds
from planner.scenario.horizon import DAY, day_of, day_start
from planner.site.schema import KINDS, Site

# After this long without a plan, nobody knows what the pumps and wells have been doing.
UNPLANNED_LIMIT = timedelta(hours=1)
# A state older than this is dropped, which bounds the work after a jump of the clock.
FORGOTTEN_AFTER = 400 * DAY
# A plant takes a moment to follow a new step, and to report it.
FOLLOWING_TIME = timedelta(minutes=2)
# A well follows the plan while it is within this share of its greatest flow.
WELL_TOLERANCE = 0.05
# A trend is measured over periods of at least this length.
TREND_PERIOD = timedelta(minutes=15)
# A margin lets a trend go on for so long, but takes at most this share of the capacity.
TREND_MARGIN_HOURS = 2.0
LARGEST_TREND_MARGIN = 0.05


@dataclass(slots=True)
class Trend:
    """A trend is water that a reservoir keeps gaining or losing beyond the plan, as through a leak.

    It counts only once two periods agree, so that a single correction of a gauge is no trend.
    """

    since: datetime  # the start of the present period
    error_m3: float = 0.0  # readings less estimates, summed over the present period
    rates_m3h: tuple[float, float] = (0.0, 0.0)  # of the last two periods

    def add(self, error_m3: float, now: datetime) -> None:
        """Count by how much a reading lay above the estimate."""
        self.error_m3 += error_m3
        if (elapsed := abs(now - self.since)) >= TREND_PERIOD:
            self.rates_m3h = self.rates_m3h[1], self.error_m3 / (elapsed / timedelta(hours=1))
            self.since, self.error_m3 = now, 0.0

    @property
    def gain_m3h(self) -> float:
        """Return the lesser of the last two rates, or 0 if they point different ways."""
        earlier, later = self.rates_m3h
        lesser = min(later, earlier, key=abs)
        return round(lesser, 3) if earlier * later > 0 else 0.0


def with_trend_margin(reservoir: Reservoir, gains_m3h: Mapping[str, float]) -> Reservoir:
    """Return the reservoir with a margin for its trend, since a re-plan only reacts to water that is gone."""
    gain = gains_m3h.get(reservoir.name, 0.0)
    margin = min(abs(gain) * TREND_MARGIN_HOURS, LARGEST_TREND_MARGIN * reservoir.capacity_m3)
    if gain < 0 and margin > reservoir.margin_m3:
        return replace(reservoir, margin_m3=margin)
    if gain > 0 and margin > reservoir.top_margin_m3:
        return replace(reservoir, top_margin_m3=margin)
    return reservoir


class StateEstimator:
    """The estimator keeps the state estimate up to date, and notes where the plant departs from the plan."""

    def __init__(self, site: Site, estimate: StateEstimate | None) -> None:
        self.site, self.network_digest = site, _network_digest(site)
        self.started = estimate is not None
        self.estimate = estimate or StateEstimate(at=datetime.fromtimestamp(0, UTC))
        self.have_deviated: set[str] = set()  # since the re-plan policy last cleared it
        self._unstamped_m3: dict[str, float] = {}  # the last readings that came without a time
        self._deviating_since: dict[str, datetime] = {}
        self._trends: dict[str, Trend] = {}

    def move_to(self, now: datetime, plans: Sequence[HeldPlan], feeds: Feeds) -> None:
        """Carry the estimate to a new time."""
        then, state, self.started = self.estimate.at, self.estimate.state, True
        if now > then:
            state = carry_forward(self.site, state, then, now, list(map(self.refitted, plans)), feeds)
        elif now < then and day_of(self.site, now) != day_of(self.site, then):
            # The clock has jumped back but the plant has not, so only the wells' counts for the day go.
            state = replace(state, wells={})
        self.estimate = StateEstimate(now, state, self.estimate.read_at)

    def refitted(self, held: HeldPlan) -> HeldPlan:
        """Return a plan with the network as it is now, if the site file has changed since it was made."""
        if held.inputs.network_digest == self.network_digest:
            return held
        blank = DayData.blank(self.site, held.problem.edges)
        return replace(held, problem=blank.problem(self.site, PlantState(), held.inputs.outages))

    def read(self, current: HeldPlan | None, feeds: Feeds) -> None:
        """Take in each new believed level, which the plan carries from the reading's own time to now."""
        now, state, volumes, read_at = self.estimate.at, self.estimate.state, {}, {}
        for name, level in feeds.levels.items():
            if level.volume_m3 is None or not self._is_new(name, level.volume_m3, level.time):
                continue
            read_at[name] = level.time or now
            volumes[name] = level.volume_m3
            if current and read_at[name] < now:
                then, planned = current.planned_m3(read_at[name]), current.planned_m3(now)
                volumes[name] = max(0.0, level.volume_m3 + planned.get(name, 0.0) - then.get(name, 0.0))
            if name in self._trends and name in state.volumes_m3:
                self._trends[name].add(volumes[name] - state.volumes_m3[name], now)
            else:
                self._trends[name] = Trend(now)
        if volumes:
            state = replace(state, volumes_m3={**state.volumes_m3, **volumes})
            self.estimate = StateEstimate(now, state, {**self.estimate.read_at, **read_at})
        if current is None or now > current.plan.valid_from:
            names = _off_plan(current, feeds, now) if current else []
            self._deviating_since = {name: min(now, self._deviating_since.get(name, now)) for name in names}
            self.have_deviated |= self.deviating

    def adopt(self, held: HeldPlan, *, afresh: bool) -> None:
        """Take what is still unknown to be as a new plan assumed. With `afresh`, take its word for all."""
        now, assumed = self.estimate.at, simulator_for(held.problem).initial_state()
        known = self.estimate.state
        if afresh:
            known = carry_forward(self.site, assumed, held.plan.valid_from, now, [held])
        state = PlantState(
            {**assumed.volumes_m3, **known.volumes_m3},
            {**assumed.pumps, **known.pumps},
            {**assumed.wells, **known.wells},
            {**known.peaks_kw, **assumed.peaks_kw},
        )
        self.estimate = StateEstimate(now, state, {} if afresh else self.estimate.read_at)

    @property
    def deviating(self) -> frozenset[str]:
        """Return the pumps and wells that report something other than the plan, and not just by a delay."""
        latest = self.estimate.at - FOLLOWING_TIME
        return frozenset(name for name, since in self._deviating_since.items() if since <= latest)

    @property
    def gains_m3h(self) -> dict[str, float]:
        """Return each reservoir's trend. A loss is negative."""
        return {name: trend.gain_m3h for name, trend in self._trends.items()}

    def drift_m3(self, current: HeldPlan) -> dict[str, float]:
        """Return by how much each known volume lies above the plan."""
        volumes, planned = self.estimate.state.volumes_m3, current.planned_m3(self.estimate.at)
        return {name: volumes[name] - volume for name, volume in planned.items() if name in volumes}

    def starting_state(self, feeds: Feeds) -> PlantState:
        """Return the estimated state, completed and fitted to the site, for a plan that begins now."""
        site, state, now = self.site, self.estimate.state, self.estimate.at
        day = day_of(site, now)
        share_of_day = (now - day_start(site, day)) / DAY
        wells = {name: _assumed_well(site, name, share_of_day, feeds) for name in site.wells}
        pumps = {}
        for name, pump in site.pumps.items():
            if name in state.pumps and state.pumps[name].state < len(pump.states):
                pumps[name] = state.pumps[name]
            elif 0 <= feeds.pump_states.get(name, -1) < len(pump.states):
                pumps[name] = PumpHistory(int(feeds.pump_states[name]))
        peaks = dict(state.peaks_kw)
        for name, station in site.power_stations.items():
            if name in peaks and station.demand_charge and station.demand_charge.peak_date:
                peaks[name] = max(peaks[name], station.demand_charge.known_peak_kw(day))
        return PlantState(state.volumes_m3, pumps, {**wells, **state.wells}, peaks)

    def _is_new(self, name: str, volume_m3: float, time: datetime | None) -> bool:
        """Tell whether a reading has not been taken in yet. One without a time is known by its value."""
        if time is not None:
            return time != self.estimate.read_at.get(name)
        is_new = self._unstamped_m3.get(name) != volume_m3
        self._unstamped_m3[name] = volume_m3
        return is_new


def _network_digest(site: Site) -> str:
    """Return a digest of the keys that shape a plan. It omits defaults, so that a new key changes nothing."""
    keys = {*KINDS, "site", "timezone", "currency", "horizon", "not_together", "contract", "forecast"}
    plain = site.model_dump(include=keys, exclude_defaults=True, warnings=False)
    text = json.dumps(
        plain, default=lambda v: sorted(map(str, v)) if isinstance(v, frozenset | set) else str(v)
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def carry_forward(
    site: Site,
    state: PlantState,
    start: datetime,
    until: datetime,
    plans: Sequence[HeldPlan],
    feeds: Feeds | None = None,
) -> PlantState:
    """Return the state at a later time, if the plant follows whichever of the plans is valid.

    The feedback in `feeds` tells of the present, so it overrules the plan in the last step only.
    """
    if until - start > FORGOTTEN_AFTER:
        return PlantState()
    tomorrow = day_of(site, start) + DAY
    while start < until:
        midnight = day_start(site, tomorrow)
        if held := next((held for held in plans if held.is_valid_at(start)), None):
            end = min(until, midnight, held.running_step(start).end)
            state = _after_following(state, held, start, end, feeds if end == until else None)
        else:
            end = min(until, midnight, *(h.plan.valid_from for h in plans if h.plan.valid_from > start))
            state = _after_no_plan(state, end - start)
        if end == midnight:
            state = at_day_start(site, state, tomorrow)
            tomorrow += DAY
        start = end
    return state


def at_day_start(site: Site, state: PlantState, day: date) -> PlantState:
    """Return the state with the day's starts and draws reset, and the peaks of a new billing period."""
    charges = {name: station.demand_charge for name, station in site.power_stations.items()}
    renewed = {name: 0.0 for name, charge in charges.items() if charge and charge.period_start(day) == day}
    return PlantState(
        state.volumes_m3,
        {name: history.at_day_start() for name, history in state.pumps.items()},
        {name: history.at_day_start() for name, history in state.wells.items()},
        {**state.peaks_kw, **renewed},
    )


def _after_following(
    state: PlantState, held: HeldPlan, start: datetime, end: datetime, feeds: Feeds | None
) -> PlantState:
    """Return the state after a part of one step of a plan.

    A link that neither the plan nor the feedback knows moves no water, and its history stays unknown.
    """
    problem, step = held.problem, held.running_step(start)
    known = _known_settings(problem, step, feeds or Feeds())
    settings = {link.name: known.get(link.name, 0) for link in problem.links}
    interval = simulator_for(problem).advance(state, start, end, settings, step.demands)
    after = interval.state
    volumes = {r.name: after.volumes_m3[r.name] for r in problem.reservoirs if r.name in after.volumes_m3}
    for name, lost_m3 in interval.lost_m3.items():
        # A gauge may read above the brim. Such a level stands until flows lower it.
        if lost_m3 > 0 and state.volumes_m3[name] > volumes[name]:
            volumes[name] = min(volumes[name] + lost_m3, state.volumes_m3[name])
    pumps = {name: history for name, history in after.pumps.items() if name in known}
    wells = {name: history for name, history in after.wells.items() if name in known}
    return PlantState(volumes, pumps, wells, after.peaks_kw)


def _known_settings(problem: Problem, step: Step, feeds: Feeds) -> dict[str, float]:
    """Return each link's reported setting, or else its planned one. The plan may be for an older network."""
    flows_m3h = {**step.wells, **step.transfers, **feeds.well_flows}
    names = [link.name for link in (*problem.wells, *problem.transfers)]
    known = {name: flows_m3h[name] for name in names if name in flows_m3h}
    for pump in problem.pumps:
        if 0 <= (reported := feeds.pump_states.get(pump.name, -1)) < len(pump.states):
            known[pump.name] = reported
        elif pump.name in step.pumps:
            known[pump.name] = min(step.pumps[pump.name].state, len(pump.states) - 1)
    return known


def _after_no_plan(state: PlantState, duration: timedelta) -> PlantState:
    """Return the state after a time without a plan, in which the volumes are taken to stand still."""
    if duration > UNPLANNED_LIMIT:
        return replace(state, pumps={}, wells={})
    minutes = duration.total_seconds() / 60
    return replace(state, pumps={name: run.after(run.state, minutes) for name, run in state.pumps.items()})


def _off_plan(held: HeldPlan, feeds: Feeds, now: datetime) -> list[str]:
    """Return the pumps and wells whose feedback differs from the plan."""
    # At a step's edge the plant still reports the step that has just ended.
    step = held.running_step(now - timedelta(seconds=1))
    names = [name for name, run in step.pumps.items() if feeds.pump_states.get(name, run.state) != run.state]
    for well in held.problem.wells:
        planned = step.wells[well.name]
        if abs(feeds.well_flows.get(well.name, planned) - planned) > WELL_TOLERANCE * well.max_m3h:
            names.append(well.name)
    return names


def _assumed_well(site: Site, name: str, share_of_day: float, feeds: Feeds) -> WellHistory:
    """Return the history of a well with no record of the day so far: it has drawn its licence evenly."""
    well = site.wells[name]
    flow = feeds.well_flows.get(name, well.initial_m3h)
    daily_m3 = max(24 * (well.range_m3h[0] if flow is None else flow), well.daily_min_m3)
    if well.daily_max_m3 is not None:
        daily_m3 = min(daily_m3, well.daily_max_m3)
    return WellHistory(flow, share_of_day * daily_m3)
