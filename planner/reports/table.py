"""Writes a plan as tables for a terminal. The verdict comes last, where the eye rests."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from planner.model.plan import Plan, Step, Violation
from planner.model.units import VOLUMES, number
from planner.reports.columns import Column, labelled, tables, terminal_width, wrap
from planner.reports.timeline import Timeline, period
from planner.reports.view import (
    LinkSeries,
    PlanView,
    PressureSeries,
    ReservoirSeries,
    Series,
    abridged,
    baseline_name,
)

HALF_A_CENT = 0.005
_WHOLE_TOLERANCE = 1e-6
_FEW_PRICES = 2
_TANK_FOOTER = ("start", "min", "max", "target")
_KIND_HEADINGS = {"pump": "pump", "valve": "valve", "automatic": "auto"}
_DOINGS = {
    "pump": ("runs", "stays off"),
    "valve": ("is open", "stays closed"),
    "automatic": ("is automatic, and should run within", "is automatic, and should stay off"),
}
_VERDICTS = {
    "optimal": "within all limits, and proven cheapest",
    "feasible": "within all limits, but not proven cheapest",
    "recovery": "NOT within all limits; of the plans found, it breaks them least",
    "infeasible": "no plan can keep all limits",
    "unknown": "the search ended with neither a plan nor a proof; allow it more time",
}


def print_plan(view: PlanView) -> None:
    """Print a plan at the terminal's width."""
    print(plan_text(view, terminal_width()), flush=True)


def plan_text(view: PlanView, width: int) -> str:
    """Return a plan's tables, its pumps' runs and its summary, in lines of at most `width`."""
    plan, clock = view.plan, _Clock(view.plan)
    blocks = [textwrap.wrap(f"{plan.site}: {period(plan)} ({plan.timezone})", width)]
    if plan.steps:
        footer = _TANK_FOOTER if view.on_model else ()
        times = Column("", "from", [clock(step.start) for step in plan.steps], footer=footer)
        blocks += tables(times, _groups(view), width)
        legend = _legend(view) if view.on_model else [" ".join(_legend(view))]
        blocks.append([line for text in legend for line in wrap(text, width)])
        blocks.append(labelled(list(_runs(view, clock)), width))
    blocks.append(labelled(list(_summary(view, clock)), width))
    return "\n\n".join("\n".join(block) for block in blocks if block)


class _Clock:
    """A _Clock writes local times, with the weekday or the zone only where two would look the same."""

    def __init__(self, plan: Plan) -> None:
        self._zone = ZoneInfo(plan.timezone)
        first, last = (moment.astimezone(self._zone) for moment in (plan.valid_from, plan.valid_until))
        several_days = last.replace(tzinfo=None) - first.replace(tzinfo=None) > timedelta(days=1)
        self._format = "%a %H:%M" if several_days else "%H:%M"

    def __call__(self, moment: datetime) -> str:
        local = moment.astimezone(self._zone)
        repeated = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        return local.strftime(self._format) + (f" {local.tzname()}" if repeated else "")

    def closing(self, moment: datetime) -> str:
        """Return the time at which something ends, with midnight as 24:00."""
        return "24:00" if (text := self(moment)) == "00:00" else text


def _legend(view: PlanView) -> Iterator[str]:
    """Yield the sentences that explain the tables."""
    kinds = {link.kind for link in view.switched}
    if not view.on_model:
        yield "A pump shows state:flow, or - for off."
    elif kinds:
        valve, closed = (" or valve", " or closed") if "valve" in kinds else ("", "")
        yield f"A pump{valve} shows its mean flow, or - for off{closed}."
    if any(link.speeds for link in view.switched):
        yield "A pump with several speeds shows speed:flow."
    if "automatic" in kinds:
        yield "A pump marked auto is left to the model's own controls."
    if view.reservoirs:
        yield f"{view.content_name.replace(' or ', 's and ').capitalize()}s are at the step's end."
    for tariff in view.tariffs:
        if tariff.is_abridged:
            yield f"The price {tariff.name} is that of {', '.join(tariff.payers)}."
    if view.plan.violations:
        yield "! marks a broken limit."


def _figures(values: Sequence[float], digits: int = 3) -> list[str]:
    """Return the values as text, with the decimals that the largest needs to show so many digits."""
    largest = max(abs(value) for value in values)
    decimals = next((n for n in range(digits + 1) if largest >= 10 ** (digits - 1 - n)), digits + 1)
    if all(abs(value - round(value)) < _WHOLE_TOLERANCE for value in values):
        decimals = 0
    return [f"{value:z.{decimals}f}" for value in values]


def _fixed(series: Series, values: Sequence[float]) -> list[str]:
    """Return values as text, with the decimals that suit the series' unit."""
    return ["-" if math.isnan(value) else f"{value:z.{series.unit.decimals}f}" for value in values]


def _marked(plan: Plan, series: Series, cells: Sequence[str]) -> Column:
    """Return an element's column, with ! after each cell in which it breaks a limit."""
    if series.violations:
        cells = [
            cell + ("!" if any(_shows_in(step, violation) for violation in series.violations) else " ")
            for cell, step in zip(cells, plan.steps, strict=True)
        ]
    return Column(series.name, series.unit.label, cells)


def _shows_in(step: Step, violation: Violation) -> bool:
    """Return whether a violation holds at the step's end, or lies wholly within the step."""
    start, end = violation.start, violation.end
    return start < step.end <= end or step.start <= start < end <= step.end or start == end == step.end


def _groups(view: PlanView) -> list[list[Column]]:
    """Return the columns, in the groups that get tables of their own where one is too wide."""
    plan, unit = view.plan, f"{view.plan.currency}/kWh"
    prices = [
        Column(t.name or "price", unit, _figures(t.prices, 4), "price" if t.name and view.on_model else "")
        for t in view.tariffs
    ]
    supply = [_switched(view, link) for link in view.switched]
    supply += [
        _marked(plan, series, _figures(series.values))
        for series in (*view.continuous, *view.stations, *view.metered)
    ]
    demand = _marked(plan, view.demand, _figures(view.demand.values))
    reservoirs = [_reservoir(view, reservoir) for reservoir in view.reservoirs]
    if not view.on_model:
        return [[*prices, *supply, demand], [*reservoirs, *_volumes_beside_levels(view)]]
    network = [demand, *(_pressure(view.pressure) if view.pressure else ()), *reservoirs]
    return [prices, supply, network] if len(prices) > _FEW_PRICES else [[*prices, *supply], network]


def _switched(view: PlanView, link: LinkSeries) -> Column:
    """Return the column of a pump or a valve."""
    if view.on_model:  # where its flow differs in each step
        flows, settings = _figures(link.values), [link.speed(state) for state in link.states]
    else:
        flows = [number(flow, max(link.unit.decimals, 0 if flow >= 100 else 1)) for flow in link.values]
        settings = [str(state) for state in link.states]
    cells = [
        "-" if not state else f"{setting}:{flow}" if setting else flow
        for state, setting, flow in zip(link.states, settings, flows, strict=True)
    ]
    return _marked(view.plan, link, cells)._replace(kind=_KIND_HEADINGS[link.kind] if view.on_model else "")


def _pressure(pressure: PressureSeries) -> Iterator[Column]:
    """Yield the columns of the lowest pressure, its junction and its limit, and of any that are too low."""
    yield Column(pressure.name, pressure.unit.label, _fixed(pressure, pressure.values))
    yield Column("at", "junction", pressure.junctions)
    yield Column("its limit", pressure.unit.label, _fixed(pressure, pressure.limits))
    if pressure.violations:
        cells = [f"{abridged(names, 1)}!" if names else "" for names in pressure.too_low]
        yield Column("too low at", "junction", cells)


def _reservoir(view: PlanView, reservoir: ReservoirSeries) -> Column:
    """Return a reservoir's column. That of a model's tank ends with the rows of `_TANK_FOOTER`."""
    by_level = view.display.tank(reservoir.name)
    cells = _fixed(reservoir, reservoir.values) if by_level else _figures(reservoir.values)
    column = _marked(view.plan, reservoir, cells)
    if not view.on_model:
        return column

    def span(*values: float | None) -> str:
        """Return a value, or the range of one that changes, in line with the cells above it."""
        known = [value for value in values if value is not None]
        ends = dict.fromkeys(_fixed(reservoir, [min(known), max(known)])) if known else ["-"]
        return "..".join(ends) + (" " if reservoir.violations else "")

    footer = span(reservoir.start), span(*reservoir.lows), span(*reservoir.highs), span(*reservoir.end_limits)
    return column._replace(kind="tank", footer=footer)


def _volumes_beside_levels(view: PlanView) -> Iterator[Column]:
    """Yield the volumes of the reservoirs that show their level, if `display` names a unit of volume too."""
    unit = view.display.volume
    for name in view.plan.steps[0].reservoirs:
        if view.display.tank(name) and unit != VOLUMES["m3"]:
            volumes = [unit.of(step.reservoirs[name].volume_m3) for step in view.plan.steps]
            yield Column(name, unit.label, _figures(volumes))


def _runs(view: PlanView, clock: _Clock) -> Iterator[tuple[str, str]]:
    """Yield the name of each pump and valve, and when it runs or is open."""
    timeline = Timeline(view.plan)
    for link in view.switched:
        runs = timeline.runs(state > 0 for state in link.states)
        spans = ", ".join(f"{clock(run.start)}-{clock.closing(run.end)}" for run in runs if run.value)
        active, idle = _DOINGS[link.kind]
        yield link.name, f"{active} {spans}" if spans else idle


def _summary(view: PlanView, clock: _Clock) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line below the tables."""
    plan = view.plan
    yield "Status", f"{plan.status}: {_VERDICTS[plan.status]}"
    if plan.cost is not None:
        yield "Cost", _cost(plan, plan.cost)
    if plan.status == "feasible" and plan.gap is not None:
        yield "Gap", f"another plan could save at most {plan.gap:.2f} {plan.currency}"
    if plan.cost is not None and plan.baseline_cost is not None:
        yield (
            "Saving",
            f"{_saving(plan.cost, plan.baseline_cost, plan.currency)} under {baseline_name(view.on_model)}",
        )
    if plan.steps and (pressure := view.pressure):
        [limit], start = (
            _fixed(pressure, [pressure.limits[pressure.lowest]]),
            plan.steps[pressure.lowest].start,
        )
        where = f"{pressure.lowest_text}, in the step from {clock(start)}"
        yield "Pressure", f"falls to {where}; the limit there is {limit} {pressure.unit.label}"
    origins = ", ".join(f"{name} {origin}" for name, origin in asdict(plan.inputs).items())
    yield "Inputs", origins.replace("_", "-")
    yield "Solver", f"{plan.solver_name}, {plan.solver_seconds:.3f} s"
    yield from (("Note", note.message) for note in plan.notes)
    yield from (("Warning", f"{warning.message} [{warning.code}]") for warning in plan.warnings)
    yield from (("Violation", f"{violation.message} [{violation.kind}]") for violation in plan.violations)


def _cost(plan: Plan, cost: float) -> str:
    text = f"{cost:z.2f} {plan.currency} for {plan.energy_kwh or 0:.0f} kWh"
    if (parts := plan.cost_breakdown) and (parts.starts or parts.demand_charge or parts.water):
        named = [f"{name.replace('_', ' ')} {cost:.2f}" for name, cost in asdict(parts).items() if cost]
        text += f" ({', '.join(named)})"
    return text


def _saving(cost: float, baseline: float, currency: str) -> str:
    share = f" ({(baseline - cost) / baseline:z.1%})" if baseline > HALF_A_CENT and cost >= 0 else ""
    return f"{baseline - cost:z.2f} {currency}{share} against {baseline:z.2f}"
