"""NC-ADMM as its paper prints it, and the flag that runs it."""

import json

import numpy as np
import pytest
from support import two_legs

import cosim
from controllers.agents.areas import partition
from controllers.agents.context import Context
from controllers.pickup.nc_admm.published import ProximalAgent, PublishedNcAdmm, proximal
from controllers.solvers import highs
from cosim.studies.arguments import resolve_scenario
from feeders.case import build_case


def test_the_proximal_operator_is_the_minimum_of_16():
    z = np.linspace(0, 1, 100_001)
    for w, t in ((0.3, 0.5), (0.8, 4.0)):
        found = z[np.argmin((z - w) ** 2 / (2 * t) + (z - round(w)) ** 2 / 2)]
        assert proximal(w, round(w), t) == pytest.approx(found, abs=1e-5)
    assert (proximal(0.3, 0, 0), proximal(0.3, 0, np.inf)) == (0.3, 0)


def test_the_relax_phase_reaches_the_optimum_of_the_relaxed_programme(tmp_path):
    case = build_case(resolve_scenario(two_legs(tmp_path), ["la1"], [800]))
    controller = PublishedNcAdmm(case, Context())
    program = controller.formulate().program
    controller.brief(partition(program, controller.bus_cluster))
    assert controller.driver.size > 1 and controller._iterate("relax", 1, 0, looseness=0.1)
    x = np.zeros(len(program.variables))
    for agent in controller.driver.team.agents:
        x[agent.area.ids[agent.area.owned]] = agent.subproblem.values()[agent.area.owned]
    best = highs.solve(program, gap=0, seconds=10, integer=np.zeros(len(x), dtype=bool))
    assert program.cost_of(x) == pytest.approx(best.bound, rel=1e-3)


def test_t_grows_as_19_says(tmp_path, monkeypatch):
    seen, solve = [], ProximalAgent.solve

    def watched(agent, t, measured):
        outbox = solve(agent, t, measured)
        seen.append(agent.t)
        return outbox

    watched.__name__ = "solve"
    monkeypatch.setattr(ProximalAgent, "solve", watched)
    result = cosim.run(two_legs(tmp_path), faults=["la1"], supply_kw=[800], as_published=True)
    t, history = np.array(seen[:: result.agents]), result.residuals
    driven = np.flatnonzero(np.array(history.phases) == "drive")
    growth = 0.1 * (1 / np.array(history.primal) + 1 / np.array(history.dual))[driven - 1]
    assert len(driven) > 1 and not t[: driven[0]].any()
    assert t[driven] == pytest.approx(growth.cumsum())


def test_it_restores_a_small_feeder_and_the_result_says_how_it_ran(tmp_path):
    result = cosim.run(two_legs(tmp_path), faults=["la1"], supply_kw=[1252], as_published=True)
    assert (result.controller, result.ending) == ("nc-admm", "first plan")
    assert result.converged and result.objective == pytest.approx(1250 - 3)
    assert {each.rule for each in result.violations} == {"supply"}  # it knows of no losses
    assert "nc-admm as published" in str(result)
    result.save(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "result.json").read_text())["as_published"] is True


def test_a_controller_of_ones_own_has_no_published_form():
    with pytest.raises(cosim.InputError, match="no published form"):
        cosim.run("ieee123-fault", controller=object(), as_published=True)
