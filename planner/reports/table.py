"""Writes a plan as tables for a terminal. The verdict comes last, where the eye rests."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from rich.cells import cell_len, chop_cells

from planner.model.plan import Plan, PumpStep, Step, Violation
from planner.reports.timeline import Timeline, continuous_flows, period

GAP = "  "
WIDEST_HEADING = 12
LEAST_WIDTH = 40
HALF_A_CENT = 0.005
_WHOLE_TOLERANCE = 1e-6
_VERDICTS = {
    "optimal": "within all limits, and proven cheapest",
    "feasible": "within all limits, but not proven cheapest",
    "recovery": "NOT within all limits; it breaks them as little as it can",
    "infeasible": "no plan can keep all limits",
    "unknown": "the search ended with neither a plan nor a proof; allow it more time",
}


class Column(NamedTuple):
    """A Column holds the heading and the cells of one quantity, as text."""

    name: str
    unit: str
    cells: Sequence[str]

    @property
    def heading(self) -> list[str]:
        """Return the heading's lines. A long name is folded, not cut: names often differ at the end."""
        words = self.name.split() if cell_len(self.name) > WIDEST_HEADING else [self.name]
        return [*(part for word in words for part in chop_cells(word, WIDEST_HEADING)), self.unit]

    @property
    def width(self) -> int:
        """Return the width in terminal cells, of which a Chinese letter takes two."""
        return max(map(cell_len, [*self.heading, *self.cells]))


def terminal_width() -> int:
    """Return the width to which printed text is wrapped."""
    return max(shutil.get_terminal_size((100, 24)).columns, LEAST_WIDTH)


def wrap(text: str, width: int, indent: int = 0) -> list[str]:
    """Return a text's lines, each but the first indented. A long word such as a path stays whole."""
    return textwrap.wrap(
        text, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )


def print_plan(plan: Plan) -> None:
    """Print a plan at the terminal's width."""
    print(plan_text(plan, terminal_width()), flush=True)


def plan_text(plan: Plan, width: int) -> str:
    """Return a plan's tables, its pumps' runs and its summary, in lines of at most `width`."""
    clock = _Clock(plan)
    blocks = [textwrap.wrap(f"{plan.site}: {period(plan)} ({plan.timezone})", width)]
    if plan.steps:
        times = Column("", "from", [clock(step.start) for step in plan.steps])
        blocks += _tables(times, [_operation(plan), _volumes(plan)], width)
        blocks.append(textwrap.wrap(_legend(plan), width))
        blocks.append(_labelled(list(_runs(plan, clock)), width))
    blocks.append(_labelled(list(_summary(plan)), width))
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


def _legend(plan: Plan) -> str:
    text = "A pump shows state:flow, or - for off. Volumes are at the step's end."
    return text + (" ! marks a broken limit." if plan.violations else "")


def _figures(values: Sequence[float], digits: int = 3) -> list[str]:
    """Return the values as text, with the decimals that the largest needs to show so many digits."""
    largest = max(abs(value) for value in values)
    decimals = next((n for n in range(digits + 1) if largest >= 10 ** (digits - 1 - n)), digits + 1)
    if all(abs(value - round(value)) < _WHOLE_TOLERANCE for value in values):
        decimals = 0
    return [f"{value:z.{decimals}f}" for value in values]


def _marked(plan: Plan, name: str, unit: str, cells: Sequence[str]) -> Column:
    """Return an element's column, with ! after each cell in which it breaks a limit."""
    if violations := [violation for violation in plan.violations if violation.element == name]:
        cells = [
            cell + ("!" if any(_shows_in(step, violation) for violation in violations) else " ")
            for cell, step in zip(cells, plan.steps, strict=True)
        ]
    return Column(name, unit, cells)


def _shows_in(step: Step, violation: Violation) -> bool:
    """Return whether a violation holds at the step's end, or lies wholly within the step."""
    start, end = violation.start, violation.end
    return start < step.end <= end or step.start <= start < end <= step.end or start == end == step.end


def _operation(plan: Plan) -> list[Column]:
    """Return the columns of prices, flows, loads and demand."""
    steps, first = plan.steps, plan.steps[0]
    unit, prices = f"{plan.currency}/kWh", [step.price for step in steps]
    columns = [Column("price", unit, _figures(prices, 4))]
    for name in first.power_stations:
        if (own := [step.power_stations[name].price for step in steps]) != prices:
            columns.append(Column(name, unit, _figures(own, 4)))
    for name in first.pumps:
        columns.append(_marked(plan, name, "m3/h", [_pump_cell(step.pumps[name]) for step in steps]))
    for name, flows in continuous_flows(plan).items():
        columns.append(_marked(plan, name, "m3/h", _figures(flows)))
    for name in first.power_stations:
        columns.append(_marked(plan, name, "kW", _figures([s.power_stations[name].power_kw for s in steps])))
    return [*columns, Column("demand", "m3/h", _figures([sum(step.demands.values()) for step in steps]))]


def _volumes(plan: Plan) -> list[Column]:
    return [
        _marked(plan, name, "m3", _figures([step.reservoirs[name].volume_m3 for step in plan.steps]))
        for name in plan.steps[0].reservoirs
    ]


def _pump_cell(pump: PumpStep) -> str:
    decimals = 0 if pump.flow_m3h >= 100 else 1
    return f"{pump.state}:{round(pump.flow_m3h, decimals):g}" if pump.state else "-"


def _runs(plan: Plan, clock: _Clock) -> Iterator[tuple[str, str]]:
    """Yield each pump's name, and when it runs."""
    timeline = Timeline(plan)
    for name in plan.steps[0].pumps:
        runs = timeline.runs(step.pumps[name].state > 0 for step in plan.steps)
        spans = ", ".join(f"{clock(run.start)}-{clock.closing(run.end)}" for run in runs if run.value)
        yield name, f"runs {spans}" if spans else "stays off"


def _summary(plan: Plan) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line below the tables."""
    yield "Status", f"{plan.status}: {_VERDICTS[plan.status]}"
    if plan.cost is not None:
        yield "Cost", _cost(plan, plan.cost)
    if plan.status == "feasible" and plan.gap is not None:
        yield "Gap", f"another plan could save at most {plan.gap:.2f} {plan.currency}"
    if plan.cost is not None and plan.baseline_cost is not None:
        yield "Saving", _saving(plan.cost, plan.baseline_cost, plan.currency)
    origins = ", ".join(f"{name} {origin}" for name, origin in asdict(plan.inputs).items())
    yield "Inputs", origins.replace("_", "-")
    yield "Solver", f"{plan.solver_name}, {plan.solver_seconds:.3f} s"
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
    return f"{baseline - cost:z.2f} {currency}{share} against {baseline:z.2f} under level-switch control"


def _labelled(entries: Sequence[tuple[str, str]], width: int) -> list[str]:
    """Return lines with the labels in a column, and beside each its text, wrapped."""
    indent = min(max((len(label + GAP) for label, _ in entries), default=0), width // 3)
    return [
        line for label, text in entries for line in wrap((label + GAP).ljust(indent) + text, width, indent)
    ]


def _tables(index: Column, groups: Sequence[Sequence[Column]], width: int) -> list[list[str]]:
    """Return the lines of as many tables as the width demands, each beginning with the `index` column.

    All groups share one table if they fit.
    """
    room = width - index.width
    together = [column for group in groups for column in group]
    if sum(len(GAP) + column.width for column in together) <= room:
        groups = [together]
    return [_lines(index, page) for group in groups for page in _pages(group, room)]


def _pages(columns: Sequence[Column], room: int) -> Iterator[list[Column]]:
    """Split the columns into lists that fit the room."""
    page: list[Column] = []
    used = 0
    for column in columns:
        if page and used + len(GAP) + column.width > room:
            yield page
            page, used = [], 0
        page.append(column)
        used += len(GAP) + column.width
    yield page


def _lines(index: Column, columns: Sequence[Column]) -> list[str]:
    """Return the lines of one table."""
    depth = max(len(column.heading) for column in (index, *columns))
    padded = [_padded(index, depth, left=True), *(_padded(column, depth, left=False) for column in columns)]
    return [GAP.join(row).rstrip() for row in zip(*padded, strict=True)]


def _padded(column: Column, depth: int, *, left: bool) -> list[str]:
    """Return a column's heading, rule and cells at one width, with the heading `depth` lines high."""
    width, heading = column.width, column.heading
    cells = [""] * (depth - len(heading)) + [*heading, "-" * width, *column.cells]
    fills = (" " * (width - cell_len(cell)) for cell in cells)
    return [cell + fill if left else fill + cell for cell, fill in zip(cells, fills, strict=True)]
