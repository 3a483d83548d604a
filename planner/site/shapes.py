"""Gives the shape of a reservoir that the site file describes by its area or by a curve."""

from collections.abc import Sequence

from planner.model.hydraulics import Tank

# An area says nothing of a tank's height, so its walls are taken to be higher than any.
_WALL_M = 2.0**40
_REACH_M = 1000.0  # so far a curve is extended


def shape_of(name: str, area_m2: float | None, curve: Sequence[tuple[float, float]] | None) -> Tank | None:
    """Return the shape that a curve or an area gives, or None if there is neither."""
    if curve:
        return Tank(name, tuple(level for level, _ in curve), tuple(volume for _, volume in curve))
    return Tank(name, (0.0, _WALL_M), (0.0, _WALL_M * area_m2)) if area_m2 else None


def extended(shape: Tank) -> Tank:
    """Return a shape that goes on straight past both its ends, as a curve does for a level reading."""
    (first, second), (before, last) = shape.volumes_m3[:2], shape.volumes_m3[-2:]
    levels = shape.levels_m
    below_m3 = first - _REACH_M * (second - first) / (levels[1] - levels[0])
    above_m3 = last + _REACH_M * (last - before) / (levels[-1] - levels[-2])
    return Tank(
        shape.name,
        (levels[0] - _REACH_M, *levels, levels[-1] + _REACH_M),
        (below_m3, *shape.volumes_m3, above_m3),
    )
