"""Keeps each day's demand and prices at hand, and knows when a burst of input is over."""

from datetime import date, datetime, timedelta

from planner.model.errors import InputError
from planner.planning.state.cycle_state import DayData
from planner.planning.state.day_data import day_data
from planner.planning.state.feeds import Feeds
from planner.scenario.horizon import DAY, day_of, plan_time
from planner.site.schema import Site

# Input that never stops changing must still be planned.
LONGEST_BURST = timedelta(seconds=30)
# With no price at all, not even an old one, they are more likely to be on their way than missing.
WAIT_FOR_FIRST_PRICES = timedelta(minutes=5)

_Key = tuple[date, datetime | None, bool]


class InputWatch:
    def __init__(self, site: Site, settle_seconds: float) -> None:
        self.site = site
        self.feeds = Feeds()
        self.unmeasured: tuple[str, ...] = ()
        self._settle = timedelta(seconds=settle_seconds)
        self._days: dict[_Key, DayData | InputError] = {}
        self._started: datetime | None = None
        self._burst: tuple[datetime, datetime] | None = None  # its first change and its latest

    def update(self, feeds: Feeds, now: datetime) -> None:
        before, self.feeds = self.feeds, feeds
        unmeasured = self._unmeasured()
        changed = unmeasured != self.unmeasured
        self.unmeasured = unmeasured
        if not feeds.has_series_of(before):
            known, self._days = self._days, {}
            changed |= any([_differs(data, self._day(key)) for key, data in known.items()])  # noqa: C419
        if self._started is None:
            # Retained messages take a moment to arrive; files are there at once.
            self._started, changed = now, any(source and source.mqtt for _, source in self.site.inputs)
        if changed:
            self._burst = (self._burst[0] if self._burst else now, now)
        if self._burst and self._is_over(*self._burst, now):
            self._burst = None

    @property
    def settled(self) -> bool:
        return self._burst is None

    def day(self, day: date, now: datetime, *, impatient: bool = False) -> DayData | InputError:
        """The same object for as long as the series stay the same."""
        waited = self._started is None or abs(now - self._started) >= WAIT_FOR_FIRST_PRICES
        data = self._day((day, self._history_until(day, now), impatient or waited))
        if isinstance(data, InputError) and self.site.forecast.demand == "past":
            # A meter's first day of history may have ended only after `plan_at`.
            return self._day((day, now.replace(minute=0, second=0), impatient or waited))
        return data

    def _day(self, key: _Key) -> DayData | InputError:
        if key not in self._days:
            while len(self._days) >= 6:
                del self._days[next(iter(self._days))]
            try:
                self._days[key] = day_data(
                    self.site, self.feeds, key[0], history_until=key[1], flat_prices=key[2]
                )
            except InputError as error:
                self._days[key] = error.with_traceback(None)
        return self._days[key]

    def _history_until(self, day: date, now: datetime) -> datetime | None:
        """A day's forecast stands from its `plan_at` on, or each meter reading would change the plan."""
        if self.site.forecast.demand != "past":
            return None
        day = min(day, day_of(self.site, now) + DAY)
        while (moment := plan_time(self.site, day, self.site.schedule.plan_at)) > now:
            day -= DAY
        return moment

    def _unmeasured(self) -> tuple[str, ...]:
        levels = self.feeds.levels
        names = self.site.reservoirs if self.site.inputs.levels or levels else ()
        return tuple(name for name in names if name not in levels or levels[name].volume_m3 is None)

    def _is_over(self, first: datetime, latest: datetime, now: datetime) -> bool:
        return now < latest or now - latest >= self._settle or now - first >= LONGEST_BURST


def _differs(old: DayData | InputError, new: DayData | InputError) -> bool:
    if isinstance(old, InputError) and isinstance(new, InputError):
        return old.messages != new.messages
    return old != new
