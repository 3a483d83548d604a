"""Works out a contract tariff's price in each step."""

from collections.abc import Sequence
from itertools import pairwise

from planner.ingest.units import price_unit
from planner.scenario.horizon import Stretch
from planner.site.power import ContractSection
from planner.site.times import breakpoints


def contract_prices(contract: ContractSection, steps: Sequence[Sequence[Stretch]]) -> list[float]:
    """Return each step's price per kWh: the time-weighted mean of the rates that it covers."""
    unit = price_unit(contract.unit or "")
    factor = (unit.money.share if unit.money else 1.0) / (unit.kwh or 1.0)
    return [
        factor * sum(_price_minutes(contract, part) for part in step) / sum(p.end - p.first for p in step)
        for step in steps
    ]


def _price_minutes(contract: ContractSection, stretch: Stretch) -> float:
    """Return the sum of the prices of all minutes in a stretch."""
    rates = contract.rates_on(stretch.day)
    points = breakpoints((window for rate in rates for window in rate.hours), stretch.first, stretch.end)
    return sum(
        (end - first) * next((rate.price for rate in rates if rate.holds(first)), contract.price)
        for first, end in pairwise([*points, stretch.end])
    )
