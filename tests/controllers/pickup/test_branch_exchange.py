"""The default controller: its search, its rounding, and what it leaves alone."""

import csv
from itertools import product

import numpy as np
import pytest
from operator_samples import two_ties
from support import OPEN_TIE, random_feeder, two_legs

import cosim
from benchmarks.feeders import beside_plain_plans
from benchmarks.stressed import stressed_scenario
from benchmarks.switching import scenario_of
from controllers.agents.context import Context
from controllers.pickup.exchange.controller import BranchExchange
from controllers.pickup.exchange.diagram import Diagram
from controllers.pickup.exchange.dispatch import FINE, SupplyLimits
from controllers.pickup.exchange.rounding import make_whole
from cosim.studies.arguments import resolve_scenario
from feeders.case import build_case

# A third leg, with room to spare, beside a second one that cannot take the first one's load too.
THIRD_LEG = """
Edit Line.lb1 normamps=40 emergamps=45
New Line.swc1 bus1=a0 bus2=c1 switch=yes
New Line.lc1 bus1=c1 bus2=c2 linecode=wire length=2 units=km
New Line.tiec bus1=c2 bus2=b4 switch=yes enabled=no
"""
REGULATED = """
New Transformer.reg phases=3 buses=[b2 r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=.01
New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60
Edit Line.swb2 bus1=r
New Capacitor.c bus1=b4 kv=12.47 kvar=300
New PVSystem.pv bus1=b4 kv=12.47 pmpp=300 kva=300
New Load.idle bus1=a4 kv=12.47 kw=0 kvar=0
"""


def switched(result, step=None):
    steps = result.steps if step is None else [result.steps[step]]
    return {each.name: each.action for step in steps for each in step.switched}


def test_an_open_point_moves_so_that_everyone_is_served(tmp_path):
    master = two_legs(tmp_path, more=THIRD_LEG)
    result = cosim.run(master, faults=["la1"])
    assert result.holds and result.converged and result.served_kw == pytest.approx(1250, abs=0.1)
    assert {"Line.tie": "close", "Line.tiec": "close"}.items() <= switched(result).items()
    assert len(switched(result)) == 5
    one_tie = cosim.run(master, faults=["la1"], settings={"max_trials": 2})
    assert one_tie.holds and one_tie.converged is False and one_tie.served_kw < 1000


def test_the_run_ends_where_isolating_serves_all(tmp_path):
    result = cosim.run(two_legs(tmp_path), faults=["la2"])
    assert (result.ending, result.iterations, result.holds) == ("isolation is enough", 0, True)
    assert switched(result) == {"Line.swa2": "open"}
    assert result.plan.steps[0].loads["Load.a4"] == 0
    assert result.steps[0].max_voltage_error_pu < 1e-5


def test_the_result_says_what_it_gains_over_isolating(tmp_path):
    result = cosim.run(two_legs(tmp_path), faults=["la1"])
    assert (result.plain.verdict, result.plain.objective) == ("pass", 648)
    assert "600 kW more than isolating alone" in " ".join(str(result).split())


@pytest.mark.parametrize("controller", ["branch-exchange", "nc-admm", "projection-admm", "central"])
def test_no_time_limit_gives_less_than_the_plain_plan(tmp_path, controller):
    result = cosim.run(two_legs(tmp_path), faults=["la1"], controller=controller, time_limit_s=1e-4)
    assert result.holds and result.objective >= 648 and result.served_kw >= 649.9


def test_an_own_controllers_poor_plan_gives_way_to_the_plain_one(tmp_path):
    class Dark:
        def plan(self, problem):
            return {"steps": [{"switches": {"swa1": "open", "swa2": "open", "swb1": "open"}}]}

    result = cosim.run(two_legs(tmp_path), faults=["la1"], controller=Dark())
    assert [each.objective for each in result.attempts] == [-3, 648] and result.attempts[1].chosen


def test_devices_stay_where_the_feeders_own_controls_have_them(tmp_path):
    master = two_legs(tmp_path, more=REGULATED)
    step = (result := cosim.run(master, faults=["la1"])).plan.steps[0]
    left_alone = cosim.validate(master, {"steps": [{"switches": step.switches}]}, faults=["la1"])
    assert result.profiles[0].voltages_pu == pytest.approx(
        left_alone.profiles[0].voltages_pu, abs=1e-5
    )
    assert step.generators["PVSystem.pv"].kw == pytest.approx(300, abs=0.01)
    assert step.loads["Load.idle"] == 1


def test_a_tap_moves_before_a_customer_is_shed_and_no_farther(tmp_path):
    more = REGULATED.replace("PVSystem.pv", "PVSystem.pv enabled=no") + "Edit Line.lb2 length=25"
    scenario = {"feeder": str(two_legs(tmp_path, more=more)), "faults": ["la1"]}
    scenario |= {"controls": {"capacitors": "fixed"}, "limits": {"v_min_pu": 0.98}}
    result = cosim.run(scenario)
    assert result.holds and result.objective == 1247
    step = result.plan.steps[0]
    lower = {"switches": step.switches, "taps": {"reg": step.taps["Transformer.reg"] - 1}}
    assert {e.rule for e in cosim.validate(scenario, {"steps": [lower]}).violations} == {"voltage"}


def test_generation_is_curtailed_only_as_far_as_a_limit_needs(tmp_path):
    more = "New PVSystem.pv bus1=a4 kv=12.47 pmpp=2500 kva=2500\nEdit Line.lb2 emergamps=50"
    result = cosim.run(two_legs(tmp_path, more=more), faults=["la1"])
    assert result.holds and result.objective == 1247
    assert 2000 < result.steps[0].generation_kw < 2500
    assert result.steps[0].max_loading_pct == pytest.approx(100, abs=0.1)


def test_among_equal_loads_the_one_that_had_supply_stays(tmp_path):
    for edit in ("Edit Load.a4 kw=500 kvar=0", "Edit Load.a4 kw=500 kvar=150"):
        scenario = {"feeder": str(two_legs(tmp_path, more=edit)), "switch_cost_kw": 0}
        result = cosim.run(scenario, faults=["la1"], supply_kw=[700])
        assert result.plan.steps[0].loads["Load.b4"] == 1
        assert "Line.tie" not in switched(result)


def test_a_tie_closes_at_the_first_step_that_needs_it(tmp_path):
    result = cosim.run(two_legs(tmp_path), faults=["la1"], supply_kw=[200, 2000])
    assert "Line.tie" not in switched(result, 0) and switched(result, 1) == {"Line.tie": "close"}


@pytest.mark.parametrize(("most", "steps", "served_kw"), [(2, 1, 650), (2, 2, 1250), (3, 1, 1250)])
def test_operations_are_spread_over_the_steps(tmp_path, most, steps, served_kw):
    limits = {"operations_per_step": most}
    result = cosim.run(
        {"feeder": str(two_legs(tmp_path)), "steps": steps, "limits": limits}, faults=["la1"]
    )
    assert result.holds and result.steps[-1].served_kw == pytest.approx(served_kw, abs=0.1)


def test_the_supply_is_used_to_within_the_smallest_load(built_in):
    for step in built_in("ieee123-blackout").steps[:2]:
        assert 0 <= step.supply_kw - step.source_kw < 20


def test_rounding_finds_the_best_set_of_loads(tmp_path):
    """Every subset is tried by hand. The relaxed dispatch serves part of the largest load."""
    sizes = [470, 330, 290, 215, 160, 95]
    lines = ["New Circuit.c bus1=s basekv=12.47 mvasc3=1e5 mvasc1=1e5"]
    for number, kw in enumerate(sizes):
        lines += [
            f"New Line.l{number} bus1=s bus2=b{number} r1=.001 x1=.001 r0=.001 x0=.001",
            f"New Load.d{number} bus1=b{number} kv=12.47 kw={kw} kvar=0",
        ]
    (tmp_path / "star.dss").write_text("\n".join(lines))
    case = build_case(resolve_scenario(tmp_path / "star.dss"))
    sums = [np.dot(on, sizes) for on in product((0, 1), repeat=len(sizes))]
    for supply_kw in (400, 752, 1013):
        controller = BranchExchange(case, Context())
        controller.start(case.circuit.intact)
        dispatch, per_kw = controller.dispatch, 1000 / sum(sizes)
        dispatch.set_supply(SupplyLimits(np.array([1e-4 + 0j]), np.array([1e-4 * supply_kw])))
        relaxed = dispatch.relax(FINE)
        assert relaxed / per_kw == pytest.approx(supply_kw, abs=1)
        state = make_whole(dispatch, relaxed)
        assert state.keeps_limits
        assert state.score / per_kw == pytest.approx(max(e for e in sums if e < supply_kw), abs=0.5)


def test_three_one_phase_ties_close_together(tmp_path):
    ties = "\n".join(
        f"New Line.t{n} bus1=a4.{n} bus2=b4.{n} phases=1 switch=y enabled=no" for n in "123"
    )
    result = cosim.run(two_legs(tmp_path, ties), faults=["la1"])
    assert result.holds and result.objective == 1250 - 5


def test_a_loop_of_the_intact_feeder_is_one_block(tmp_path):
    closed = OPEN_TIE.partition("\n")[0]
    assert Diagram(build_case(resolve_scenario(two_legs(tmp_path, closed)))).gangs == []
    result = cosim.run(two_legs(tmp_path, closed), supply_kw=[1300])
    assert result.holds and not switched(result) and result.objective == 1250


def test_a_bare_section_between_open_switches_is_solved(tmp_path, engine_name):
    more = """
    New Line.in bus1=a0.3 bus2=p.3 phases=1 switch=y
    New Line.bar bus1=p.3 bus2=q.3 phases=1 r1=.001 x1=0 r0=.001 x0=0 c1=0 c0=0 length=.0015
    New Line.out bus1=q.3 bus2=r.3 phases=1 switch=y
    New Load.r bus1=r.3 phases=1 kv=7.2 kw=10"""
    result = cosim.run(two_legs(tmp_path, more=more), faults=["bar"], engine=engine_name)
    assert result.holds and result.objective == 1650 - 2


def test_the_model_is_corrected_where_it_misses_a_draw(tmp_path):
    """The agents know nothing of an idle battery, and its draw is new to them behind the tie."""
    more = "New Storage.s bus1=a4 kv=12.47 kwrated=1000 kva=1000 %idlingkw=5"
    scenario = {"feeder": str(two_legs(tmp_path, more=more)), "loads": {"dispatchable": ["a4"]}}
    result = cosim.run(scenario, faults=["la1"], supply_kw=[1000])
    assert [each.verdict for each in result.attempts] == ["fail", "pass"]
    assert result.steps[0].source_kw == pytest.approx(1000, abs=1)


def test_settings_of_nc_admm_still_choose_it(tmp_path):
    scenario = {"feeder": str(two_legs(tmp_path)), "faults": ["la1"]}
    assert cosim.run(scenario, settings={"rho": 2}).controller == "nc-admm"
    assert cosim.run(scenario | {"settings": {"nc-admm": {"clusters": 2}}}).controller == "nc-admm"
    assert cosim.run(scenario, settings={"clusters": 2}).controller == "branch-exchange"


def test_lost_messages_cost_time_and_change_nothing(tmp_path):
    master = two_legs(tmp_path, more=THIRD_LEG)
    clean, lossy = (cosim.run(master, faults=["la1"], message_loss=each) for each in (0, 0.4))
    assert lossy.plan == clean.plan
    assert lossy.messages == pytest.approx(clean.messages / 0.6, rel=0.1)


def slow_from(first, last):
    return [*range(first), *(pytest.param(n, marks=pytest.mark.slow) for n in range(first, last))]


@pytest.mark.parametrize("seed", slow_from(4, 30))
@pytest.mark.parametrize("draw", [random_feeder, stressed_scenario])
def test_it_never_falls_short_of_a_plain_plan_with_one_tie(tmp_path, draw, seed):
    scenario = {
        key: value for key, value in draw(tmp_path, seed).items() if key in ("feeder", "faults")
    }
    result = cosim.run(scenario)
    assert result.holds and result.converged and result.attempts[0].verdict == "pass"
    ours, plain = beside_plain_plans(scenario, result.plan)
    assert plain is None or not ours.falls_short_of(plain)


@pytest.mark.slow
@pytest.mark.parametrize("row", range(12))
def test_the_classic_systems_reach_their_best_known_plans(others_feeders, row):
    table = others_feeders.parent / "cases" / "planning" / "best-known.csv"
    if not table.exists():
        pytest.skip("the best known plans are not beside the feeders")
    case = list(csv.DictReader(table.read_text().splitlines()))[row]
    result = cosim.run(scenario_of(others_feeders.parent / case["feeder"], case["fault"]))
    assert result.holds and result.objective >= 0.99 * float(case["best_objective"])


def test_with_switches_only_a_part_stays_dead(tmp_path):
    master = two_legs(tmp_path, more="Edit Line.lb2 normamps=30 emergamps=40")
    single, by_switch = (
        cosim.run(master, faults=["la1"], switches_only=each, supply_kw=[800])
        for each in (False, True)
    )
    assert single.plan.steps[0].loads == {"Load.a2": 0, "Load.a4": 1, "Load.b2": 1, "Load.b4": 0}
    assert by_switch.holds and by_switch.objective == 648


def test_with_switches_only_a_plan_that_fails_in_ac_is_searched_again(tmp_path):
    """The open cable's charging current flatters `lb2`, and so the first plan overloads it."""
    more = """Edit Line.tie c1=3000 c0=3000 length=1
    Edit Line.lb2 normamps=51 emergamps=51
    New Line.tie2 bus1=a3 bus2=b2 switch=yes
    Open Line.tie2 1"""
    scenario = {"feeder": str(two_legs(tmp_path, more=more)), "faults": ["la1"]}
    result = cosim.run(scenario | {"switchgear": {"tie2": {"cost_kw": 9}}}, switches_only=True)
    assert [each.verdict for each in result.attempts[:2]] == ["fail", "pass"]
    assert result.holds and result.final_served_kw == pytest.approx(1250)


@pytest.mark.slow
def test_with_switches_only_a_second_start_finds_the_ties_that_need_a_cut(others_feeders):
    """From the plain plan alone, the search ends at 16,430."""
    scenario = scenario_of(others_feeders / "reconfiguration" / "zhang118.dss", "Line.l63")
    result = cosim.run(scenario, switches_only=True)
    assert result.holds and result.objective > 16_700


def test_with_switches_only_earlier_steps_open_switches(tmp_path):
    result = cosim.run(two_legs(tmp_path), supply_kw=[560, 1100, 2000], switches_only=True)
    assert result.holds
    assert [round(each.served_kw) for each in result.steps] == [550, 1050, 1650]


@pytest.mark.parametrize(
    ("gear", "taken"),
    [
        ({"tie": {"locked": True}}, "tie2"),
        ({"tie": {"cost_kw": 9}}, "tie2"),
        ({"tie2": {"manual": True}}, "tie"),
    ],
)
def test_locks_and_costs_choose_the_tie(tmp_path, gear, taken):
    master = two_legs(tmp_path, more="New Line.tie2 bus1=a3 bus2=b2 switch=yes enabled=no")
    result = cosim.run({"feeder": str(master), "switchgear": gear}, faults=["la1"])
    assert result.holds and [n for n, e in switched(result).items() if e == "close"] == [
        f"Line.{taken}"
    ]


def test_protection_makes_it_take_the_other_tie(tmp_path):
    """Behind the cheaper tie, a recloser would not see a fault at the far end."""
    scenario = two_ties(tmp_path, switchgear={"TieC": {"cost_kw": 5}})
    assert "Line.tieb" in switched(cosim.run(scenario))
    result = cosim.run(scenario | {"limits": {"protection": True}})
    assert result.holds and result.attempts[0].violations.keys() == {"protection"}
    assert "Line.tiec" in switched(result) and result.served_kw == pytest.approx(1900, abs=0.1)
