import pickle
from unittest.mock import patch

import numpy as np
import pytest

import cosim
from benchmarks.sequence import IEEE_8500, PRINTED, changed, classic, order
from controllers.agents.context import Context
from controllers.agents.team import LocalTeam
from controllers.sequence.hierarchical.controller import HierarchicalAdmm
from controllers.sequence.hierarchical.dispatch import ZoneDispatch
from controllers.sequence.hierarchical.zone_model import ZoneModel
from controllers.sequence.nodal.controller import NodalAdmm
from cosim.studies.sequence import SequenceStudy
from feeders.scenario.scenario import load_scenario

# On our data another sequence is cheaper than the printed one.
CHEAPER = ("node44-zone1-b", "ieee123-two-source-zone1")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * n.startswith("ieee123")) for n in PRINTED]
)
def test_every_step_holds_in_fewer_iterations_than_published(built_in, name):
    result, (printed, iterations) = built_in(name), PRINTED[name]
    assert result.holds and result.converged and len(result.steps) == 8
    assert result.details["status"] == "complete"
    assert result.iterations < iterations
    assert len(result.attempts) == 1
    assert (order(result) == printed) is (name not in CHEAPER)


@pytest.mark.slow
def test_the_printed_sequence_through_39_66_costs_more(built_in):
    name = "ieee123-two-source-zone1"
    printed = cosim.run(changed(name, operations=PRINTED[name][0].split()), controller="central")
    assert printed.objective > built_in(name).objective


@pytest.mark.parametrize(
    "name",
    [
        "node44-zone1-a",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("node44-zone1-b", "ieee123-two-source-zone2")
        ),
    ],
)
def test_cost_is_that_of_central(built_in, name):
    central = built_in(name, controller="central")
    assert central.holds and central.converged
    assert built_in(name).objective == pytest.approx(central.objective, rel=1e-3)
    assert central.objective * (1 - 1e-3) <= central.bound <= central.objective


@pytest.mark.slow
def test_tuning_rescues_a_poor_penalty_and_can_be_turned_off(built_in):
    fixed, tuned = (
        cosim.run("node44-zone1-b", settings={"rho": 5, "tuning": on}) for on in (False, True)
    )
    assert tuned.objective == pytest.approx(built_in("node44-zone1-b").objective, rel=1e-3)
    assert fixed.holds and tuned.objective <= fixed.objective * (1 + 1e-3)
    assert tuned.iterations < fixed.iterations


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so(others_feeders):
    """Here the zones' true costs overturn the first choice."""
    options = {"controller": "hierarchical-admm", "settings": {"max_sequences": 1}, "repair": False}
    result = cosim.run(classic("das70", "l31"), **options)
    assert result.holds and result.details["status"] == "sequence limit"
    assert result.converged is False


def test_too_few_iterations_leave_the_isolation():
    result = cosim.run("node44-zone1-a", settings={"max_iterations": 2})
    assert result.holds and result.converged is False
    assert order(result) == "s1-1 4-5" and "iteration limit" in result.details["cause"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["node44-zone1-a", "node44-zone8"])
def test_lost_messages_cost_messages_and_not_the_plan(built_in, name):
    result = cosim.run(changed(name) | {"communication": {"message_loss": 0.1}})
    assert result.holds and result.converged
    assert result.objective == pytest.approx(built_in(name).objective, rel=1e-3)
    assert result.messages > built_in(name).messages


class DistantTeam(LocalTeam):
    """Everything that passes to or from an agent is pickled, as between processes."""

    def spawn(self, make, arguments):
        super().spawn(*pickle.loads(pickle.dumps((make, arguments))))

    def call(self, calls):
        return pickle.loads(pickle.dumps(super().call(pickle.loads(pickle.dumps(calls)))))


@pytest.mark.parametrize("kind", [HierarchicalAdmm, NodalAdmm])
def test_agents_can_live_elsewhere(kind):
    case = SequenceStudy(load_scenario("node44-zone8"), None).case
    near, far = (kind(case, Context(team=team)).propose() for team in (LocalTeam, DistantTeam))
    assert near.plan == far.plan


def test_a_zone_is_told_nothing_of_another_zones_line_or_load(tmp_path):
    def briefs(load_kw, ohm):
        """The feeder's whole load sets the per-unit base, so that stays the same."""
        buses = (
            f"bus,kw,kvar,source_kv\ns,,,11\na,,,\nb,400,,\nc,{load_kw},,\nd,{500 - load_kw},,\n"
        )
        branches = "from,to,r_ohm,x_ohm,switch\ns,a,0,0,closed\na,b,1,1,\nb,c,0,0,closed\n"
        (tmp_path / "buses.csv").write_text(buses)
        (tmp_path / "branches.csv").write_text(f"{branches}c,d,{ohm},1,\n")
        scenario = load_scenario("node44-zone1-a").model_copy(
            update={"feeder": str(tmp_path), "faults": []}
        )
        told = []

        class Listening(LocalTeam):
            def spawn(self, make, arguments):
                told.extend(each for each in arguments if isinstance(each[0], ZoneModel))
                super().spawn(make, arguments)

        HierarchicalAdmm(SequenceStudy(scenario, None).case, Context(team=Listening))
        return [
            np.concatenate(
                [
                    np.append(model.program.rows.matrix.toarray(), model.program.variables.cost),
                    [line.impedance for each in own.values() for line in each.lines],
                    *(
                        load.served[:, 0]
                        for each in own.values()
                        for bus in each.buses.values()
                        for load in bus.loads
                    ),
                ]
            )
            for model, own in told
        ]

    alike = [np.allclose(*pair) for pair in zip(briefs(100, 1), briefs(300, 2), strict=True)]
    assert alike == [True, True, False]


@pytest.mark.slow
def test_the_synthetic_948_node_system_gets_the_printed_sequence(built_in):
    result = built_in("node948-zone48")
    assert result.holds and result.agents == 85 + 4 + 1
    assert result.iterations < 10  # though the zones lie deeper than that
    assert order(result) == "z25-z48 z48-z49 z48-z50 z32-z49 z50-z85"
    assert result.details["costs"]["shedding"] == pytest.approx(0, abs=1e-6)
    assert result.steps[-1].generation_kw == pytest.approx(360, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["hierarchical-admm", "nodal-admm"])
@pytest.mark.parametrize(
    ("master", "fault", "least_kw"),
    [
        ("ieee/13Bus/IEEE13Nodeckt.dss", "Line.692675", 2400),
        ("ieee/34Bus/ieee34Mod1.dss", "Line.L30", 1500),
        ("ieee/123Bus/IEEE123Master.dss", "Line.L73", 2350),
        ("ieee/123Bus/IEEE123Master.dss", "Line.L116", 2900),  # feeds its regulators backwards
        ("smartds-p4u/p4uhs0_4/Master.dss", "Line.l(r:p4udt0-p4udt11)_s1", 1650),
    ],
)
def test_unbalanced_feeders(others_feeders, controller, master, fault, least_kw):
    scenario = {"feeder": str(others_feeders / master), "faults": [fault], "sequence": {}}
    result = cosim.run(scenario, controller=controller)
    assert result.holds and result.converged and result.attempts[0].verdict == "pass"
    assert result.steps[-1].served_kw > least_kw


@pytest.mark.slow
def test_ieee_8500_gets_whole_taps_without_shedding():
    """Its voltages span the whole band, through three tiers of regulators."""
    result = cosim.run(IEEE_8500)
    assert result.holds and result.converged and len(result.attempts) == 1
    assert result.iterations < 1000
    assert result.details["costs"]["shedding"] < 1e-3 * result.objective


def test_a_zones_slopes_foretell_its_answers():
    """With load shed at a voltage limit, so that rows as well as bounds bind."""
    controller = HierarchicalAdmm(
        SequenceStudy(load_scenario("node44-zone1-b"), None).case, Context()
    )
    with patch.object(
        ZoneDispatch, "solve", autospec=True, side_effect=ZoneDispatch.solve
    ) as solve:
        controller.plan()
    last = {call.args[0]: call.args[1:] for call in solve.call_args_list}
    assert any(each._solver.binds[len(each._free) :].any() for each in last)
    for dispatch, (target, rho) in last.items():
        x, slopes = dispatch.solve(target, rho), dispatch.slopes()
        move = 1e-5 * np.cos(np.arange(len(target)))
        assert dispatch.solve(target + move, rho) - x == pytest.approx(slopes @ move, abs=1e-6)
