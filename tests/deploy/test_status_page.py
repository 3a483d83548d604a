import json
import os
import re
from dataclasses import replace
from datetime import timedelta
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

from planner.model.hydraulics import Tank
from planner.model.problem import Notice
from planner.model.units import Display
from planner.reports.page.page import StatusPage
from tests.drawn_plans import (
    US_UNITS,
    drawn_model_plan,
    drawn_plan,
    drawn_problem,
    with_violations,
    without_pressure,
)
from tests.live_site import LEVELS_M3
from tests.servers import HOST, http_get, program, run, wait_until

TODAY = drawn_plan()
HALF_PAST_TWO = TODAY.valid_from + timedelta(hours=2.5)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self._texts = html, [], []
        self.feed(html)

    @property
    def text(self):
        return " ".join(" ".join(self._texts).split())

    def section(self, name):
        return Page(re.search(f'<section id="{name}">.*?</section>', self.html, re.DOTALL)[0])

    def paths(self, role):
        return [
            attributes["d"]
            for tag, attributes in self.tags
            if attributes.get("class") == role and tag == "path"
        ]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self._texts.append(data)


def page(**changes):
    view = {
        "site": "hilltown",
        "timezone": TODAY.timezone,
        "now": HALF_PAST_TWO,
        "current": TODAY,
        "next": None,
        "solved": {},
        "display": Display(),
    }
    return Page(StatusPage(**view | {"levels": {}, "history": [], "problems": []} | changes).render())


def test_it_says_what_runs_now_and_until_when():
    duties = page().section("duties").text
    assert "P0 state 1, 150 m³/h 04:00 state 2, 300 m³/h" in duties
    assert "W0 330.0 m³/h 08:00 212.5 m³/h" in duties


def test_a_level_is_compared_with_the_plan_at_the_time_of_its_reading():
    shown = page(levels={"R0": [(HALF_PAST_TWO - timedelta(hours=1), 900.0)], "R1": []})
    assert "R0 900 1,015 -115 60 min ago" in shown.section("levels").text
    assert shown.section("levels").text.endswith("no reading")
    assert shown.paths("measured") == ["M6.25,57.7 L6.25,57.7"]


def test_the_first_step_runs_from_the_volume_that_the_plan_starts_with():
    now = TODAY.valid_from + timedelta(minutes=30)
    shown = page(now=now, levels={"R0": [(now, 1010.0)]}, solved={TODAY.plan_id: drawn_problem(TODAY)})
    assert shown.paths("planned")[0].startswith("M0.0,")
    assert "R0 1,010 1,005 +5 just now" in shown.section("levels").text


def test_a_service_with_nothing_yet_says_so():
    shown = page(current=None, problems=["The broker is away."])
    assert all(
        words in shown.text for words in ("no plan in force", "The broker is away.", "no current plan")
    )


def test_an_expired_plan_is_never_shown_as_in_force():
    shown = page(now=TODAY.valid_until)
    assert "hilltown no plan in force" in shown.text
    assert "expired" in shown.section("current").text
    assert "P0" not in shown.section("duties").text


def test_violations_warnings_and_history_are_shown():
    tomorrow = with_violations(drawn_plan("2026-01-16", warnings=(Notice("late", "Prices are late."),)), "R1")
    shown = page(next=tomorrow, history=[(drawn_plan(steps=(), revision=41), "levels drifted")])
    assert "needs attention" in shown.text
    assert "R1 falls short Prices are late." in shown.section("next").text
    assert "41 14 Jan 14:00 15 Jan 00:00 optimal 1,234.50 EUR levels drifted" in shown.section("history").text


def test_the_marker_for_now_keeps_its_place_on_a_day_of_25_hours():
    plan = drawn_plan("2026-10-25")
    shown = page(current=plan, now=plan.valid_from + timedelta(hours=5))
    assert set(shown.paths("now")) == {"M20.0,0V100"}
    assert "clocks go from 03:00 to 02:00" in shown.text


def test_no_text_of_a_user_becomes_markup():
    def showing(text):
        names = {"reservoirs": (f"R{text}",), "pumps": (f"P{text}",), "wells": (f"W{text}",)}
        plan = with_violations(drawn_plan(**names, currency=text, warnings=(Notice(text, text),)), f"R{text}")
        levels = {f"R{text}": [(HALF_PAST_TWO, 1.0)]}
        return page(
            site=text, current=plan, next=plan, levels=levels, history=[(plan, text)], problems=[text]
        )

    markup = "\"' hidden='1'></title></svg><b>{{ 1 + 1 }}&amp;"
    plain, odd = showing("plain"), showing(markup)
    assert [(tag, list(names)) for tag, names in odd.tags] == [
        (tag, list(names)) for tag, names in plain.tags
    ]
    assert odd.text == plain.text.replace("plain", markup)


def test_it_shows_the_displays_units_and_a_level_where_it_has_a_shape():
    display = replace(US_UNITS, tanks=(Tank("R0", (0.0, 10.0), (0.0, 4000.0)),))
    readings = [(HALF_PAST_TWO - timedelta(hours=1), 900.0)]
    shown = page(display=display, levels={"R0": readings, "R1": readings})
    assert "P0 state 1, 660 gpm 04:00 state 2, 1,321 gpm" in shown.section("duties").text
    assert "R0 ft 7.38 8.33 -0.94 60 min ago R1 MG 0.238 0.270 -0.032" in shown.section("levels").text
    assert "m³" not in shown.html


def model_page(plan, problem, **changes):
    return page(current=plan, solved={plan.plan_id: problem}, **changes)


def test_on_a_model_it_says_speeds_valves_and_automatic_pumps():
    shown = model_page(*drawn_model_plan(), now=HALF_PAST_TWO + timedelta(hours=3))
    assert shown.section("duties").text.endswith(
        "10 on, 300 m³/h 06:00 off Fast speed 0.8, 150 m³/h 06:00 speed 1 "
        "V1 valve open, 150 m³/h 12:00 closed Booster automatic on, 150 m³/h 15:00 off"
    )


def test_on_a_model_it_shows_levels_in_their_limits_and_the_lowest_pressure():
    plan, problem = drawn_model_plan()
    shown = model_page(without_pressure(plan, 3), problem, levels={"T1": [(HALF_PAST_TWO, 900.0)]})
    assert "Levels, m " in shown.section("levels").text
    assert "T1 2.25 2.56 -0.31" in shown.section("levels").text
    assert "Saving on the model's own controls 265.50 EUR" in shown.text
    assert "Lowest pressure 27.0 m at junction J2, limit 25.0" in shown.text
    assert "00:00 to 01:00: 50 m at J1, limit 20" in shown.text
    assert "T1 tank 0.5 to 4.5 m" in shown.text
    assert not re.search(r"corridor|\bnan\b", shown.text.partition("Current plan")[2])
    assert shown.paths("measured") == ["M10.417,58.88 L10.417,58.88"]


def test_hundreds_of_junctions_that_are_too_low_share_a_band_and_a_short_list():
    plan, problem = drawn_model_plan()
    shown = model_page(with_violations(plan, *map(str, range(300)), kind="low_pressure"), problem)
    assert shown.html.count('class="violation"') == 1
    assert "08:00 to 12:00: too low at 0 +299" in shown.text
    assert "7 falls short And 292 more" in shown.text


def test_no_id_of_a_model_becomes_markup():
    def showing(text):
        plan, problem = drawn_model_plan([f"T{text}"], [f"P{text}"], [f"V{text}"], [f"A{text}"])
        steps = [s._replace(hydraulics=s.hydraulics._replace(lowest_pressure_at=text)) for s in plan.steps]
        return model_page(with_violations(replace(plan, steps=steps), text, kind="low_pressure"), problem)

    markup = "\"'></title><b>&amp;%s"
    assert showing(markup).text == showing("plain").text.replace("plain", markup)


def test_it_fetches_nothing_and_takes_no_input():
    shown = page()
    assert not {tag for tag, _ in shown.tags} & {"script", "form", "input", "button", "img", "iframe"}
    assert not re.search(r"//|url\(|@import", shown.html)


def open_in_chromium(port, folder):
    """Return the document as the browser holds it, its console, and a screenshot."""
    done = run(
        *(
            program("chromium"),
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        *(f"--user-data-dir={folder}/profile", "--enable-logging=stderr", "--window-size=1280,2000"),
        *("--dump-dom", f"--screenshot={folder}/page.png", f"http://{HOST}:{port}/"),
    )
    assert done.returncode == 0, done.stderr
    console = [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    return Page(done.stdout), console, (imread(folder / "page.png")[..., :3] * 255).round()


@pytest.mark.xdist_group("stack")
def test_a_browser_shows_the_real_services_plans_and_levels(stack, tmp_path):
    def settled_view():
        before = [json.loads(http_get(stack.port, f"/plan/{which}")[1]) for which in ("current", "next")]
        view = open_in_chromium(stack.port, tmp_path)
        return f"revision {before[1]['revision']}," in view[0].section("next").text and (*view, before)

    shown, console, pixels, plans = wait_until(settled_view, what="the page to show the newest plan")
    assert console == []
    for which, plan in zip(("current", "next"), plans, strict=True):
        assert f"Cost {plan['cost']:,.2f} EUR" in shown.section(which).text
        assert len(shown.section(which).paths("planned")) == len(LEVELS_M3)
        assert f"{plan['cost']:,.2f} EUR" in shown.section("history").text
    assert all(
        f"{name} {volume_m3:,}" in shown.section("levels").text for name, volume_m3 in LEVELS_M3.items()
    )
    # The pumps' bars take this blue from the style sheet, so the page's own policy has let that through.
    assert np.all(pixels == (0x0B, 0x5C, 0xAD), axis=-1).sum() > 10_000
