"""Estimates the plant's state from its readings and feedback, and between them from the plan in force."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial

from planner.ingest.readings.flicker import Flicker, Patience
from planner.ingest.readings.levels import Level
from planner.model.elements import Reservoir
from planner.model.problem import Notice
from planner.model.state import PlantState
from planner.planning.simulators import simulator_for
from planner.planning.state import cross_check
from planner.planning.state.carry import by_charge, carry_forward, completed, off_plan
from planner.planning.state.cross_check import Disputes
from planner.planning.state.cycle_state import DayData, HeldPlan, StateEstimate
from planner.planning.state.disputes import VOTES_NEEDED, Testimony
from planner.planning.state.engine_watch import EngineWatch
from planner.planning.state.feeds import Feeds
from planner.planning.state.following import FOLLOWING_TIME
from planner.planning.state.gauge import HOUR, Blur, Gauge
from planner.planning.state.network_digest import network_digest
from planner.scenario.horizon import day_of
from planner.site.schema import Site

# A trend is measured over periods of at least this length.
TREND_PERIOD = timedelta(minutes=15)
# A margin lets a trend go on for so long, but takes at most this share of the capacity.
TREND_MARGIN_HOURS = 2.0
LARGEST_TREND_MARGIN = 0.05
# A period goes on while the gauge's noise can explain its error, but no longer than this.
LONGEST_TREND_PERIOD = timedelta(hours=2)
# A level that is lost for the third time, with no calm hour between, keeps flipping.
LEVEL_PATIENCE = Patience(changes=5, calm_seconds=3600)
# A level this close to its maximum or to 0, as a share of the capacity, may be unable to go further.
END_WITHIN = 0.02
# A reservoir may have run dry at this share of its minimum, since its outlet lies above its floor.
DRY_SHARE = 0.5


@dataclass(slots=True)
class Trend:
    """A trend is water that a reservoir keeps gaining or losing beyond the plan, as through a leak.

    It counts only once two periods agree, so that a single correction of a gauge is no trend.
    """

    since: datetime  # the start of the present period
    error_m3: float = 0.0  # readings less estimates, summed over the present period
    rates_m3h: tuple[float, float] = (0.0, 0.0)  # of the last two periods

    def add(self, error_m3: float, blur_m3: float, now: datetime) -> None:
        """Count by how much a reading raised the estimate. An error within the gauge's blur is none."""
        self.error_m3 += error_m3
        elapsed, is_clear = abs(now - self.since), abs(self.error_m3) >= blur_m3
        if elapsed >= (TREND_PERIOD if is_clear else LONGEST_TREND_PERIOD):
            self.rates_m3h = self.rates_m3h[1], self.error_m3 / (elapsed / HOUR) if is_clear else 0.0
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

    def __init__(self, site: Site, estimate: StateEstimate | None, engine: EngineWatch) -> None:
        self.site, self.network_digest, self._engine = site, network_digest(site), engine
        self.started = estimate is not None
        self.estimate = estimate or StateEstimate(at=datetime.fromtimestamp(0, UTC))
        self.have_deviated: set[str] = set()  # since the re-plan policy last cleared it
        self._unstamped_m3: dict[str, float] = {}  # the last readings that came without a time
        self._deviating_since: dict[str, datetime] = {}
        self._automatic_states: dict[str, float] = {}  # as each automatic pump last reported
        self._trends: dict[str, Trend] = {}
        self._trust: dict[str, tuple[Flicker, Level]] = {}  # with the last level that was believed

    def move_to(self, now: datetime, plans: Sequence[HeldPlan], feeds: Feeds) -> None:
        """Carry the estimate to a new time."""
        estimate, site, self.started = self.estimate, self.site, True
        then, state, disputes = estimate.at, estimate.state, estimate.disputes
        disputes = disputes and cross_check.still_open(disputes, site, feeds)
        if now > then:
            state = self.carried(state, then, now, plans, cross_check.believed(disputes, feeds, site))
            weigh = partial(self._disputes_after, estimate, disputes, now, plans, feeds)
            weighed = self._engine.attempt(weigh) if site.hydraulics else weigh()
            disputes = cross_check.without_hearings(disputes) if weighed is None else weighed
        elif now < then and day_of(site, now) != day_of(site, then):
            # The clock has jumped back but the plant has not, so only the wells' counts for the day go.
            state = replace(state, wells={})
        self.estimate = StateEstimate(now, state, estimate.read_at, estimate.gauges, disputes)

    def carried(
        self,
        state: PlantState,
        start: datetime,
        until: datetime,
        plans: Sequence[HeldPlan],
        feeds: Feeds | None = None,
    ) -> PlantState:
        """Return a state at a later time, as `carry_forward` does. If EPANET fails, the plans stand in."""

        def simulated() -> PlantState:
            return carry_forward(self.site, state, start, until, list(map(self._refitted, plans)), feeds)

        if not self.site.hydraulics:
            return simulated()
        found = self._engine.attempt(simulated)
        return found or carry_forward(self.site, state, start, until, plans, feeds, without_engine=True)

    def _disputes_after(
        self, old: StateEstimate, disputes: Disputes, now: datetime, plans: Sequence[HeldPlan], feeds: Feeds
    ) -> Disputes:
        """Return the disputes with the flows and the loads since an older estimate."""
        site, plans = self.site, list(map(self._refitted, plans))
        if old.gauges and (feeds.pump_states or feeds.well_flows):
            disputes = cross_check.after_flows(disputes, site, plans, feeds, old, now)
        if disputes and old.state.peaks_kw:
            disputes = cross_check.with_ordered_peaks(disputes, site, plans, feeds, old, now)
        return disputes

    def _refitted(self, held: HeldPlan) -> HeldPlan:
        """Return a plan with the network as it is now, if the site file has changed since it was made."""
        if held.inputs.network_digest == self.network_digest:
            return held
        others_kw = {each.name: each.other_kw for each in held.problem.power_stations if each.other_kw}
        blank = replace(DayData.blank(self.site, held.problem.edges), others_kw=others_kw)
        wells = PlantState(wells={well.name: well.history for well in held.problem.wells})
        return replace(held, problem=blank.problem(self.site, wells, held.inputs.outages))

    def read(self, current: HeldPlan | None, feeds: Feeds) -> Feeds:
        """Take in the readings, and return the feeds as they are believed: without any that is stuck."""
        now = self.estimate.at
        self._take_automatic_states(feeds)
        levels = {name: self._take(name, level, current) for name, level in feeds.levels.items()}
        if any(dispute.votes >= VOTES_NEEDED for dispute in self.estimate.disputes.values()):
            self._overturn()
        feeds = cross_check.believed(self.estimate.disputes, feeds, self.site)
        if current is None or now > current.plan.valid_from:
            names = off_plan(current, feeds, now) if current else []
            self._deviating_since = {name: min(now, self._deviating_since.get(name, now)) for name in names}
            self.have_deviated |= self.deviating
        return feeds if levels == feeds.levels else replace(feeds, levels=levels)

    def adopt(self, held: HeldPlan, *, afresh: bool) -> None:
        """Take what is still unknown to be as a new plan assumed. With `afresh`, take its word for all."""
        now, assumed = self.estimate.at, simulator_for(held.problem).initial_state()
        known = self.estimate.state
        draws_m3, seen_kw = known.draws_m3, by_charge(self.site, known.peaks_kw)
        if afresh:
            known = self.carried(assumed, held.plan.valid_from, now, [held])
        peaks_kw = {
            key: max(kw, known.peaks_kw.get(key, kw), seen_kw.get(key, kw))
            for key, kw in assumed.peaks_kw.items()
        }
        if held.inputs.network_digest != self.network_digest:  # the new site file may have corrected them
            peaks_kw |= seen_kw
        state = PlantState(
            {**assumed.volumes_m3, **known.volumes_m3},
            {**assumed.pumps, **known.pumps},
            {**assumed.wells, **known.wells},
            peaks_kw,
            known.controlled,
            draws_m3,
            {**assumed.ranges_m3, **known.ranges_m3},
        )
        self.estimate = StateEstimate(now, state) if afresh else replace(self.estimate, state=state)

    @property
    def deviating(self) -> frozenset[str]:
        """Return the pumps and wells that report something other than the plan, and not just by a delay."""
        latest = self.estimate.at - FOLLOWING_TIME
        return frozenset(name for name, since in self._deviating_since.items() if since <= latest)

    @property
    def gains_m3h(self) -> dict[str, float]:
        """Return each reservoir's trend. A loss is negative."""
        return {name: trend.gain_m3h for name, trend in self._trends.items()}

    @property
    def blurs_m3(self) -> dict[str, Blur]:
        """Return by how much each estimated volume may be off through its gauge alone."""
        tanks, gauges = self.site.reservoirs, self.estimate.gauges.items()
        return {name: gauge.blur(tanks[name].capacity) for name, gauge in gauges if name in tanks}

    def drift_m3(self, current: HeldPlan) -> dict[str, float]:
        """Return by how much each known volume lies above the plan."""
        volumes, planned = self.estimate.state.volumes_m3, current.planned_m3(self.estimate.at)
        return {name: volumes[name] - volume for name, volume in planned.items() if name in volumes}

    def starting_state(self, feeds: Feeds) -> PlantState:
        """Return the estimated state, completed and fitted to the site, for a plan that begins now."""
        return completed(
            self.site, replace(self.estimate.state, peaks_kw=self.peaks_kw), self.estimate.at, feeds
        )

    @property
    def peaks_kw(self) -> dict[str, float]:
        """Return the peaks that a plan may count as paid. One that only a disputed reading shows is not."""
        disputes, peaks_kw = self.estimate.disputes.values(), self.estimate.state.peaks_kw
        return {
            key: min([kw, *(each.peaks_kw.get(key, kw) for each in disputes)]) for key, kw in peaks_kw.items()
        }

    def _take_automatic_states(self, feeds: Feeds) -> None:
        """Note each automatic pump that reports a new state. A report that is stuck so misleads only once."""
        state, network = self.estimate.state, self.site.network
        speeds = dict(state.controlled)
        for name, pump in self.site.drives.items():
            reported = feeds.pump_states.get(name)
            if network and pump.automatic and reported not in (None, self._automatic_states.get(name)):
                self._automatic_states[name] = feeds.pump_states[name]
                speeds[name] = (speeds.get(name) or network.pumps[name].speed) if reported else 0.0
        if speeds != state.controlled:
            self.estimate = replace(self.estimate, state=replace(state, controlled=speeds))

    def _take(self, name: str, level: Level, current: HeldPlan | None) -> Level:
        """Take in a reservoir's level, and return it as it is believed."""
        steadied = level if level.exact else self._steadied(name, level)
        if level.volume_m3 is not None and self._is_new(name, level.volume_m3, level.time):
            self._weigh(name, level.volume_m3, level, current)
        gauge = self.estimate.gauges.get(name)
        if gauge is None:
            return steadied
        if steadied.volume_m3 is None:
            self._testify(name, None, current)
            if gauge.credit_m3 and name in self.estimate.state.volumes_m3:
                # The next reading will miss by the credit again, which is no further flow.
                repaid = replace(gauge, credit_m3=0.0, flows_m3=gauge.flows_m3 + gauge.credit_m3)
                self._put(name, self._predicted_m3(name, gauge), repaid)
        if gauge.stuck and steadied.volume_m3 is not None and self._may_be_stuck(name, gauge.reading_m3):
            since = f"{gauge.since.astimezone(self.site.zone):%Y-%m-%d %H:%M}"
            stood = self.site.display.content(name, gauge.reading_m3, ".0f")
            cause = f"the level has stood at {stood} since {since}, but should have moved"
            return Level(None, None, (Notice("level_frozen", f"{name}: {cause}"),))
        return steadied

    def _steadied(self, name: str, level: Level) -> Level:
        """Return a level, or the last believed one if it keeps being lost and found again."""
        is_believed, moment = level.volume_m3 is not None, self.estimate.at.timestamp()
        if is_believed:
            self._trust[name] = self._trust[name][0] if name in self._trust else Flicker(), level
        elif name not in self._trust:
            return level
        trust, last = self._trust[name]
        trust.note(is_believed, moment, LEVEL_PATIENCE)
        return replace(last, notices=level.notices) if trust.is_unsteady(moment, LEVEL_PATIENCE) else level

    def _weigh(self, name: str, reading_m3: float, level: Level, current: HeldPlan | None) -> None:
        """Correct a volume by a new reading, which the plan carries from the reading's own time to now."""
        now, read_at, volume = self.estimate.at, level.time or self.estimate.at, reading_m3
        if current and read_at < now:
            then, planned = current.planned_m3(read_at), current.planned_m3(now)
            volume = max(0.0, reading_m3 + planned.get(name, 0.0) - then.get(name, 0.0))
        gauge, carried = self.estimate.gauges.get(name), self.estimate.state.volumes_m3.get(name)
        if gauge is None or carried is None or level.exact:
            self._add_to_trend(name, None if carried is None else volume - carried, 0.0)
            self._put(name, volume, None if level.exact else Gauge.first(reading_m3, now), read_at)
            return
        hours = abs(read_at - self.estimate.read_at.get(name, read_at)) / HOUR
        if gauge.stuck:
            volume, gauge = self._weigh_stuck(name, gauge, reading_m3, volume)
            told = self._testimony(name, gauge, reading_m3, 0.0, has_moved=True)
        else:
            miss_m3 = volume - gauge.offset_m3 - carried
            told = self._testimony(name, gauge, reading_m3, miss_m3)
            gauge = replace(
                gauge,
                flows_m3=gauge.flows_m3 + reading_m3 - gauge.reading_m3 - miss_m3,
                demand_m3=gauge.demand_m3 + _demand_m3h(current, name, now) * hours,
            )
            # A stuck meter may be what makes the level seem stuck, so its dispute is decided first.
            may_stick = not (told and cross_check.blames_a_link(self.estimate.disputes, name, told))
            volume, gauge = self._weigh_believed(name, gauge, reading_m3, volume, may_stick=may_stick)
        self._put(name, volume, gauge, read_at)
        if gauge.stuck:
            self.estimate = replace(self.estimate, disputes=cross_check.without(self.estimate.disputes, name))
        else:
            self._testify(name, told, current)

    def _weigh_believed(
        self, name: str, gauge: Gauge, reading_m3: float, volume_m3: float, *, may_stick: bool
    ) -> tuple[float, Gauge]:
        """Return the volume and the gauge after a reading, which stands for `volume_m3` now."""
        now, capacity = self.estimate.at, self.site.reservoirs[name].capacity
        predicted, may_doubt = self._predicted_m3(name, gauge), self._may_be_stuck(name, reading_m3)
        if is_change := reading_m3 != gauge.reading_m3:
            gauge = gauge.after_change(reading_m3, volume_m3 - predicted, capacity, now)
        volume_m3 = max(0.0, volume_m3 - gauge.offset_m3)
        if is_change or not may_doubt:
            self._add_to_trend(name, volume_m3 - predicted, gauge.blur(capacity).noise_m3)
        if not is_change:
            if reading_m3 >= self._full_m3(name):
                predicted = min(predicted, volume_m3)
            credit_m3 = volume_m3 - predicted if may_doubt else 0.0
            gauge = replace(gauge, readings=gauge.readings + 1, credit_m3=credit_m3)
        if not may_doubt:
            return volume_m3, gauge.unsuspected()
        gauge, true_m3 = gauge.marked(capacity, self._full_m3(name), now, may_stick=may_stick)
        if true_m3 is None:
            return volume_m3, gauge
        self._trends.pop(name, None)
        return true_m3, gauge

    def _weigh_stuck(
        self, name: str, gauge: Gauge, reading_m3: float, volume_m3: float
    ) -> tuple[float, Gauge]:
        """Return the volume and the gauge after a reading of a gauge that has been stuck."""
        now, capacity = self.estimate.at, self.site.reservoirs[name].capacity
        carried = self.estimate.state.volumes_m3[name]
        if self._may_be_stuck(name, reading_m3) and (stuck := gauge.still_stuck(reading_m3, capacity, now)):
            return carried, stuck
        gauge = gauge.unsuspected().after_change(reading_m3, volume_m3 - carried, capacity, now)
        return max(0.0, volume_m3 - gauge.offset_m3), gauge

    def _testimony(
        self, name: str, gauge: Gauge, reading_m3: float, miss_m3: float, *, has_moved: bool = False
    ) -> Testimony | None:
        """Return what a reading tells in the disputes, or None if there are none."""
        if not self.estimate.disputes:
            return None
        resolution_m3 = gauge.resolution_m3(self.site.reservoirs[name].capacity)
        is_full = reading_m3 + gauge.noise_m3 >= self._full_m3(name)
        is_empty = reading_m3 <= self._empty_m3(name) + resolution_m3 / 2
        return Testimony(reading_m3 - gauge.reading_m3, miss_m3, resolution_m3, is_full, is_empty, has_moved)

    def _testify(self, name: str, told: Testimony | None, held: HeldPlan | None) -> None:
        """Bring a reservoir's testimony, or the lack of one, into the disputes."""
        if held and (estimate := self.estimate).disputes:
            disputes = cross_check.after_level(estimate.disputes, held, name, told, estimate.at)
            self.estimate = replace(estimate, disputes=disputes)

    def _overturn(self) -> None:
        """Decide the disputes that have their votes, and forget what the wrong flows said of the gauges."""
        disputes, state, witnesses = cross_check.overturned(self.estimate.disputes, self.estimate.state)
        gauges = {n: g.unsuspected() if n in witnesses else g for n, g in self.estimate.gauges.items()}
        self.estimate = replace(self.estimate, state=state, gauges=gauges, disputes=disputes)
        self._trends = {name: trend for name, trend in self._trends.items() if name not in witnesses}

    def _full_m3(self, name: str) -> float:
        """Return the volume from which a reservoir may stand at its overflow."""
        tank = self.site.reservoirs[name]
        return max(tank.max_m3.values) - END_WITHIN * tank.capacity

    def _empty_m3(self, name: str) -> float:
        """Return the volume that never leaves a reservoir: in a model, that at its lowest level."""
        return self.site.network.tanks[name].shape.volumes_m3[0] if self.site.network else 0.0

    def _predicted_m3(self, name: str, gauge: Gauge) -> float:
        """Return a volume as the flows have made it since its reading last changed."""
        carried = self.estimate.state.volumes_m3[name]
        return min(max(0.0, carried - gauge.credit_m3), max(carried, self.site.reservoirs[name].capacity))

    def _may_be_stuck(self, name: str, reading_m3: float) -> bool:
        """Tell whether a level may count as stuck. One that is dry stands still whatever is pumped in."""
        source, tank = self.site.inputs.levels, self.site.reservoirs[name]
        if source is not None and source.limit("frozen_after_minutes", name) is None:
            return False
        nearly_empty_m3 = self._empty_m3(name) + END_WITHIN * tank.capacity
        return reading_m3 > max(DRY_SHARE * min(tank.min_m3.values), nearly_empty_m3)

    def _add_to_trend(self, name: str, error_m3: float | None, blur_m3: float) -> None:
        """Count a correction towards a reservoir's trend. Without one, the trend begins anew."""
        if self.site.hydraulics and error_m3 is not None:
            # How a full tank's inlet shuts and opens is no leak.
            higher_m3 = self.estimate.state.volumes_m3[name] + max(error_m3, 0.0)
            error_m3 = error_m3 if higher_m3 < self._full_m3(name) else None
        if name in self._trends and error_m3 is not None:
            self._trends[name].add(error_m3, blur_m3, self.estimate.at)
        else:
            self._trends[name] = Trend(self.estimate.at)

    def _put(self, name: str, volume_m3: float, gauge: Gauge | None, read_at: datetime | None = None) -> None:
        """Set a reservoir's estimated volume, what is known of its gauge, and when it was read."""
        old, state = self.estimate, self.estimate.state
        self.estimate = StateEstimate(
            old.at,
            replace(state, volumes_m3={**state.volumes_m3, name: volume_m3}),
            {**old.read_at, name: read_at} if read_at else old.read_at,
            {**old.gauges, name: gauge} if gauge else old.gauges,
            old.disputes,
        )

    def _is_new(self, name: str, volume_m3: float, time: datetime | None) -> bool:
        """Tell whether a reading has not been taken in yet. One without a time is known by its value."""
        if time is not None:
            return time != self.estimate.read_at.get(name)
        is_new = self._unstamped_m3.get(name) != volume_m3
        self._unstamped_m3[name] = volume_m3
        return is_new


def _demand_m3h(held: HeldPlan | None, reservoir: str, now: datetime) -> float:
    """Return the demand that a plan expects a reservoir to meet now. A model's tank may meet all."""
    if held is None:
        return 0.0
    if (step := held.running_step(now)).hydraulics:
        return step.hydraulics.demand_m3h
    return sum(d.share * step.demands[d.name] for d in held.problem.demands if d.source == reservoir)
