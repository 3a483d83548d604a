"""Defines the site file's power stations, contract tariffs and demand charges."""

import math
from datetime import date
from typing import Annotated

from pydantic import BeforeValidator, Field

from planner.ingest.sources import PriceUnitName, TariffSource, as_list
from planner.site.fields import Count, NonNegative, Number, Section
from planner.site.times import MAX_WINDOWS, Date, Limit, Months, TimedLimit, TimeWindow, Weekdays

SUNDAY = 6


class RateSection(Section):
    """A rate is a price that applies at certain hours, weekdays and months."""

    price: Number = Field(description="The price while this rate applies.")
    hours: Annotated[tuple[TimeWindow, ...], BeforeValidator(as_list), Field(max_length=MAX_WINDOWS)] = Field(
        default=(), description='One or more windows such as "07:00-22:00"; all day by default.'
    )
    days: Weekdays | None = Field(default=None, description="Such as mon-fri or [sat, sun]; all by default.")
    months: Months | None = Field(default=None, description="Such as nov-mar or [6, 7, 8]; all by default.")

    def holds(self, minute: int) -> bool:
        """Return whether the rate applies at this minute of one of its days."""
        return not self.hours or any(window.holds(minute) for window in self.hours)


class ContractSection(Section):
    """A contract is a time-of-use tariff, alone or added to a market price."""

    unit: PriceUnitName | None = Field(
        default=None, description="The prices' unit; the currency per kWh by default."
    )
    price: Number = Field(description="The price where no rate applies.")
    rates: tuple[RateSection, ...] = Field(
        default=(), max_length=MAX_WINDOWS, description="At each moment the first that applies is used."
    )
    holidays: frozenset[Date] = Field(default=frozenset(), description="Dates that count as Sundays.")
    market_factor: Number | None = Field(
        default=None,
        description="How much of the market price is added: 1 by default where a tariff input stands beside "
        "the contract, else 0.",
    )

    def rates_on(self, day: date) -> list[RateSection]:
        """Return the rates that apply at some time of this date, in their order."""
        weekday = SUNDAY if day in self.holidays else day.weekday()
        return [
            rate
            for rate in self.rates
            if (rate.days is None or weekday in rate.days)
            and (rate.months is None or day.month - 1 in rate.months)
        ]


class DemandChargeSection(Section):
    """A demand charge is paid on the highest load in each billing period."""

    per_kw: NonNegative = Field(description="Money for each kW of the billing period's peak.")
    peak_kw: NonNegative = Field(default=0.0, description="The peak already set in this billing period.")
    peak_date: Date | None = Field(
        default=None, description="A day of the period in which peak_kw was set; in other periods it is 0."
    )
    billing_day: Annotated[Count, Field(ge=1, le=28)] = Field(
        default=1, description="The day of the month on which a billing period begins."
    )
    billing_months: Months | None = Field(
        default=None, description="The months in which one begins, such as jan for a year; all by default."
    )

    def period_start(self, day: date) -> date:
        """Return the first day of the billing period that holds this day."""
        month = day.year * 12 + day.month - 1  # counted from January of the year 0
        if day.day < self.billing_day:
            month -= 1
        while self.billing_months and month % 12 not in self.billing_months:
            month -= 1
        return date(month // 12, month % 12 + 1, self.billing_day)

    def known_peak_kw(self, day: date) -> float:
        """Return the peak that the site file gives for this day's billing period."""
        if self.peak_date and self.period_start(self.peak_date) != self.period_start(day):
            return 0.0
        return self.peak_kw


class PowerStationSection(Section):
    """A power station is an electricity supply, which pumps, wells and transfers may share."""

    max_kw: TimedLimit = Field(
        default=Limit(None), description="The cap on its load: a number or a table by time; none by default."
    )
    tariff: TariffSource | None = Field(
        default=None, description="Its own price input, with the keys of inputs.tariff."
    )
    contract: ContractSection | None = Field(
        default=None, description="Its own contract. With this or tariff, the site's prices do not apply."
    )
    demand_charge: DemandChargeSection | None = Field(default=None, description="A charge on its peak load.")

    @property
    def lowest_kw(self) -> float:
        """Return the lowest cap of the day."""
        return min(self.max_kw.values, default=math.inf)
