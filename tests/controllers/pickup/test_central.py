"""`central` for load pickup: what it starts from, and what it says of its plan."""

import pytest
from support import two_legs

import cosim
from benchmarks.stressed import stressed_scenario


def said(result):
    return " ".join(str(result).split())


def test_highs_improves_on_a_search_that_was_cut_short(tmp_path):
    settings = {"branch-exchange": {"max_trials": 1}}
    scenario = {"feeder": str(two_legs(tmp_path)), "faults": ["la1"], "settings": settings}
    result = cosim.run(scenario, controller="central")
    assert result.attempts[0].objective == pytest.approx(650 - 2)
    assert result.holds and result.converged and result.objective == pytest.approx(1250 - 3)
    assert result.details["status"] == "optimal" and result.details["plan_from"] == "HiGHS"
    assert result.bound == pytest.approx(result.objective, rel=1e-3)
    assert "on its linear model only" in said(result)


def test_a_better_plan_that_fails_in_ac_gives_way_to_the_start(tmp_path):
    """Fitted at a plan without the tie, the model lacks the losses that the tie brings."""
    options = {"faults": ["la1"], "supply_kw": [1251]}
    result = cosim.run(two_legs(tmp_path), controller="central", **options)
    assert result.holds and result.converged
    assert result.objective >= cosim.run(two_legs(tmp_path), **options).objective
    assert result.objective < 1250 - 3


def test_at_its_time_limit_it_says_so_and_keeps_the_plain_plan(tmp_path):
    options = {"faults": ["la1"], "controller": "central", "settings": {"seconds": 1e-6}}
    result = cosim.run(two_legs(tmp_path), **options)
    assert result.holds and result.objective >= result.plain.objective
    assert (result.converged, result.ending) == (False, "time limit")
    assert result.details["status"] == "time limit"
    assert "HiGHS stopped at its time limit" in said(result)


def test_a_problem_too_large_to_plan_is_bounded_and_not_called_optimal(tmp_path, monkeypatch):
    options = {"faults": ["la1"], "supply_kw": [800, 2000], "controller": "central"}
    exact = cosim.run(two_legs(tmp_path), **options)
    monkeypatch.setattr("controllers.pickup.central._MOST_AT_ONCE", 0)
    large = cosim.run(two_legs(tmp_path), **options)
    assert large.holds and (large.converged, large.details["status"]) == (False, "bound only")
    assert 0.9 * exact.objective <= large.objective <= exact.objective + 1e-6 < large.bound


@pytest.mark.slow
def test_a_hard_feeder_gets_no_less_than_the_search_found(tmp_path):
    scenario = stressed_scenario(tmp_path, 2)
    result = cosim.run(scenario, controller="central", settings={"seconds": 8})
    assert result.holds and result.attempts[0].verdict == "pass"
    assert result.objective >= result.attempts[0].objective > result.plain.objective
    assert result.converged == (result.details["status"] == "optimal")
