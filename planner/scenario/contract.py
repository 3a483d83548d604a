"""A contract tariff's price for each step."""

from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from planner.ingest.units import price_unit
from planner.scenario.horizon import Stretch
from planner.site.power import ContractSection, RateSection
from planner.site.times import breakpoints

SUNDAY = 6


def contract_prices(contract: ContractSection, steps: Sequence[Sequence[Stretch]]) -> list[float]:
    """Per kWh. A step takes the time-weighted mean of the rates that it covers."""
    unit = price_unit(contract.unit or "")
    factor = (unit.money.share if unit.money else 1.0) / (unit.kwh or 1.0)
    return [
        factor * sum(_price_minutes(contract, part) for part in step) / sum(p.end - p.first for p in step)
        for step in steps
    ]


def _price_minutes(contract: ContractSection, stretch: Stretch) -> float:
    rates = _rates_on(contract, stretch.day)
    points = breakpoints((window for rate in rates for window in rate.hours), stretch.first, stretch.end)
    return sum(
        (end - first) * next((rate.price for rate in rates if _holds(rate, first)), contract.price)
        for first, end in pairwise([*points, stretch.end])
    )


def _rates_on(contract: ContractSection, day: date) -> list[RateSection]:
    weekday = SUNDAY if day in contract.holidays else day.weekday()
    return [
        rate
        for rate in contract.rates
        if (rate.days is None or weekday in rate.days)
        and (rate.months is None or day.month - 1 in rate.months)
    ]


def _holds(rate: RateSection, minute: int) -> bool:
    return not rate.hours or any(window.holds(minute) for window in rate.hours)
