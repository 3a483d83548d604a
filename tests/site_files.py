"""A small site file, and ways to vary it."""

import pytest

from planner.model.errors import InputError
from planner.site.loader import load_site

SITE = """\
format: 1
site: hilltop
timezone: Europe/Budapest
currency: EUR
horizon: {start: "00:00", hours: 24, step_minutes: 60}
reservoirs:
  Low: {min_m3: 100, max_m3: 2000, initial_m3: 1000, end_min_m3: 900}
  High:
    min_m3: 50.5
    max_m3: 800
    initial_m3: 400
    end_min_m3: 400
pumps:
  Lift:
    from: Low
    to: High
    power_station: Grid
    states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 120, power_kw: 37.5}]
wells:
  Bore: {to: Low, max_m3h: 90, initial_m3h: 40, switch_at: ["08:00", "14:00"]}
demands:
  Town: {from: High}
power_stations:
  Grid: {max_kw: 60}
inputs:
  demand: {csv: demand.csv, unit: m3/h}
  tariff: {csv: tariff.csv, unit: EUR/kWh}
"""
NIGHT_PRICE, DAY_PRICE = 0.1, 0.3


def edited(changes=None, more=""):
    text = SITE
    for old, new in (changes or {}).items():
        assert old in text, old
        text = text.replace(old, new)
    return text + more


def write_site(folder, content=SITE):
    """With 40 m3/h of demand all day, and cheap hours before 08:00."""
    prices = [NIGHT_PRICE if hour < 8 else DAY_PRICE for hour in range(24)]
    (folder / "demand.csv").write_text("time,Town\n" + "".join(f"{hour:02}:00,40\n" for hour in range(24)))
    (folder / "tariff.csv").write_text(
        "time,price\n" + "".join(f"{h:02}:00,{p}\n" for h, p in enumerate(prices))
    )
    path = folder / "site.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def site_of(folder, changes=None, more=""):
    return load_site(write_site(folder, edited(changes, more)))


def faults_of(folder, content):
    """The messages, without the file's name that each begins with."""
    path = write_site(folder, content)
    with pytest.raises(InputError) as caught:
        load_site(path)
    assert all(message.startswith(f"{path}:") for message in caught.value.messages)
    return [message.removeprefix(f"{path}:") for message in caught.value.messages]
