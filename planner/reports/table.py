"""A plan as an operator reads it on a terminal. The verdict comes last, where the eye rests."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from datetime import datetime, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo

from planner.model.plan import Plan, Step
from planner.reports.table_grid import GAP, Column, grid

_VERDICTS = {
    "optimal": "within all limits, and proven cheapest",
    "feasible": "within all limits, but not proven cheapest",
    "recovery": "NOT within all limits; it breaks them as little as it can",
    "infeasible": "no plan can keep all limits",
    "unknown": "the search ended with neither a plan nor a proof; allow it more time",
}


def print_plan(plan: Plan) -> None:
    print(plan_text(plan, shutil.get_terminal_size((100, 24)).columns), flush=True)


def plan_text(plan: Plan, width: int) -> str:
    width = max(width, 40)
    clock = _Clock(plan)
    blocks = [textwrap.wrap(_title(plan), width)]
    if plan.steps:
        times = Column("", "from", [clock(step.start) for step in plan.steps])
        blocks += grid(times, [_operation(plan), _volumes(plan)], width)
        blocks.append(textwrap.wrap(_legend(plan), width))
        blocks.append(_labelled(list(_runs(plan, clock)), width))
    blocks.append(_labelled(list(_summary(plan)), width))
    return "\n\n".join("\n".join(block) for block in blocks if block)


class _Clock:
    """Local times, with only as much more as it takes to tell them apart."""

    def __init__(self, plan: Plan) -> None:
        self._zone = ZoneInfo(plan.timezone)
        first, last = (moment.astimezone(self._zone) for moment in (plan.valid_from, plan.valid_until))
        days = last.replace(tzinfo=None) - first.replace(tzinfo=None) > timedelta(days=1)
        self._format = "%a %H:%M" if days else "%H:%M"

    def __call__(self, moment: datetime) -> str:
        local = moment.astimezone(self._zone)
        repeated = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        return local.strftime(self._format) + (f" {local.tzname()}" if repeated else "")

    def closing(self, moment: datetime) -> str:
        return "24:00" if (text := self(moment)) == "00:00" else text


def _title(plan: Plan) -> str:
    first, last = (
        moment.astimezone(ZoneInfo(plan.timezone)) for moment in (plan.valid_from, plan.valid_until)
    )
    return f"{plan.site}: {first:%a %Y-%m-%d %H:%M} to {last:%a %Y-%m-%d %H:%M} ({plan.timezone})"


def _legend(plan: Plan) -> str:
    text = "A pump shows state:flow, or - for off. Volumes are at the step's end."
    return text + (" ! marks a broken limit." if plan.violations else "")


def _figures(values: Sequence[float], digits: int = 3) -> list[str]:
    """With the decimals that the largest value needs to show so many digits."""
    largest = max(abs(value) for value in values)
    decimals = next((n for n in range(digits + 1) if largest >= 10 ** (digits - 1 - n)), digits + 1)
    if all(abs(value - round(value)) < 1e-6 for value in values):
        decimals = 0
    return [f"{value:z.{decimals}f}" for value in values]


def _marked(plan: Plan, name: str, unit: str, cells: Sequence[str]) -> Column:
    spans = [(v.start, v.end) for v in plan.violations if v.element == name]
    if spans:
        broken = (
            any(a < s.end <= b or s.start <= a < b <= s.end or a == b == s.end for a, b in spans)
            for s in plan.steps
        )
        cells = [cell + ("!" if bad else " ") for cell, bad in zip(cells, broken, strict=True)]
    return Column(name, unit, cells)


def _operation(plan: Plan) -> list[Column]:
    steps, first = plan.steps, plan.steps[0]
    unit, prices = f"{plan.currency}/kWh", [step.price for step in steps]
    columns = [Column("price", unit, _figures(prices, 4))]
    for name in first.power_stations:
        if (own := [step.power_stations[name].price for step in steps]) != prices:
            columns.append(Column(name, unit, _figures(own, 4)))
    columns += [
        _marked(plan, name, "m3/h", [_pump_cell(step, name) for step in steps]) for name in first.pumps
    ]
    for name in (*first.wells, *first.transfers):
        columns.append(_marked(plan, name, "m3/h", _figures([_flow(step, name) for step in steps])))
    for name in first.power_stations:
        columns.append(_marked(plan, name, "kW", _figures([s.power_stations[name].power_kw for s in steps])))
    return [*columns, Column("demand", "m3/h", _figures([sum(step.demands.values()) for step in steps]))]


def _volumes(plan: Plan) -> list[Column]:
    return [
        _marked(plan, name, "m3", _figures([step.reservoirs[name].volume_m3 for step in plan.steps]))
        for name in plan.steps[0].reservoirs
    ]


def _flow(step: Step, name: str) -> float:
    return step.wells[name] if name in step.wells else step.transfers[name]


def _pump_cell(step: Step, name: str) -> str:
    state, flow, _ = step.pumps[name]
    return f"{state}:{round(flow, 0 if flow >= 100 else 1):g}" if state else "-"


def _runs_of(plan: Plan, pump: str) -> list[list[Step]]:
    return [list(run) for on, run in groupby(plan.steps, lambda step: step.pumps[pump].state > 0) if on]


def _runs(plan: Plan, clock: _Clock) -> Iterator[tuple[str, str]]:
    for name in plan.steps[0].pumps:
        runs = _runs_of(plan, name)
        spans = ", ".join(f"{clock(run[0].start)}-{clock.closing(run[-1].end)}" for run in runs)
        yield name, f"runs {spans}" if runs else "stays off"


def _summary(plan: Plan) -> Iterator[tuple[str, str]]:
    yield "Status", f"{plan.status}: {_VERDICTS[plan.status]}"
    if plan.cost is not None:
        yield "Cost", _cost(plan, plan.cost)
    if plan.status == "feasible" and plan.gap is not None:
        yield "Gap", f"another plan could save at most {plan.gap:.2f} {plan.currency}"
    if plan.cost is not None and plan.baseline_cost is not None:
        yield "Saving", _saving(plan.cost, plan.baseline_cost, plan.currency)
    inputs = plan.inputs
    yield (
        "Inputs",
        f"levels {inputs.levels}, demand {inputs.demand}, tariff {inputs.tariff}".replace("_", "-"),
    )
    yield "Solver", f"{plan.solver_name}, {plan.solver_seconds:.3f} s"
    yield from (("Warning", f"{warning.message} [{warning.code}]") for warning in plan.warnings)
    yield from (("Violation", f"{violation.message} [{violation.kind}]") for violation in plan.violations)


def _cost(plan: Plan, cost: float) -> str:
    text = f"{cost:z.2f} {plan.currency} for {plan.energy_kwh or 0:.0f} kWh"
    if (parts := plan.cost_breakdown) and (parts.starts or parts.demand_charge or parts.water):
        named = zip(("energy", "starts", "demand charge", "water"), astuple(parts), strict=True)
        text += f" ({', '.join(f'{name} {amount:.2f}' for name, amount in named if amount)})"
    return text


def _saving(cost: float, baseline: float, currency: str) -> str:
    share = f" ({(baseline - cost) / baseline:z.1%})" if baseline > 0.005 and cost >= 0 else ""
    return f"{baseline - cost:z.2f} {currency}{share} against {baseline:z.2f} under level-switch control"


def _labelled(entries: Sequence[tuple[str, str]], width: int) -> list[str]:
    """Labels in a column, and beside each its text, wrapped. A long word such as a path stays whole."""
    indent = " " * min(max((len(label + GAP) for label, _ in entries), default=0), width // 3)
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return [line for label, text in entries for line in wrapper.wrap((label + GAP).ljust(len(indent)) + text)]
