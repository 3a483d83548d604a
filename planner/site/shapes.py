"""Gives the shape of a reservoir that the site file describes by its area or by a curve."""

from collections.abc import Sequence

from planner.model.hydraulics import Tank

# An area says nothing of a tank's height, so its walls are taken to be higher than any.
_WALL_M = 1024.0


def shape_of(name: str, area_m2: float | None, curve: Sequence[tuple[float, float]] | None) -> Tank | None:
    """Return the shape that a curve or an area gives, or None if there is neither."""
    if curve:
        return Tank(name, tuple(level for level, _ in curve), tuple(volume for _, volume in curve))
    return Tank(name, (0.0, _WALL_M), (0.0, _WALL_M * area_m2)) if area_m2 else None
