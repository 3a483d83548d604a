"""Finds the values that are a device's code for "no value", or a spike, and tells which are to be used.

A sentinel is a number such as 9999 or 65535 that is unlike the values around it. Any other spike may be a
fire, a burst main or a scarce hour, so it is used with a warning, unless the site cannot have seen it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.ingest.time.zones import Mask, Seconds
from planner.model.units import M3H, Unit

Values = NDArray[np.float64]

# Rows of nines, and the ends of 16, 24 and 32 bits. Registers often count tenths or hundredths.
_NINES = [(10**digits - 1) / 10**places for digits in range(3, 11) for places in range(min(digits - 2, 4))]
_REGISTERS = [2**bits - less for bits in (15, 16, 24, 31, 32) for less in (0, 1, 2)]
_SENTINELS = np.unique([*_NINES, *(full / scale for full in _REGISTERS for scale in (1, 10, 100))])
_LEAST_PLAIN_SENTINEL = 3000  # a smaller one, such as 999, may be a round figure that somebody chose
_NEIGHBOURS = 3  # on each side
_UNLIKE = 2.0  # times the neighbours
_ODD = 1.25
_PEAK_QUANTILE = 0.9
_DEMAND_SPIKE = 3.0  # times the usual peak
_DEMAND_GLITCH = 10.0  # times the median
_POWER_SPIKE = 100.0  # times the usual peak, since a motor may dwarf the load of all other hours
_FEW_ROWS = 3  # these show nothing of what is usual
# The caps of the dearest markets are near 15 EUR/kWh. Day-ahead floors are above -1.
_MARKET_EUR_KWH = (-2.0, 25.0)
_TYPICAL_EUR_KWH = 0.1
_LEAST_COUNTER_ROWS = 12
_LEAST_SHARE_RISING = 0.8  # a register is also reset, or drops out
_LEAST_ENERGY_RISES = 6
_LEAST_SHARE_OF_CHANGES = 0.85  # a day's yield falls once, at midnight
# A register's usual step is under this share of what it shows: if it is said to be energy, or else power.
_ENERGY_STEP, _POWER_STEP = 0.02, 0.001


class Outlet(NamedTuple):
    """An Outlet holds what a demand's reservoir can give."""

    supply_m3h: float = math.inf
    most_m3h: float = math.inf  # its supply, and all its water within an hour
    flow: Unit = M3H  # for messages


class Spikes(NamedTuple):
    """Spikes mark the entries that stand out. All that are neither of the first two are used."""

    sentinel: Mask
    impossible: Mask
    doubtful: Mask


def demand_spikes(numbers: Values, flows_m3h: Values, outlet: Outlet, *, dated: bool) -> Spikes:
    """Return the spikes among flows in order of time. `numbers` are the flows as they were written."""
    coded = is_sentinel_number(numbers)
    plain = flows_m3h[~coded & (flows_m3h > 0)]
    if coded.all():
        # With nothing to compare, a meter's 9999 is a code. In a profile somebody may have chosen it.
        large, unsupplied = numbers >= _LEAST_PLAIN_SENTINEL, flows_m3h > outlet.supply_m3h
        sentinel = large | unsupplied if dated else large & unsupplied
        return Spikes(sentinel, ~coded, large)
    odd = _unlike(flows_m3h, coded, _ODD)
    sentinel = _unlike(flows_m3h, coded, _UNLIKE) | (odd & _repeated(numbers))
    beyond = flows_m3h > outlet.most_m3h
    if len(plain) <= _FEW_ROWS:
        return Spikes(sentinel, beyond & dated & (len(numbers) <= _FEW_ROWS), odd)
    median, peak = np.quantile(plain, (0.5, _PEAK_QUANTILE), method="lower")
    glitch = flows_m3h > _DEMAND_GLITCH * median
    # Where the usual flow is impossible too, the unit is wrong, which has a warning of its own.
    impossible = beyond & glitch & (median <= outlet.most_m3h)
    high = (flows_m3h > _DEMAND_SPIKE * peak) | ((flows_m3h > outlet.supply_m3h) & glitch)
    return Spikes(sentinel, impossible, odd | high)


def price_spikes(numbers: Values, prices: Values, per_euro: float | None) -> Spikes:
    """Return the spikes among prices in order of time. Only a sentinel that no market allows is not used."""
    coded = is_sentinel_number(numbers)
    typical = float(np.median(abs(prices[~coded]))) if not coded.all() else 0.0
    rate = per_euro or typical / _TYPICAL_EUR_KWH or math.inf
    lowest, highest = (limit * rate for limit in _MARKET_EUR_KWH)
    beyond = (prices < lowest) | (prices > highest)
    unlike = _unlike(prices, coded, _UNLIKE)
    if coded.all():
        unlike = abs(numbers) >= _LEAST_PLAIN_SENTINEL
        beyond |= (len(numbers) > _FEW_ROWS) & (np.ptp(numbers) == 0)
    # Where the usual price is beyond any market too, the unit is wrong, which has a warning of its own.
    return Spikes(unlike & beyond, np.zeros_like(coded), unlike | (beyond & (0 < typical < -lowest)))


def power_spikes(numbers: Values, powers_kw: Values) -> Spikes:
    """Return the spikes among powers in order of time. Only a sentinel is not used, since peaks are real."""
    coded, none = is_sentinel_number(numbers), np.zeros(len(numbers), np.bool_)
    large = coded & (numbers >= _LEAST_PLAIN_SENTINEL)
    if coded.all():
        return Spikes(large, none, none)
    unlike, plain = _unlike(powers_kw, coded, _UNLIKE), powers_kw[~coded]
    # An inverter may well be limited to 9999 W for hours, but no power rests at the end of a register.
    stuck = _repeated(numbers) & (_unlike(powers_kw, coded, _ODD) | (large & ~np.isin(numbers, _NINES)))
    # A passing cloud or a short peak may give 999, if the series reaches as much elsewhere.
    sentinel = stuck | (unlike & (large | (powers_kw > plain.max())))
    running = plain[plain > 0]
    peak = np.quantile(running, _PEAK_QUANTILE, method="lower") if len(running) > _FEW_ROWS else math.inf
    return Spikes(sentinel, none, unlike | (powers_kw > _POWER_SPIKE * peak))


def is_counter(volumes: Values, *, too_large: bool) -> bool:
    """Tell whether numbers in order of time are a meter's running total.

    That rises, and by a tiny share of what it shows, or else shows volumes that are `too_large` for the site.
    """
    volumes = volumes[np.isfinite(volumes) & ~is_sentinel_number(volumes)]
    rises = np.diff(volumes)
    if len(volumes) < _LEAST_COUNTER_ROWS or (rises >= 0).mean() < _LEAST_SHARE_RISING:
        return False
    step = np.median(rises)
    return bool(step > 0 and (too_large or step < np.median(volumes) / 1000))


def is_energy_counter(numbers: Values, *, of_energy: bool, whole_day: bool) -> bool:
    """Tell whether numbers in order of time are an electricity meter's running total.

    That of a solar plant stands still all night, so only changes count. A morning's yield also rises from row
    to row, so it takes a `whole_day` of energies, or steps that are tiny beside the numbers.
    """
    numbers = numbers[~is_sentinel_number(numbers)]
    changes = np.diff(numbers)
    rises = changes[changes > 0]
    if len(numbers) < _LEAST_COUNTER_ROWS or len(rises) < _LEAST_ENERGY_RISES:
        return False
    if len(rises) < _LEAST_SHARE_OF_CHANGES * np.count_nonzero(changes):
        return False
    tiny = np.median(rises) < np.median(numbers) * (_ENERGY_STEP if of_energy else _POWER_STEP)
    return bool(tiny or (of_energy and whole_day))


def is_sentinel_number(numbers: Values) -> Mask:
    """Mark the numbers that devices send for "no value" or "out of range"."""
    sizes = abs(numbers)
    return np.asarray(_SENTINELS[np.searchsorted(_SENTINELS[:-1], sizes)] == sizes)


def _repeated(numbers: Values) -> Mask:
    """Mark the numbers that equal the one before or after them."""
    same = numbers[1:] == numbers[:-1]
    return np.asarray(np.append(same, False) | np.append(False, same))


def _unlike(values: Values, coded: Mask, factor: float) -> Mask:
    """Mark the `coded` values that lie above or below their nearest plain neighbours by this factor."""
    unlike = np.zeros(len(values), np.bool_)
    if coded.any() and not coded.all():
        plain: Seconds = np.flatnonzero(~coded)
        places = np.searchsorted(plain, np.flatnonzero(coded))[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
        around = values[plain[places.clip(0, len(plain) - 1)]]
        low, high, own = around.min(axis=1), around.max(axis=1), values[coded]
        unlike[coded] = (own > high + abs(high) * (factor - 1)) | (own < low - abs(low) * (1 - 1 / factor))
    return unlike
