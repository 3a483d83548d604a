"""Warns of values that were read correctly but are unlikely to be true."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from statistics import fmean, median

from planner.ingest.series.series import Series
from planner.ingest.time.zones import DAY
from planner.ingest.units import PER_EURO
from planner.model.problem import Notice
from planner.model.units import M3H, Unit

_DEAREST_EUR_KWH = 5.0
_CHEAPEST_EUR_KWH = 0.001
_LEAST_SHARE_OF_SUPPLY = 0.002
_SHIFT_FACTOR = 3.0  # just under the 3.6 between L/s and m3/h
USUAL_PERIOD = timedelta(days=7)


def price_doubts(prices: Sequence[float], *, label: str, currency: str) -> tuple[Notice, ...]:
    """Return a warning for a day of zeros, or for prices whose size suggests another unit."""
    sizes = [abs(price) for price in prices if not math.isnan(price)]
    if not any(sizes):
        return _all_zero(sizes, label)
    rate = PER_EURO.get(currency)
    if rate and (typical := median(sizes)) > _DEAREST_EUR_KWH * rate:
        return _implausible(f"{label}: a typical price is {typical:g} {currency}/kWh, which is very high")
    if rate and max(sizes) < _CHEAPEST_EUR_KWH * rate:
        return _implausible(f"{label}: no price is above {max(sizes):g} {currency}/kWh, which is very low")
    return ()


def demand_doubts(
    flows_m3h: Sequence[float],
    *,
    label: str,
    supply_m3h: float,
    usual_m3h: float | None = None,
    usual: str = "usual",
    flow: Unit = M3H,
) -> tuple[Notice, ...]:
    """Return a warning for a day of zeros, or a mean far from the possible supply or the usual mean."""
    known = [flow for flow in flows_m3h if not math.isnan(flow)]
    if not any(known):
        return _all_zero(known, label)
    mean = fmean(known)
    said = f"{label}: the mean is {flow.text(mean, '.4g')}"
    if supply_m3h > 0 and not _LEAST_SHARE_OF_SUPPLY * supply_m3h <= mean <= supply_m3h:
        return _implausible(f"{said}, while its reservoir can be supplied with {flow.text(supply_m3h, 'g')}")
    if usual_m3h and not usual_m3h / _SHIFT_FACTOR <= mean <= usual_m3h * _SHIFT_FACTOR:
        return _implausible(f"{said}, while {flow.text(usual_m3h, '.4g')} is {usual}")
    return ()


def usual_flow_m3h(series: Series, before: datetime) -> float | None:
    """Return the mean of the week before, if at least a day of it is known."""
    rows = series.cut(before - USUAL_PERIOD, before).rows
    seconds = rows.ends - rows.starts
    return float((rows.values * seconds).sum() / seconds.sum()) if seconds.sum() >= DAY else None


def _all_zero(values: Sequence[float], label: str) -> tuple[Notice, ...]:
    message = f"{label}: every value is zero, as a broken feed often sends; they are used as they are"
    return (Notice("all_zero", message),) if len(values) > 1 else ()


def _implausible(finding: str) -> tuple[Notice, ...]:
    return (Notice("implausible_size", f"{finding}; check the unit"),)
