"""Fits the outages, forces and limits that are declared to a site file, which may have changed since."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from planner.model.problem import Notice
from planner.model.state import Override
from planner.site.schema import Site


class Fitted(NamedTuple):
    """These are the windows that can be applied, and a notice for each that cannot be as it was declared."""

    windows: tuple[Override, ...]
    notices: tuple[Notice, ...]


def lasts_past(window: Override, moment: datetime) -> bool:
    """Return whether a window is not yet over at a moment."""
    return window.end is None or window.end > moment


def with_window(windows: Iterable[Override], new: Override) -> tuple[Override, ...]:
    """Return the windows with a new one, and without what that one replaces for good.

    So a program that forces an element anew every few minutes leaves only one window open. A limit
    with an end is never replaced: it may have been promised to the grid.
    """

    def is_replaced(old: Override) -> bool:
        if old.element != new.element or _kind(old) != _kind(new) or (old.is_limit and old.end):
            return False
        return new.end is None and lasts_past(old, new.start)

    cut = (replace(old, end=new.start) if is_replaced(old) else old for old in windows)
    return (*(old for old in cut if lasts_past(old, old.start)), new)


def why_unorderable(site: Site, element: str) -> str | None:
    """Say why an element would not obey an outage or a force: it is an automatic pump, or feeds one."""
    for name, pump in site.drives.items():
        if pump.automatic and element in (name, pump.power_station):
            what = f"{name} is automatic" if element == name else f"{element} feeds the automatic pump {name}"
            return (
                f"{what}, and no plan can stop or start that. Remove automatic from {name} in the site file"
            )
    return None


def fit_to_site(windows: Iterable[Override], site: Site, now: datetime) -> Fitted:
    """Return the windows as they apply to a site. None that still lasts is changed or left out unremarked."""
    fitted, causes = [], []
    for window in windows:
        applied, cause = _fit(window, site)
        if applied:
            fitted.append(applied)
        if cause and lasts_past(window, now):
            causes.append(cause)
    return Fitted(tuple(fitted), tuple(Notice("command_not_applied", c) for c in dict.fromkeys(causes)))


def renamed_elements(old: Site, new: Site) -> dict[str, str]:
    """Return the new name of each link and power station whose section is the same, and is so only once."""
    before, after = ({**site.links, **site.power_stations} for site in (old, new))
    gone, gained = [name for name in before if name not in after], [n for n in after if n not in before]
    pairs = [(name, other) for name in gone for other in gained if before[name] == after[other]]
    names = [name for pair in pairs for name in pair]
    return {name: other for name, other in pairs if names.count(name) == names.count(other) == 1}


def _kind(window: Override) -> str:
    """Say in words what a window does to its element."""
    return "limited" if window.is_limit else "out of service" if window.is_outage else "forced"


def _fit(window: Override, site: Site) -> tuple[Override | None, str | None]:
    """Return what can be applied of a window, and a sentence if that is not all of it."""
    name, link = window.element, site.links.get(window.element)
    if window.is_limit and name in site.power_stations:
        return window, None  # also with an automatic pump, for which the other links make room
    if cause := why_unorderable(site, name):
        return None, f'A command for {name} is not applied: {cause}, or restore "{name}"'
    if window.is_limit or (link is None and not (window.is_outage and name in site.power_stations)):
        lacking = "power station" if window.is_limit else "element"
        return None, (
            f"{name} is {_kind(window)} by a command, but the site file has no such {lacking}. "
            f'If it has a new name, send the command for that one. Then restore "{name}"'
        )
    if link is None or window.is_outage:
        return window, None
    is_pump, remedy = name in site.pumps, "Force it again, or restore it"
    if window.flow_m3h if is_pump else window.state:
        return None, f"{name} was forced when it was another kind of element, and is not held. {remedy}"
    asked = window.state if is_pump else window.flow_m3h
    if (held := link.nearest_force(asked)) == asked:
        return window, None
    applied = replace(window, state=int(held)) if is_pump else replace(window, flow_m3h=held)
    cause = f"{name} is forced to {site.setting_text(name, asked)}, which the site file does not allow"
    instead = site.setting_text(name, held)
    return replace(applied, forced=True), f"{cause}, so it is held at {instead}. {remedy}"
