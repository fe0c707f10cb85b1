"""The plant gives, step by step, what `validate` gives for the whole plan."""

import pytest
import storm_samples
from support import RESTORING, two_legs
from timed_samples import FORMING, islanded

import cosim

ISOLATING = {"swa1": "open", "swa2": "open"}
STEPS = [{"switches": ISOLATING}, {"switches": {"tie": "closed"}, "loads": {"a4": 0.5}}, {}]


@pytest.fixture
def scenario(tmp_path):
    return {"feeder": str(two_legs(tmp_path)), "faults": ["Line.la1"]}


def assert_as_validated(scenario, steps, **options):
    validated = cosim.validate(scenario, {"steps": steps}, **options)
    with cosim.Plant(scenario, **options) as plant:
        readings = [plant.step(each) for each in steps]
        result = plant.result()
    assert (result.steps, result.profiles) == (validated.steps, validated.profiles)
    assert (result.sheet, result.objective) == (validated.sheet, validated.objective)
    for reading, step, profile in zip(readings, result.steps, result.profiles, strict=True):
        assert (reading.served_kw, reading.violations) == (step.served_kw, step.violations)
        assert list(reading.voltages_pu.values()) == profile.voltages_pu
    return readings, result


def test_steps_add_up_as_those_of_a_plan(scenario, engine_name):
    readings, result = assert_as_validated(scenario, STEPS, engine=engine_name)
    assert [each.served_kw for each in readings] == pytest.approx([650, 950, 950], abs=0.01)
    assert result.holds and all(each.holds for each in readings)


def test_a_sequence_has_its_own_rules(scenario):
    (reading,), _ = assert_as_validated(scenario | {"sequence": {}}, [{"switches": RESTORING}])
    assert [each.rule for each in reading.violations] == ["operations"]


def test_a_trial_drains_no_battery(tmp_path):
    scenario, steps = islanded(tmp_path), [{"switches": FORMING}, {}]
    _, whole = assert_as_validated(scenario, steps)
    with cosim.Plant(scenario) as plant:
        for orders in steps:
            assert plant.try_step(orders) == plant.step(orders)
        assert plant.result().timeline == whole.timeline
    first, second = whole.timeline.stores[0].stored_kwh
    assert first > second and whole.steps[0].uncorrected_voltage_error_pu < 1e-4


def test_the_meters_balance(scenario):
    with cosim.Plant(scenario) as plant:
        at = plant.step({"switches": RESTORING})
        assert plant.faults == ["Line.la1"] and plant.damages == {}
    assert at.closed["Line.tie"] and not at.closed["Line.swa1"]
    assert at.flows_kw["Line.head"] == pytest.approx(at.source_kw, abs=0.01)
    assert at.flows_kvar["Line.head"] == pytest.approx(at.source_kvar, abs=0.01)
    assert at.flows_kw["Line.tie"] == pytest.approx(-600, abs=0.1)  # it is written from a4 to b4
    assert (at.powers_kw["b2.1"], at.powers_kvar["b2.1"]) == pytest.approx((150, 50), abs=0.01)
    assert sum(at.powers_kw.values()) == pytest.approx(-at.losses_kw, abs=0.02)
    assert max(at.loadings_pct.values()) == at.max_loading_pct and at.voltages_pu["a2.1"] == 0


def test_a_trial_or_a_reset_leaves_no_trace():
    """IEEE 123's regulators would remember a step, if the engine did."""
    isolating = {"switches": {"Sw4": "open", "Sw5": "open"}}
    with cosim.Plant("ieee123", faults=["Line.L73"]) as plant:
        first = plant.try_step(isolating)
        assert not plant.try_step({"taps": {"reg1a": 16}, "loads": {"s48": 0}}).holds
        assert plant.step(isolating) == first and first.holds
        assert plant.step({"switches": {"Sw7": "closed"}}).served_kw > first.served_kw
        plant.reset()
        assert plant.step(isolating) == first and len(plant.result().steps) == 1


def test_a_storm_goes_on_with_each_step(tmp_path):
    storm = storm_samples.scenario(storm_samples.write_feeder(tmp_path))
    steps, costs = [], []
    with cosim.Plant(storm) as plant:
        assert plant.damages["trunk"].line == "Line.l2"
        while not steps or costs[-1]:
            steps.append({"crews": {"red": list(plant.damages)}})
            tried = plant.try_step(steps[-1])
            assert plant.step(steps[-1]) == tried
            costs.append(tried.cost)
        assert plant.faults == []
    _, result = assert_as_validated(storm, steps)
    assert result.holds and result.objective == pytest.approx(sum(costs), abs=1e-3)
    assert [each.site for each in result.crews[0].timetable if each.kind == "repair"] == [
        "trunk",
        "side",
    ]


def test_bad_orders_are_refused_and_nothing_is_lost(scenario):
    with cosim.Plant(scenario) as plant:
        with pytest.raises(cosim.InputError, match="no step"):
            plant.result()
        plant.step(STEPS[0])
        for orders, cause in (
            ({"switchs": {}}, "did you mean switches"),
            ({"switches": {"tie": "closed", "tye": "open"}}, "tye"),
            ([1], "dictionary"),
        ):
            with pytest.raises(cosim.InputError, match=f"step 2 of the plan.*{cause}"):
                plant.step(orders)
        assert plant.step().number == 2 and not plant.try_step().closed["Line.tie"]
    with pytest.raises(cosim.InputError, match="closed"):
        plant.step()
    with pytest.raises(cosim.InputError, match="cannot be stepped"):
        cosim.Plant("t6d2")
