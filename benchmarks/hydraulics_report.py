"""The results, the tables and the plot of the benchmark on EPANET models."""

from collections import Counter
from dataclasses import dataclass

from benchmarks import networks_report
from benchmarks.networks_report import cells, markdown
from benchmarks.peers import Measurement

RACE = (
    *("case", "limit, s", "cost", "annealing", "ratio", "target", "published"),
    *("ahead after, s", "wall time, s", "peak MB"),
)
OWN_CONTROLS = (
    "case",
    "prices of",
    "cost",
    "own controls",
    "saving, %",
    "the plan breaks",
    "the controls break",
)
SAVED = "\\* From an earlier run, with at least ten times the time; the machine's speed may differ."
HALF_A_CENT = 0.005


@dataclass(kw_only=True)
class Result:
    """A result holds all that is measured on one case. A broken limit is a kind and an element."""

    ours: Measurement  # it has a cost only if the plan keeps every limit
    limit_seconds: float
    wall_seconds: float
    price_day: str  # empty for the case's own prices
    cost: float
    baseline_cost: float | None
    broken: list[tuple[str, str]]
    baseline_broken: list[tuple[str, str]]
    target: float | None = None
    published: str = ""
    peer: Measurement | None = None
    peer_is_saved: bool = False

    @classmethod
    def from_dict(cls, fields):
        peer = fields["peer"] and Measurement(**fields["peer"])
        return cls(**fields | {"ours": Measurement(**fields["ours"]), "peer": peer})


def report(results):
    """Return the table against the peer, and the one against each model's own controls."""
    tables = (
        markdown([head, ("---",) * len(head), *(row(*each) for each in results.items())])
        for head, row in ((RACE, _race_row), (OWN_CONTROLS, _own_controls_row))
    )
    notes = [SAVED] if any(result.peer_is_saved for result in results.values()) else []
    return "\n\n".join((next(tables), *notes, next(tables)))


def _race_row(case, result):
    ours, peer = result.ours, result.peer
    theirs = peer.cost if peer else None
    ratio = ours.cost / theirs if ours.cost is not None and theirs and theirs > 0 else None
    cost, peer_cost, target = cells((ours.cost, 2), (theirs, 2), (result.target, 2))
    if result.target and (ours.cost is None or ours.cost > result.target + HALF_A_CENT):
        target += ", missed"
    if peer and theirs is None:
        peer_cost = "no plan"
    return (
        case,
        f"{result.limit_seconds:g}",
        "no plan" if ours.cost is None else cost,
        peer_cost + "\\*" * result.peer_is_saved,
        *cells((ratio, 3)),
        target,
        result.published or "-",
        _ahead(ours, theirs),
        *cells((result.wall_seconds, 1), (ours.peak_mb, 0)),
    )


def _ahead(ours, peer_cost):
    """Tell when the planner first beat the peer's final cost, or else when it drew level."""
    if peer_cost is None:
        return "-"
    for most, remark in ((peer_cost - HALF_A_CENT, ""), (peer_cost + HALF_A_CENT, ", a tie")):
        for seconds, cost in ours.curve:
            if cost < most:
                return f"{seconds:.2f}{remark}"
    return "never"


def _own_controls_row(case, result):
    baseline = result.baseline_cost
    saving = 100 * (baseline - result.cost) / abs(baseline) if baseline else None
    new = len(set(result.broken) - set(result.baseline_broken))
    return (
        case,
        result.price_day or "the case",
        *cells((result.cost, 2), (baseline, 2), (saving, 1)),
        _limits(result.broken) + (f"; the controls keep {new} of these" if new else ""),
        _limits(result.baseline_broken),
    )


def _limits(broken):
    counts = Counter(kind for kind, _ in broken)
    return ", ".join(f"{count} `{kind}`" for kind, count in counts.items()) or "nothing"


def plot(results, path):
    """Draw each case's cost against time."""
    curves = {
        case: {each.solver: each for each in (result.ours, result.peer) if each}
        for case, result in results.items()
    }
    networks_report.plot(curves, next(iter(results.values())).ours.solver, path)
