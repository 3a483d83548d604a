"""Water that a reservoir keeps losing, or gaining, beyond the plan: a hot day, a leak, a worn pump."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from planner.model.elements import Reservoir

SPELL = timedelta(minutes=15)
GUARD_HOURS = 2.0
LARGEST_GUARD = 0.05  # of the capacity


@dataclass(slots=True)
class Trend:
    """It counts only once two spells agree, so a single correction of a gauge is no trend."""

    since: datetime
    surprise_m3: float = 0.0
    rates_m3h: tuple[float, float] = (0.0, 0.0)

    def add(self, surprise_m3: float, now: datetime) -> None:
        self.surprise_m3 += surprise_m3
        if abs(now - self.since) >= SPELL:
            rate = self.surprise_m3 / (abs(now - self.since) / timedelta(hours=1))
            self.since, self.surprise_m3, self.rates_m3h = now, 0.0, (self.rates_m3h[1], rate)

    @property
    def gain_m3h(self) -> float:
        earlier, later = self.rates_m3h
        lesser = earlier if abs(earlier) < abs(later) else later
        return round(lesser, 3) if earlier * later > 0 else 0.0


def guarded(reservoir: Reservoir, gain_m3h: float) -> Reservoir:
    """With a margin for the trend to go on, since a re-plan can only react to water that is gone."""
    guard = min(abs(gain_m3h) * GUARD_HOURS, LARGEST_GUARD * reservoir.capacity_m3)
    if gain_m3h < 0 and guard > reservoir.margin_m3:
        return replace(reservoir, margin_m3=guard)
    if gain_m3h > 0 and guard > reservoir.top_margin_m3:
        return replace(reservoir, top_margin_m3=guard)
    return reservoir
