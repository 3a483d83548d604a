"""Finds water that a plan pumps round: up through some links, and back through others."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from planner.model.elements import Link
from planner.model.problem import Notice, Problem, Schedule
from planner.model.replay import Replay
from planner.recovery.explain.words import listing

_LEAST_M3 = 1.0


def circle_warnings(problem: Problem, schedule: Schedule, result: Replay) -> Iterator[Notice]:
    """Yield a warning for water that runs in a circle within a step, or else comes back later in the day."""
    volume = problem.display.volume.text
    if result.hydraulics:
        for pump, circled_m3 in result.hydraulics.circled_m3.items():
            cause = f"{volume(round(circled_m3))} that {pump} pumps runs in a circle, back to its inlet"
            yield Notice(
                "water_circled", f"{cause}. If the plan switches the way back, not_together forbids that"
            )
        return
    links = [link for link in problem.links if link.source]
    if not _circles(links, dict.fromkeys((link.name for link in links), 1.0)):
        return  # the network has no loop, which is usual
    steps, rows = range(problem.planned_steps), list(zip(problem.links, schedule.settings, strict=True))
    by_step = [
        {link.name: link.flow_m3h(at, row[at]) * problem.step_hours[at] for link, row in rows} for at in steps
    ]
    at_once, in_the_day = Counter[tuple[str, ...]](), Counter[str]()
    for moved_m3 in by_step:
        at_once.update(_circles(links, moved_m3))
        in_the_day.update(moved_m3)
    drawing = {link.name for link, row in rows if any(link.powers_kw(row))}
    for names, whole_m3 in _circles(links, in_the_day).items():
        if whole_m3 < _LEAST_M3 or drawing.isdisjoint(names):
            continue
        if at_once[names] >= _LEAST_M3:
            cause = f"{volume(round(at_once[names]))} is pumped in a circle, through {listing(names)} at once"
            yield Notice("water_circled", f"{cause}. To forbid that, list two of them under not_together")
        else:
            cause = f"{volume(round(whole_m3))} that is pumped comes back at other times of the day"
            yield Notice("water_returned", f"{cause}, through {listing(names)} in turn")


def _circles(links: Sequence[Link], moved_m3: Mapping[str, float]) -> dict[tuple[str, ...], float]:
    """Take the circles out of what the links move, and return each by its links' names with its volume."""
    left_m3, found = dict(moved_m3), {}
    for link in links:
        while left_m3[link.name] > 0 and (way := _way(links, left_m3, link.target, link.source)):
            names = [link.name, *way]
            found[tuple(sorted(names))] = volume_m3 = min(left_m3[name] for name in names)
            for name in names:
                left_m3[name] -= volume_m3
    return found


def _way(links: Sequence[Link], left_m3: Mapping[str, float], start: str, end: str | None) -> list[str]:
    """Name the fewest links that still carry water from one reservoir to another, if any do."""
    ways: dict[str | None, list[str]] = {start: []}
    reached = [start]
    for name in reached:
        for link in links:
            if link.source == name and link.target not in ways and left_m3[link.name] > 0:
                ways[link.target] = [*ways[name], link.name]
                reached.append(link.target)
    return ways.get(end, [])
