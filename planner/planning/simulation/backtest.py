"""Runs the planning cycle over past days against a simulated plant, beside the baseline."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import lru_cache, partial
from itertools import pairwise
from typing import Literal

from planner.model.errors import InputError
from planner.planning.baseline.comparison import comparison_fault
from planner.planning.baseline.cost import storage_allowance
from planner.planning.cycle import Cycle
from planner.planning.simulation.ledger import Account, Ledger, Loads
from planner.planning.simulation.plant import ClosedLoop, SimulatedPlant
from planner.planning.state.cycle_state import DayData
from planner.planning.state.day_data import day_data
from planner.planning.state.feeds import Feeds
from planner.scenario.horizon import DAY, day_of, day_start, plan_time
from planner.scenario.later_days import has_later_days
from planner.site.schema import Site

Forecast = Literal["perfect", "past"]

# On a forecast or a model the plant drifts from the plan, so it reports its levels inside a step too.
READING_INTERVAL = timedelta(minutes=15)
MOST_REASONS = 3  # that are given for a skipped day
_GAP_CODES = ("demand_stand_in", "load_stand_in", "gap_filled")


@dataclass(frozen=True, slots=True)
class Day:
    """A day of a backtest holds the account under the plans, and that under the baseline."""

    date: date
    planned: Account
    baseline: Account
    status: str  # of the plan with which it began
    replans: int
    missing: tuple[str, ...]  # the gaps in its data, and what stood in


@dataclass(frozen=True, slots=True)
class Backtest:
    """A backtest holds the days that were planned, and the reason for each that was skipped."""

    site: Site
    first: date
    last: date
    forecast: Forecast
    days: tuple[Day, ...]
    skipped: Mapping[date, str]
    storage_allowance: float  # part of the last day's baseline cost
    baseline_fault: str = ""  # why a model's own controls cannot be compared with the plans
    loads: Sequence[Loads] = ()  # of the planned plant

    @property
    def planned(self) -> Account:
        """Return the account of all days under the plans."""
        return Account.total([day.planned for day in self.days])

    @property
    def baseline(self) -> Account:
        """Return the account of all days under the baseline."""
        return Account.total([day.baseline for day in self.days])


def backtest(
    site: Site,
    feeds: Feeds,
    first: date,
    last: date,
    forecast: Forecast = "perfect",
    on_day: Callable[[date], None] = lambda day: None,
    expected: Feeds | None = None,
) -> Backtest:
    """Run two plants from `first` to `last` inclusive, one under the plans and one under the baseline.

    `feeds` holds the demand that was measured and the prices that were paid. The planner is told `expected`,
    by default the same. A day that cannot be planned is skipped, and both plants stand still across it.
    """
    real_day = lru_cache(maxsize=1)(partial(_real_day, site, feeds))
    plant, baseline_plant = (SimulatedPlant(site, day_start(site, first), real_day) for _ in range(2))
    ledger, baseline_ledger = Ledger(), Ledger()
    source = site.forecast.model_copy(update={"demand": "past" if forecast == "past" else "input"})
    cycle = Cycle(
        site.model_copy(update={"forecast": source}), settle_seconds=0, carry_over=True, last_day=last
    )
    told = expected or feeds
    known = lru_cache(maxsize=1)(partial(_known, site, told, forecast))
    loop = ClosedLoop(cycle, plant, told, lambda now: known(_latest_planned(site, now)))

    def run_day(day: date) -> tuple[str, int, tuple[str, ...]]:
        """Enter a day in both ledgers. Return its first plan's status, its re-plans and its gaps."""
        data = real_day(day)
        plant.now = baseline_plant.now = data.edges[0]
        loop.plan()
        if (opening := cycle.state.current) is None:
            raise InputError(cycle.status(plant.now).waiting or "no plan was made")
        may_drift = forecast == "past" or site.hydraulics
        intervals, issued = loop.play(_reading_times(data.edges) if may_drift else data.edges[1:])
        baseline_intervals = baseline_plant.run_baseline_day()
        ledger.add_day(day, plant.simulator.problem, intervals)
        baseline_ledger.add_day(day, baseline_plant.simulator.problem, baseline_intervals)
        replans = sum(held.plan.valid_until == data.edges[-1] for held in issued)
        notices = data.warnings
        return opening.plan.status, replans, tuple(n.message for n in notices if n.code in _GAP_CODES)

    notes, skipped = {}, {}
    for day in (first + count * DAY for count in range((last - first).days + 1)):
        try:
            notes[day] = run_day(day)
        except InputError as error:
            skipped[day] = "; ".join(error.messages[:MOST_REASONS])
        on_day(day)
    if not notes:
        raise InputError(f"no day from {first} to {last} can be planned", f"{first}: {skipped[first]}")

    planned, baseline, last_run = ledger.accounts(), baseline_ledger.accounts(), max(notes)
    problem = baseline_plant.simulator.problem
    allowance = storage_allowance(problem, ledger.water_m3, baseline_ledger.water_m3)
    baseline[last_run] = replace(baseline[last_run], cost=baseline[last_run].cost + allowance)
    days = tuple(Day(day, planned[day], baseline[day], *notes[day]) for day in notes)
    fault = ""
    if site.hydraulics:
        fault = comparison_fault(problem, ledger.work(), baseline_ledger.work(), "the plans")
    return Backtest(site, first, last, forecast, days, skipped, allowance, fault, ledger.loads)


def _latest_planned(site: Site, now: datetime) -> date:
    """Return today, or tomorrow once its plan is due."""
    today = day_of(site, now)
    return today + DAY * (now >= plan_time(site, today + DAY, site.schedule.plan_at))


def _known(site: Site, feeds: Feeds, forecast: Forecast, day: date) -> Feeds:
    """Return the feeds as far as they are known when a day's plan is due.

    Prices end with that day. With a forecast from the past, other load and generation end at that moment.
    """
    if forecast == "past" and feeds.powers:
        until = plan_time(site, day, site.schedule.plan_at)
        feeds = replace(feeds, powers={key: series.cut(None, until) for key, series in feeds.powers.items()})
    if not has_later_days(site, day - DAY) and not has_later_days(site, day):
        return feeds  # no plan looks at a later price
    end = day_start(site, day + DAY)
    stations = {name: series.cut(None, end) for name, series in feeds.station_tariffs.items()}
    return replace(feeds, tariff=feeds.tariff and feeds.tariff.cut(None, end), station_tariffs=stations)


def _real_day(site: Site, feeds: Feeds, day: date) -> DayData:
    """Return a day's measured demand and paid prices, or raise InputError.

    A gap inside the record of demand is bridged. A missing price is not: it would make the saving a guess.
    """
    start, end = day_start(site, day), day_start(site, day + DAY)
    for name, series in feeds.demand.items():
        if not series.profile and (span := series.span) and (end <= span[0] or span[1] <= start):
            first, last = (f"{moment.astimezone(site.zone):%Y-%m-%d %H:%M}" for moment in span)
            raise InputError(f"demand {name}: the data runs from {first} to {last}")
    data = day_data(site, feeds, day)
    if gaps := [notice.message for notice in data.tariff_warnings if notice.code == "tariff_stand_in"]:
        raise InputError(gaps[0].rpartition("; ")[0])  # without the words on what stands in
    return data


def _reading_times(edges: Sequence[datetime]) -> Iterator[datetime]:
    """Yield the moments at which the plant reports: each step's end, and at intervals before it."""
    for moment, end in pairwise(edges):
        while moment < end:
            moment = min(moment + READING_INTERVAL, end)
            yield moment
