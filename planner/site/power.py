"""Defines the site file's power stations, contract tariffs and demand charges."""

import math
from datetime import date, timedelta
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationInfo, field_validator

from planner.ingest.sources import PowerSource, PriceUnitName, TariffSource, as_list
from planner.site.fields import Count, NonNegative, Number, Section
from planner.site.times import MAX_WINDOWS, Date, Limit, Months, TimedLimit, TimeWindow, Weekdays, times_text

SUNDAY = 6
MAX_CHARGES = 12

Hours = Annotated[
    tuple[TimeWindow, ...],
    BeforeValidator(as_list, json_schema_input_type=TimeWindow | tuple[TimeWindow, ...]),
    Field(
        max_length=MAX_WINDOWS, description='One or more windows such as "07:00-22:00"; all day by default.'
    ),
]
Days = Annotated[Weekdays | None, Field(description="Such as mon-fri or [sat, sun]; all by default.")]
InMonths = Annotated[Months | None, Field(description="Such as nov-mar or [6, 7, 8]; all by default.")]


class TimedSection(Section):
    """A timed section applies at certain hours, weekdays and months.

    Each kind declares these keys itself, since the order of its keys enters the site's stored digest.
    """

    if TYPE_CHECKING:
        hours: Hours
        days: Days
        months: InMonths

    @property
    def when(self) -> str:
        """Return its times in words, or "" if it always applies."""
        return times_text(self.hours, self.days, self.months)

    def applies_on(self, day: date, holidays: frozenset[date]) -> bool:
        """Return whether it applies at some time of this date. A holiday counts as a Sunday."""
        weekday = SUNDAY if day in holidays else day.weekday()
        return (self.days is None or weekday in self.days) and (
            self.months is None or day.month - 1 in self.months
        )

    def holds(self, minute: int) -> bool:
        """Return whether it applies at this minute of one of its days."""
        return not self.hours or any(window.holds(minute) for window in self.hours)


class RateSection(TimedSection):
    """A rate is a price that applies at certain hours, weekdays and months."""

    price: Number = Field(description="The price while this rate applies.")
    hours: Hours = ()
    days: Days = None
    months: InMonths = None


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
        return [rate for rate in self.rates if rate.applies_on(day, self.holidays)]


class DemandChargeSection(TimedSection):
    """A demand charge is paid on the highest metered load of each billing period, while it applies."""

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
    hours: Hours = ()
    days: Days = None
    months: InMonths = None

    @property
    def billing_text(self) -> str:
        """Return when a billing period begins in words, or "" if each month's 1st begins one."""
        months = times_text((), None, self.billing_months)
        return (
            f"from day {self.billing_day} of {months or 'each month'}"
            if months or self.billing_day > 1
            else ""
        )

    def period_end(self, day: date) -> date:
        """Return the first day of the billing period after the one that holds this day."""
        start = end = self.period_start(day)
        while self.period_start(end) == start:
            end = (end.replace(day=1) + timedelta(days=31)).replace(day=self.billing_day)
        return end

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
    demand_charges: Annotated[tuple[DemandChargeSection, ...], BeforeValidator(as_list)] = Field(
        default=(), max_length=MAX_CHARGES, description="Several of them, each with its own peak."
    )
    other_load: PowerSource | float | None = Field(
        default=None, description="What else draws on the meter: an input, or a number of kW."
    )
    generation: PowerSource | float | None = Field(
        default=None, description="Power that is made behind the meter: an input, or a number of kW."
    )
    export_price: Number = Field(
        default=0.0, description="Money for each kWh of generation that is not used."
    )

    @field_validator("other_load", "generation", mode="plain", json_schema_input_type=PowerSource | float)
    @classmethod
    def _input_or_number(cls, value: Any, info: ValidationInfo) -> PowerSource | float:
        """Read an input or a number. A union would report each fault once for each member."""
        if isinstance(value, dict | PowerSource):
            return PowerSource.model_validate(value, context=info.context)
        return float(TypeAdapter(NonNegative).validate_python(value))

    @property
    def behind_meter(self) -> dict[str, PowerSource | float]:
        """Return the other load and the generation by their keys, as far as they are given."""
        given = {"other_load": self.other_load, "generation": self.generation}
        return {key: source for key, source in given.items() if source is not None}

    def charges(self, name: str) -> dict[str, DemandChargeSection]:
        """Return the charges of the station of this name, by the keys under which their peaks are kept.

        A key holds the charge's times and period, so that it keeps its peak when the list is edited.
        """
        keyed: dict[str, DemandChargeSection] = {}
        for charge in filter(None, (self.demand_charge, *self.demand_charges)):
            key = "/".join(filter(None, (name, charge.when, charge.billing_text)))
            while key in keyed:
                key += "/again"
            keyed[key] = charge
        return keyed

    @property
    def lowest_kw(self) -> float:
        """Return the lowest cap of the day."""
        return min(self.max_kw.values, default=math.inf)
