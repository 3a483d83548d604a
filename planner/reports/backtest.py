"""A backtest as JSON, as CSV and as a table."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import date, timedelta
from itertools import groupby
from typing import Any

from planner.planning.simulation.backtest import Backtest, Day
from planner.planning.simulation.ledger import Account
from planner.reports.csv import csv_text, text_cell

BACKTEST_FORMAT = 1
WIDTH = 100
FORECASTS = {"perfect": "perfect foresight of demand", "past": "demand forecast from the past only"}


def backtest_dict(result: Backtest) -> dict[str, Any]:
    site = result.site
    return {
        "format": BACKTEST_FORMAT,
        "site": site.site,
        "from": result.first.isoformat(),
        "to": result.last.isoformat(),
        "forecast": result.forecast,
        "currency": site.currency,
        **_totals(result.days),
        "days_skipped": len(result.skipped),
        "days_with_gaps": sum(bool(day.missing) for day in result.days),
        "storage_allowance": _rounded(result.storage_allowance),
        "skipped": [{"date": day.isoformat(), "reason": reason} for day, reason in result.skipped.items()],
        "gaps": [{"date": d.date.isoformat(), "messages": list(d.missing)} for d in result.days if d.missing],
        "by_month": [{"month": month, **_totals(days)} for month, days in by_month(result).items()],
        "by_day": [_day(day) for day in result.days],
    }


def backtest_csv(result: Backtest) -> str:
    """A row for each date. That of a skipped day holds only the reason."""
    rows = [_day(day) | {"note": text_cell("; ".join(day.missing))} for day in result.days]
    rows += [
        {"date": day.isoformat(), "status": "skipped", "note": text_cell(reason)}
        for day, reason in result.skipped.items()
    ]
    return csv_text(rows, sort_by="date")


def backtest_text(result: Backtest) -> str:
    title = f"{result.site.site}: {result.first} to {result.last}, with {FORECASTS[result.forecast]}"
    blocks = [[title], _aligned(_month_rows(result)), _aligned(_comparison(result)), list(_notes(result))]
    return "\n\n".join("\n".join(block) for block in blocks)


def by_month(result: Backtest) -> dict[str, list[Day]]:
    return {month: list(days) for month, days in groupby(result.days, lambda day: f"{day.date:%Y-%m}")}


def saving_percent(cost: float, baseline_cost: float) -> float | None:
    """A share of a bill of nothing, or of a credit, has no meaning."""
    return 100 * (baseline_cost - cost) / baseline_cost if baseline_cost >= 0.005 else None


def _totals(days: Sequence[Day]) -> dict[str, Any]:
    ours, theirs = Account.total([day.planned for day in days]), Account.total([day.baseline for day in days])
    return {"days": len(days), **_figures(ours, theirs), "replans": sum(day.replans for day in days)}


def _day(day: Day) -> dict[str, Any]:
    figures = _figures(day.planned, day.baseline)
    return {"date": day.date.isoformat(), "status": day.status, **figures, "replans": day.replans}


def _figures(ours: Account, theirs: Account) -> dict[str, Any]:
    figures = {
        "cost": ours.cost,
        "baseline_cost": theirs.cost,
        "saving": theirs.cost - ours.cost,
        "saving_percent": saving_percent(ours.cost, theirs.cost),
        **asdict(ours),
        **{f"baseline_{key}": value for key, value in asdict(theirs).items()},
    }
    return {key: _rounded(value) for key, value in figures.items()}


def _rounded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _rounded(item) for key, item in value.items()}
    return round(value, 6) + 0.0 if isinstance(value, float) else value


def _month_rows(result: Backtest) -> Iterator[Sequence[str]]:
    money = result.site.currency
    yield (
        "month",
        "days",
        f"planned, {money}",
        f"level switches, {money}",
        f"saving, {money}",
        "%",
        "steps outside",
    )
    for month, days in (*by_month(result).items(), ("total", result.days)):
        total = _totals(days)
        percent = "-" if total["saving_percent"] is None else f"{total['saving_percent']:.1f}"
        costs = [f"{total[key]:,.2f}" for key in ("cost", "baseline_cost", "saving")]
        yield month, str(len(days)), *costs, percent, str(total["steps_outside_limits"])


def _comparison(result: Backtest) -> Iterator[Sequence[str]]:
    both = result.planned, result.baseline
    yield "", "planned", "level switches"
    labels = {
        "energy_kwh": "energy, kWh",
        "starts": "pump starts",
        "steps_outside_limits": "steps outside limits",
        "steps_below_minimum": "  of these, below a minimum",
        "days_off_end_target": "days that missed an end target",
        "unserved_m3": "unserved demand, m3",
        "spilt_m3": "spilt, m3",
    }
    for key, label in labels.items():
        yield label, *(f"{abs(getattr(account, key)):,.0f}" for account in both)
    for name in result.site.reservoirs:
        yield f"lowest in {name}, m3", *(f"{account.lowest_m3[name]:,.0f}" for account in both)


def _notes(result: Backtest) -> Iterator[str]:
    replans = sum(day.replans for day in result.days)
    allowance = f"{result.storage_allowance:+,.2f} {result.site.currency}"
    notes = [
        f"Days planned: {len(result.days)}. Days skipped: {len(result.skipped)}. Re-plans: {replans}.",
        f"The cost of level switches includes {allowance} for the difference in stored water at the end.",
    ]
    if troubled := [day.date for day in result.days if day.status == "recovery"]:
        notes.append(f"Began with a recovery plan ({len(troubled)}): {_spans(troubled)}.")
    if mended := [day.date for day in result.days if day.missing]:
        notes.append(f"Planned across gaps in the data, with a stand-in ({len(mended)}): {_spans(mended)}.")
    for run in _runs(result.skipped):
        notes.append(f"Skipped {_spans(run)}: {result.skipped[run[0]]}")
    for note in notes:
        yield from textwrap.wrap(note, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _runs(days: Iterable[date]) -> list[list[date]]:
    """Dates that follow one another."""
    groups = groupby(enumerate(days), lambda pair: pair[1] - timedelta(days=pair[0]))
    return [[day for _, day in group] for _, group in groups]


def _spans(days: Iterable[date]) -> str:
    return ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else f"{run[0]}" for run in _runs(days))


def _aligned(rows: Iterable[Sequence[str]]) -> list[str]:
    table = list(rows)
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table]
