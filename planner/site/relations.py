"""Finds the faults that lie between the sections of a site file.

The checks take a draft: a Site that holds only the parts that are valid by themselves. `written` is the
file's data, which tells a part that is faulty from one that is absent.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from planner.ingest.sources import Inputs, TariffSource
from planner.ingest.units import level_unit, price_unit
from planner.site.document import Fault, KeyPath
from planner.site.faults import NEEDS_MODEL, keys_of
from planner.site.fields import nearest, suggest
from planner.site.model_relations import model_faults
from planner.site.power import ContractSection
from planner.site.schema import KINDS, REPORTED, ForcedSection, Site

MAX_SEARCH_SIZE = 75_000

Written = Mapping[str, Any]

# The keys of an input that may hold a value for each element.
_BY_ELEMENT = ("columns", "units", "max_age_minutes", "frozen_after_minutes", "max_change_m3h")


def size_faults(written: Written) -> Iterator[Fault]:
    """Yield a fault for each section with too many elements, before any costly validation."""
    for key, most in (KINDS | {"valves": KINDS["pumps"]}).items():
        if (count := len(_part(written, key))) > most:
            yield Fault((key,), f"{count} are too many; a site has at most {most}, so split the network")


def relation_faults(draft: Site, written: Written) -> Iterator[Fault]:
    """Yield every fault that shows only when sections are compared."""
    if draft.network:
        yield from model_faults(draft, draft.network)
    elif "valves" in written:
        yield Fault(("valves",), f"{NEEDS_MODEL}; without one, a valve is a transfer")
    yield from _shared_names(written)
    yield from _dated_windows(draft)
    yield from _missing_inputs(draft, written)
    yield from _foreign_currencies(draft, written)
    yield from _market_factors(draft, written)
    yield from _unknown_elements(written)
    yield from _depth_gauges(draft)
    yield from _daily_rules(draft)
    yield from _impossible_equipment(draft)
    yield from _search_size(draft)


def _impossible_equipment(draft: Site) -> Iterator[Fault]:
    """Refuse a turnover beyond a reservoir's limits, and a transfer that would never let its group run."""
    for name, tank in draft.reservoirs.items():
        low_m3 = min(tank.min_m3.values) if tank.min_m3.default is not None else 0.0
        most = 100 * (max(tank.max_m3.values) - low_m3) / tank.capacity
        if tank.min_turnover_percent > round(most, 6):
            cause = f"the limits of {name} leave it {most:.4g}% of its capacity; use no more than that"
            yield Fault(("reservoirs", name, "min_turnover_percent"), cause)
    for index, group in enumerate(draft.not_together):
        for name in group:
            if (transfer := draft.transfers.get(name)) and transfer.min_m3h and not transfer.may_stop:
                cause = f"{name} has a least flow in every step, so nothing else could run"
                yield Fault(("not_together", index), f"{cause}; give it may_stop: true")


def _search_size(draft: Site) -> Iterator[Fault]:
    """Refuse a site so large that merely setting up a search would break the limits on time and memory."""
    choices = sum(len(pump.states) for pump in draft.pumps.values())
    choices += sum(len(well.levels_m3h or ()) for well in draft.wells.values())
    elements = choices + len(draft.reservoirs) + len(draft.links) - len(draft.pumps)
    steps = draft.horizon.hours * 60 // draft.horizon.step_minutes
    if elements * steps > MAX_SEARCH_SIZE:
        cause = f"{steps} steps of {elements} states and elements make more than {MAX_SEARCH_SIZE:,} to plan"
        yield Fault(("horizon",), f"{cause}; use longer steps or fewer hours, or split the network")


def _shared_names(written: Written) -> Iterator[Fault]:
    """Refuse a name that two elements share. In a model, though, a tank and a link may have the same ID."""
    first: dict[str, str] = {}
    ids = ("reservoirs", "pumps", "valves") if "hydraulics" in written else ()
    for key in dict.fromkeys((*ids, *KINDS)):
        for name in _part(written, key):
            if first.setdefault(name, key) != key and key not in ids:
                yield Fault((key, name), f'"{name}" is also a name under {first[name]}; rename one of them')


def _dated_windows(draft: Site) -> Iterator[Fault]:
    """Refuse dated windows that end before they begin, or force what cannot be."""
    for key in ("outages", "forced", "limits"):
        for index, window in enumerate(getattr(draft, key)):
            if window and window.until and draft.instant(window.until) <= draft.instant(window.start):
                yield Fault((key, index, "until"), 'the window ends before it begins; put it after "from"')
            if isinstance(window, ForcedSection):
                yield from _forced_value(draft, window, (key, index))


def _forced_value(draft: Site, window: ForcedSection, path: KeyPath) -> Iterator[Fault]:
    """Refuse a state or a flow that the forced link does not have."""
    if pump := draft.pumps.get(window.element):
        last = len(pump.states) - 1
        if window.state is None or window.flow_m3h is not None:
            yield Fault(path, f"a pump is forced to a state; give only state, from 0 to {last}")
        elif window.state > last:
            yield Fault((*path, "state"), f"{window.element} has no state {window.state}; use 0 to {last}")
    elif link := draft.links.get(window.element):
        most = link.max_flow_m3h
        if window.flow_m3h is None or window.state is not None:
            yield Fault(path, f"{window.element} is forced to a flow; give only flow_m3h")
        elif window.flow_m3h > most:
            yield Fault((*path, "flow_m3h"), f"more than {window.element} can give; use at most {most:g}")


def _has_input(written: Written, name: str) -> bool:
    """Return whether the file gives this input, or seems to have meant to."""
    inputs = written.get("inputs") or {}
    if not isinstance(inputs, dict) or inputs.get(name) is not None:
        return True
    # A misspelt key has its own fault already.
    unknown = (inputs.keys() - keys_of(Inputs).keys()) | (written.keys() - keys_of(Site).keys())
    return bool(nearest(name, unknown) or nearest("inputs", unknown))


def _missing_inputs(draft: Site, written: Written) -> Iterator[Fault]:
    """Refuse a site that lacks an input which its other sections need."""
    if written.get("demands") and not _has_input(written, "demand"):
        yield Fault(("inputs", "demand"), "missing; add one such as {csv: demand.csv, unit: m3/h}")
    if draft.network and draft.inputs.demand and not written.get("demands"):
        remedy = "add demands, such as Town: {pattern: 1}, to say which of the model's it replaces"
        yield Fault(("inputs", "demand"), f"nothing would use it; {remedy}")
    if not (_has_input(written, "tariff") or written.get("contract") or draft.network):
        yield Fault(("inputs", "tariff"), "missing; add one such as {csv: prices.csv}, or a contract")
    if draft.mqtt.setpoints and not _has_input(written, "levels"):
        yield Fault(("mqtt", "setpoints"), "setpoints need measured levels; add inputs.levels")


def _foreign_currencies(draft: Site, written: Written) -> Iterator[Fault]:
    """Refuse prices in another currency than the site's."""
    if "currency" in written and "currency" not in draft.model_fields_set:
        return  # the currency has a fault of its own
    priced: dict[KeyPath, ContractSection | TariffSource | None] = {("contract",): draft.contract}
    priced["inputs", "tariff"] = draft.inputs.tariff
    for name, station in draft.power_stations.items():
        priced["power_stations", name, "contract"] = station.contract
        priced["power_stations", name, "tariff"] = station.tariff
    for path, section in priced.items():
        money = price_unit(section.unit).money if section and section.unit else None
        if money and not money.fits(draft.currency):
            yield Fault((*path, "unit"), f"the site's currency is {draft.currency}; change one of the two")


def _market_factors(draft: Site, written: Written) -> Iterator[Fault]:
    """Refuse a contract that adds a share of a market price where there is none."""
    contracts: dict[KeyPath, ContractSection | None] = {(): draft.contract}
    contracts |= {("power_stations", n): s.contract for n, s in draft.power_stations.items() if not s.tariff}
    for path, contract in contracts.items():
        if contract and contract.market_factor and not _has_input(written, "tariff"):
            yield Fault((*path, "contract", "market_factor"), "there is no market price; add inputs.tariff")


def _unknown_elements(written: Written) -> Iterator[Fault]:
    """Refuse an input's setting for an element that does not exist, since it would have no effect."""
    for name, sections in REPORTED.items():
        with_valves = (*sections, "valves") if "pumps" in sections else sections
        known = [element for section in with_valves for element in _part(written, section)]
        for key in _BY_ELEMENT:
            for element in _part(written, "inputs", name, key):
                if element not in known and (element != "default" or key in ("columns", "units")):
                    message = f'no "{element}" under {" or ".join(sections)}; {suggest(element, known)}'
                    yield Fault(("inputs", name, key, element), message)


def _part(data: Any, *keys: str) -> Written:
    """Return the mapping under these keys, or an empty one if there is none."""
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data if isinstance(data, dict) else {}


def _depth_gauges(draft: Site) -> Iterator[Fault]:
    """Refuse a level that comes as a depth where nothing turns it into a volume."""
    levels = draft.inputs.levels
    if levels is None:
        return
    for name, reservoir in draft.reservoirs.items():
        unit = level_unit(levels.units.get(name) or levels.unit or "")
        if unit and unit.measure == "depth" and not (reservoir.area_m2 or reservoir.curve):
            yield Fault(("reservoirs", name), "its level comes as a depth; add area_m2 or curve")


def _daily_rules(draft: Site) -> Iterator[Fault]:
    """Refuse daily limits on a horizon of over a day, since a problem counts starts and volume once."""
    capped = [name for name, pump in draft.pumps.items() if pump.max_starts is not None]
    rules = [f"{'valves' if name in draft.valves else 'pumps'}.{name}.max_starts" for name in capped]
    for name, well in draft.wells.items():
        if well.daily_min_m3:
            rules.append(f"wells.{name}.daily_min_m3")
        if well.daily_max_m3 is not None:
            rules.append(f"wells.{name}.daily_max_m3")
        if well.volume_limits:
            rules.append(f"wells.{name}.volume_limits")
    rules += [
        f"reservoirs.{n}.min_turnover_percent" for n, r in draft.reservoirs.items() if r.min_turnover_percent
    ]
    if draft.horizon.lookahead_hours and draft.horizon.hours != 24:
        yield Fault(("horizon", "lookahead_hours"), "a look-ahead follows a whole day; let hours be 24")
    if rules and draft.horizon.hours > 24:
        cause = f"{rules[0]} counts one day, and a plan cannot hold it over {draft.horizon.hours} hours"
        yield Fault(("horizon", "hours"), f"{cause}; use 24 or fewer, or `backtest` for several days")
