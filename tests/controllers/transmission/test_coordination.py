"""The four controllers of a transmission scenario."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from pypower.api import case57
from transmission_samples import own_grid, restore, t6d2

import cosim
from benchmarks.transmission import random_weights
from controllers.agents.channel import Channel
from controllers.agents.context import Context
from controllers.agents.team import LocalTeam
from controllers.transmission.cascading.tl_atc import ThreeLoopAtc
from controllers.transmission.central import CentralTransmission
from cosim.api import resolve_scenario
from feeders.scenario.sections.communication import Communication
from feeders.transmission.system import Distribution, Transmission, build_system


def assert_restored(result):
    assert result.holds, result.violations
    assert result.converged
    assert result.details["restored_pct"] == 100
    assert result.details["boundary_mismatch_mw"] < 1e-3


def assert_third_loop_never_falls(result):
    """Appendix B, on every figure before any is discarded. A mismatch of ε2 is worth a little."""
    pairs = [
        pair for step in result.details["steps"] for e in step["attempts"] for pair in pairwise(e)
    ]
    assert pairs and all(after > before - 0.02 for before, after in pairs)
    for step in result.details["steps"]:
        best = max(figure for attempt in step["attempts"] for figure in attempt)
        assert step["objective"] == pytest.approx(best, abs=1e-3)


def first_plan(kind, scenario):
    return kind(build_system(resolve_scenario(scenario)), Context()).propose()


def test_t6d2_comes_back_and_holds(built_in):
    result = built_in("t6d2")
    assert_restored(result)
    assert_third_loop_never_falls(result)
    assert result.steps[-1].served_kw == pytest.approx(250_000, abs=1)
    assert result.agents == 3
    for step in result.details["steps"]:
        assert step["lpac_error"]["voltage_pu"] < 1e-3
    first = result.details["steps"][0]
    assert first["first_lpac_error"]["generation_mw"] > 10 * first["lpac_error"]["generation_mw"]


def test_power_crosses_a_boundary_in_both_directions():
    scenario = t6d2(steps=1)
    scenario["transmission"]["systems"][0]["weight"] = 0.1
    powers = cosim.run(scenario).table("boundaries")
    assert powers.ac_kw.min() < -1000 and powers.ac_kw.max() > 1000
    assert (powers.ac_kw - powers.planned_kw).abs().max() < 50


def test_tl_atc_is_close_to_central(built_in):
    central = built_in("t6d2", controller="central")
    assert_restored(central)
    assert built_in("t6d2").objective == pytest.approx(central.objective, rel=2e-3)
    assert central.bound >= central.objective - 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_the_gap_stays_small_under_other_weights(seed):
    ours, central = (
        first_plan(k, random_weights(seed)) for k in (ThreeLoopAtc, CentralTransmission)
    )
    assert ours.converged
    assert ours.objective == pytest.approx(central.objective, rel=2e-3)


@pytest.mark.slow
def test_branching_finds_what_the_papers_rounding_misses():
    gains = []
    for seed in range(3):
        scenario = random_weights(seed)
        ours = first_plan(ThreeLoopAtc, scenario)
        scenario["settings"] = {"tl-atc": {"branch": False, "gap": 0}}
        gains.append(ours.objective / first_plan(ThreeLoopAtc, scenario).objective - 1)
    assert min(gains) > -1e-3 and max(gains) > 2e-3


def test_a_third_loop_that_meets_its_limit_is_not_converged():
    scenarios = [random_weights(seed) for seed in range(3)]
    limited = [
        first_plan(ThreeLoopAtc, e | {"settings": {"tl-atc": {"third_iterations": 1}}})
        for e in scenarios
    ]
    short = [each for each in limited if each.objective < 0.998 * each.details["relaxed_objective"]]
    assert short and {(e.converged, e.details["status"]) for e in short} == {(False, "pass limit")}


def test_as_published_it_agrees_below_the_central_bound():
    result = cosim.run(random_weights(0) | {"steps": 1}, as_published=True)
    (step,) = result.details["steps"]
    assert result.converged and step["loops"][0] >= 3  # (63) needs three objectives
    assert_third_loop_never_falls(result)
    best = first_plan(CentralTransmission, random_weights(0))
    assert 0.8 * best.objective < result.objective <= best.bound + 0.01
    assert best.objective < step["relaxed_objective"] * 1.01


def test_the_first_plans_fail_in_ac():
    result = cosim.run("t6d2", repair=False)
    assert result.details["restored_pct"] == 100
    assert "Vsource.g1" in {each.element for each in result.violations}


def test_conventional_switches_whole_systems(built_in):
    result = built_in("t6d2", controller="conventional")
    assert_restored(result)
    for step in result.plan.steps:
        for system in ("ds1", "ds2"):
            assert len({share for name, share in step.loads.items() if system in name}) == 1
    assert result.objective < built_in("t6d2").objective


def test_plain_atc_agrees_on_the_small_system(built_in):
    result = cosim.run(t6d2(steps=1), controller="atc")
    assert result.holds and result.converged and result.ending == "step limit"
    assert result.objective == pytest.approx(built_in("t6d2").objective, rel=0.01)


def test_operators_that_disagree_say_so_and_stop():
    result = cosim.run("t6d2", controller="atc", settings={"outer_iterations": 1}, repair=False)
    assert not result.converged and result.ending == "not converged"
    assert len(result.steps) == 1 and result.details["boundary_mismatch_mw"] > 0.1


def test_renewables_take_the_place_of_ramping(built_in):
    wind = {"name": "wind", "bus": "4", "max_mw": 30}
    result = cosim.run(t6d2({"renewables": [wind]}))
    assert_restored(result)
    assert result.plan.steps[-1].generators["Generator.wind"].kw == pytest.approx(30_000, abs=100)
    assert result.details["minutes"] < built_in("t6d2").details["minutes"] - 10


@pytest.mark.slow
def test_a_line_limit_holds_in_ac(tmp_path):
    result = cosim.run(t6d2(feeder=own_grid(tmp_path, branches=("0.018,180", "0.018,25"))))
    assert result.holds
    loadings = result.table("loadings").query("branch == 'Line.3:6'")
    assert 90 < loadings.ac_pct.max() <= 100


def test_load_that_no_step_can_take_is_left_and_reported():
    result = cosim.run(t6d2({"max_frequency_deviation_hz": 0.15}), controller="conventional")
    assert result.holds and result.ending == "load left"
    assert result.details["restored_pct"] == 60
    assert "60% of the load is back" in str(result)


class PicklingTeam(LocalTeam):
    """Everything crosses as bytes, as it does to another process."""

    spawned = []

    def spawn(self, make, arguments):
        self.spawned += arguments
        super().spawn(*pickle.loads(pickle.dumps((make, arguments))))

    def call(self, calls):
        answers = super().call(pickle.loads(pickle.dumps(calls)))
        return pickle.loads(pickle.dumps(answers))


def test_operators_hold_only_their_own_data(built_in):
    outcome = restore(t6d2(steps=2), "tl-atc", Context(team=PicklingTeam))
    assert outcome.chosen.proposal.plan.steps == built_in("t6d2").plan.steps[:2]
    grid, one, other = (pickle.dumps(each) for each in PicklingTeam.spawned)
    assert [type(each[0]) for each in PicklingTeam.spawned] == [Transmission, *[Distribution] * 2]
    assert b"Load.ds1_" in one and b"Load.ds" not in grid
    assert b"ds2" not in one and b"ds1" not in other and b"Vsource.g" not in one
    # Two figures go up, and two with their four multipliers come down.
    assert outcome.effort.message_bytes <= 8 * 4 * outcome.effort.messages


@pytest.mark.slow
@pytest.mark.parametrize("links", [{"message_loss": 0.3}, {"delay_rounds": 2}])
@pytest.mark.parametrize("controller", ["tl-atc", "conventional"])
def test_bad_links_do_not_change_the_objective(built_in, controller, links):
    outcome = restore(t6d2(steps=1), controller, Context(channel=Channel(Communication(**links))))
    assert outcome.chosen.proposal.converged and outcome.chosen.replay.holds
    expected = built_in("t6d2", controller=controller).objective
    assert outcome.chosen.proposal.objective == pytest.approx(expected, rel=2e-3)


def test_a_time_limit_gives_what_there_is():
    result = cosim.run("t6d2", time_limit_s=1e-3)
    assert result.ending == "time limit" and not result.converged and len(result.steps) == 1


@pytest.mark.slow
def test_t118d30_comes_back_and_holds(built_in):
    result = built_in("t118d30")
    assert_restored(result)
    assert_third_loop_never_falls(result)
    assert result.steps[-1].served_kw == pytest.approx(4_612_000, abs=10)
    assert len(result.boundaries) == 30
    for step in result.details["steps"]:
        assert step["objective"] == pytest.approx(step["relaxed_objective"], rel=2e-3)


@pytest.mark.slow
def test_tl_atc_is_close_to_the_central_bound_on_t118d30():
    ours, central = (first_plan(kind, "t118d30") for kind in (ThreeLoopAtc, CentralTransmission))
    assert (1 - 2e-3) * central.bound < ours.objective <= central.bound + 0.01


@pytest.mark.slow
def test_an_unbalanced_feeder_with_regulators_can_be_attached():
    scenario = t6d2(limits={})
    scenario["transmission"]["systems"][1] = {"name": "b", "bus": "4", "feeder": "ieee123"}
    result = cosim.run(scenario)
    assert result.holds and result.converged
    assert result.details["restored_pct"] > 99.9
    assert "Transformer.b_reg1a" in result.plan.steps[0].taps


@pytest.mark.slow
def test_a_grid_that_tempts_the_cosine_relaxation_comes_back(tmp_path):
    """At light load the 57-bus case has too many Mvar, which LPAC would burn in its branches."""
    case = case57()
    bus, unit = case["bus"], case["gen"]
    bus[:, 9] = 138
    for name, header, table in (
        ("buses", "bus,kv,load_mw,load_mvar,shunt_mvar", bus[:, [0, 9, 2, 3, 5]]),
        ("branches", "from,to,r_pu,x_pu,b_pu,ratio", case["branch"][:, [0, 1, 2, 3, 4, 8]]),
        ("generators", "bus,max_mw,ramp_mw_per_h,min_mvar,max_mvar", unit[:, [0, 8, 8, 4, 3]]),
    ):
        np.savetxt(tmp_path / f"{name}.csv", table, "%.8g", ",", header=header, comments="")
    systems = [
        {"name": f"ds{at}", "bus": at, "feeder": "ieee33-active", "load_mw": mw, "weight": w}
        for at, mw, w in ((12, 377, 1), (8, 150, 1.5), (9, 121, 2))
    ]
    rules = {"systems": systems, "replace_loads": True, "max_frequency_deviation_hz": 1.25}
    limits = {"v_min_pu": 0.94, "v_max_pu": 1.06}
    scenario = {"feeder": str(tmp_path), "limits": limits, "transmission": rules}
    result = cosim.run(scenario, controller="tl-atc")
    assert_restored(result)
    assert "voltage" in result.attempts[0].violations
