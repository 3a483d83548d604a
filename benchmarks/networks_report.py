"""The tables and the plot of the benchmark on larger networks."""

import math

COLUMNS = ("case", "solver", "cost", "bound", "gap, %", "first plan, s", "proof, s", "ended, s", "peak MB")
SUMMARY = ("case", "cost", "best peer", "above it, %", "proof, s", "fastest peer, s", "times faster")


def summary(results, ours):
    rows = [SUMMARY, ("---",) * len(SUMMARY)]
    for case, measurements in results.items():
        own, peers = measurements[ours], [found for name, found in measurements.items() if name != ours]
        cost = min((found.cost for found in peers if found.cost is not None), default=None)
        fastest = min((found.seconds for found in peers if found.proven), default=None)
        above = 100 * (own.cost - cost) / abs(cost) if cost and own.cost is not None else None
        proof = own.seconds if own.proven else None
        ratio = fastest / proof if fastest and proof else None
        rows.append(
            (case, *cells((own.cost, 2), (cost, 2), (above, 2), (proof, 3), (fastest, 3), (ratio, 1)))
        )
    return markdown(rows)


def cells(*figures):
    return ("-" if value is None else f"{round(value, digits) + 0.0:.{digits}f}" for value, digits in figures)


def markdown(rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def table(results):
    rows = [COLUMNS, ("---",) * len(COLUMNS)]
    for case, measurements in results.items():
        rows += [_row("" if index else case, found) for index, found in enumerate(measurements.values())]
    return markdown(rows)


def _row(case, found):
    known = found.cost and found.bound is not None
    gap = 100 * max(0.0, found.cost - found.bound) / abs(found.cost) if known else None
    figures = (
        *((found.cost, 2), (found.bound, 2), (gap, 2), (found.first_plan_seconds, 3)),
        *((found.seconds if found.proven else None, 3), (found.seconds, 1), (found.peak_mb, 0)),
    )
    return case, found.solver, *cells(*figures)


def plot(results, ours, path):
    from matplotlib.figure import Figure

    columns = min(4, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(max(7, 3.6 * columns), 2.7 * rows + 0.9), layout="constrained")
    solvers = sorted({solver for measurements in results.values() for solver in measurements} - {ours})
    colours = {ours: "black"} | {solver: f"C{index}" for index, solver in enumerate(solvers)}
    lines = {}
    for index, (case, measurements) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, index, title=case, xscale="log")
        lines |= _draw_case(axes, [found for found in measurements.values() if found.curve], colours, ours)
    figure.supxlabel("seconds; a dot marks a proof")
    figure.supylabel("% above the best cost found")
    figure.legend(
        lines.values(), lines, loc="outside upper center", ncols=6 if columns > 2 else 3, frameon=False
    )
    figure.savefig(path, dpi=110)


def _draw_case(axes, measurements, colours, ours):
    best, lines = min((found.cost for found in measurements), default=0.0), {}
    for found in measurements:
        seconds, costs = zip(*found.curve, (found.seconds, found.cost), strict=True)
        above = [100 * (cost - best) / (abs(best) or 1) for cost in costs]
        style = {"color": colours[found.solver], "linewidth": 2.2 if found.solver == ours else 1.2}
        marks = {"marker": "o", "markevery": [-1]} if found.proven else {}
        (lines[found.solver],) = axes.step(seconds, above, where="post", **style, **marks)
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set_ylim(-0.02, 50)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.set_xlim(left=min(1.0, axes.get_xlim()[0]))  # so that at least two ticks have a label
    axes.grid(alpha=0.3)
    return lines
