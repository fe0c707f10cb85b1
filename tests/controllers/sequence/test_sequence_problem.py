import numpy as np
import pytest

import cosim
from benchmarks.sequence import changed, classic, order, printed_on_real_phasing
from controllers.agents.context import Context, Effort
from controllers.base import Proposal
from controllers.sequence.losses import on_segments
from cosim.studies.sequence import SequenceStudy
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import load_scenario


def broken_rules(scenario, *steps):
    result = cosim.validate(scenario, {"steps": list(steps)})
    return [{each.rule for each in step.violations} for step in result.steps]


def opening(*names):
    return {"switches": dict.fromkeys(names, "open")}


def closing(name):
    return {"switches": {name: "closed"}}


def test_segments_are_the_chords_of_the_parabola():
    flows = np.linspace(-3, 3, 601)
    corners = np.linspace(-3, 3, 13)
    squares, _ = on_segments(flows, np.array(0.5), 6)
    assert squares == pytest.approx(np.interp(flows, corners, corners**2))


def test_the_five_costs_are_those_that_ac_measures(built_in):
    result = built_in("node44-zone1-b")
    costs, table = result.details["costs"], result.table("steps")
    assert sum(costs.values()) == pytest.approx(result.objective)
    assert costs["switching"] == pytest.approx(0.3)
    assert costs["dead_zones"] == pytest.approx(5 * (2 * 0.5 + 6 * 0.1))
    unserved_mw = (1600 - table.served_kw).sum() / 1000
    assert costs["dead_zones"] + costs["shedding"] == pytest.approx(5 * unserved_mw, rel=1e-4)
    produced = (0.2 * table.source_kw + 0.1 * table.generation_kw).sum() / 1000
    assert costs["production"] == pytest.approx(produced, rel=2e-3)
    # The paper's losses take the voltage as nominal, so they are a few per cent low.
    assert costs["losses"] == pytest.approx(0.1 * table.losses_kw.sum() / 1000, rel=0.07)


def test_a_given_order_is_dispatched_and_priced_alike_by_two_controllers(built_in):
    printed = ["s1-1", "4-5", "11-25", "7-9", "8-22"]
    scenario = changed("node44-zone1-b", operations=printed)
    central, ours = (cosim.run(scenario, controller=c) for c in ("central", "hierarchical-admm"))
    assert central.holds and ours.holds
    assert order(central).split() == order(ours).split() == printed
    assert ours.objective == pytest.approx(central.objective, rel=1e-4)
    assert central.objective > built_in("node44-zone1-b").objective


@pytest.mark.parametrize("controller", ["hierarchical-admm", "nodal-admm", "central"])
def test_two_faults_trip_together_and_then_one_switch_moves_a_step(controller):
    scenario = {"feeder": "node44-lopez", "faults": ["6-7", "37-38"], "steps": 5, "sequence": {}}
    result = cosim.run(scenario, controller=controller)
    assert result.holds
    assert {each.name for each in result.steps[0].switched} == {"Line.5-6", "Line.35-37"}
    assert [len(step.switched) for step in result.steps] == [2, 1, 1, 1, 1]
    assert result.steps[3].switched[0].name == "Line.30-44"  # the larger zone comes first
    assert result.steps[-1].served_kw == pytest.approx(1200, abs=0.1)


@pytest.mark.parametrize("controller", ["hierarchical-admm", "nodal-admm", "central"])
def test_more_operations_a_step_restore_sooner(controller):
    scenario = changed("node44-zone8") | {"limits": {"operations_per_step": 2}}
    result = cosim.run(scenario, controller=controller)
    assert result.holds
    assert [round(step.served_kw) for step in result.steps[:2]] == [1000, 1400]


def test_the_replay_judges_anybodys_sequence():
    name, first, second = "node44-zone1-a", opening("s1-1"), opening("4-5")
    assert broken_rules(name, first, second, closing("8-22")) == [set()] * 3
    assert "fault" in broken_rules(name, second)[0]
    assert broken_rules(name, opening("s1-1", "4-5")) == [{"operations"}]
    assert {"isolation-first", "fault"} <= broken_rules(name, first, closing("8-22"))[1]
    assert broken_rules(name, first, second, closing("16-31"))[2] == {"radiality"}
    shedding = first | {"loads": {"Load.14": 0.5}}
    assert broken_rules(name, shedding) == [set()]
    assert broken_rules("node44-zone1-c", shedding) == [{"load"}]
    running = first | {"generators": {"Generator.11": {"kw": 100}}}
    assert broken_rules("node44-zone1-b", running) == [{"generator"}]


def test_the_printed_sequence_leaves_phases_dark_on_the_real_feeder():
    *earlier, last = printed_on_real_phasing()
    assert not any(step.violations for step in earlier)
    dark = [each for each in last.violations if each.rule == "energisation"]
    for bus in ("Bus.66", "Bus.152"):
        assert {each.phase for each in dark if each.element == bus} == {1, 3}


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["hierarchical-admm", "nodal-admm"])
def test_controllers_avoid_the_one_phase_ties_of_the_real_feeder(controller):
    scenario = {"feeder": "ieee123-two-source-phased", "faults": ["Line.L3"], "sequence": {}}
    result = cosim.run(scenario, controller=controller)
    assert result.holds
    assert order(result) == "sw1 l13 sw2 sw7 sw4"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"steps": 1}, "takes 2 steps, not 1"),
        ({"supply": {"kw": [500] * 8}}, "has no supply limit"),
        ({"sequence": {"unavailable": ["Generator.111"]}}, "did you mean Generator.11?"),
        ({"sequence": {"costs": {"generators_per_mw": {"Generator.7": 1}}}}, "no such generator"),
        ({"sequence": {"cost": {}}}, "did you mean costs?"),
        ({"sequence": {"operations": ["4-5", "s1-1"]}}, "must begin by opening Line.s1-1"),
        ({"sequence": {"operations": ["s1-1", "4-5", "16-31"]}}, "step 3 closes a loop"),
        ({"sequence": {"operations": ["s1-1", "4-5", "3-15"]}}, "step 3 feeds a faulted zone"),
        ({"sequence": {"operations": ["s1-1", "4-5", "5-6"]}}, "no such switch"),
        ({"sequence": {"operations": ["s1-1", "4-5"]}, "controller": "nodal-admm"}, "given order"),
    ],
)
def test_bad_scenarios_get_one_sentence(change, words):
    with pytest.raises(cosim.InputError) as error:
        cosim.run(changed("node44-zone1-a") | change)
    assert words in str(error.value)


@pytest.mark.parametrize("controller", ["hierarchical-admm", "central"])
def test_an_order_that_cannot_be_run_gives_no_plan(controller):
    scenario = changed("node44-zone1-c", operations=["s1-1", "4-5", "8-22"])
    with pytest.raises(cosim.CosimError, match=r"[Nn]o sequence .* limits"):
        cosim.run(scenario, controller=controller)


@pytest.mark.parametrize(
    ("controller", "name", "locked"),
    [
        *(
            (each, "node44-zone8", "30-44")
            for each in ("hierarchical-admm", "nodal-admm", "central")
        ),
        ("hierarchical-admm", "node44-zone1-c", "7-9"),
    ],
)
def test_a_locked_switch_stays(built_in, controller, name, locked):
    assert locked in order(built_in(name)).split()
    scenario = changed(name) | {"switchgear": {locked: {"locked": True}}, "steps": 5}
    result = cosim.run(scenario, controller=controller)
    assert result.holds and locked not in order(result).split()


@pytest.mark.parametrize("controller", ["hierarchical-admm", "nodal-admm", "central"])
def test_no_time_at_all_still_isolates_the_fault(controller):
    result = cosim.run("node44-zone1-b", controller=controller, time_limit_s=1e-3)
    assert result.holds and result.converged is False and result.ending == "time limit"
    assert result.served_kw >= result.plain.served_kw - 0.1
    # For 8 steps 500 kW are dark, the sources give 1,000 kW and a generator 100. Two switches open.
    assert result.plain.objective == pytest.approx(8 * (2.5 + 0.2 + 0.01) + 0.2, rel=0.005)
    assert result.objective <= result.plain.objective * (1 + 1e-3)


def test_a_plan_that_holds_and_costs_more_than_isolating_is_not_returned():
    study = SequenceStudy(load_scenario("node44-zone1-a"), None)

    class Wasteful:
        def __init__(self, case, context):
            self.effort = Effort()

        def propose(self):
            steps = [opening("s1-1"), opening("4-5"), opening("s3-30"), *[{}] * 5]
            return Proposal(Plan.model_validate({"steps": steps}), 0.0, True, minimises=True)

    with open_engine() as study.engine:
        outcome = study.run(Wasteful, Context(), repair=True)
    assert outcome.rounds[0].replay.holds
    assert outcome.chosen.proposal.plan == outcome.plain.proposal.plan


@pytest.mark.slow
def test_central_says_when_it_stopped_at_its_limit(others_feeders):
    result = cosim.run(classic("baran33", "l5"), controller="central", settings={"seconds": 2})
    assert result.holds and result.converged is False and "time limit" in str(result)
    assert result.objective <= result.plain.objective * (1 + 1e-3)
