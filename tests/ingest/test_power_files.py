"""A meter's other load and generation, as meters, inverters and forecasts write them."""

import json
import pickle

import pytest
from pydantic import ValidationError

from planner.ingest.series.feed import POWER, Wanted, read_series, read_series_payload
from planner.ingest.series.files import SeriesFiles, load_series
from planner.ingest.sources import PowerSource
from tests.ingest.feeds import DAY, ZONE, edges, refusal, sample, values

WANTED = Wanted.power(ZONE)
MORNING = [69.6, 135.2, 193.0, 239.5, 272.1, 288.9]
SOLAR = [0] * 7 + MORNING + MORNING[::-1] + [0] * 5
LOAD = [20 + hour * 7 % 5 for hour in range(24)]


def text(head, numbers=SOLAR, row="{}", minutes=60):
    clocks = (f"{n * minutes // 60:02}:{n * minutes % 60:02}" for n in range(len(numbers)))
    rows = (f"{DAY} {clock},{row.format(number)}\n" for clock, number in zip(clocks, numbers, strict=True))
    return f"{head}\n" + "".join(rows)


def feed(content, **keys):
    return read_series(content.encode(), "power.csv", PowerSource(csv="power.csv", **keys), WANTED)


def kw(content, warned=(), **keys):
    return values(feed(content, **keys), POWER, warned)


def refused(content, **keys):
    message = refusal(content, feed, **keys)
    assert "m3" not in message.replace("(m3/h)", "") and "demand" not in message
    return message


def halves(powers):
    return [power / 2 for power in powers for _ in range(2)]


def changed(numbers, hour, number):
    return [*numbers[:hour], number, *numbers[hour + 1 :]]


def test_a_daily_profile_is_read_from_a_file(tmp_path):
    (tmp_path / "solar.csv").write_text(text("time,kW").replace(f"{DAY} ", ""))
    source = PowerSource(csv="solar.csv")
    assert values(load_series(source, tmp_path, WANTED), POWER) == SOLAR
    assert values(SeriesFiles(source, tmp_path, WANTED).poll(), POWER, day="2026-07-01") == SOLAR


def test_a_message_is_read_like_a_file():
    rows = [{"time": t.isoformat(), "value": v} for t, v in zip(edges(), SOLAR, strict=False)]
    payload = json.dumps({"unit": "kW", "forecast": rows}).encode()
    assert values(read_series_payload(payload, "pv/1", PowerSource(mqtt="pv/+"), WANTED), POWER) == SOLAR


def test_what_is_wanted_survives_the_way_to_another_process():
    assert pickle.loads(pickle.dumps(WANTED)) == Wanted.power(ZONE)


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        *[(header, 1) for header in ("KW", "pv_kw", "powerKw", "ActivePowerkW", "CT1 kW", "CT1 kWh")],
        *[(header, 1) for header in ("Tariff 1 kWh", "kWh/h", "kWh per interval", "Hour mean kW")],
        *[(header, 1000) for header in ("W", "Power (W)", "Power W", "pv_w", "watts", "watt_hours", "Wh")],
        *[(header, 0.001) for header in ("Load [MW]", "MWh")],
        *[(header, 1) for header in ("Import (K Wh)", "import_k_wh", "kilo-watts")],
    ],
)
def test_the_header_gives_the_unit(header, factor):
    assert kw(text(f"time,{header}", [f"{power * factor:.4f}" for power in SOLAR])) == SOLAR


def test_the_row_wins_over_the_header_the_title_and_the_site_file_in_that_order():
    assert kw(text("In MW\ntime,Load (MW)", row="{} kW"), unit="W") == SOLAR
    assert kw(text("time,Load,Measure", row="{},kW"), unit="W") == SOLAR
    assert kw(text("In MW\ntime,Load (kW)"), unit="W") == SOLAR
    assert kw(text("Load in kW\ntime,Load"), unit="W") == SOLAR
    assert kw(text("time,Load"), unit="kW") == SOLAR


@pytest.mark.parametrize("head", ["Solar farm, 2 MW\ntime,Output", "time,Building W"])
def test_a_plants_size_or_a_letter_in_its_name_is_no_unit(head):
    assert "names no unit; set unit to one of kW" in refused(text(head))


def test_energy_is_divided_by_the_length_of_its_row():
    assert kw(text("time,kWh", halves(SOLAR), minutes=30)) == SOLAR
    assert kw(text("time,Import", halves(SOLAR), minutes=30), unit="kWh") == SOLAR


def test_energy_against_a_power_in_the_site_file_is_a_conflict_unless_the_rows_are_hours():
    assert kw(text("time,kWh", halves(SOLAR), minutes=30), ["unit_doubtful"], unit="kW") == SOLAR
    assert kw(text("time,kWh"), unit="kW") == SOLAR
    assert kw(text("time,kWh"), ["unit_doubtful"], unit="MWh") == SOLAR


def test_a_green_button_export_is_read():
    head = "Name,WATER WORKS\nAccount Number,123\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
    rows = (
        f"Electric usage,{DAY},{h:02}:{m:02},{h:02}:{m + 14},{LOAD[h] / 4},kWh,${LOAD[h] / 20:.2f},\n"
        for h in range(24)
        for m in range(0, 60, 15)
    )
    assert kw(head + "".join(rows)) == LOAD


def test_the_only_column_with_a_unit_of_power_is_taken():
    assert kw(text("time,kVA,Sun (W/m2),EUR/kWh,Count,kW", row="7,8,0.2,3,{}")) == SOLAR


def test_column_chooses_among_several():
    content = text("time,Import kW,Export kW", row="5,{}")
    assert "set column" in refused(content)
    assert kw(content, column="Export") == SOLAR


def test_column_may_name_a_tag():
    content = text("time,tag,value", row="Solar kW,{}") + text("", LOAD, row="Works kW,{}")
    assert kw(content, column="Works") == LOAD


def test_an_empty_column_of_power_does_not_give_way_to_another():
    assert "has no values" in refused(text("time,kW,Count", row=",{}"), unit="kW")


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("kVA", "in kVA"),
        ("Reactive (kvarh)", "in kvarh"),
        ("Sun (W/m2)", "in W/m2"),
        ("Town (m3/h)", "flows"),
        ("EUR/kWh", "prices"),
        ("price_kwh", "prices"),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_another_quantity_is_refused_with_its_cause(header, cause, named):
    message = refused(text(f"time,{header}"), unit="kW", column=header if named else None)
    assert f"{cause}, not real power in kW" in message


def test_apparent_power_in_the_rows_is_refused():
    assert '"kVA" is not a unit of real power' in refused(text("time,value,unit", row="{},kVA"), unit="kW")


@pytest.mark.parametrize("unit", ["kVA", "m3/h", "EUR/kWh", "kWp", "W/m2"])
def test_the_site_file_takes_only_units_of_power_and_energy(unit):
    with pytest.raises(ValidationError, match="use kW, MW, W"):
        PowerSource(csv="power.csv", unit=unit)


@pytest.mark.parametrize("start", [0, 481_250])
@pytest.mark.parametrize("powers", [LOAD, SOLAR])
def test_a_running_total_is_refused(start, powers):
    totals = [round(start + sum(powers[:hour]), 1) for hour in range(24)]
    assert "running total; give the power in kW" in refused(text("time,kWh", totals))


def test_a_mornings_rising_yield_is_no_running_total():
    assert feed(text("time,kWh", SOLAR[:13])).series[POWER].rows.values.tolist() == SOLAR[:13]


def test_a_short_peak_is_used_without_a_warning():
    assert kw(text("time,kW", changed(LOAD, 9, 850))) == changed(LOAD, 9, 850)


def test_a_huge_peak_is_used_with_a_warning():
    found = sample(feed(text("time,kW", changed(LOAD, 9, 21000))), POWER)
    assert (found.values[9], [notice.code for notice in found.notices]) == (21000, ["spike"])


@pytest.mark.parametrize("code", [65535, 9999, 999.9, 6553.5])
@pytest.mark.parametrize("hour", [2, 12])
def test_a_sentinel_is_not_believed(code, hour):
    assert "code for a missing value" in refused(text("time,kW", changed(SOLAR, hour, code)))


def test_a_register_that_is_full_all_night_is_not_believed_among_watts():
    watts = [round(power * 1000) or 65535 for power in SOLAR]
    assert "code for a missing value" in refused(text("time,W", watts))


def test_an_inverter_may_rest_at_its_limit_of_9999_watts():
    watts = [min(round(power * 40), 9999) for power in SOLAR]
    assert max(kw(text("time,W", watts))) == 9.999


def test_an_inverters_night_draw_counts_as_zero():
    assert kw(text("time,kW", [power or -0.4 for power in SOLAR])) == SOLAR
    assert feed(text("time,kW", [-0.4] * 5)).series[POWER].rows.values.tolist() == [0] * 5


@pytest.mark.parametrize("night", [0, 0.004])
@pytest.mark.parametrize("size", [1, 0.01])
def test_generation_with_a_minus_sign_is_refused(night, size):
    message = refused(text("time,kW", [f"{-power * size or night:.4f}" for power in SOLAR]))
    assert "holds negative power" in message and "without a minus sign" in message


@pytest.mark.parametrize("number", [-150, -9999, -1e6])
def test_one_large_negative_value_spoils_only_its_row(number):
    series = feed(text("time,kW", changed(SOLAR, 2, number))).series[POWER]
    assert (len(series.rows), ["negative power" in flaw.message for flaw in series.flaws]) == (23, [True])
