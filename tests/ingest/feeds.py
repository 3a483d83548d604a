"""One day of prices and demand, and ways to write it down and read it back."""

import json
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import yaml

from planner.ingest.series.feed import PRICE, Wanted, read_series
from planner.ingest.sources import DemandSource, TariffSource
from planner.model.errors import InputError

ZONE = "Europe/Budapest"
DAY = "2026-01-15"
HOUR = timedelta(hours=1)
PER_MWH = [round(61.25 + 7.31 * (hour * 7 % 24) - 90 * (hour == 13), 2) for hour in range(24)]
PER_KWH = [round(price / 1000, 5) for price in PER_MWH]
EAST = [20.5 + hour * 5 % 24 for hour in range(24)]
WEST = [910.25 + 11 * (hour * 11 % 24) for hour in range(24)]
MWH, KWH, CENTS, M3H = {"unit": "EUR/MWh"}, {"unit": "EUR/kWh"}, {"unit": "ct/kWh"}, {"unit": "m3/h"}
SPRING, AUTUMN, JULY = "2026-03-29", "2026-10-25", "2026-07-15"


def edges(day=DAY, zone=ZONE, minutes=60):
    midnight = datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone))
    start, end = midnight.astimezone(UTC), (midnight + timedelta(days=1)).astimezone(UTC)
    step = timedelta(minutes=minutes)
    return [start + n * step for n in range((end - start) // step + 1)]


class Comma(float):
    def __format__(self, spec):
        return format(float(self), spec).translate(str.maketrans(",.", ".,"))


def hours(day=DAY, zone=ZONE):
    """What a row's template may use: t and e are its local start and end, u and ue the same in UTC."""
    for hour, start in enumerate(edges(day, zone)[:-1]):
        local, end = (moment.astimezone(ZoneInfo(zone)) for moment in (start, start + HOUR))
        values = {"p": PER_MWH, "k": PER_KWH, "east": EAST, "west": WEST}
        row = {name: series[hour % 24] for name, series in values.items()}
        row["c"] = round(row["p"] / 10, 3)
        row |= {f"{name}_": Comma(value) for name, value in row.items()}
        row |= {"t": local, "e": end, "u": start, "ue": start + HOUR, "h": hour, "n": hour + 1}
        yield row | {"s": int(start.timestamp()), "iso": local.isoformat(), "eiso": end.isoformat()}


def table(head, row, foot="", **when):
    return (head and f"{head}\n") + "".join(f"{row.format(**hour)}\n" for hour in hours(**when)) + foot


def document(around, row, **when):
    """JSON with <> for braces in `row`, and ROWS for the rows in `around`."""
    rows = ",".join(row.format(**hour) for hour in hours(**when))
    text = around.replace("ROWS", rows).translate(str.maketrans("<>'", '{}"'))
    json.loads(text)
    return text


def quarters(head, row, day=DAY, minutes=15):
    """Row n, from 1, has the price n. It is part q of clock hour h, from t to e, or u to ue in UTC."""
    lines, moments = [head], edges(day, minutes=minutes)
    for n, utc in enumerate(moments[:-1], 1):
        t, e = (moment.astimezone(ZoneInfo(ZONE)) for moment in moments[n - 1 : n + 1])
        q = t.minute // minutes
        hours = {"h": t.hour, "he": t.hour + 1, "nth": (n - 1) * minutes // 60 + 1, "again": "NY"[t.fold]}
        lines.append(row.format(n=n, t=t, e=e, u=utc, ue=moments[n], q=q + 1, q0=q, **hours))
    return "\n".join(lines) + "\n"


def _bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def tariff_feed(content, currency="EUR", zone=ZONE, **keys):
    source = TariffSource(csv="prices.csv", **keys)
    return read_series(_bytes(content), "prices.csv", source, Wanted.tariff(currency, zone))


def demand_feed(content, names=("East", "West"), zone=ZONE, **keys):
    source = DemandSource(csv="demand.csv", **keys)
    return read_series(_bytes(content), "demand.csv", source, Wanted.demand(names, zone))


def east(content, **keys):
    return demand_feed(content, ["East"], **keys)


def sample(feed, name=PRICE, day=DAY, zone=ZONE, minutes=60):
    steps = edges(day, zone, minutes)
    return feed.series[name].sample(steps, label=name, timezone=zone, is_price=name == PRICE)


def values(feed, name=PRICE, warned=(), **when):
    """Only if nothing had to be filled or doubted, and the reading gave exactly the codes in `warned`."""
    found = sample(feed, name, **when)
    assert (found.notices, found.missing, {notice.code for notice in feed.notices}) == ((), (), set(warned))
    return [round(value, 9) for value in found.values]


def prices(content, day=DAY, zone=ZONE, minutes=60, warned=(), **keys):
    return values(tariff_feed(content, zone=zone, **keys), PRICE, warned, day=day, zone=zone, minutes=minutes)


def is_counted(content, day=DAY, minutes=15, **keys):
    return prices(content, day, minutes=minutes, **KWH | keys) == list(
        range(1, len(edges(day, minutes=minutes)))
    )


def refusal(content, read=tariff_feed, day=DAY, **keys):
    """What a plan for the day would stop with."""
    with pytest.raises(InputError) as caught:
        feed = read(content, **keys)
        for name in feed.series:
            sample(feed, name, day).require()
    return str(caught.value)


def offers(message):
    """Each setting that a message offers, as keys of an input."""
    keys = "unit|column|columns|time_column|stamps|timezone|date_order|good_quality|where"
    found = re.findall(rf"""(?:set|or|with) ((?:{keys}): (?:"[^"]*"|\[.*?\]|\{{.*?\}}|[^\s,;]+))""", message)
    return [yaml.safe_load(setting) for setting in dict.fromkeys(found)]
