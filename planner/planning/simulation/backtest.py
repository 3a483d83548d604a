"""Runs the planning cycle over past days against a simulated plant, beside level-switch control."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Literal

from planner.model.errors import InputError
from planner.model.plan import Step
from planner.model.problem import Problem, Schedule
from planner.planning.baseline.cost import storage_allowance
from planner.planning.baseline.level_control import level_control
from planner.planning.cycle import Cycle
from planner.planning.simulation.closed_loop import ClosedLoop
from planner.planning.simulation.ledger import Account, Ledger
from planner.planning.simulation.plant import SimulatedPlant
from planner.planning.state.carry import as_run
from planner.planning.state.cycle_state import DayData
from planner.planning.state.day_data import day_data
from planner.planning.state.feeds import Feeds
from planner.scenario.horizon import DAY, day_start
from planner.site.schema import Site

Forecast = Literal["perfect", "past"]

READING_INTERVAL = timedelta(minutes=15)
_MENDED_CODES = ("demand_stand_in", "gap_filled")


@dataclass(frozen=True, slots=True, kw_only=True)
class Day:
    date: date
    status: str  # of the plan with which it began
    replans: int
    planned: Account
    baseline: Account
    missing: tuple[str, ...] = ()  # the gaps in its data, and what stood in


@dataclass(frozen=True, slots=True, kw_only=True)
class Backtest:
    site: Site
    first: date
    last: date
    forecast: Forecast
    days: tuple[Day, ...]
    skipped: Mapping[date, str]
    storage_allowance: float  # part of the last day's baseline cost

    @property
    def planned(self) -> Account:
        return Account.total([day.planned for day in self.days])

    @property
    def baseline(self) -> Account:
        return Account.total([day.baseline for day in self.days])


def backtest(
    site: Site,
    feeds: Feeds,
    first: date,
    last: date,
    forecast: Forecast = "perfect",
    on_day: Callable[[date], None] = lambda day: None,
) -> Backtest:
    """`feeds` holds the demand that was measured and the prices that were paid. Both dates count."""
    trial = _Trial(site, feeds, first, forecast)
    days, skipped = [], {}
    for day in (first + count * DAY for count in range((last - first).days + 1)):
        try:
            days.append(trial.run_day(day))
        except InputError as error:
            skipped[day] = error.messages[0] if len(error.messages) == 1 else "; ".join(error.messages[:3])
        on_day(day)
    if not days:
        raise InputError(f"no day from {first} to {last} can be planned", f"{first}: {skipped[first]}")
    allowance, closing = trial.storage_allowance(), days[-1].baseline
    days[-1] = replace(days[-1], baseline=replace(closing, cost=closing.cost + allowance))
    return Backtest(
        site=site,
        first=first,
        last=last,
        forecast=forecast,
        days=tuple(days),
        skipped=skipped,
        storage_allowance=allowance,
    )


class _Trial:
    """Two plants that meet the same demand. Across a skipped day both stand still."""

    def __init__(self, site: Site, feeds: Feeds, first: date, forecast: Forecast) -> None:
        source = site.forecast.model_copy(update={"demand": "past" if forecast == "past" else "input"})
        self.site, self._feeds, self._foresight = site, feeds, forecast == "perfect"
        cycle = Cycle(site.model_copy(update={"forecast": source}), settle_seconds=0, carry_over=True)
        self._ours, self._rival = (
            SimulatedPlant(site, day_start(site, first), self._demand) for _ in range(2)
        )
        self._rehearsal = ClosedLoop(cycle, self._ours, feeds)
        self._our_ledger, self._rival_ledger = Ledger(site), Ledger(site)

    def run_day(self, day: date) -> Day:
        truth = self._truth = _measured(self.site, self._feeds, day)
        self._ours.now = self._rival.now = truth.edges[0]
        self._rehearsal.plan()
        if (opening := self._rehearsal.cycle.state.current) is None:
            raise InputError(self._rehearsal.cycle.status(truth.edges[0]).waiting or "no plan was made")
        runs, issued = self._rehearsal.play(truth.edges[1:] if self._foresight else _readings(truth.edges))
        rival = self._last_day = truth.problem(self.site, self._rival_ledger.state)
        rival_runs = self._rival.follow(truth.edges[-1], _steps(self.site, rival, level_control(rival)))
        notices = (*truth.demand_warnings, *truth.tariff_warnings)
        return Day(
            date=day,
            status=opening.plan.status,
            replans=sum(held.plan.valid_until == truth.edges[-1] for held in issued),
            planned=self._our_ledger.close_day(truth.problem(self.site, self._our_ledger.state), runs),
            baseline=self._rival_ledger.close_day(rival, rival_runs),
            missing=tuple(notice.message for notice in notices if notice.code in _MENDED_CODES),
        )

    def storage_allowance(self) -> float:
        """What level control would pay, or save, to end with the same water in store."""
        ours, theirs = self._our_ledger.water_m3, self._rival_ledger.water_m3
        return storage_allowance(self._last_day, {name: ours[name] - theirs[name] for name in ours})

    def _demand(self, moment: datetime) -> dict[str, float]:
        step = self._truth.step_at(moment)
        return {name: flows[step] for name, flows in self._truth.demands_m3h.items()}


def _measured(site: Site, feeds: Feeds, day: date) -> DayData:
    """A gap inside the record of demand is bridged. A guessed price would make the saving a guess."""
    start, end = day_start(site, day), day_start(site, day + DAY)
    for name, series in feeds.demand.items():
        if not series.profile and (span := series.span) and (end <= span[0] or span[1] <= start):
            first, last = (moment.astimezone(site.zone) for moment in span)
            raise InputError(
                f"demand {name}: the data runs from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}"
            )
    data = day_data(site, feeds, day)
    if gaps := [notice.message for notice in data.tariff_warnings if notice.code == "tariff_stand_in"]:
        raise InputError(gaps[0].rpartition("; ")[0])
    return data


def _readings(edges: Sequence[datetime]) -> Iterator[datetime]:
    for moment, end in pairwise(edges):
        while moment < end:
            moment = min(moment + READING_INTERVAL, end)
            yield moment


def _steps(site: Site, problem: Problem, schedule: Schedule) -> list[Step]:
    steps = []
    for index, (start, end) in enumerate(pairwise(problem.edges)):
        states = {name: row[index] for name, row in zip(site.pumps, schedule.pump_states, strict=True)}
        wells = {name: row[index] for name, row in zip(site.wells, schedule.well_flows_m3h, strict=True)}
        links = {
            name: row[index] for name, row in zip(site.transfers, schedule.transfer_flows_m3h, strict=True)
        }
        steps.append(as_run(site, Step(start, end, 0.0, {}, {}, {}, links, {}, {}), states, wells))
    return steps
