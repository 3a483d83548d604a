"""Writes a backtest's result as JSON, as CSV and as text."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import date, timedelta
from itertools import groupby
from typing import TYPE_CHECKING, Any

from planner.model.plan import DECIMALS
from planner.model.units import Unit
from planner.planning.simulation.backtest import Backtest, Day
from planner.planning.simulation.ledger import Account
from planner.reports.columns import GAP
from planner.reports.csv import csv_text, text_cell
from planner.reports.table import HALF_A_CENT
from planner.reports.view import baseline_name, in_order
from planner.site.hydraulics import DEFAULT

if TYPE_CHECKING:
    from pandas import DataFrame

BACKTEST_FORMAT = 1
WIDTH = 100
_JUNCTION_KEYS = ("lowest_pressure_at", "baseline_lowest_pressure_at")
_LOSS_KEYS = ("unserved_m3", "spilt_m3", "baseline_unserved_m3", "baseline_spilt_m3")
_FORECASTS = {"perfect": "perfect foresight of demand", "past": "demand forecast from the past only"}


def backtest_dict(result: Backtest) -> dict[str, Any]:
    """Return the JSON form: the totals, then those of each month and of each day."""
    site, table = result.site, day_table(result)
    return {
        "format": BACKTEST_FORMAT,
        "site": site.site,
        "from": result.first.isoformat(),
        "to": result.last.isoformat(),
        "forecast": result.forecast,
        "currency": site.currency,
        **_totals(result, table),
        "days_skipped": len(result.skipped),
        "days_with_gaps": sum(bool(day.missing) for day in result.days),
        "storage_allowance": _rounded(result.storage_allowance),
        **({"baseline_fault": result.baseline_fault or None} if site.hydraulics else {}),
        "skipped": [{"date": day.isoformat(), "reason": reason} for day, reason in result.skipped.items()],
        "gaps": [{"date": d.date.isoformat(), "messages": list(d.missing)} for d in result.days if d.missing],
        "by_month": [{"month": month, **_totals(result, days)} for month, days in table.groupby("month")],
        "by_day": [_day(result, day) for day in result.days],
    }


def backtest_csv(result: Backtest) -> str:
    """Return a row for each date. That of a skipped day holds only the reason."""
    rows = [_day(result, day) | {"note": text_cell("; ".join(day.missing))} for day in result.days]
    for row in rows:
        row |= {key: text_cell(row[key]) for key in _JUNCTION_KEYS if row.get(key)}
    rows += [
        {"date": day.isoformat(), "status": "skipped", "note": text_cell(reason)}
        for day, reason in result.skipped.items()
    ]
    return csv_text(rows, sort_by="date")


def loads_csv(result: Backtest) -> str:
    """Return a row for each interval of the planned plant, from which its bill can be worked out again."""
    zone = result.site.zone
    return csv_text(
        [
            {
                "start": start.astimezone(zone).isoformat(),
                "end": end.astimezone(zone).isoformat(),
                "power_kw": round(sum(links_kw.values()), DECIMALS),
                "power_stations": {
                    name: {"power_kw": round(links_kw[name], DECIMALS), "metered_kw": round(kw, DECIMALS)}
                    for name, kw in metered_kw.items()
                },
            }
            for start, end, links_kw, metered_kw in result.loads
        ]
    )


def backtest_text(result: Backtest) -> str:
    """Return the costs by month, the two controls side by side, and notes on the days that stood out."""
    blocks = [[title(result)], _aligned(_month_rows(result)), _aligned(_comparison(result)), _notes(result)]
    return "\n\n".join("\n".join(block) for block in blocks)


def title(result: Backtest) -> str:
    """Return a line that names the site, the dates and the forecast."""
    return f"{result.site.site}: {result.first} to {result.last}, with {_FORECASTS[result.forecast]}"


def baseline_label(result: Backtest) -> str:
    """Return two words for what the plans are compared with."""
    return "model's controls" if result.site.hydraulics else "level switches"


def day_table(result: Backtest) -> "DataFrame":
    """Return a row for each planned day, with the plans' and the baseline's costs and whole accounts."""
    import pandas as pd

    return pd.DataFrame(
        {
            "month": f"{day.date:%Y-%m}",
            "day": f"{day.date:%d}",
            "cost": day.planned.cost,
            "baseline_cost": day.baseline.cost,
            "replans": day.replans,
            "planned": day.planned,
            "baseline": day.baseline,
        }
        for day in result.days
    )


def saving_percent(cost: float, baseline_cost: float) -> float | None:
    """Return the saving as a share of the baseline's bill, or None if that is nothing or a credit."""
    return 100 * (baseline_cost - cost) / baseline_cost if baseline_cost >= HALF_A_CENT else None


def _totals(result: Backtest, days: "DataFrame") -> dict[str, Any]:
    """Return the figures of some rows of the day table together."""
    figures = _figures(result, Account.total(list(days["planned"])), Account.total(list(days["baseline"])))
    return {"days": len(days), **figures, "replans": int(days["replans"].sum())}


def _day(result: Backtest, day: Day) -> dict[str, Any]:
    figures = _figures(result, day.planned, day.baseline)
    return {"date": day.date.isoformat(), "status": day.status, **figures, "replans": day.replans}


def _figures(result: Backtest, planned: Account, baseline: Account) -> dict[str, Any]:
    """Return both accounts and the saving under their public names, rounded."""
    is_fair = not result.baseline_fault
    figures = {
        "cost": planned.cost,
        "baseline_cost": baseline.cost,
        "saving": baseline.cost - planned.cost if is_fair else None,
        "saving_percent": saving_percent(planned.cost, baseline.cost) if is_fair else None,
        **asdict(planned),
        **{f"baseline_{key}": value for key, value in asdict(baseline).items()},
    }
    for key in _LOSS_KEYS:  # the public forms write no loss as a whole number
        figures[key] = figures[key] or 0
    has_pressures = result.site.hydraulics is not None
    return {key: _rounded(value) for key, value in figures.items() if has_pressures or "pressure" not in key}


def _rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _rounded(item) for key, item in value.items()}
    return round(value, DECIMALS) + 0.0 if isinstance(value, float) else value  # adding zero drops a minus


def _month_rows(result: Backtest) -> Iterator[Sequence[str]]:
    """Yield the headings, a row for each month, and the total."""
    money, table = result.site.currency, day_table(result)
    cost_headings = [f"{name}, {money}" for name in ("planned", baseline_label(result), "saving")]
    yield "month", "days", *cost_headings, "%", "steps outside"
    for month, days in (*table.groupby("month"), ("total", table)):
        total = _totals(result, days)
        percent = "-" if total["saving_percent"] is None else f"{total['saving_percent']:.1f}"
        costs = [
            "-" if total[key] is None else f"{total[key]:,.2f}" for key in ("cost", "baseline_cost", "saving")
        ]
        yield str(month), str(len(days)), *costs, percent, str(total["steps_outside_limits"])


def _comparison(result: Backtest) -> Iterator[Sequence[str]]:
    """Yield the headings, and a row for each figure under the plans and under the baseline."""
    both, display = (result.planned, result.baseline), result.site.display
    yield "", "planned", baseline_label(result)
    labels = {
        **({"demand_charge": f"demand charges, {result.site.currency}"} if result.site.charges else {}),
        "energy_kwh": "energy, kWh",
        "starts": "pump starts",
        "steps_outside_limits": "steps outside limits",
        "steps_below_minimum": "  of these, below a minimum",
        "days_off_end_target": "days that missed an end target",
    }
    for key, label in labels.items():
        yield label, *(f"{abs(getattr(account, key)):,.0f}" for account in both)
    for key, label in {"unserved_m3": "unserved demand", "spilt_m3": "spilt"}.items():
        yield _row(label, display.volume, [abs(getattr(account, key)) for account in both])
    for name in in_order(result.site.reservoirs, on_model=result.site.hydraulics is not None):
        (unit, planned), (_, baseline) = (display.gauge(name, account.lowest_m3[name]) for account in both)
        yield _row(f"lowest in {name}", unit, [planned, baseline])
    pressures_m = [account.lowest_pressure_m for account in both if account.lowest_pressure_m is not None]
    if len(pressures_m) == len(both):
        yield _row("lowest pressure", display.pressure, pressures_m)
        yield "  at junction", *(account.lowest_pressure_at or "" for account in both)
        yield _row("  its limit", display.pressure, [pressure_limit_m(result, account) for account in both])


def pressure_limit_m(result: Backtest, account: Account) -> float:
    """Return the limit of the junction that has an account's lowest pressure."""
    limits_m = result.site.hydraulics.min_pressure_m if result.site.hydraulics else {}
    return limits_m.get(account.lowest_pressure_at or DEFAULT, limits_m.get(DEFAULT, 0.0))


def _row(label: str, unit: Unit, values: Iterable[float]) -> Sequence[str]:
    """Return a row of values in the unit that shows them."""
    return f"{label}, {unit.label}", *(f"{unit.of(value):,.{unit.decimals}f}" for value in values)


def _notes(result: Backtest) -> Iterator[str]:
    """Yield the lines that tell of skipped days, gaps and recovery plans."""
    replans = sum(day.replans for day in result.days)
    allowance = f"{result.storage_allowance:+,.2f} {result.site.currency}"
    baseline = baseline_name(on_model=True) if result.site.hydraulics else baseline_label(result)
    notes = [
        f"Days planned: {len(result.days)}. Days skipped: {len(result.skipped)}. Re-plans: {replans}.",
        f"The cost of {baseline} includes {allowance} for the difference in stored water at the end.",
    ]
    if result.baseline_fault:
        notes[-1] = f"No saving is counted against {baseline}: {result.baseline_fault}."
    if troubled := [day.date for day in result.days if day.status == "recovery"]:
        notes.append(f"Began with a recovery plan ({len(troubled)}): {_spans(troubled)}.")
    if mended := [day.date for day in result.days if day.missing]:
        notes.append(f"Planned across gaps in the data, with a stand-in ({len(mended)}): {_spans(mended)}.")
    for run in _runs(result.skipped):
        notes.append(f"Skipped {_spans(run)}: {result.skipped[run[0]]}")
    for note in notes:
        yield from textwrap.wrap(note, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _runs(days: Iterable[date]) -> list[list[date]]:
    """Group dates that follow one another."""
    groups = groupby(enumerate(days), lambda pair: pair[1] - timedelta(days=pair[0]))
    return [[day for _, day in group] for _, group in groups]


def _spans(days: Iterable[date]) -> str:
    """Return dates as text, with those that follow one another as a range."""
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in _runs(days))


def _aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    """Return rows as lines, the first column set to the left and the others to the right."""
    table = list(rows)
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return [GAP.join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table]
