"""Works out where the billing periods and the wells' volume limits stand on a planning day."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date

from planner.model.elements import DemandCharge, VolumeLimit
from planner.model.problem import Notice
from planner.model.state import Draws
from planner.scenario.horizon import DAY, Stretch, dates_between
from planner.site.power import TimedSection
from planner.site.schema import Site
from planner.site.times import breakpoints
from planner.site.volume_limits import VolumeLimitSection

Steps = Sequence[Sequence[Stretch]]


def applying(section: TimedSection, holidays: frozenset[date], steps: Steps) -> tuple[bool, ...]:
    """Tell for each step whether a section's times touch it. It is empty if the section always applies."""
    if not section.when:
        return ()
    return tuple(
        any(
            section.applies_on(day, holidays)
            and any(map(section.holds, breakpoints(section.hours, first, end)))
            for day, first, end in step
        )
        for step in steps
    )


def demand_charges(
    site: Site, station: str, day: date, steps: Steps, peaks_kw: Mapping[str, float]
) -> Iterator[DemandCharge]:
    """Yield a power station's demand charges, each with the peak that is known or else the site file's."""
    for key, section in site.power_stations[station].charges(station).items():
        if section.per_kw:
            given_kw = section.known_peak_kw(day)
            yield DemandCharge(
                key=key,
                per_kw=section.per_kw,
                applies=applying(section, site.holidays(station), steps),
                peak_kw=(peak_kw := peaks_kw.get(key, given_kw)),
                given_kw=given_kw if given_kw <= peak_kw else 0.0,  # else it was of an earlier period
                period_end=section.period_end(day),
                period_days=charged_days(site, key, section.period_start(day)),
                when=section.when,
            )


def charged_days(site: Site, key: str, first: date) -> int:
    """Count the days on which a demand charge applies, from one day to its period's end. It is at least 1."""
    station, section = site.charges[key]
    holidays = site.holidays(station)
    return (
        sum(section.applies_on(day, holidays) for day in dates_between(first, section.period_end(first))) or 1
    )


def volume_limit(section: VolumeLimitSection, day: date, draws_m3: Mapping[date, float]) -> VolumeLimit:
    """Return a volume limit with what was drawn before a day: the site file's figure, and each day since.

    A day with no record is taken to have kept the pace: to have drawn its even share of what was left.
    """
    start, end = section.period(day)
    used_m3, first = _stated(section, day, draws_m3)
    for past in dates_between(first, day):
        used_m3 += draws_m3.get(past, max(0.0, section.whole_m3 - used_m3) / (end - past).days)
    most_m3 = math.inf if section.max_m3 is None else section.max_m3
    return VolumeLimit(
        per=section.per,
        start=start,
        end=end,
        used_m3=used_m3,
        days_after=(end - day).days - 1,
        min_m3=section.min_m3,
        max_m3=most_m3,
    )


def _stated(section: VolumeLimitSection, day: date, draws_m3: Mapping[date, float]) -> tuple[float, date]:
    """Return what the site file says was drawn in a day's period, and the first day that this leaves out.

    A figure with no date counts until the record begins.
    """
    start, end = section.period(day)
    until = section.used_until or min([day, *draws_m3]) - DAY
    if start - DAY * (not section.used_until) <= until < end:
        return section.used_m3, until + DAY
    return 0.0, start


def volume_notices(site: Site, day: date, draws_m3: Draws) -> Iterator[Notice]:
    """Yield a warning for each volume limit of whose period the past is not quite known."""
    for name, well in site.wells.items():
        for section in well.volume_limits:
            if doubt := _doubt(section, day, draws_m3.get(name, {})):
                yield Notice("volume_stand_in", f"What {name} has drawn this {section.per} {doubt}")


def _doubt(section: VolumeLimitSection, day: date, draws_m3: Mapping[date, float]) -> str:
    """Word what is doubtful about a volume limit's past, with the remedy. It is empty if nothing is."""
    used_m3, first = _stated(section, day, draws_m3)
    if unknown := [past for past in dates_between(first, day) if past not in draws_m3]:
        days = f"{len(unknown)} days from {unknown[0]} on" if unknown[1:] else unknown[0]
        return (
            f"is not known for {days}, and an even share stands in. Bring used_m3 and used_until up to date"
        )
    if first > day:
        return f"is given until {section.used_until}, so this day counts twice. Let used_until lie before it"
    if not section.used_until and used_m3 and draws_m3:
        return f"is taken as used_m3 until {first - DAY}, when the record begins. Give used_until"
    if first > section.period(day)[0] and not {"used_m3", "used_until"} & section.model_fields_set:
        return f"is not known before {first}, and counts as nothing. Give used_m3 and used_until"
    return ""
