"""Settles outages and forces against each other, the power caps and `not_together`.

Plans and orders both come through here, so they agree on which force holds and which gives way.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from planner.model.simulator import ByName
from planner.model.state import Override
from planner.scenario.horizon import limit_by_step, local_stretches
from planner.site.schema import Site


class Ruling(NamedTuple):
    """A ruling is the override that decides a link's setting, and how much of it the other links leave."""

    override: Override
    asked: float
    granted: float

    @property
    def forced(self) -> float | None:
        """Return the setting that is imposed. A force of which nothing is left imposes none."""
        return None if self.asked and not self.granted else self.granted


def rulings(site: Site, ranked: Iterable[Override], caps_kw: ByName, shares: ByName) -> dict[str, Ruling]:
    """Return the ruling on each link that these overrides concern. Both are ordered by rising rank.

    `caps_kw` is the room that the other load leaves under each cap. `shares` tells how much of its order a
    weak well gives, and so draws.
    """
    links, deciding, asked = site.links, dict[str, Override](), dict[str, float]()
    for override in (each for each in ranked if not each.is_limit):
        element = override.element
        names = [element] if element in links else [n for n in links if links[n].power_station == element]
        for name in names:
            asked.pop(name, None)  # which moves it to the end
            deciding[name] = override
            setting = override.state if name in site.pumps else override.flow_m3h
            asked[name] = links[name].nearest_force(setting)
    granted = granted_settings(site, asked, caps_kw, shares) if any(asked.values()) else asked
    return {name: Ruling(deciding[name], setting, granted[name]) for name, setting in asked.items()}


def granted_settings(site: Site, asked: ByName, caps_kw: ByName, shares: ByName) -> dict[str, float]:
    """Return the settings as far as the caps and `not_together` allow them. The last is served first.

    No link is turned down below its least setting, so that much power is set aside for each.
    """
    links = site.links
    granted = {name: min(asked.get(name, math.inf), link.nearest_setting(0)) for name, link in links.items()}
    least_kw = loads_kw(site, granted, shares)
    left_kw = {station: cap_kw - least_kw[station] for station, cap_kw in caps_kw.items()}
    for name, setting in reversed(list(asked.items())):
        link, share = links[name], shares.get(name, 1.0)
        if any(granted[rival] for group in site.not_together if name in group for rival in group):
            continue
        if (station := link.power_station) in left_kw:
            room_kw = left_kw[station] + share * link.power_kw(granted[name])
            setting = link.setting_within(setting, max(room_kw, 0.0) / share)
            left_kw[station] = room_kw - share * link.power_kw(setting)
        granted[name] = setting
    return {name: granted[name] for name in asked}


def loads_kw(site: Site, settings: ByName, shares: ByName) -> dict[str | None, float]:
    """Return each power station's load at these settings, and under None that of the other links."""
    loads = dict.fromkeys([None, *site.power_stations], 0.0)
    for name, setting in settings.items():
        link = site.links[name]
        loads[link.power_station] += shares.get(name, 1.0) * link.power_kw(setting)
    return loads


def caps_by_step(
    site: Site, edges: Sequence[datetime], overrides: Iterable[Override] = ()
) -> list[dict[str, float]]:
    """Return, for each step, the cap in kW of each power station that has one then.

    A dated limit among the overrides counts in each step that it touches.
    """
    stretches = local_stretches(site.zone, tuple(edges))
    caps: list[dict[str, float]] = [{} for _ in stretches]
    for name, station in site.power_stations.items():
        for step, cap_kw in enumerate(limit_by_step(station.max_kw, stretches, min, math.inf)):
            if cap_kw < math.inf:
                caps[step][name] = cap_kw
    for limit in overrides:
        if limit.max_kw is not None and limit.element in site.power_stations:
            for step in steps_touched(edges, limit):
                caps[step][limit.element] = min(limit.max_kw, caps[step].get(limit.element, math.inf))
    return caps


def rooms_kw(caps_kw: ByName, others_kw: ByName) -> dict[str, float]:
    """Return the most that the links may draw under each cap, beside the other load less the generation."""
    return {name: max(0.0, cap_kw - others_kw.get(name, 0.0)) for name, cap_kw in caps_kw.items()}


def strictest_limit(overrides: Iterable[Override], station: str) -> Override | None:
    """Return the lowest of a power station's limits among these overrides, if it has any."""
    limits = [each for each in overrides if each.is_limit and each.element == station]
    return min(limits, key=limit_kw, default=None)


def limit_kw(override: Override | None) -> float:
    """Return the metered load that an override allows, which is infinite unless it is a limit."""
    return math.inf if override is None or override.max_kw is None else override.max_kw


def steps_touched(edges: Sequence[datetime], window: Override) -> range:
    """Return the steps of which a window covers any part."""
    start, end = max(window.start, edges[0]), min(window.end or edges[-1], edges[-1])
    return range(bisect_right(edges, start) - 1, bisect_left(edges, end)) if start < end else range(0)


def displacing(site: Site, ruled: Mapping[str, Ruling], name: str) -> tuple[str, ...]:
    """Return the links whose later forces exclude a link's own, or else take its power."""
    names, station = list(ruled), site.links[name].power_station
    later = [other for other in names[names.index(name) + 1 :] if ruled[other].granted]
    rivals = [other for other in later if any({name, other} <= set(group) for group in site.not_together)]
    drawing = [other for other in later if site.links[other].power_kw(ruled[other].granted)]
    return tuple(rivals or (other for other in drawing if site.links[other].power_station == station))
