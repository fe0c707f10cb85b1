"""Switches only, locks, costs and further kinds of fault: as judged, and as planned."""

import pytest
import storm_samples
from operator_samples import ISOLATING, through, two_ties

import cosim

WEAK_TIES = "Edit Line.LB emergamps=50\nEdit Line.LC emergamps=50\nNew Load.a3 bus1=a3 kw=100"
LOCK = "New SwtControl.s switchedobj=Line.TieB normal=open action=open lock=yes"
ON_THE_LINEAR_MODEL = [
    ("central", {}),
    ("nc-admm", {}),
    ("central", {"sequence": {}}),
    ("hierarchical-admm", {"sequence": {}}),
]


def operated(result):
    return {each.name.removeprefix("Line.") for step in result.steps for each in step.switched}


def test_validate_enforces_switches_only(tmp_path):
    scenario, plan = two_ties(tmp_path), through("TieC", loads={"A4": 0.5})
    assert cosim.validate(scenario, plan).holds
    (found,) = cosim.validate(scenario, plan, switches_only=True).violations
    assert (found.rule, found.element, found.value, found.limit) == ("load", "Load.a4", 50, 100)
    named = scenario | {"loads": {"dispatchable": ["A4"]}}
    assert cosim.validate(named, plan, switches_only=True).holds


@pytest.mark.parametrize(("more", "gear"), [(LOCK, {}), ("", {"Tie*": {"locked": True}})])
def test_validate_enforces_a_lock(tmp_path, more, gear):
    (found,) = cosim.validate(two_ties(tmp_path, more, switchgear=gear), through("TieB")).violations
    assert (found.rule, found.element) == ("locked", "Line.tieb")
    unlocked = two_ties(tmp_path, more, switchgear={"TieB": {"locked": False}} | gear)
    assert cosim.validate(unlocked, through("TieB")).holds


@pytest.mark.parametrize("fault", ["LA", "SwA"])
def test_a_locked_switch_cannot_isolate(tmp_path, fault):
    scenario = two_ties(tmp_path, faults=[fault], switchgear={"SwA": {"locked": True}})
    result = cosim.run(scenario, controller="central")
    faulted = {result.layout.buses[bus] for bus in result.profiles[0].faulted_buses}
    assert result.holds and operated(result) == {"heada"} and faulted == {"a1", "a2", "a3", "a4"}


@pytest.mark.parametrize(("controller", "problem"), ON_THE_LINEAR_MODEL)
def test_a_locked_tie_is_not_used(tmp_path, controller, problem):
    scenario = two_ties(tmp_path, LOCK, **problem)
    result = cosim.run(scenario, controller=controller)
    assert result.holds and operated(result) == {"heada", "swa", "tiec"}


@pytest.mark.parametrize(("controller", "problem"), ON_THE_LINEAR_MODEL)
def test_with_switches_only_a_zone_is_served_whole_or_not_at_all(tmp_path, controller, problem):
    scenario = two_ties(tmp_path, WEAK_TIES, **problem)
    result = cosim.run(scenario, controller=controller, switches_only=True)
    assert result.holds and result.steps[-1].served_kw == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("gear", [{"cost_kw": 50}, {"manual": True, "operating_min": 45}])
@pytest.mark.parametrize(("dear", "cheap"), [("tieb", "tiec"), ("tiec", "tieb")])
def test_the_cheaper_tie_is_used(tmp_path, gear, dear, cheap):
    result = cosim.run(two_ties(tmp_path, switchgear={dear: gear}), controller="central")
    assert operated(result) == {"heada", "swa", cheap}
    assert result.objective == pytest.approx(1900 - 3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"switchgear": {"LB": {"locked": True}}}, "it is not a switch"),
        ({"switchgear": {"tieb": {"lock": True}}}, "did you mean locked"),
        ({"switchgear": {"tieb": {"cost_kw": 5}}, "sequence": {}}, "cost_kw: tieb: the contr"),
        ({"faults": ["A2"]}, "write Bus.A2"),
        ({"faults": ["Bus.A22"]}, "no such bus; did you mean a2"),
    ],
)
def test_what_is_refused(tmp_path, keys, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.run(two_ties(tmp_path, **keys), controller="central")


@pytest.mark.parametrize("fault", ["Bus.A2", "Transformer.T"])
def test_a_fault_at_a_bus_or_in_a_transformer(tmp_path, fault):
    unit = "New Transformer.T buses=[a2 low] kvs=[12.47 0.48]\nNew Load.low bus1=low kv=0.48 kw=5"
    scenario = two_ties(tmp_path, unit, faults=[fault])
    result = cosim.run(scenario)
    assert result.holds and result.steps[0].served_kw == pytest.approx(1900, abs=1)
    half = {"steps": [{"switches": ISOLATING | {"HeadA": "closed"}}]}
    assert {each.rule for each in cosim.validate(scenario, half).violations} == {"fault"}


def test_a_sweep_keeps_to_switches_and_locks(tmp_path):
    scenario = two_ties(tmp_path, WEAK_TIES, switchgear={"SwA": {"locked": True}})
    frame = cosim.sweep(
        scenario, faults=["Bus.A2"], controller="central", switches_only=True, jobs=1
    )
    (row,) = frame.itertuples()
    assert (row.verdict, row.lost_kw, row.restored_kw) == ("pass", 1300, 0)


@pytest.mark.parametrize("controller", ["dmpc", "central"])
def test_a_storm_keeps_to_switches_and_locks(tmp_path, controller):
    def run(more="", **keys):
        damages = [{"name": "trunk", "line": "l2", "repair_min": 10}]
        feeder = storm_samples.write_feeder(tmp_path, more)
        result = cosim.run(
            storm_samples.scenario(feeder, damages=damages) | keys, controller=controller
        )
        assert result.holds
        return result

    weak = "Edit Line.l4 emergamps=15\n"
    assert "tie" in operated(run(weak))
    assert "tie" not in operated(run(weak, loads={"switchable": False}))
    assert operated(run(switchgear={"*": {"locked": True}})) == {"l2"}


def test_with_no_switch_a_faulted_bus_is_cut_clear(tmp_path):
    feeder = storm_samples.write_feeder(tmp_path, switched=False)
    result = cosim.run(feeder, faults=["Bus.b"])
    assert result.holds and operated(result) == {"l2", "l3", "l5"}
