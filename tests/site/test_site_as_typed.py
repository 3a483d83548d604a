from datetime import time

import pytest

from planner.site.loader import load_site
from tests.site_files import SITE, edited, site_of, write_site

ACCENTED = SITE + "# Höhe\n"


@pytest.mark.parametrize(
    "content",
    [
        SITE.encode("utf-8-sig"),
        *(ACCENTED.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        SITE.replace("\n", "\r\n"),
        SITE.replace("\n", "\r"),
        SITE.replace("\n", " \t\n"),
        SITE.replace("  ", "\t"),
        SITE.replace(": ", ":\t"),
        SITE.replace(" ", "\u00a0"),
        SITE.replace('"', ""),
        "---\n" + SITE + "...\n",
        edited({"    min_m3: 50.5": "\t\tmin_m3: 50.5"}),
        edited({"    max_m3: 800": "\tmax_m3: 800"}),
        f"```yaml\n{SITE}```\n",
        edited({'"08:00"': "\u201c08:00\u201d", '"14:00"': "\u201814:00\u2019"}),
        edited({'"08:00"': "8:00", '"14:00"': "2 pm", '"00:00"': "24:00"}),
        edited({"50.5": "50,5", "37.5": "37,5"}),
        edited({"2000": "2 000", "1000": "1_000", "800": "8e2", "900": '"900"', "120": "0120"}),
        edited({"2000": '"2,000.0"', "1000": '"1.000,0"', "currency: EUR": "currency: eur"}),
        edited({"{from: High}": "{<<: {from: Low}, from: High}"}, "transfers:\nmqtt:\n"),
        edited({"initial_m3: 400": "initial_m3: &half 400", "end_min_m3: 400": "end_min_m3: *half"}),
        edited(
            {"1000": "&v 1000", "initial_m3: 400": "initial_m3: &v 400", "end_min_m3: 400": "end_min_m3: *v"}
        ),
    ],
)
def test_another_spelling_gives_the_same_site(tmp_path, content):
    assert load_site(write_site(tmp_path, content)) == site_of(tmp_path)


@pytest.mark.parametrize(
    "name", ["ON", "NO", "yes", "1", "007", "1.10", "1e3", "2026-01-15", "Víztorony (új)", "水塔"]
)
def test_a_name_stays_as_it_was_typed(tmp_path, name):
    site = site_of(tmp_path, {"High": name})
    assert site.pumps["Lift"].target == name
    assert name in site.reservoirs


def test_an_unquoted_time_is_a_time_and_yes_is_a_switch(tmp_path):
    site = site_of(tmp_path, more="schedule: {plan_at: 13:30}\nmqtt: {commands: yes}\n")
    assert (site.schedule.plan_at, site.mqtt.commands) == (time(13, 30), True)


def test_a_list_without_spaces_is_a_list(tmp_path):
    site = site_of(tmp_path, {"max_m3h: 90": "levels_m3h: [0,40,80]"})
    assert site.wells["Bore"].levels_m3h == (0, 40, 80)


def test_a_power_station_needs_no_keys(tmp_path):
    assert site_of(tmp_path, {" {max_kw: 60}": ""}).power_stations["Grid"].max_kw.values == ()
