"""Finds the faults that lie between a site file's sections and its model. The checks take a draft."""

from collections.abc import Iterator

from planner.hydraulics.description import Network
from planner.site.document import Fault
from planner.site.fields import suggest
from planner.site.hydraulics import DEFAULT
from planner.site.schema import Site
from planner.site.spellings import SET_POINTS

_SCHEDULING_KEYS = ("speeds", "max_starts", "min_run_minutes", "min_rest_minutes", "start_cost")


def model_faults(draft: Site, network: Network) -> Iterator[Fault]:
    """Yield every fault that shows only when the sections are compared with the model."""
    yield from _unknown_junctions(draft, network)
    yield from _demand_patterns(draft, network)
    yield from _automatic_pumps(draft)
    yield from _set_points(draft, network)
    if draft.solver and (name := draft.solver.name) not in ("auto", "dp"):
        yield Fault(("solver", "name"), f'"{name}" needs fixed flows, which a model has not; use "auto"')


def _unknown_junctions(draft: Site, network: Network) -> Iterator[Fault]:
    """Refuse a least pressure at anything but a junction."""
    for name in draft.hydraulics.min_pressure_m if draft.hydraulics else ():
        if name != DEFAULT and name not in network.junctions:
            is_node = name in network.tanks or name in network.sources
            keys = [DEFAULT, *network.junctions]
            remedy = "a tank or a source takes no pressure" if is_node else suggest(name, keys)
            message = f'no junction "{name}" in {network.model.name}; {remedy}'
            yield Fault(("hydraulics", "min_pressure_m", name), message)


def _demand_patterns(draft: Site, network: Network) -> Iterator[Fault]:
    """Refuse a demand whose flow could not be shared among junctions."""
    usable = [name for name, base_m3h in network.base_demands_m3h.items() if name and base_m3h > 0]
    first: dict[str, str] = {}
    for name, pattern in draft.demand_patterns.items():
        place = "demands", name, "pattern"
        remedy = suggest(pattern, usable) if usable else "give the model's demands a pattern"
        if pattern not in network.patterns:
            yield Fault(place, f'no pattern "{pattern}" in {network.model.name}; {remedy}')
        elif pattern not in usable:
            remedy = suggest("", usable) if usable else remedy
            yield Fault(place, f'the junctions with the pattern "{pattern}" draw no water; {remedy}')
        elif first.setdefault(pattern, name) != name:
            yield Fault(place, f'{first[pattern]} has the pattern "{pattern}" too; keep one demand for it')


def _set_points(draft: Site, network: Network) -> Iterator[Fault]:
    """Refuse the baseline's set points, since the model's own controls are the baseline."""
    for name, habit in draft.baseline.items():
        for key in filter(habit.model_fields_set.__contains__, SET_POINTS):
            remedy = f"write the set point as a control in {network.model.name}, and remove this key"
            yield Fault(("baseline", name, key), f"the baseline is the model's own controls; {remedy}")


def _automatic_pumps(draft: Site) -> Iterator[Fault]:
    """Refuse what an automatic pump could not obey, since it gets no orders."""
    for name, pump in draft.drives.items():
        if not pump.automatic:
            continue
        cause, remedy = f"{name} is automatic, so the plan cannot", f"remove automatic from {name}"
        for key in filter(pump.model_fields_set.__contains__, _SCHEDULING_KEYS):
            yield Fault(("pumps", name, key), f"{cause} hold it to this; remove the key, or {remedy}")
        for key in ("outages", "forced"):
            for index, window in enumerate(getattr(draft, key)):
                if window and window.element in (name, pump.power_station):
                    yield Fault((key, index, "element"), f"{cause} stop or start it; {remedy}")
        if name in draft.baseline:
            own = f"{name} is automatic, so it follows the model's controls with and without a plan"
            yield Fault(("baseline", name), f"{own}; remove it here, or {remedy}")
        for index, group in enumerate(draft.not_together):
            if name in group:
                yield Fault(("not_together", index), f"{cause} keep it apart from others; {remedy}")
    if draft.drives and not draft.pumps:
        yield Fault(
            ("pumps",), "every pump is automatic, so there is nothing to plan; remove automatic from one"
        )
