"""Says what a model holds that its author may not have meant."""

from collections.abc import Iterator

from planner.hydraulics.constant_power import constant_pumps
from planner.hydraulics.description import NO_PATTERN, Network, listed
from planner.hydraulics.inp import InputFile, Line, hours, number
from planner.model.hydraulics import WEEK_SECONDS


def doubts(file: InputFile, network: Network) -> list[str]:
    """Return a sentence on each doubt, which begins with its place."""
    found = (
        *_on_file(file),
        *_on_times(file, network),
        *_on_demands(file, network),
        *_on_pumps(file, network),
    )
    return [f"{file.at(line)}: {doubt}" for line, doubt in found]


Doubts = Iterator[tuple[Line | None, str]]


def _on_file(file: InputFile) -> Doubts:
    if not file.end:
        yield file.lines[-1], "the file ends without [END], so it may be cut short"
    if not file.setting("[OPTIONS]", "UNIT"):
        yield None, "it states no Units, so flows are in GPM and lengths in feet"


def _on_times(file: InputFile, network: Network) -> Doubts:
    times = network.times
    if not times.duration_seconds:
        yield None, "its duration is 0, so it may never have been run over a day"
    stated = file.setting("[TIMES]", "HYDR")
    *_, before, last = stated.words if stated else ("1", "HOUR")
    stated_seconds = round(3600 * (hours(before, last) if last.isalpha() else hours(last)))
    if stated_seconds > times.step_seconds:
        cap = "pattern" if times.step_seconds == times.pattern_step_seconds else "report"
        yield (
            stated,
            f"the {cap} step cuts the hydraulic step from {stated_seconds / 60:g}"
            f" to {times.step_seconds / 60:g} minutes",
        )
    drifting = [f"{name} ({s / 3600:g} h)" for name, s in network.pattern_seconds.items() if WEEK_SECONDS % s]
    if drifting:
        yield None, f"these patterns do not repeat by the day or the week: {listed(drifting)}"


def _on_demands(file: InputFile, network: Network) -> Doubts:
    demands = network.base_demands_m3h
    if not demands:
        yield None, "no junction has a demand"
    elif all(name == NO_PATTERN or len(set(network.patterns[name])) == 1 for name in demands):
        yield None, "no demand varies over the day"
    if "1" in demands and not file.setting("[OPTIONS]", "PATT"):
        junctions = (line for line in file.section("[JUNCTIONS]") if len(line.words) == 3)
        others = (line for line in file.section("[DEMANDS]") if len(line.words) == 2)
        if bare := [line for line in (*junctions, *others) if number(line.words[-1])]:
            names = listed(dict.fromkeys(line.words[0] for line in bare))
            yield bare[0], f"EPANET gives the pattern named 1 to the demands that have none: {names}"


def _on_pumps(file: InputFile, network: Network) -> Doubts:
    pumps = network.pumps
    if not network.has_us_units and (constant := [line for line, _ in constant_pumps(file)]):
        names = listed([line.words[0] for line in constant])
        yield constant[0], f"a constant power is taken as stated, though EPANET 2.3.5 adds 34% to it: {names}"
    if network.has_prices and (free := [name for name, pump in pumps.items() if not pump.price]):
        yield None, f"some pumps have a price, but these run for nothing: {listed(free)}"
    flat = [name for name, pump in pumps.items() if pump.price and not pump.price_pattern]
    if flat and any(pump.price_pattern for pump in pumps.values()):
        yield None, f"some pumps have a price pattern, but these have none: {listed(flat)}"
