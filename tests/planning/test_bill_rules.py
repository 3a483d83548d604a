"""Each rule of the bill and the equipment, from the site file to the plan and its words."""

from datetime import date

import pytest
import yaml

from planner import InputError, load_problem, solve
from planner.model.plan import Plan
from planner.site.volume_limits import VolumeLimitSection
from tests.cycles import codes, merged

JULY_1, JULY_31 = date(2026, 7, 1), date(2026, 7, 31)  # a Wednesday and a Friday
SITE = """
site: town
timezone: UTC
reservoirs: {Tank: {min_m3: 500, max_m3: 3000, initial_m3: 1500, end_min_m3: 1500}}
pumps:
  P:
    to: Tank
    power_station: M
    states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 150, power_kw: 40}, {flow_m3h: 300, power_kw: 90}]
demands: {Town: {from: Tank}}
power_stations: {M: {}}
contract: {price: 0.1}
inputs: {demand: {csv: demand.csv, unit: m3/h}}
"""
CHARGED = {"M": {"demand_charge": {"per_kw": 20}}}
TWO_TANKS = {"Low": {"min_m3": 100, "max_m3": 3000, "initial_m3": 1000, "end_min_m3": 1000}}


@pytest.fixture
def plan(tmp_path):
    def profile(name, header, value):
        (tmp_path / name).write_text(
            f"time,{header}\n" + "".join(f"{hour:02}:00,{value(hour)}\n" for hour in range(24))
        )

    profile("demand.csv", "Town", lambda hour: 100)
    profile("solar.csv", "kW", lambda hour: 50 * (10 <= hour < 16))

    def made(day=JULY_31, time_limit=30, **changes):
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(merged(yaml.safe_load(SITE), changes)))
        return solve(load_problem(tmp_path / "site.yaml", day), time_limit=time_limit)

    return made


def loads_kw(plan):
    return [step.power_stations["M"].power_kw for step in plan.steps]


def drawn_m3(plan, well="Bore"):
    return sum(step.wells[well] for step in plan.steps)


def said(plan, code):
    (message,) = [each.message for each in (*plan.notes, *plan.warnings) if each.code == code]
    return message


def with_bore(*limits, **more):
    bore = {"to": "Tank", "max_m3h": 200, "water_cost_per_m3": 0.05, "volume_limits": list(limits), **more}
    return {
        "pumps": None,
        "wells": {"Bore": bore, "Import": {"to": "Tank", "max_m3h": 40, "water_cost_per_m3": 0.6}},
    }


@pytest.mark.parametrize(
    ("day", "applies"), [(JULY_31, True), (date(2026, 5, 29), False), (date(2026, 8, 1), False)]
)
def test_a_charge_keeps_pumps_out_of_its_hours_on_its_days_and_in_its_months(plan, day, applies):
    evening = {"per_kw": 5, "hours": "16:00-21:00", "days": "mon-fri", "months": "jun-sep"}
    cheap_evening = {"rates": [{"price": 0.09, "hours": "16:00-21:00"}]}
    found = plan(day, power_stations={"M": {"demand_charges": [evening]}}, contract=cheap_evening)
    assert any(loads_kw(found)[16:21]) != applies
    assert found.cost_breakdown.demand_charge == 0


def test_each_charge_has_its_own_peak_so_far(plan):
    charges = [{"per_kw": 2, "peak_kw": 30}, {"per_kw": 3, "peak_kw": 10, "hours": "00:00-20:00"}]
    found = plan(power_stations={"M": {"demand_charges": charges}})
    assert found.cost_breakdown.demand_charge == pytest.approx(2 * 10 + 3 * 30)
    assert "the peak of M for 00:00-20:00 from 10 kW to 40 kW, for 90.00 EUR" in found.notes[1].message


@pytest.mark.parametrize(("day", "peak_kw"), [(JULY_1, 40), (date(2026, 7, 30), 0), (JULY_31, 0)])
def test_a_peak_is_weighed_against_the_days_that_are_left(plan, day, peak_kw):
    """The pump saves 296 a day against bought water, and its peak costs 800."""
    found = plan(
        day,
        power_stations=CHARGED,
        wells={"Import": {"to": "Tank", "max_m3h": 200, "water_cost_per_m3": 0.15}},
    )
    assert (found.status, max(loads_kw(found))) == ("optimal", peak_kw)
    assert found.cost == pytest.approx(864 if peak_kw else 360) == found.lower_bound


def test_one_days_rare_price_buys_no_peak_for_the_month(plan, tmp_path):
    hours = [(day, hour) for day in range(1, 32) for hour in range(24)]
    rows = [f"2026-07-{day:02} {hour:02}:00,{0.9 if day == 1 and hour >= 8 else 0.1}" for day, hour in hours]
    (tmp_path / "prices.csv").write_text("\n".join(["time,EUR/kWh", *rows, ""]))
    keys = {"contract": None, "inputs": {"tariff": {"csv": "prices.csv"}}}
    assert max(loads_kw(plan(JULY_1, **keys))) == 90
    assert max(loads_kw(plan(JULY_1, **keys, power_stations=CHARGED))) == 40


def test_generation_is_used_first_and_costs_the_export_that_it_forgoes(plan):
    found = plan(
        power_stations={"M": {"generation": {"csv": "solar.csv"}, "other_load": 10, "export_price": 0.04}}
    )
    assert all(loads_kw(found)[10:16])
    assert found.cost == pytest.approx(6 * 40 * 0.04 + 10 * 40 * 0.1)
    meter = [step["power_stations"]["M"] for step in found.to_dict()["steps"]]
    assert meter[12]["metered_kw"] == 0
    assert Plan.from_dict(found.to_dict()).to_dict() == found.to_dict()


def test_a_cap_and_a_charge_hold_the_metered_load(plan):
    station = {
        "max_kw": 50,
        "other_load": 10,
        "generation": {"csv": "solar.csv"},
        "demand_charge": {"per_kw": 1},
    }
    found = plan(power_stations={"M": station}, contract={"rates": [{"price": 0.5, "hours": "16:00-10:00"}]})
    assert (max(loads_kw(found)[:10] + loads_kw(found)[16:]), loads_kw(found)[10:16]) == (40, [90] * 6)
    assert found.cost_breakdown.demand_charge == pytest.approx(
        40
    )  # the other load's 10 kW are not the pumping's


def test_other_load_above_the_cap_is_told_and_named_as_the_cause(plan):
    found = plan(power_stations={"M": {"max_kw": 50, "other_load": 60}})
    assert not any(loads_kw(found))
    assert "above its 50 kW from 00:00 to 24:00" in said(found, "other_load_over_cap")
    assert any("(50 kW; other load takes 60 kW)" in each.message for each in found.violations)


def test_a_like_day_stands_in_for_generation(plan, tmp_path):
    rows = "".join(f"2026-07-29 {hour:02}:00,{50 * (hour == 12)}\n" for hour in range(24))
    (tmp_path / "solar.csv").write_text(f"time,kW\n{rows}")
    found = plan(power_stations={"M": {"generation": {"csv": "solar.csv"}}})
    assert "a like day stands in" in said(found, "load_stand_in")
    meter = found.steps[12].power_stations["M"]
    assert meter.power_kw - meter.metered_kw == 50


@pytest.mark.parametrize(("hours", "peak_kw"), [(("14:00", "20:00"), 40), (("10:00", "22:00"), 90)])
def test_a_dated_limit_sets_a_new_peak_only_if_the_day_needs_it_and_then_says_so(plan, hours, peak_kw):
    limit = {"element": "M", "from": f"2026-07-01 {hours[0]}", "until": f"2026-07-01 {hours[1]}", "max_kw": 0}
    contract = {"rates": [{"price": 0.09, "hours": "20:00-24:00"}]}
    found = plan(JULY_1, limits=[limit], power_stations=CHARGED, contract=contract)
    assert (found.status, max(loads_kw(found)), any(loads_kw(found)[14:20])) == ("optimal", peak_kw, False)
    assert said(found, "power_limit") == f"M is limited to 0 kW from {hours[0]} to {hours[1]}"
    assert ("rebound_peak" in codes(found)) == (peak_kw == 90)


def test_a_limit_that_does_not_bind_is_blamed_for_no_peak(plan):
    limit = {"element": "M", "from": "2026-07-31", "until": "2026-07-31 12:00", "max_kw": 500}
    assert not plan(
        limits=[limit], power_stations={"M": {"demand_charge": {"per_kw": 20, "peak_kw": 10}}}
    ).warnings


def test_a_licence_is_paced_over_its_period(plan):
    limit = {"per": "month", "max_m3": 58000, "used_m3": 20200, "used_until": "2026-07-10"}
    found = plan(date(2026, 7, 11), **with_bore(limit))
    assert (drawn_m3(found), found.warnings) == (pytest.approx(37800 / 21), ())
    assert "leaves 36000 m3 of its licence of 58000 m3 a month for 20 more days" in said(found, "volume_pace")


def test_an_ample_licence_changes_nothing(plan):
    found = plan(
        JULY_1, **with_bore({"per": "year", "max_m3": 2e6, "used_m3": 5e5, "used_until": "2026-06-30"})
    )
    assert (drawn_m3(found), found.later_cost) == (pytest.approx(2400), 0)


def test_a_licence_that_will_not_last_is_spared_and_told(plan):
    found = plan(JULY_1, **with_bore({"per": "month", "max_m3": 40000}))
    assert (found.status, drawn_m3(found, "Import")) == ("optimal", pytest.approx(960))
    assert "will not last until 2026-07-31: the demand needs about 4640 m3 more" in said(
        found, "volume_at_risk"
    )


def test_days_with_no_record_count_with_their_even_share(plan):
    found = plan(
        date(2026, 7, 11), **with_bore({"per": "month", "max_m3": 62000, "used_until": "2026-06-30"})
    )
    assert "10 days from 2026-07-01" in said(found, "volume_stand_in")
    assert drawn_m3(found) == pytest.approx(2000)


def test_a_meter_reading_from_after_the_day_is_doubted(plan):
    found = plan(
        JULY_1, **with_bore({"per": "month", "max_m3": 90000, "used_m3": 9, "used_until": "2026-07-02"})
    )
    assert "this day counts twice" in said(found, "volume_stand_in")


def test_a_spent_licence_is_named_as_the_cause(plan):
    found = plan(**with_bore({"per": "month", "max_m3": 58000, "used_m3": 57000}))
    assert (found.status, drawn_m3(found)) == ("recovery", pytest.approx(1000))
    assert "Bore has drawn 57000 m3 of its licence of 58000 m3 a month" in found.violations[0].message
    assert "let Bore draw 1440 m3 on this day" in said(found, "limits_conflict")


def test_a_daily_licence_is_named_although_whole_levels_cannot_reach_it(plan):
    found = plan(pumps=None, wells={"Bore": {"to": "Tank", "levels_m3h": [0, 200], "daily_max_m3": 1900}})
    assert "Bore may draw at most 1900 m3 a day under its licence" in found.violations[0].message


def test_a_take_or_pay_that_is_missed_is_paid_and_overfills_no_tank(plan):
    found = plan(**with_bore({"per": "month", "min_m3": 5000}))
    assert [(each.kind, round(each.amount)) for each in found.violations] == [("volume_min", 1100)]
    assert found.cost == pytest.approx(5000 * 0.05)


@pytest.mark.parametrize(
    ("keys", "day", "period"),
    [
        ({"per": "week"}, "2026-07-01", ("2026-06-29", "2026-07-06")),
        ({"per": "month", "starts": "2020-03-15"}, "2026-01-14", ("2025-12-15", "2026-01-15")),
        ({"per": "year"}, "2026-12-31", ("2026-01-01", "2027-01-01")),
        ({"per": "year", "starts": "2030-04-01"}, "2026-03-31", ("2025-04-01", "2026-04-01")),
    ],
)
def test_a_period_runs_from_its_start_to_the_next(keys, day, period):
    assert tuple(map(str, VolumeLimitSection(max_m3=1, **keys).period(date.fromisoformat(day)))) == period


def test_without_time_for_the_later_days_a_licence_is_spread_evenly(plan, monkeypatch):
    monkeypatch.setattr("planner.planning.outlook.valuation.is_affordable", lambda *_: False)
    found = plan(JULY_1, **with_bore({"per": "month", "max_m3": 62000}))
    assert (drawn_m3(found), codes(found)) == (pytest.approx(2000), {"outlook_incomplete"})


@pytest.mark.parametrize(
    ("day", "hours", "end_m3"), [(5, 0, 1500), (5, 24, 3000), (6, 144, 1500), (1, 72, 1500)]
)
def test_a_look_ahead_stores_water_only_when_that_pays(plan, day, hours, end_m3):
    weekends = {"price": 0.2, "rates": [{"price": 0.07, "days": "sat-sun"}]}
    found = plan(date(2026, 7, day), horizon={"lookahead_hours": hours}, contract=weekends)
    assert (found.status, len(found.steps), found.steps[-1].reservoirs["Tank"].volume_m3) == (
        "optimal",
        24,
        end_m3,
    )
    assert any(note.code == "water_stored" for note in found.notes) == (end_m3 > 1500)


def test_a_drive_that_may_stop_is_off_or_above_its_least_speed(plan):
    drive = {"from": "Low", "to": "Tank", "min_m3h": 250, "max_m3h": 550, "kwh_per_m3": 0.3, "may_stop": True}
    keys = {"reservoirs": TWO_TANKS, "pumps": None, "wells": {"W": {"to": "Low", "max_m3h": 200}}}
    flows = [step.transfers["Drive"] for step in plan(**keys, transfers={"Drive": drive}).steps]
    assert sum(flows) == pytest.approx(2400) and 0 in flows and min(filter(None, flows)) >= 250
    assert "let Drive stop" in said(
        plan(**keys, transfers={"Drive": drive | {"may_stop": False}}), "limits_conflict"
    )


def test_a_shared_zone_draws_on_each_tank_by_its_share(plan):
    low = {"Low": TWO_TANKS["Low"] | {"initial_m3": 2000}}
    found = plan(reservoirs=low, demands={"Town": {"from": {"Tank": 0.75, "Low": 0.25}}})
    assert [found.steps[-1].reservoirs[name].volume_m3 for name in ("Tank", "Low")] == [1500, 1400]
    assert (found.steps[0].demands, found.energy_kwh) == ({"Town": 100}, 12 * 40)


def test_a_turnover_is_kept_or_else_named_with_its_remedy(plan):
    found = plan(reservoirs={"Tank": {"min_turnover_percent": 40}})
    volumes = [1500, *(step.reservoirs["Tank"].volume_m3 for step in found.steps)]
    assert found.status == "optimal" and max(volumes) - min(volumes) >= 1200
    beyond = plan(
        reservoirs={"Tank": {"min_turnover_percent": 60}}, power_stations={"M": {"max_kw": 40}}, time_limit=3
    )
    assert "turnover" in {each.kind for each in beyond.violations}
    assert "lower the turnover of Tank to 40%" in said(beyond, "limits_conflict")


def test_water_that_is_pumped_in_a_circle_is_told_and_can_be_forbidden(plan):
    keys = {
        "reservoirs": TWO_TANKS,
        "pumps": {"P": {"from": "Low"}},
        "wells": {"W": {"to": "Low", "flow_m3h": 100}},
        "transfers": {"Valve": {"from": "Tank", "to": "Low", "max_m3h": 200}},
    }
    assert not plan(**keys).warnings
    assert "4800 m3 is pumped in a circle, through P and Valve" in said(
        plan(**keys, contract={"price": -0.1}), "water_circled"
    )
    apart = plan(**keys, contract={"price": -0.1}, not_together=[["P", "Valve"]], time_limit=1)
    assert not any(step.pumps["P"].state and step.transfers["Valve"] for step in apart.steps)
    assert codes(apart) == {"water_returned"}


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"horizon": {"lookahead_hours": 145}}, "horizon.lookahead_hours: 145 is too large; use 144 or less"),
        ({"horizon": {"lookahead_hours": 24, "hours": 48}}, "a look-ahead follows a whole day"),
        ({"demands": {"Town": {"from": {"Tank": 60}}}}, "demands.Town.from: the shares add up to 60"),
        ({"demands": {"Town": {"from": {"Tnak": 1}}}}, 'no reservoir "Tnak"; did you mean "Tank"?'),
        ({"reservoirs": {"Tank": {"min_turnover_percent": 90}}}, "leave it 83.33% of its capacity"),
        (
            {"limits": [{"element": "P", "from": "2026-07-01", "max_kw": 1}]},
            'limits[0].element: no power station "P"',
        ),
        (
            {"power_stations": {"M": {"other_load": {"cvs": "a.csv"}}}},
            'other_load.cvs: unknown key; did you mean "csv"?',
        ),
        ({"power_stations": {"M": {"generation": -5}}}, "generation: -5 is too small"),
        (with_bore({"per": "month"}), "volume_limits[0]: it limits nothing"),
        (with_bore({"per": "day", "max_m3": 1}), 'volume_limits[0].per: "day" is not allowed'),
    ],
)
def test_a_faulty_key_is_refused_with_its_place_and_cause(plan, keys, fault):
    with pytest.raises(InputError) as refusal:
        plan(**keys)
    assert [fault in message for message in refusal.value.messages] == [True], refusal.value.messages
