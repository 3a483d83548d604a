"""Defines a well's limits on what it draws in a week, a month or a year."""

from datetime import date, timedelta
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from planner.site.fields import NonNegative, Section, lower
from planner.site.times import Date

MAX_VOLUME_LIMITS = 6
_A_MONDAY_AND_NEW_YEAR = date(2001, 1, 1)
_LAST_DAY_OF_EVERY_MONTH = 28


class VolumeLimitSection(Section):
    """A volume limit is a licence, a take-or-pay, or both."""

    per: Annotated[Literal["week", "month", "year"], BeforeValidator(lower)] = Field(
        description="The period: week, month or year."
    )
    min_m3: NonNegative = Field(default=0.0, description="The take-or-pay: the least to draw in a period.")
    max_m3: NonNegative | None = Field(default=None, description="The licence: the most to draw in one.")
    starts: Date = Field(
        default=_A_MONDAY_AND_NEW_YEAR,
        description="Any day on which a period begins; by default a Monday, a 1st or 1 January.",
    )
    used_m3: NonNegative = Field(default=0.0, description="What has been drawn in the period so far.")
    used_until: Date | None = Field(default=None, description="The last day that used_m3 counts.")

    def period(self, day: date) -> tuple[date, date]:
        """Return the first day of the period that holds this day, and that of the next."""
        if self.per == "week":
            start = day - timedelta(days=(day - self.starts).days % 7)
            return start, start + timedelta(weeks=1)
        months = 12 if self.per == "year" else 1
        month = (
            day.year * 12 + day.month - 1 - (day.day < self.starts.day)
        )  # counted from January of the year 0
        month -= (month - self.starts.month + 1) % months
        start, end = (date(each // 12, each % 12 + 1, self.starts.day) for each in (month, month + months))
        return start, end

    @property
    def whole_m3(self) -> float:
        """Return what a period is taken to draw where nothing is known: its licence, if it has one."""
        return self.min_m3 if self.max_m3 is None else self.max_m3

    def even_m3(self, day: date) -> float:
        """Return a day's even share of that."""
        start, end = self.period(day)
        return self.whole_m3 / (end - start).days

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if self.max_m3 is None and not self.min_m3:
            raise ValueError("it limits nothing; give max_m3 for a licence, or min_m3 for a take-or-pay")
        if self.max_m3 is not None and self.min_m3 > self.max_m3:
            raise ValueError("the take-or-pay asks more than the licence allows; lower the minimum")
        if self.per != "week" and self.starts.day > _LAST_DAY_OF_EVERY_MONTH:
            raise ValueError(f"not every month has a day {self.starts.day}; let starts be a 28th or earlier")
        return self
