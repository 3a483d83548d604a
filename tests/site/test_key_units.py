"""Tests the hint for an unknown key that is in another unit than the one that was meant."""

import pytest

from planner.model.errors import InputError
from planner.site.elements import PumpSection, ReservoirSection, StateSection, WellSection
from planner.site.faults import keys_of
from planner.site.key_units import unit_hint
from planner.site.loader import load_site


@pytest.mark.parametrize(
    ("section", "key", "meant", "unit"),
    [
        (ReservoirSection, "min_inches", "min_m3", "m3"),
        (ReservoirSection, "area_acres", "area_m2", "m2"),
        (StateSection, "flow_m3", "flow_m3h", "m3/h"),
        (StateSection, "power_kva", "power_kw", "kW"),
        (WellSection, "daily_max_ft", "daily_max_m3", "m3"),
        (WellSection, "mwh_per_m3", "kwh_per_m3", "kWh per m3"),
    ],
)
def test_a_key_in_a_unit_that_is_not_converted_is_told_to_convert(section, key, meant, unit):
    assert f'"{meant}"? That is in {unit}, so convert' in unit_hint(key, keys_of(section))


@pytest.mark.parametrize(
    ("section", "key", "meant"),
    [
        (ReservoirSection, "maxGallons", "max_gal"),
        (ReservoirSection, "min_level_ft", "min_ft"),
        (ReservoirSection, "intial_ft", "initial_ft"),
        (ReservoirSection, "initial_pct", "initial_percent"),
        (StateSection, "flow_l/s", "flow_ls"),
        (PumpSection, "min_run_h", "min_run_hours"),
        (WellSection, "max_m3_per_day", "max_m3d"),
        (WellSection, "kwh_per_Ml", "kwh_per_ml"),
    ],
)
def test_a_misspelt_key_is_told_its_spelling_in_the_same_unit(section, key, meant):
    assert unit_hint(key, keys_of(section)) == f'did you mean "{meant}"?'


@pytest.mark.parametrize(
    ("section", "key"),
    [(ReservoirSection, "mn_m3"), (PumpSection, "min_run_min"), (StateSection, "flow_m3/h")],
)  # fmt: skip
def test_a_slip_in_the_same_unit_is_not(section, key):
    assert unit_hint(key, keys_of(section)) is None


@pytest.mark.parametrize("key", ["min_level", "min_pints", "end_min"])
def test_a_key_without_a_known_unit_is_told_the_unit(key):
    assert "in m3; convert the value if it is not" in unit_hint(key, keys_of(ReservoirSection))


def test_the_site_file_gets_one_fault_with_the_hint(tmp_path):
    path = tmp_path / "site.yaml"
    path.write_text("site: a\ntimezone: UTC\nreservoirs:\n  T: {min_m3: 1, max_af: 9, initial_m3: 5}\n")
    with pytest.raises(InputError) as caught:
        load_site(path)
    (fault,) = (message for message in caught.value.messages if "max_" in message)
    assert fault.endswith('did you mean "max_m3"? That is in m3, so convert the value')
