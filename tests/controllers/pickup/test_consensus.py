"""The agents of NC-ADMM: what they know, and how they solve."""

import pickle
import tomllib

import numpy as np
import pytest
from support import two_legs

import cosim
from benchmarks.stressed import stressed_scenario
from controllers.agents.areas import partition
from controllers.agents.context import Context
from controllers.agents.team import LocalTeam
from controllers.pickup.nc_admm import controller as nc_admm
from controllers.pickup.nc_admm.consensus import ConsensusSettings
from controllers.pickup.nc_admm.controller import NcAdmm
from controllers.pickup.nc_admm.driving_agent import DrivingAgent
from controllers.pickup.nc_admm.halpern import HalpernAgent
from cosim.studies.arguments import resolve_scenario
from feeders.case import build_case
from feeders.scenario import catalogue


def blackout(priority):
    scenario = tomllib.loads(catalogue.scenario_file("ieee123-blackout").read_text())
    scenario["loads"]["priority"]["s114a"] = priority
    return build_case(resolve_scenario(scenario))


def briefed(priority):
    controller = NcAdmm(blackout(priority), Context())
    areas = partition(controller.problem.formulate().program, controller.bus_cluster)
    controller.brief(areas)
    controller.agents.broadcast(DrivingAgent.begin_phase, 1.0)
    return controller, areas


def differing(one, other):
    pairs = zip(one.driver.team.agents, other.driver.team.agents, strict=True)
    return {index for index, (a, b) in enumerate(pairs) if not np.array_equal(a.x, b.x)}


def test_a_change_in_one_cluster_travels_one_message_at_a_time():
    (plain, areas), (changed, other_areas) = briefed(1), briefed(50)
    pairs = enumerate(zip(areas, other_areas, strict=True))
    (home,) = {index for index, (a, b) in pairs if pickle.dumps(a) != pickle.dumps(b)}
    within_reach = {home}
    for _ in range(60):
        plain.sweep(None, False)
        changed.sweep(None, False)
        assert differing(plain, changed) <= within_reach
        within_reach |= {far for near in within_reach for far in areas[near].shared_with}
    assert len(differing(plain, changed)) > len(areas) / 2


class Shadowed(LocalTeam):
    """Each call also goes to an agent of another feeder, whose answer is only compared."""

    def __init__(self, areas):
        super().__init__()
        self.areas, self.shadows, self.differing = areas, LocalTeam(), set()

    def spawn(self, make, arguments):
        super().spawn(make, arguments)
        self.shadows.spawn(make, [(a, *e[1:]) for a, e in zip(self.areas, arguments, strict=True)])

    def call(self, calls):
        answers = super().call(calls)
        for (number, call), answer in zip(calls.items(), answers, strict=True):
            if number in self.differing:
                continue
            if pickle.dumps(call(self.shadows.agents[number])) != pickle.dumps(answer):
                self.differing.add(number)
        return answers


def test_with_the_same_messages_the_others_never_learn_of_a_change_in_any_phase():
    team = Shadowed(briefed(50)[1])
    controller = NcAdmm(blackout(1), Context(team=lambda: team))
    assert controller.propose().converged
    assert {each.phase for each in controller.effort.residuals} == {"relax", "drive", "polish"}
    assert len(team.differing) == 1


def test_the_fallback_takes_over_from_an_attempt_that_fails(tmp_path, monkeypatch):
    """Margins that no plan can keep leave the first attempt without a solution."""
    impossible = nc_admm.FIRST._replace(margins=500)
    monkeypatch.setattr(nc_admm, "FIRST", impossible)
    options = {"faults": ["la1"], "controller": "nc-admm", "repair": False}
    result = cosim.run(two_legs(tmp_path), **options)
    assert result.converged and result.objective == pytest.approx(1250 - 3)
    monkeypatch.setattr(nc_admm, "FALLBACK", impossible)
    with pytest.raises(cosim.CosimError, match="cannot meet its own limits"):
        cosim.run(two_legs(tmp_path), **options)


def test_the_fast_subproblems_give_what_cvxpy_and_scs_give():
    _, areas = briefed(1)
    random = np.random.default_rng(0)
    for area in areas:
        fast, reference = (
            HalpernAgent(area, ConsensusSettings(subproblems=kind), stale=False)
            for kind in ("condensed", "cvxpy")
        )
        for _ in range(2):
            target = fast.target + random.normal(0, 0.05, len(fast.target))
            one, other = (each.subproblem.solve(target, exact=True) for each in (fast, reference))
            assert np.sqrt(fast.weights @ (one - other) ** 2) < 1e-3
        assert area.program.excess(fast.subproblem.values()).max() < 1e-4


def test_the_reference_subproblems_reach_the_same_plan(tmp_path):
    options = {"faults": ["la1"], "controller": "nc-admm", "repair": False}
    fast = cosim.run(two_legs(tmp_path), **options)
    reference = cosim.run(two_legs(tmp_path), settings={"subproblems": "cvxpy"}, **options)
    assert reference.converged
    assert reference.plan.steps[0].switches == fast.plan.steps[0].switches
    assert reference.objective == pytest.approx(fast.objective) == 1250 - 3


def test_too_few_iterations_are_not_called_converged():
    result = cosim.run("ieee123-fault", controller="nc-admm", settings={"max_iterations": 20})
    assert result.converged is False
    assert "Did NOT converge" in str(result)


@pytest.mark.parametrize("controller", ["branch-exchange", "nc-admm", "central"])
class TestTheModel:
    def test_a_one_phase_tie_restores_no_three_phase_area(self, tmp_path, controller):
        tie = "New Line.tie bus1=a4.1 bus2=b4.1 phases=1 switch=yes\nOpen Line.tie 1"
        result = cosim.run(two_legs(tmp_path, tie), faults=["la1"], controller=controller)
        assert result.holds
        assert result.served_kw == pytest.approx(650, abs=0.1)

    def test_pv_forms_no_island(self, tmp_path, controller):
        master = two_legs(tmp_path, "", "New PVSystem.pv bus1=a4 kv=12.47 pmpp=900 kva=1000")
        result = cosim.run(master, faults=["la1"], controller=controller)
        assert result.holds
        assert result.plan.steps[0].loads["Load.a4"] == 0

    def test_priority_and_dispatch(self, tmp_path, controller):
        loads = {"priority": {"a4": 10}, "dispatchable": ["b4"]}
        scenario = {"feeder": str(two_legs(tmp_path)), "faults": ["la1"], "loads": loads}
        result = cosim.run(scenario, supply_kw=[700, 2000], controller=controller)
        first, second = (step.loads for step in result.plan.steps)
        assert result.holds
        assert (first["Load.a4"], first["Load.b2"]) == (1, 0)
        assert 0.15 < first["Load.b4"] < 0.2
        assert second["Load.b4"] == second["Load.b2"] == 1

    def test_a_rating_limits_the_pickup(self, tmp_path, controller):
        master = two_legs(tmp_path, more="Edit Line.lb2 normamps=30 emergamps=40")
        result = cosim.run(master, faults=["la1"], controller=controller)
        assert result.holds
        served = result.plan.steps[0].loads
        assert served["Load.a4"] + served["Load.b4"] == served["Load.b2"] == 1


def test_the_tie_that_can_carry_the_load_is_found(tmp_path):
    result = cosim.run(stressed_scenario(tmp_path, 55))
    best = cosim.run(stressed_scenario(tmp_path, 55), controller="central")
    assert result.holds and result.converged
    assert result.objective == pytest.approx(best.objective, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 18, 21, 40, 48])
def test_a_feeder_at_several_limits_gets_a_plan_that_holds(tmp_path, seed):
    result = cosim.run(stressed_scenario(tmp_path, seed))
    assert result.holds and result.converged
    assert result.objective > 0.85 * result.attempts[0].objective
    assert any(each.action == "close" for each in result.steps[-1].switched)
