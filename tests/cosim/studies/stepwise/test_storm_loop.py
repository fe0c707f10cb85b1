import json
import pickle
from contextlib import closing

import numpy as np
import pytest
from storm_samples import STORM, event, replayed, scenario, study, timetable, write_feeder

import cosim
from controllers.agents.context import Context
from controllers.agents.team import LocalTeam
from controllers.storm.dmpc.controller import Dmpc
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.dmpc.window import Chromosomes
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import load_plan
from feeders.scenario.scenario import load_scenario

CONTROLLERS = ["dmpc", "pre-designed", "central"]
DG = [{"name": "dg", "bus": "c", "kw": 300}]
LATE = event(15, "new-damage", "late", line="l1", repair_min=5)
BLOCK = [event(1, "road-blocked", "trunk"), event(80, "road-open", "trunk")]


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    return write_feeder(tmp_path_factory.mktemp("feeder"))


def repairs(result):
    return [site for kind, site, *_ in timetable(result.crews[0]) if kind == "repair"]


def actions(step):
    return {(each.action, each.name) for each in step.switched}


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_one_repair_and_the_tie_restore_all(feeder, controller):
    result = cosim.run(scenario(feeder), controller=controller)
    assert result.holds and result.converged and result.ending == "restored"
    assert result.details["step_costs"] == pytest.approx([95, 95, 0, 0, 0])
    assert result.objective == pytest.approx(190)
    assert ("close", "Line.tie") in actions(result.steps[2])
    assert ("open", "Line.tie") in actions(result.steps[4])


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_an_island_is_formed_and_gives_way(feeder, controller):
    result = cosim.run(scenario(feeder, generators=DG), controller=controller)
    assert result.holds and result.converged
    assert ("close", "Line.dg_forming") in actions(result.steps[0])
    assert ("open", "Line.dg_forming") in actions(result.steps[2])
    assert 297 < result.steps[0].generation_kw <= 300
    assert result.objective == pytest.approx(2 * (570 - 300) / 6, rel=0.01)


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_first_plan_knows_the_islands_losses(feeder, controller):
    result = cosim.run(scenario(feeder, generators=DG), controller=controller, repair=False)
    assert result.holds and 297 < result.steps[0].generation_kw <= 300


@pytest.mark.parametrize("controller", CONTROLLERS[:2])
def test_as_published_the_lossless_plan_overloads_the_generator(feeder, controller):
    source, exact = scenario(feeder, generators=DG), {"tolerance": 1e-4}
    result = cosim.run(source, controller=controller, as_published=True, settings=exact)
    assert {each.rule for each in result.violations} == {"generator"}
    assert result.converged and result.ending == "restored" and len(result.attempts) == 1
    assert result.objective == pytest.approx(2 * (570 - 300) / 6, rel=0.01)


@pytest.mark.slow
def test_as_published_the_crews_finish_once_every_route_costs_the_same():
    result = cosim.run("ieee123-storm-4-targeted", as_published=True)
    assert result.ending == "restored" and len(result.steps) < 20


def test_as_published_no_bound_ranks_a_chromosome(feeder, monkeypatch):
    """The bound only finds the pre-designed plan, which the paper takes as given."""
    monkeypatch.setattr(
        Dmpc,
        "predesign",
        lambda self, situation: Chromosomes.of([[1, 0]], self.all_allowed(6)),
    )
    monkeypatch.delattr(IslandCosts, "most_served")
    result = cosim.run(scenario(feeder), as_published=True)
    assert repairs(result) == ["trunk", "side"] and result.objective == pytest.approx(190)


@pytest.mark.parametrize("as_published", [False, True])
def test_the_agents_prices_see_a_weak_tie_that_the_bound_does_not(tmp_path, as_published):
    """The quicker repair reaches all load through the tie, but can carry little of it."""
    source = scenario(
        write_feeder(tmp_path, "Edit Line.tie normamps=3 emergamps=3\n"),
        travel_min={"yard": {"side": 1, "trunk": 10}, "side": {"trunk": 30}},
        damages=[STORM["damages"][0], STORM["damages"][1] | {"repair_min": 5}],
    )
    source["settings"]["dmpc"]["generations"] = 20
    result = cosim.run(source, as_published=as_published)
    assert result.converged and repairs(result) == ["trunk", "side"]


def test_a_weak_tie_is_held_open_for_a_strong_one(tmp_path):
    more = (
        "Edit Line.tie normamps=3 emergamps=3\nNew Line.tie2 bus1=d bus2=b switch=yes enabled=no\n"
    )
    result = cosim.run(scenario(write_feeder(tmp_path, more), damages=STORM["damages"][:1]))
    assert result.holds and result.objective == pytest.approx(0, abs=0.01)
    assert ("close", "Line.tie2") in actions(result.steps[0])


def test_a_search_that_is_cut_short_has_not_converged(feeder):
    result = cosim.run(scenario(feeder), settings={"generations": 2})
    assert result.holds and result.ending == "restored" and not result.converged


def test_real_time_turns_from_a_blocked_road_and_the_baseline_waits(feeder):
    source = scenario(feeder, events=BLOCK)
    real_time, designed = (cosim.run(source, controller=each) for each in CONTROLLERS[:2])
    assert repairs(real_time) == ["side", "trunk"]
    assert repairs(designed) == ["trunk", "side"]
    assert ("wait", "trunk", 5, 80) in timetable(designed.crews[0])
    assert (real_time.objective, designed.objective) == pytest.approx((3 * 95, 9 * 95))


def test_the_baseline_takes_a_new_damage_last(feeder):
    source = scenario(feeder, events=[LATE])
    real_time, designed = (cosim.run(source, controller=each) for each in CONTROLLERS[:2])
    assert repairs(real_time) == ["trunk", "late", "side"]
    assert repairs(designed) == ["trunk", "side", "late"]
    assert real_time.objective < designed.objective


@pytest.mark.parametrize(
    "controller", ["dmpc", *(pytest.param(c, marks=pytest.mark.slow) for c in CONTROLLERS[1:])]
)
def test_a_future_event_cannot_change_an_earlier_decision(feeder, controller):
    futures = (
        [LATE],
        [event(11, "repair-time", name, repair_min=20) for name in ("side", "trunk")],
        [event(11, "road-blocked", name) for name in ("side", "trunk")]
        + [event(50, "road-open", name) for name in ("side", "trunk")],
    )
    calm, *others = (
        cosim.run(scenario(feeder, generators=DG, events=events), controller=controller).plan.steps
        for events in ([], *futures)
    )
    for steps in others:
        assert steps[:2] == calm[:2]  # decided at minutes 0 and 10, to the last digit
        assert steps[2:] != calm[2:]


def test_the_saved_plan_and_scripts_give_the_same_storm(feeder, tmp_path):
    source = scenario(feeder, generators=DG, events=[LATE], profiles=[{"factors": [1, 1.2, 0.8]}])
    result = cosim.run(source)
    result.save(tmp_path)
    replay = replayed(source, load_plan(tmp_path / "plan.json"))
    assert result.holds and replay.holds
    assert cosim.validate(source, tmp_path / "plan.json").objective == result.objective
    assert json.loads((tmp_path / "result.json").read_text("utf-8"))["crews"][0]["timetable"]
    for step in replay.steps:
        with closing(DssExtensions()) as plain:
            plain.run([f'Redirect "{tmp_path}/steps/step-{step.number:02}.dss"'])
            volts = dict(zip(plain.nodes(), np.abs(plain.voltages()) / 1000, strict=True))
        wanted = np.abs(step.state.voltages_kv[:-1])
        assert [volts[node] for node in step.case.network.nodes] == pytest.approx(wanted, abs=1e-6)


@pytest.mark.slow
def test_both_engines_are_the_same_plant(feeder, engine_name):
    source = scenario(feeder, generators=DG)
    result = cosim.run(source, engine=engine_name)
    assert result.holds
    assert result.objective == pytest.approx(cosim.run(source).objective, abs=1e-3)


@pytest.mark.slow
def test_the_agents_agree_over_a_lossy_channel(feeder):
    source = scenario(feeder, generators=DG) | {"communication": {"message_loss": 0.2}}
    result = cosim.run(source)
    assert result.holds and result.converged
    assert result.objective == pytest.approx(90, rel=0.01)


def test_the_agents_need_nothing_but_what_can_be_sent(feeder):
    class Distant(LocalTeam):
        def call(self, calls):
            return pickle.loads(pickle.dumps(super().call(pickle.loads(pickle.dumps(calls)))))

    source = scenario(feeder, generators=DG)
    with open_engine() as engine:
        outcome = study(source, engine).run(Dmpc, Context(team=Distant), repair=True)
    assert outcome.chosen.proposal.plan.steps == cosim.run(source).plan.steps


def test_own_and_one_phase_generators_form_on_a_feeder_with_only_a_table(tmp_path):
    own = "New Generator.mill bus1=d kv=12.47 kw=90 pf=0.9\n"
    source = scenario(
        write_feeder(tmp_path, own, switched=False, placed=False),
        damages=[STORM["damages"][1], {"line": "l5", "repair_min": 10}],
        travel_min={"yard": {"side": 5, "l5": 8}},
        generators=[{"name": "Generator.mill"}, {"name": "small", "bus": "f", "kw": 30}],
    )
    result = cosim.run(source)
    assert result.holds and result.converged
    assert repairs(result) == ["l5", "side"]
    assert result.details["step_costs"][0] == pytest.approx(30 / 6, rel=0.02)


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_the_storm_may_come_later_to_a_feeder_without_switches(tmp_path, controller):
    source = scenario(write_feeder(tmp_path, switched=False), damages=[], events=[LATE])
    result = cosim.run(source, controller=controller)
    assert result.holds
    assert result.details["step_costs"] == pytest.approx([0, 0, 110, 0])


def test_a_crew_keeps_to_the_roads_that_it_can_reach(feeder):
    source = scenario(
        feeder,
        depots=[{"name": "yard"}, {"name": "shed"}],
        crews=[{"name": "red", "depot": "yard"}, {"name": "blue", "depot": "shed"}],
        travel_min={"yard": {"side": 90}, "shed": {"trunk": 3}},
    )
    result = cosim.run(source)
    assert result.holds and repairs(result) == ["side"]


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_limits_that_nothing_can_meet_fail_but_the_repairs_go_on(feeder, controller):
    limits = {"v_min_pu": 0.9, "v_max_pu": 0.98, "allow_intact_voltages": False}
    result = cosim.run(scenario(feeder) | {"limits": limits}, controller=controller)
    assert not result.converged and result.ending == "restored"
    assert {each.rule for each in result.violations} == {"voltage"}


def test_too_few_iterations_are_reported(feeder):
    assert not cosim.run(scenario(feeder, generators=DG), settings={"max_iterations": 3}).converged


def test_the_time_limit_ends_the_run_unfinished(feeder):
    result = cosim.run(scenario(feeder), time_limit_s=1e-3)
    assert result.ending == "time limit" and not result.converged
    assert "repair" in {each.rule for each in result.violations}


@pytest.mark.slow
def test_a_storm_too_long_for_its_crews_ends_at_the_step_limit(feeder):
    damages = [each | {"repair_min": 1500} for each in STORM["damages"]]
    result = cosim.run(scenario(feeder, damages=damages), settings={"generations": 1})
    assert (result.ending, len(result.steps), result.holds) == ("step limit", 200, False)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_plan(built_in):
    assert cosim.run("ieee123-storm-3").plan == built_in("ieee123-storm-3").plan


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee123-storm-3", "ieee123-storm-4"])
def test_built_in_storms_hold_and_cost_alike_without_events(built_in, name):
    result = built_in(name)
    assert result.holds and result.converged and result.agents == 4
    assert result.details["step_costs"][-1] == 0
    assert replayed(name, result.plan).holds

    calm = load_scenario(name).model_dump()
    calm["storm"]["events"] = []
    real_time, designed = (cosim.run(calm, controller=each) for each in CONTROLLERS[:2])
    assert real_time.objective == pytest.approx(designed.objective, rel=0.01)


@pytest.mark.slow
def test_a_feeder_that_others_wrote(others_feeders):
    source = {
        "feeder": str(others_feeders / "ieee/13Bus/IEEE13Nodeckt.dss"),
        "storm": {
            "km_per_unit": 0.01,
            "damages": [{"line": n, "repair_min": 12} for n in ("632670", "632645", "684611")],
            "depots": [{"name": "yard", "bus": "650"}],
            "crews": [{"name": "red", "depot": "yard"}],
            "generators": [{"name": "dg", "bus": "680", "kw": 900}],
        },
    }
    result = cosim.run(source, controller="dmpc")
    assert result.holds and result.converged
    assert repairs(result)[0] == "632670" and result.steps[0].generation_kw > 800
