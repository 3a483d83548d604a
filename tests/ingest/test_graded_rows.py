"""Demand and prices with a column of quality: bad rows are named, and the advice keeps the good ones."""

# A file's lines are best read unbroken.
# ruff: noqa: E501

import pytest

from planner.ingest.series.feed import Wanted, read_series_payload
from planner.ingest.sources import TariffSource
from tests.ingest.feeds import (
    EAST,
    M3H,
    MWH,
    PER_KWH,
    ZONE,
    demand_feed,
    east,
    offers,
    refusal,
    sample,
    table,
    values,
)


def graded(head, row, good, bad):
    """The row of 10:00 has the bad grade."""
    lines = table(head, row).splitlines()
    return "".join(line.replace("GRADE", bad if "T10:00" in line else good) + "\n" for line in lines)


GRADED = {
    "PI's flag": ("Timestamp,Value,Good,Questionable", "{iso},{east},GRADE,False", "True", "False"),
    "PI's doubt": ("Timestamp,Value,Good,Questionable", "{iso},{east},True,GRADE", "False", "True"),
    "PI's status": ("Tag,Timestamp,Value,Status", "East,{iso},{east},GRADE", "", "I/O Timeout"),
    "Ignition": ("t_stamp,East,quality", "{iso},{east},GRADE", "Good", "Uncertain_LastKnownValue"),
    "Wonderware": ("DateTime,TagName,Value,Quality,QualityDetail,OPCQuality", "{iso},East,{east},GRADE", "0,192,192", "1,24,24"),
    "WinCC": ("VarName,TimeString,VarValue,Validity", "East,{iso},{east},GRADE", "1", "0"),
    "a status of OPC codes": ("time,East,Status", "{iso},{east},GRADE", "192", "64"),
    "codes saved as floats": ("time,East,East_quality", "{iso},{east},GRADE", "192.0", "24.0"),
    "beside an estimate": ("time,reading,Quality", "{iso},{east},GRADE", "Estimated", "Suspect"),
    "Ignition's database": ("t_stamp,floatvalue,dataintegrity", "{iso},{east},GRADE", "192", "0"),
    "a flag in one word": ("time,East,ISVALID", "{iso},{east},GRADE", "Y", "N"),
    "a state": ("time,East,state", "{iso},{east},GRADE", "valid", "invalid"),
    "a local override": ("time,East,Quality", "{iso},{east},GRADE", "216", "24"),
    "a test": ("time,East,QC", "{iso},{east},GRADE", "pass", "NOK"),
    "no header": ("", "{iso},{east},GRADE", "Good", "Bad"),
    "Kepware": ("", '{{"id": "East", "v": {east}, "q": GRADE, "t": "{iso}"}}', "true", "false"),
    "OPC UA": ("", '{{"Value": {east}, "SourceTimestamp": "{iso}", "StatusCode": {{"Symbol": "GRADE"}}}}', "Good", "BadSensorFailure"),
}  # fmt: skip


@pytest.mark.parametrize("name", GRADED)
def test_a_row_of_bad_quality_is_named_and_all_others_are_used(name):
    content = graded(*GRADED[name])
    assert east(content, **M3H).series["East"].rows.values.tolist() == EAST[:10] + EAST[11:]
    assert "quality is bad" in refusal(content, east, **M3H) or name == "Wonderware"
    assert "10:00+01:00 to 2026-01-15 11:00" in refusal(content, east, **M3H)


@pytest.mark.parametrize("name", ["Bad Ischl", "Water Lane"])
def test_the_words_of_a_name_do_not_hide_its_quality(name):
    content = graded(f"time,{name},{name} quality", "{iso},{east},GRADE", "192", "0")
    assert len(demand_feed(content, [name], **M3H).series[name].rows) == 23


def test_a_price_of_bad_quality_in_a_message_leaves_the_earlier_one():
    def message(content):
        source = TariffSource(mqtt="prices", **MWH)
        return read_series_payload(content.encode(), "prices", source, Wanted.tariff("EUR", ZONE))

    later = graded("", '{{"time": "{iso}", "price": 7, "valid": GRADE}}', "true", "false")
    found = sample(message(table("time,price", "{iso},{p}")).merged(message(later)))
    assert found.values == pytest.approx([0.007] * 10 + [PER_KWH[10]] + [0.007] * 13)
    assert [notice.code for notice in found.notices] == ["row_ignored"]


@pytest.mark.parametrize("good", ["Good", "Actual", ""])
def test_the_advice_for_an_unknown_quality_keeps_the_good_rows_too(good):
    content = graded("time,East,Quality", "{iso},{east},GRADE", good, "Edited")
    (keys,) = offers(refusal(content, east, **M3H))
    assert values(east(content, **M3H, **keys), "East") == EAST


@pytest.mark.parametrize("other", ["Sensor fault", "Out of range", "Calc Failed"])
def test_a_status_that_is_mostly_ok_condemns_the_rows_in_which_it_is_not(other):
    content = graded("time,East,Status", "{iso},{east},GRADE", "OK", other)
    assert east(content, **M3H).series["East"].rows.values.tolist() == EAST[:10] + EAST[11:]
    assert values(east(content, **M3H, **offers(refusal(content, east, **M3H))[0]), "East") == EAST


def test_codes_that_differ_are_refused_until_the_good_ones_are_listed():
    content = graded("time,East,Status", "{iso},{east},GRADE", "0", "246")
    assert 'good_quality to all that are good among "0", "246"' in refusal(content, east, **M3H)
    assert len(east(content, good_quality=[0], **M3H).series["East"].rows) == 23


def test_one_unknown_code_is_doubted_beside_changing_values_and_refused_beside_dead_ones():
    feed = east(content := table("time,East,Quality", "{iso},{east},0"), **M3H)
    assert values(feed, "East", ["quality_unknown"]) == EAST
    assert values(east(content, **M3H, **offers(feed.notices[0].message)[0]), "East") == EAST
    assert "good_quality" in refusal(table("time,East,Quality", "{iso},0,0"), east, **M3H)


@pytest.mark.parametrize(("head", "cell"), [("error", "{h}"), ("Q_North", "{west}"), ("Q", "{n}.5"), ("link quality", "{h}"), ("status", "Final"), ("Analyser status", "Offline")])  # fmt: skip
def test_a_column_that_only_sounds_like_a_grade_is_none(head, cell):
    assert values(east(table(f"time,East,{head}", "{iso},{east}," + cell), **M3H), "East") == EAST
