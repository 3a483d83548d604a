"""Builds what a Problem holds of a site's model: its limits, and the price of each pump's power."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from planner.model.elements import PerStep
from planner.model.hydraulics import Hydraulics, PumpDrive
from planner.model.problem import Notice
from planner.scenario.model_clock import model_seconds, pattern_means
from planner.site.hydraulics import DEFAULT
from planner.site.schema import Site

FLAT_PRICE_PER_KWH = 0.1  # stands in where there is none, so that a plan at least saves energy


def model_demands_m3h(site: Site, name: str) -> list[float]:
    """Return the flows that the model itself has for one of the site's demands, one for each factor."""
    assert site.network
    pattern = site.demand_patterns[name]
    return [site.network.base_demands_m3h[pattern] * factor for factor in site.network.patterns[pattern]]


def model_prices(site: Site, edges: Sequence[datetime]) -> dict[str, PerStep]:
    """Return the model's own price for each pump that pays it: one with no tariff or contract over it."""
    if not (network := site.network) or site.has_prices:
        return {}
    with_own = {name for name, station in site.power_stations.items() if station.tariff or station.contract}
    pumps = {n: network.pumps[n] for n, drive in site.drives.items() if drive.power_station not in with_own}
    if not network.has_prices:
        return dict.fromkeys(pumps, (FLAT_PRICE_PER_KWH,) * (len(edges) - 1))
    patterns = {pump.price_pattern for pump in pumps.values()}
    means = {pattern: pattern_means(site, pattern, edges) for pattern in patterns}
    return {name: tuple(p.price * mean for mean in means[p.price_pattern]) for name, p in pumps.items()}


def price_notices(site: Site, prices: Mapping[str, PerStep]) -> list[Notice]:
    """Return a warning if pumps are to pay the model's prices, and it has none."""
    if not (prices and site.network) or site.network.has_prices:
        return []
    cause = f"tariff: {site.network.model.name} has no prices; a flat price stands in"
    return [
        Notice("tariff_stand_in", f"{cause}, so the cost is not a real one. Add inputs.tariff or a contract")
    ]


def mean_price(site: Site, prices: Mapping[str, PerStep]) -> PerStep:
    """Return one price to show for pumps that each have their own: the mean by their typical powers."""
    rows = list(prices.values())
    if len(set(rows)) == 1:
        return rows[0]
    powers_kw = [max(state.power_kw for state in site.drives[name].states) for name in prices]
    return tuple(np.average(rows, axis=0, weights=powers_kw if any(powers_kw) else None).tolist())


def hydraulics_of(
    site: Site, edges: Sequence[datetime], prices: Mapping[str, PerStep], controlled: Mapping[str, float]
) -> Hydraulics | None:
    """Return the hydraulics over these steps, given each pump's price, or None on a site without a model."""
    if not ((section := site.hydraulics) and (network := site.network)):
        return None
    pressures_m = dict(section.min_pressure_m)
    default_m = pressures_m.pop(DEFAULT, 0.0)
    return Hydraulics(
        model=network.model,
        model_seconds=tuple(model_seconds(site, edge) for edge in edges[:-1]),
        step_seconds=section.step_seconds(network),
        tanks=tuple(network.tanks[name].shape for name in site.reservoirs),
        drives=tuple(
            PumpDrive(name=name, speeds=pump.speeds, price=prices[name], power_station=pump.power_station)
            for name, pump in site.drives.items()
        ),
        valves=tuple(site.valves),
        demand_patterns=site.demand_patterns,
        default_pressure_m=default_m,
        min_pressure_m=pressures_m,
        avoid_full_tanks=section.full_tanks == "avoid",
        controlled=controlled,
    )
