"""The plant's histories carry every field on, also one that a new rule adds."""

from dataclasses import dataclass

import pytest

from planner.model.state import PumpHistory, WellHistory


@pytest.mark.parametrize(("state", "held_minutes", "starts_used"), [(0, 75.0, 2), (1, 15.0, 3)])
def test_a_pumps_history_keeps_a_field_that_it_does_not_count(state, held_minutes, starts_used):
    @dataclass(frozen=True)
    class Longer(PumpHistory):
        trial_count: int = 0

    after = Longer(0, 60.0, 2, trial_count=7).after(state, 15.0)
    assert after == Longer(state, held_minutes, starts_used, trial_count=7)
    assert after.at_day_start() == Longer(state, held_minutes, 0, trial_count=7)


@pytest.mark.parametrize(("forced", "held_m3h"), [(False, 40.0), (True, None)])
def test_a_wells_history_keeps_a_field_that_it_does_not_count(forced, held_m3h):
    @dataclass(frozen=True)
    class Longer(WellHistory):
        trial_count: int = 0

    after = Longer(10.0, 100.0, trial_count=7).after(40.0, 30.0, forced=forced)
    assert after == Longer(held_m3h, 120.0, trial_count=7)
    assert after.at_day_start() == Longer(held_m3h, 0.0, trial_count=7)
