"""Finds the load that is on each power station's meter besides the links: other load, less generation."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial

import numpy as np

from planner.ingest.series.feed import POWER
from planner.ingest.series.series import Series
from planner.ingest.sources import SeriesSource
from planner.model.elements import PerStep
from planner.model.problem import Notice
from planner.scenario.forecast import like_day
from planner.scenario.inputs import series_inputs, station_key
from planner.site.schema import Site

_SIGNS = {"other_load": 1.0, "generation": -1.0}


def net_loads_kw(site: Site, steps: int, powers_kw: Mapping[str, Sequence[float]]) -> dict[str, PerStep]:
    """Return each station's other load less its generation, given each such input's values by its key."""
    loads_kw = {}
    for name, station in site.power_stations.items():
        if station.behind_meter:
            net_kw = np.zeros(steps)
            for kind, source in station.behind_meter.items():
                values = source if isinstance(source, float) else powers_kw.get(station_key(name, kind), 0.0)
                net_kw += np.multiply(_SIGNS[kind], values)
            loads_kw[name] = tuple(net_kw.tolist())
    return loads_kw


def sampled_loads_kw(
    site: Site, powers: Mapping[str, Series], edges: Sequence[datetime]
) -> tuple[dict[str, PerStep], tuple[Notice, ...]]:
    """Return `net_loads_kw` from the series that have come, and the warnings on their stand-ins."""
    sampled = {
        each.key: sampled_kw(site, powers.get(each.key), each.source, each.labels[POWER], edges)
        for each in series_inputs(site)
        if each.is_power
    }
    loads_kw = net_loads_kw(site, len(edges) - 1, {key: kw for key, (kw, _) in sampled.items()})
    return loads_kw, tuple(notice for _, notices in sampled.values() for notice in notices)


def sampled_kw(
    site: Site, series: Series | None, source: SeriesSource, label: str, edges: Sequence[datetime]
) -> tuple[PerStep, list[Notice]]:
    """Return a power in each step, and the warnings on it. No gap stops a plan: a like day or 0 stands in."""
    if not series:
        return (0.0,) * (len(edges) - 1), [
            Notice("load_stand_in", f"{label}: no data has come; 0 kW stands in")
        ]
    take = partial(
        series.sample, edges, label=label, timezone=site.timezone, max_gap_minutes=source.max_gap_minutes
    )
    if not (sample := take()).missing:
        return sample.values, list(sample.notices)
    like = like_day(series, edges, site.zone)
    sample = take(stand_in=Series.from_steps(edges, np.nan_to_num(like).tolist()))
    stand_in = "0 kW" if all(map(math.isnan, like)) else "a like day"
    said = [Notice("load_stand_in", f"{gap.message}; {stand_in} stands in") for gap in sample.stood_in]
    return sample.values, [*sample.notices, *said]
