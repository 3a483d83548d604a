"""Faults that lie between sections.

The checks take a draft: a Site that holds only the parts that are sound by themselves. `written`
is the file's data, which tells a part that is faulty from one that is absent.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from planner.ingest.sources import Inputs, TariffSource
from planner.ingest.units import level_unit, price_unit
from planner.site.document import Fault, KeyPath
from planner.site.fields import nearest, suggest
from planner.site.power import ContractSection
from planner.site.schema import KINDS, REPORTED, ForcedSection, Site

MAX_SEARCH_SIZE = 75_000

Written = Mapping[str, Any]

_BY_ELEMENT = ("columns", "units", "max_age_minutes", "frozen_after_minutes", "max_change_m3h")


def size_faults(written: Written) -> Iterator[Fault]:
    for key, (_, most) in KINDS.items():
        if len(section := _part(written, key)) > most:
            yield Fault(
                (key,), f"{len(section)} are too many; a site has at most {most}, so split the network"
            )


def relation_faults(draft: Site, written: Written) -> Iterator[Fault]:
    yield from _shared_names(written)
    yield from _windows(draft)
    yield from _missing_inputs(draft, written)
    yield from _foreign_currencies(draft, written)
    yield from _market_factors(draft, written)
    yield from _unknown_elements(written)
    yield from _gauges(draft)
    yield from _daily_rules(draft)
    yield from _search_size(draft)


def _search_size(draft: Site) -> Iterator[Fault]:
    """Past this, merely setting up a search would break the limits on time and memory."""
    choices = sum(len(pump.states) for pump in draft.pumps.values())
    choices += sum(len(well.levels_m3h or ()) for well in draft.wells.values())
    elements = choices + len(draft.reservoirs) + len(draft.wells) + len(draft.transfers)
    steps = draft.horizon.hours * 60 // draft.horizon.step_minutes
    if elements * steps > MAX_SEARCH_SIZE:
        cause = f"{steps} steps of {elements} states and elements make more than {MAX_SEARCH_SIZE:,} to plan"
        yield Fault(("horizon",), f"{cause}; use longer steps or fewer hours, or split the network")


def _shared_names(written: Written) -> Iterator[Fault]:
    first: dict[str, str] = {}
    for key in KINDS:
        for name in _part(written, key):
            if first.setdefault(name, key) != key:
                yield Fault((key, name), f'"{name}" is also a name under {first[name]}; rename one of them')


def _windows(draft: Site) -> Iterator[Fault]:
    for key in ("outages", "forced"):
        for index, window in enumerate(getattr(draft, key)):
            if window and window.until and draft.instant(window.until) <= draft.instant(window.start):
                yield Fault((key, index, "until"), 'the window ends before it begins; put it after "from"')
            if isinstance(window, ForcedSection):
                yield from _forced_value(draft, window, (key, index))


def _forced_value(draft: Site, window: ForcedSection, path: KeyPath) -> Iterator[Fault]:
    if pump := draft.pumps.get(window.element):
        last = len(pump.states) - 1
        if window.state is None or window.flow_m3h is not None:
            yield Fault(path, f"a pump is forced to a state; give only state, from 0 to {last}")
        elif window.state > last:
            yield Fault((*path, "state"), f"{window.element} has no state {window.state}; use 0 to {last}")
    elif element := draft.wells.get(window.element) or draft.transfers.get(window.element):
        most = element.range_m3h[1]
        if window.flow_m3h is None or window.state is not None:
            yield Fault(path, f"{window.element} is forced to a flow; give only flow_m3h")
        elif window.flow_m3h > most:
            yield Fault((*path, "flow_m3h"), f"more than {window.element} can give; use at most {most:g}")


def _has_input(written: Written, name: str) -> bool:
    inputs = written.get("inputs") or {}
    if not isinstance(inputs, dict) or inputs.get(name) is not None:
        return True
    # A misspelt key has its own fault already.
    unknown = (inputs.keys() - Inputs.model_fields.keys()) | (written.keys() - Site.model_fields.keys())
    return bool(nearest(name, unknown) or nearest("inputs", unknown))


def _missing_inputs(draft: Site, written: Written) -> Iterator[Fault]:
    if written.get("demands") and not _has_input(written, "demand"):
        yield Fault(("inputs", "demand"), "missing; add one such as {csv: demand.csv, unit: m3/h}")
    if not _has_input(written, "tariff") and not written.get("contract"):
        yield Fault(("inputs", "tariff"), "missing; add one such as {csv: prices.csv}, or a contract")
    if draft.mqtt.setpoints and not _has_input(written, "levels"):
        yield Fault(("mqtt", "setpoints"), "setpoints need measured levels; add inputs.levels")


def _foreign_currencies(draft: Site, written: Written) -> Iterator[Fault]:
    priced: dict[KeyPath, ContractSection | TariffSource | None] = {("contract",): draft.contract}
    priced["inputs", "tariff"] = draft.inputs.tariff
    for name, station in draft.power_stations.items():
        priced["power_stations", name, "contract"] = station.contract
        priced["power_stations", name, "tariff"] = station.tariff
    for path, section in priced.items():
        money = price_unit(section.unit).money if section and section.unit else None
        if money and not money.fits(draft.currency) and _is_sound(draft, written, "currency"):
            yield Fault((*path, "unit"), f"the site's currency is {draft.currency}; change one of the two")


def _is_sound(draft: Site, written: Written, key: str) -> bool:
    return key in draft.model_fields_set or key not in written


def _market_factors(draft: Site, written: Written) -> Iterator[Fault]:
    contracts: dict[KeyPath, ContractSection | None] = {(): draft.contract}
    contracts |= {("power_stations", n): s.contract for n, s in draft.power_stations.items() if not s.tariff}
    for path, contract in contracts.items():
        if contract and contract.market_factor and not _has_input(written, "tariff"):
            yield Fault((*path, "contract", "market_factor"), "there is no market price; add inputs.tariff")


def _unknown_elements(written: Written) -> Iterator[Fault]:
    """Settings by element that name none would be silently without effect."""
    for name, sections in REPORTED.items():
        known = [element for section in sections for element in _part(written, section)]
        for key in _BY_ELEMENT:
            for element in _part(written, "inputs", name, key):
                if element not in known and (element != "default" or key in ("columns", "units")):
                    message = f'no "{element}" under {" or ".join(sections)}; {suggest(element, known)}'
                    yield Fault(("inputs", name, key, element), message)


def _part(data: Any, *keys: str) -> Written:
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data if isinstance(data, dict) else {}


def _gauges(draft: Site) -> Iterator[Fault]:
    levels = draft.inputs.levels
    if levels is None:
        return
    for name, reservoir in draft.reservoirs.items():
        unit = level_unit(levels.units.get(name) or levels.unit or "")
        if unit and unit.measure == "depth" and not (reservoir.area_m2 or reservoir.curve):
            yield Fault(("reservoirs", name), "its level comes as a depth; add area_m2 or curve")


def _daily_rules(draft: Site) -> Iterator[Fault]:
    """A problem holds one count of starts and one of volume, so it cannot span two planning days."""
    rules = [
        ("pumps", name, "max_starts") for name, pump in draft.pumps.items() if pump.max_starts is not None
    ]
    rules += [("wells", name, "daily_min_m3") for name, well in draft.wells.items() if well.daily_min_m3]
    rules += [
        ("wells", name, "daily_max_m3") for name, w in draft.wells.items() if w.daily_max_m3 is not None
    ]
    if rules and draft.horizon.hours > 24:
        cause = (
            f"{'.'.join(rules[0])} counts one day, and a plan cannot hold it over {draft.horizon.hours} hours"
        )
        yield Fault(("horizon", "hours"), f"{cause}; use 24 or fewer, or `backtest` for several days")
