"""The time zone that a header or a title states."""

import re
from functools import lru_cache

from planner.ingest.time.shapes import ZONE_HOURS
from planner.ingest.time.stamps import abbreviated_offset
from planner.ingest.time.zones import zone_named
from planner.ingest.vocabulary import as_known, words_of

# Publishers write "CET" for the clock of central Europe all year round.
_CLOCKS = {
    "Europe/Brussels": ("cet", "cest"),
    "Europe/Berlin": ("mez", "mesz"),
    "Europe/Athens": ("eet", "eest"),
    "Europe/Lisbon": ("wet", "west"),
}
_SUMMER_CLOCKS = {
    **{"bst": "Europe/London", "aedt": "Australia/Sydney", "nzdt": "Pacific/Auckland"},
    **{
        "edt": "America/New_York",
        "ept": "America/New_York",
        "cdt": "America/Chicago",
        "cpt": "America/Chicago",
    },
    **{"mdt": "America/Denver", "pdt": "America/Los_Angeles", "ppt": "America/Los_Angeles"},
}
_ABOUT_TIME = re.compile(r"(?i)time ?zone|times? (?:are|in|is)\b|zeitzone|fuseau|zona horaria|időzóna")
_SET_APART = re.compile(r"(?:^|[(\[]|\bin )(?:UTC|GMT|CES?T|MES?Z|EES?T)\b")


def zone_in_title(title: str, configured: str | None, site_zone: str) -> str | None:
    """A line with a time of day tells when the file was made, and not the zone of its rows."""
    lines = (
        line
        for line in as_known(title).split("\n")
        if _ABOUT_TIME.search(line)
        or (_SET_APART.search(line) and not re.search(r"(?<![-+\d])\d+:\d\d", line))
    )
    return next(filter(None, (zone_in_label(line, configured, site_zone) for line in lines)), None)


@lru_cache(maxsize=256)
def zone_in_label(label: str, configured: str | None, site_zone: str) -> str | None:
    said = words_of(label)
    if not re.search(r"(?:^|[(\[/])(?:WES?T|IST)(?:$|[)\]/])", label):
        said -= {"west", "wet", "ist"}  # also plain words
    for zone, (winter, summer) in _CLOCKS.items():
        if summer in said:
            return zone
        if winter in said:  # it may also mean winter time all year, which `timezone` can say
            return configured or zone
    if summer_clock := next((zone for name, zone in _SUMMER_CLOCKS.items() if name in said), None):
        return summer_clock
    for written in re.findall(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+|(?i:UTC|GMT) ?[-+]\d{1,2}(?::?\d\d)?", label):
        try:
            zone_named(written)
        except ValueError:
            continue
        return str(written)
    if "utc" in said:
        return "UTC"
    if name := next((name for name in ZONE_HOURS if len(name) > 2 and name.lower() in said), None):
        return configured or offset_name(abbreviated_offset(name, zone_named(site_zone)))
    return None


def offset_name(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // 60, 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}" if offset else "UTC"
