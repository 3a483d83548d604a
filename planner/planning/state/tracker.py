"""Follows the plant: its readings and feedback where there are any, else the plan in force."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from planner.model.state import PlantState, PumpHistory, WellHistory
from planner.planning.state.carry import after_running, as_run, at_day_start, forced_wells, initial_state
from planner.planning.state.cycle_state import HeldPlan, StateEstimate
from planner.planning.state.feeds import Feeds
from planner.planning.state.trend import Trend
from planner.scenario.horizon import DAY, day_of, day_start
from planner.site.schema import Site

# After this long without a plan, nobody knows what the pumps and wells have been doing.
UNPLANNED_LIMIT = timedelta(hours=1)
FORGOTTEN_AFTER = 400 * DAY
# A plant takes a moment to follow a new step, and to report it.
FOLLOWING_TIME = timedelta(minutes=2)
WELL_TOLERANCE = 0.05  # of its greatest flow


class Tracker:
    def __init__(self, site: Site, carried: StateEstimate | None) -> None:
        self.site = site
        self.started = carried is not None
        self.carried = carried or StateEstimate(at=datetime.fromtimestamp(0, UTC))
        self.strayed: set[str] = set()  # all that have been astray since this was last cleared
        self._unstamped_m3: dict[str, float] = {}
        self._astray_since: dict[str, datetime] = {}
        self._trends: dict[str, Trend] = {}

    def follow(self, now: datetime, plans: Sequence[HeldPlan], feeds: Feeds) -> None:
        carried, self.started = self.carried, True
        if now < carried.at:
            self.carried = _set_back(self.site, carried, now)
        elif now > carried.at:
            state = carried_forward(self.site, carried.state, carried.at, now, plans, feeds)
            self.carried = StateEstimate(at=now, state=state, read_at=carried.read_at)

    def read(self, current: HeldPlan | None, feeds: Feeds) -> None:
        """Each believed reading counts once, carried from its own time to now by the plan."""
        now, volumes, read_at = self.carried.at, {}, {}
        for name, level in feeds.levels.items():
            if level.volume_m3 is None or not self._is_new(name, level.volume_m3, level.time):
                continue
            read_at[name] = level.time or now
            volumes[name] = level.volume_m3
            if current and read_at[name] < now:
                then, planned = current.planned_m3(read_at[name]), current.planned_m3(now)
                volumes[name] = max(0.0, level.volume_m3 + planned.get(name, 0.0) - then.get(name, 0.0))
        if volumes:
            self._note_surprises(volumes)
            state = replace(self.carried.state, volumes_m3={**self.carried.state.volumes_m3, **volumes})
            self.carried = StateEstimate(at=now, state=state, read_at={**self.carried.read_at, **read_at})
        self._note_strays(current, feeds)

    def adopt(self, held: HeldPlan) -> None:
        """What is still unknown is taken to be as the plan assumed."""
        known, assumed = self.carried.state, initial_state(held.problem)
        state = PlantState(
            volumes_m3={**assumed.volumes_m3, **known.volumes_m3},
            pumps={**assumed.pumps, **known.pumps},
            wells={**assumed.wells, **known.wells},
            peaks_kw={**known.peaks_kw, **assumed.peaks_kw},
        )
        self.carried = replace(self.carried, state=state)

    def restart(self, held: HeldPlan) -> None:
        """Take the plan's word for all that has happened since it began."""
        now, start = self.carried.at, held.plan.valid_from
        state = carried_forward(self.site, initial_state(held.problem), start, now, [held], Feeds())
        self.carried = StateEstimate(at=now, state=state)

    @property
    def deviating(self) -> frozenset[str]:
        """The pumps and wells that report something other than the plan, and not just by a delay."""
        now = self.carried.at
        return frozenset(name for name, since in self._astray_since.items() if now - since >= FOLLOWING_TIME)

    @property
    def gains_m3h(self) -> dict[str, float]:
        return {name: trend.gain_m3h for name, trend in self._trends.items()}

    def drift_m3(self, current: HeldPlan) -> dict[str, float]:
        volumes, planned = self.carried.state.volumes_m3, current.planned_m3(self.carried.at)
        return {name: volumes[name] - volume for name, volume in planned.items() if name in volumes}

    def state_now(self, feeds: Feeds) -> PlantState:
        """The carried state, completed for a plan that begins now."""
        site, state, now = self.site, self.carried.state, self.carried.at
        day = day_of(site, now)
        share = (now - day_start(site, day)) / DAY
        wells = {name: _assumed_well(site, name, share, feeds.well_flows) for name in site.wells}
        pumps = {
            n: h for n, h in state.pumps.items() if n in site.pumps and h.state < len(site.pumps[n].states)
        }
        peaks = dict(state.peaks_kw)
        for name, station in site.power_stations.items():
            if name in peaks and station.demand_charge and station.demand_charge.peak_date:
                peaks[name] = max(peaks[name], station.demand_charge.known_peak_kw(day))
        for name, number in feeds.pump_states.items():
            if name not in pumps and name in site.pumps and 0 <= number < len(site.pumps[name].states):
                pumps[name] = PumpHistory(int(number))
        return PlantState(state.volumes_m3, pumps, {**wells, **state.wells}, peaks)

    def _is_new(self, name: str, volume_m3: float, time: datetime | None) -> bool:
        if time is not None:
            return time != self.carried.read_at.get(name)
        new = self._unstamped_m3.get(name) != volume_m3
        self._unstamped_m3[name] = volume_m3
        return new

    def _note_surprises(self, volumes_m3: Mapping[str, float]) -> None:
        now, expected = self.carried.at, self.carried.state.volumes_m3
        for name, volume in volumes_m3.items():
            if name in self._trends and name in expected:
                self._trends[name].add(volume - expected[name], now)
            else:
                self._trends[name] = Trend(now)

    def _note_strays(self, current: HeldPlan | None, feeds: Feeds) -> None:
        now, names = self.carried.at, []
        if current and now <= current.plan.valid_from:
            return
        if current and (feeds.pump_states or feeds.well_flows):
            # At a step's edge the plant still reports the step that has just ended.
            step = current.plan.steps[current.step_at(now - timedelta(seconds=1))]
            names += [n for n, run in step.pumps.items() if feeds.pump_states.get(n, run.state) != run.state]
            for well in current.problem.wells:
                planned = step.wells[well.name]
                if abs(feeds.well_flows.get(well.name, planned) - planned) > WELL_TOLERANCE * well.max_m3h:
                    names.append(well.name)
        self._astray_since = {name: min(now, self._astray_since.get(name, now)) for name in names}
        self.strayed |= self.deviating


def carried_forward(
    site: Site, state: PlantState, start: datetime, until: datetime, plans: Sequence[HeldPlan], feeds: Feeds
) -> PlantState:
    """Feedback tells of the present, so it counts for the last step only."""
    if until - start > FORGOTTEN_AFTER:
        return PlantState()
    while start < until:
        tomorrow = day_of(site, start) + DAY
        midnight = day_start(site, tomorrow)
        held = next((held for held in plans if held.plan.valid_from <= start < held.plan.valid_until), None)
        if held:
            index = held.step_at(start)
            step = held.plan.steps[index]
            end = min(until, midnight, step.end)
            if end == until and (feeds.pump_states or feeds.well_flows):
                step = as_run(site, step, feeds.pump_states, feeds.well_flows)
            state = after_running(site, state, step, end - start, forced_wells(held.problem, index))
        else:
            end = min(until, midnight, *(h.plan.valid_from for h in plans if h.plan.valid_from > start))
            state = _unplanned(state, end - start)
        if end == midnight:
            state = at_day_start(site, state, tomorrow)
        start = end
    return state


def _unplanned(state: PlantState, duration: timedelta) -> PlantState:
    if duration > UNPLANNED_LIMIT:
        return replace(state, pumps={}, wells={})
    minutes = duration.total_seconds() / 60
    pumps = {name: replace(run, held_minutes=run.held_minutes + minutes) for name, run in state.pumps.items()}
    return replace(state, pumps=pumps)


def _set_back(site: Site, carried: StateEstimate, now: datetime) -> StateEstimate:
    """The clock has jumped back. The plant has not, so only the day's counts may need to go."""
    day = day_of(site, now)
    if day == day_of(site, carried.at):
        return replace(carried, at=now)
    return replace(carried, at=now, state=replace(carried.state, wells={}))


def _assumed_well(site: Site, name: str, share_of_day: float, flows_m3h: Mapping[str, float]) -> WellHistory:
    """With no record of the day so far, a well has drawn its licence evenly."""
    well = site.wells[name]
    flow = flows_m3h.get(name, well.initial_m3h)
    daily = max(24 * (well.range_m3h[0] if flow is None else flow), well.daily_min_m3)
    return WellHistory(
        flow, share_of_day * (daily if well.daily_max_m3 is None else min(daily, well.daily_max_m3))
    )
