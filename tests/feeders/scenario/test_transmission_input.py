"""Bad input gets one sentence that names its cause."""

import pytest
from transmission_samples import own_grid, replay, t6d2

import cosim


def system(**keys):
    return t6d2({"systems": [{"name": "a", "bus": "3", "feeder": "adg1"} | keys]})


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (t6d2(feeder="ieee18"), "did you mean ieee118"),
        (t6d2(faults=["Line.1:2"]), "faults: this does not apply"),
        (t6d2(controller="nc-admm"), "these do: tl-atc"),
        (t6d2(settings={"tl-atc": {"betta": 2}}), "did you mean beta"),
        (t6d2({"systems": []}), "transmission.systems"),
        (t6d2({"min_step_minutes": 50}), "cannot be above max_step_minutes"),
        (t6d2({"renewables": [{"name": "w", "bus": "9", "max_mw": 1}]}), "no such bus"),
        (t6d2({"systems": 2 * system()["transmission"]["systems"]}), "the name a twice"),
        (system(bus="7"), r"systems\[1\]: 7: the grid has no such bus"),
        (system(feeder="adg3"), "no such file or built-in feeder"),
        (system(name="a b"), r"systems\[1\].name"),
        (system(priority={"l22": 2}), "did you mean l2"),
        (system(min_mw={"g1": 99}), "more than the generator can give"),
    ],
)
def test_bad_scenarios(scenario, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.run(scenario)


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"branches": ("1,2,", "1,8,")}, "line 2: to: 8: the grid has no such bus"),
        ({"branches": ("0.17", "0")}, "x_pu: it must be above zero"),
        ({"buses": ("6,230", "7,230,0,0,1,0\n6,230")}, "7: no branch joins this bus"),
        ({"buses": ("2,230", "1,230")}, "1 stands twice"),
        ({"generators": ("2,30,", "1,30,")}, "already has a generator"),
        ({"generators": ("6,20,", "6,26,")}, "between min_mw and max_mw"),
        ({"generators": ("2,30,100,50,-40,70,1\n6,20,25,", "6,0,0,")}, "has no reserve"),
        ({"generators": ("max_mw", "most")}, "no column max_mw"),
    ],
)
def test_bad_grid_tables(tmp_path, edits, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.run(t6d2(feeder=own_grid(tmp_path, **edits)))


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({"generators": {"Vsource.g3": {"kw": 1}}}, "step 1 of the plan.*did you mean Vsource.g"),
        ({"generators": {"g1": {"kw": 1, "voltage_pu": 230}}}, "between 0.5 and 1.5"),
        ({"loads": {"ds1_l22": 1}}, "no such load"),
    ],
)
def test_bad_plans(step, words):
    with pytest.raises(cosim.InputError, match=words):
        replay("t6d2", {"steps": [step]})


def test_a_start_that_breaks_the_limits_has_no_plan(tmp_path):
    grid = own_grid(tmp_path, buses=("5,230,100", "5,230,400"))
    with pytest.raises(cosim.CosimError, match="transmission grid cannot meet its own limits"):
        cosim.run(t6d2(feeder=grid))
