"""Storage and cold load in storms, and cold load in switching sequences."""

import pytest
import storm_samples
from pytest import approx
from support import two_legs
from timed_samples import LOSSLESS

import cosim

COLD = {"factor": 2, "plateau_min": 10, "decay_min": 0}
STORM_CONTROLLERS = ["dmpc", pytest.param("central", marks=pytest.mark.slow)]


def storm(folder, **keys):
    """The side line is out for three steps, and leaves load d, of 60 kW, to a unit at its bus."""
    feeder = storm_samples.write_feeder(folder, switched=False)
    damages = [{"name": "side", "line": "l4", "repair_min": 22}]
    return storm_samples.scenario(feeder, damages=damages, generators=[{"name": "unit"}]) | keys


def shares_of_d(result):
    return [step.loads["Load.d"] for step in result.plan.steps]


@pytest.mark.parametrize("controller", STORM_CONTROLLERS)
def test_a_storm_spreads_a_battery_over_its_window(tmp_path, controller):
    """30 kWh last the window's hour at 30 kW. Each step leaves five sixths."""
    battery = {"name": "unit", "bus": "d", "kw": 100, "kwh": 30, **LOSSLESS}
    result = cosim.run(storm(tmp_path, storage=[battery]), controller=controller)
    assert result.holds and shares_of_d(result) == approx([0.5, 0.417, 0.347, 1], abs=0.015)
    assert result.timeline.stores[0].stored_kwh[2] == approx(30 * (5 / 6) ** 3, abs=0.4)

    greedy = [step.model_copy(update={"loads": {}}) for step in result.plan.steps]
    smaller = storm(tmp_path, storage=[battery | {"kwh": 25}])
    failed = cosim.validate(smaller, result.plan.model_copy(update={"steps": greedy}))
    assert [(each.step, each.rule) for each in failed.violations] == [(3, "energy")]


@pytest.mark.parametrize("controller", STORM_CONTROLLERS)
def test_a_storm_picks_cold_load_up_in_parts(tmp_path, controller):
    """With 60 kW: half the load, then half of what is left, and so on."""
    warm = storm(tmp_path, generators=[{"name": "unit", "bus": "d", "kw": 60.5}])
    result = cosim.run(warm | {"cold_load": COLD}, controller=controller)
    assert result.holds and shares_of_d(result) == approx([0.5, 0.75, 0.875, 1], abs=0.015)
    careless = cosim.validate(warm | {"cold_load": COLD}, cosim.run(warm).plan)
    assert {(each.step, each.rule) for each in careless.violations} == {(1, "generator")}


@pytest.mark.parametrize(
    "controller", ["hierarchical-admm", pytest.param("central", marks=pytest.mark.slow)]
)
def test_a_sequence_sheds_what_its_tie_cannot_carry_cold(tmp_path, controller):
    """The tie carries 40 A: load a4's 29 A, but not twice that."""
    tie = "New Line.tie bus1=a4 bus2=b4 switch=yes normamps=40 emergamps=40\nOpen Line.tie 1"
    warm = {"feeder": str(two_legs(tmp_path, tie)), "faults": ["la1"], "sequence": {}, "steps": 6}
    cold = warm | {"time": {"step_min": 10}, "cold_load": COLD}
    result = cosim.run(cold, controller=controller)
    shares = [step.loads["Load.a4"] for step in result.plan.steps]
    assert result.holds and shares[2] == approx(40 / 58, abs=0.03)
    assert shares[-1] == approx(1 if controller == "central" else shares[2], abs=0.05)
    careless = cosim.validate(cold, cosim.run(warm, controller=controller).plan)
    assert [(each.step, each.element) for each in careless.violations] == [(3, "Line.tie")]


def test_a_form_that_cannot_honour_cold_load_refuses_it(tmp_path):
    keys = {"feeder": str(two_legs(tmp_path)), "sequence": {}, "cold_load": COLD}
    with pytest.raises(cosim.InputError, match=r"needs time\.step_min"):
        cosim.run(keys)
    keys["time"] = {"step_min": 5}
    with pytest.raises(cosim.InputError, match="time: nodal-admm cannot honour it"):
        cosim.run(keys, controller="nodal-admm")
    with pytest.raises(cosim.InputError, match="hierarchical-admm as published cannot honour it"):
        cosim.run(keys, as_published=True)
    with pytest.raises(cosim.InputError, match=r"cannot honour time\.start_hour"):
        cosim.run(keys | {"time": {"start_hour": 1}})
