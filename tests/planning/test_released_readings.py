"""What becomes of the wells' readings that the first release stored as orders."""

import pytest

from planner.model.state import WellHistory
from planner.service.store.released import without_impossible_orders
from tests.planning.works import Works


def as_first_released(memory, reading_m3h, drawn_m3):
    memory["plant"]["state"]["wells"]["Bore"] = {"flow_m3h": reading_m3h, "drawn_m3": drawn_m3}


def test_a_reading_in_a_released_store_does_not_become_an_order(tmp_path):
    works = Works(tmp_path)
    assert works.restart(lambda memory: as_first_released(memory, 92, 850)) == []
    assert (works.bore.flow_m3h, works.bore.drawn_m3) == (100, 850)


def test_a_released_plan_whose_licence_a_wild_reading_has_spent_is_made_anew(tmp_path):
    def spent(memory):
        as_first_released(memory, 65535, 9000)
        memory["plant"]["state"]["volumes_m3"]["Low"] = 1500
        for step in memory["current"]["plan"]["steps"]:
            step["wells"]["Bore"] = 0

    works = Works(tmp_path, wells={"Bore": {"daily_max_m3": 3000}})
    (held,) = works.restart(spent)
    assert held.plan.within_limits and works.order("Bore") > 0
    assert (works.bore.drawn_m3, held.problem.reservoirs[0].initial_m3) == (9 * 125, 800)


@pytest.mark.parametrize(("stored_kw", "kept_kw"), [(130, 130), (19700, 0)])
def test_a_released_peak_is_kept_unless_no_link_can_have_drawn_it(tmp_path, stored_kw, kept_kw):
    def with_peak(memory):
        as_first_released(memory, 100, 900)
        memory["plant"]["state"]["peaks_kw"]["Grid"] = stored_kw

    works = Works(tmp_path, power_stations={"Grid": {"demand_charge": {"per_kw": 5}}})
    works.restart(with_peak)
    assert works.desk.cycle.state.estimate.state.peaks_kw["Grid"] == kept_kw


def test_a_released_plan_that_orders_a_wild_reading_is_made_anew(tmp_path):
    def wild(memory):
        as_first_released(memory, 65535, 900)
        for step in memory["current"]["plan"]["steps"][:12]:
            step["wells"]["Bore"] = 65535

    works = Works(tmp_path)
    (held,) = works.restart(wild)
    assert held.plan.within_limits and 0 < works.order("Bore") < 200


def test_a_released_problem_is_solved_again_without_its_wild_reading(tmp_path):
    problem = Works(tmp_path).desk.current.problem
    wild = problem.with_change(problem.wells[0], history=WellHistory(65535.0))
    assert without_impossible_orders(wild).wells[0].history.flow_m3h is None
    assert without_impossible_orders(problem) is problem
