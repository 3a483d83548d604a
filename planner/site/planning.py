"""The site file's keys that say when to plan, when to plan again, and where demand comes from."""

from datetime import time
from typing import Annotated, Literal

from pydantic import Field

from planner.site.fields import ClockTime, Count, NonNegative, Positive, Section


class ScheduleSettings(Section):
    plan_at: ClockTime = Field(
        default=time(14), description="Local time at which the next day's plan is made and published."
    )


class ReplanSettings(Section):
    drift_percent: Annotated[Positive, Field(le=100)] | None = Field(
        default=5.0,
        description="Plan again when a level is this far from the plan, in percent of the reservoir's "
        "capacity. null turns it off.",
    )
    drift_m3: Positive | None = Field(
        default=None, description="The same as one volume for all reservoirs. It wins over drift_percent."
    )
    every_minutes: Annotated[Positive, Field(ge=1)] | None = Field(
        default=None, description="Also look for a better plan at this interval."
    )
    min_saving_percent: Annotated[NonNegative, Field(le=100)] = Field(
        default=1.0,
        description="A schedule that still holds is replaced only to save more than this share of the "
        "cost of the day's remaining pumping.",
    )
    min_gap_minutes: Annotated[NonNegative, Field(le=1440)] = Field(
        default=5.0, description="The least time between two re-plans that levels or feedback cause."
    )
    time_limit_seconds: Positive = Field(
        default=10.0, description="The search time for a re-plan of the current day, if below the solver's."
    )

    def drift_limit_m3(self, capacity_m3: float) -> float | None:
        if self.drift_m3 is not None or self.drift_percent is None:
            return self.drift_m3
        return capacity_m3 * self.drift_percent / 100


class ForecastSettings(Section):
    demand: Literal["input", "past"] = Field(
        default="input",
        description="input: the demand input is a forecast. past: it is meter history, and the forecast "
        "is made from it by weekday and hour.",
    )
    weeks: Annotated[Count, Field(ge=1, le=52)] = Field(
        default=6, description="Weeks of history behind a forecast from the past."
    )


class PlanningSettings(Section):
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings, description="When to plan.")
    replan: ReplanSettings = Field(
        default_factory=ReplanSettings, description="When to plan the rest of the day again."
    )
    forecast: ForecastSettings = Field(
        default_factory=ForecastSettings, description="Where the demand forecast comes from."
    )
