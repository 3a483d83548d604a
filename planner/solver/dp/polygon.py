"""Tracks which pairs of total and current flow a continuous well can still have, as a convex polygon.

Each label has one for each well, so that the DP need not choose a well's flow until the plan is complete.

A polygon is a slice of the well's pool: its number of corners, its share of the label's bound, and then the
corners counter-clockwise. It may be as thin as a line or a point.
"""

import numpy as np

from planner.solver.dp.compiled import inlined
from planner.solver.dp.network import Floats

COUNT, SHARE, CORNERS = 0, 1, 2
_SAME_POINT = 1e-9


@inlined
def length(polygon: Floats) -> int:
    """Return how many places of its pool a polygon takes."""
    return CORNERS + 2 * int(polygon[COUNT])


@inlined
def extent(polygon: Floats, per_m3: float, per_m3h: float) -> tuple[float, float]:
    """Return the least and the greatest value of a linear function on the polygon."""
    least, most = np.inf, -np.inf
    for at in range(CORNERS, length(polygon), 2):
        value = per_m3 * polygon[at] + per_m3h * polygon[at + 1]
        least, most = min(least, value), max(most, value)
    return least, most


@inlined
def _add_corner(polygon: Floats, total_m3: float, flow_m3h: float) -> None:
    """Append a corner, unless it repeats the last."""
    at = length(polygon)
    if at == CORNERS or abs(polygon[at - 2] - total_m3) + abs(polygon[at - 1] - flow_m3h) > _SAME_POINT:
        polygon[at], polygon[at + 1] = total_m3, flow_m3h
        polygon[COUNT] += 1


@inlined
def hold(polygon: Floats, hours: float, out: Floats) -> None:
    """Write the polygon one step later, with the flow held."""
    out[COUNT] = polygon[COUNT]
    for at in range(CORNERS, length(polygon), 2):
        out[at], out[at + 1] = polygon[at] + hours * polygon[at + 1], polygon[at + 1]


@inlined
def switch(polygon: Floats, hours: float, low_m3h: float, high_m3h: float, out: Floats) -> None:
    """Write the polygon one step later, with any new flow in this range. `out` may be the polygon itself."""
    least, most = extent(polygon, 1.0, 0.0)
    out[COUNT] = 0
    _add_corner(out, least + hours * low_m3h, low_m3h)
    _add_corner(out, most + hours * low_m3h, low_m3h)
    if high_m3h > low_m3h:
        _add_corner(out, most + hours * high_m3h, high_m3h)
        _add_corner(out, least + hours * high_m3h, high_m3h)


@inlined
def clip(polygon: Floats, side: float, limit_m3: float, out: Floats) -> None:
    """Write the part with a total of at most the limit (side 1), or at least the limit (side -1)."""
    out[COUNT] = 0
    before = length(polygon) - 2
    for at in range(CORNERS, length(polygon), 2):
        was, now = side * (polygon[before] - limit_m3), side * (polygon[at] - limit_m3)
        if (was > 0) != (now > 0):
            flow_m3h = polygon[before + 1]
            _add_corner(out, limit_m3, flow_m3h + (polygon[at + 1] - flow_m3h) * was / (was - now))
        if now <= 0:
            _add_corner(out, polygon[at], polygon[at + 1])
        before = at


@inlined
def contains(outer: Floats, inner: Floats) -> bool:
    """Return whether all of one polygon lies in the other."""
    # The edges alone would let a line contain all of its own extension.
    for per_m3 in (1.0, 0.0):
        least, most = extent(outer, per_m3, 1 - per_m3)
        inner_least, inner_most = extent(inner, per_m3, 1 - per_m3)
        if inner_least < least - _SAME_POINT or inner_most > most + _SAME_POINT:
            return False
    before = length(outer) - 2
    for at in range(CORNERS, length(outer), 2):
        along_m3, along_m3h = outer[at] - outer[before], outer[at + 1] - outer[before + 1]
        edge = along_m3 * outer[at + 1] - along_m3h * outer[at]
        if extent(inner, -along_m3h, along_m3)[0] < edge - _SAME_POINT * (abs(along_m3) + abs(along_m3h)):
            return False
        before = at
    return True
