"""An input's only element takes what describes its reading, and nothing that may name another thing."""

import re

import pytest
import yaml

from planner.ingest.readings.files import load_readings
from planner.ingest.sources import AvailabilitySource, LevelsSource, PumpStatesSource, WellFlowsSource
from tests.ingest.test_gateway_payloads import ISO, ZONE, S, outcome

FORMS = {
    "key": lambda label: {label: 1, "ts": S},
    "object": lambda label: {label: {"value": 1}},
    "id": lambda label: {"id": label, "value": 1},
    "column": lambda label: f"time,{label}\n{ISO},1\n",
    "rows": lambda label: f"time,tag,value\n{ISO},{label},1\n",
}
NAMES = {
    LevelsSource: "Hilltop level|hilltop|HILLTOP_LEVEL|hilltoplevel|Level (Oak)|Highfield level|Matejevac_2|"
    "Füllstand Galgenberg|Upper tank|Виник|Hilltop_LT101|north-lit-2",
    WellFlowsSource: "Riverside flow|riverside|Riverside.FIT201",
    PumpStatesSource: "Riverside running|riverside",
    AvailabilitySource: "riverside_available|Riverside",
}
DESCRIPTIONS = {
    LevelsSource: "level|value|Wasserstand|depth_m|Behälterfüllstand|waterlevel|Niveau cuve|Poziom wody|"
    "Уровень|Level (validated)|Lvl_Avg|LT-101.PV|LISA-101|field1|WL|Twr_Lvl|VEGAPULS 21|"
    "PLC1.LIT_101|Valeur mesurée|Hladina vodojemu|Vannstand høydebasseng|Στάθμη δεξαμενής|수위|配水池水位",
    WellFlowsSource: "Fördermenge|instantaneous flow|FIT-201",
    PumpStatesSource: "Laufmeldung|motor_running|DI1",
    AvailabilitySource: "Betriebsbereit|drive_ready|can_run",
}


def cases(labels):
    return [(kind, label) for kind, text in labels.items() for label in text.split("|")]


def values(label, form, **keys):
    return [one.value for one in outcome(FORMS[form](label), ["Tower"], **keys)[0]]


@pytest.mark.parametrize(("kind", "label"), cases(NAMES))
def test_an_unknown_name_is_refused_until_the_offered_setting_is_made(kind, label, tmp_path):
    for form, payload in FORMS.items():
        for folder in (None, tmp_path):
            readings, refused = outcome(payload(label), ["Tower"], folder, kind)
            assert readings == []
            offer = re.search(r"columns: \{.*\}", refused)[0].replace("...", f'"{label}"')
            assert values(label, form, folder=folder, kind=kind, **yaml.safe_load(offer)) == [1]


@pytest.mark.parametrize(("kind", "label"), cases(DESCRIPTIONS))
def test_common_words_codes_and_abbreviations_name_nothing(kind, label):
    assert {form: values(label, form, kind=kind) for form in FORMS} == {form: [1] for form in FORMS}


@pytest.mark.parametrize("form", ["key", "column"])
@pytest.mark.parametrize(
    "keys",
    [{"topic": "a/Tower", "mqtt": "a/{name}"}, {"topic": "a/tower/up"}, {"value_path": "Kedalaman"}],
    ids=str,
)
def test_an_unknown_word_is_taken_where_the_topic_or_a_setting_says_whose_it_is(form, keys):
    assert values("Kedalaman", form, **keys) == [1]


def test_an_unknown_word_is_taken_from_a_file_that_bears_the_elements_name(tmp_path):
    (tmp_path / "tower-1.csv").write_text(FORMS["column"]("Kedalaman"))
    assert load_readings(LevelsSource(csv="tower-*.csv"), tmp_path, ["Tower"], ZONE).readings[0].value == 1


@pytest.mark.parametrize("device", ["acme-ldds75", "Acme 4711", "acme-fe12ab34", "eui-70b3d57ed0051234"])
def test_an_id_with_a_model_or_a_serial_number_is_a_product(device):
    assert values(device, "id") == [1]


@pytest.mark.parametrize(("headers", "value"), [("Hill_2,Dale", 1), ("Hill 2 level,Hill level", 2)])
def test_a_numbered_column_is_chosen_by_a_part_of_its_name_if_no_other_has_it(headers, value):
    readings, _ = outcome(f"time,{headers}\n{ISO},1,2\n", ["Tower"], columns={"Tower": "Hill"})
    assert [one.value for one in readings] == [value]
