"""Unbalance, customers, the notice about single loads, and the user's spelling."""

import numpy as np
import pytest
from operator_samples import ISOLATING, through, two_ties
from support import plain_opendss

import cosim

ONE_PHASE = "New Load.One bus1=A4.1 phases=1 kv=7.2 kw=600 pf=1"


def test_a_plan_that_breaks_only_the_unbalance_rule(tmp_path):
    warned = cosim.validate(
        two_ties(tmp_path, ONE_PHASE, limits={"v_min_pu": 0.9}), through("TieC")
    )
    assert warned.holds and [(e.rule, e.limit) for e in warned.warnings] == [("unbalance", 2)]
    scenario = two_ties(tmp_path, ONE_PHASE, limits={"unbalance_pct": 2.2, "v_min_pu": 0.9})
    (found,) = cosim.validate(scenario, through("TieC")).violations
    assert (found.rule, found.element, found.limit) == ("unbalance", "Bus.a4", 2.2)

    (tmp_path / "step.dss").write_text(warned.scripts[0])
    dss = plain_opendss(tmp_path / "step.dss")
    dss.Circuit.SetActiveBus("a4")
    _, positive, negative = dss.Bus.SeqVoltages()
    assert found.value == pytest.approx(100 * negative / positive, rel=1e-6)
    assert warned.steps[0].max_unbalance_pct == pytest.approx(found.value, abs=1e-4)


def test_unbalance_that_the_intact_feeder_has_is_allowed(tmp_path):
    limits, plan = {"unbalance_pct": 0.5}, {"steps": [{}]}
    assert cosim.validate(two_ties(tmp_path, ONE_PHASE, faults=[], limits=limits), plan).holds
    limits["allow_intact_voltages"] = False
    assert not cosim.validate(two_ties(tmp_path, ONE_PHASE, faults=[], limits=limits), plan).holds


def test_protection_is_a_warning_unless_it_is_a_rule(tmp_path):
    result = cosim.validate(two_ties(tmp_path), through("TieB"))
    assert result.holds and "1 warning, about protection." in str(result).split("\n")[1]
    assert "Recloser.B would not see a ground fault at Bus.A4" in result.warnings[0].message
    duties = result.table("protection").set_index("device")
    assert list(duties.index) == ["Recloser.b", "Recloser.c"]
    assert list(duties["fault_bus"]) == ["a4", "c2"]
    assert duties["load_a"]["Recloser.c"] == pytest.approx(np.hypot(500, 150) / 12.8 / 3**0.5, 0.01)


def test_customers_and_the_last_steps_load(tmp_path):
    steps = [{"switches": ISOLATING, "loads": {"C2": 0}}, {"switches": {"TieC": "closed"}}]
    result = cosim.validate(two_ties(tmp_path), {"steps": steps})
    assert dict(result.customers) == {"total": 287, "interrupted": 237, "restored": 200}
    assert [each.customers_served for each in result.steps] == [50, 250]
    assert (result.final_served_kw, result.served_kw) == pytest.approx((1400, 1900), abs=0.1)
    result.save(tmp_path / "out")
    assert cosim.load(tmp_path / "out") == result


def test_load_that_is_off_is_counted_at_its_rating(tmp_path):
    """Above its rated voltage the heater draws more than its rating, which hides no other load."""
    heater = "New Load.Heater bus1=C2 kv=10 kw=400 pf=1 model=2"
    scenario, plan = two_ties(tmp_path, heater), through("TieC", loads={"A4": 0.5})
    result = cosim.validate(scenario, plan)
    assert result.steps[-1].unserved_kw == 300 + 450
    assert f"750 of the rated {result.layout.load_kw:,.0f} kW are off" in str(result)
    assert result.layout.load_kw - result.final_served_kw < 550
    intact = cosim.validate(scenario | {"faults": []}, {"steps": [{}]})
    assert intact.final_served_kw > intact.layout.load_kw and "no load is off" in str(intact)


def test_a_gain_through_time_is_in_kwh(tmp_path):
    result = cosim.run(two_ties(tmp_path, steps=2, time={"step_min": 15}))
    gain_kwh = (result.served_kw - result.plain.served_kw) / 4
    assert gain_kwh > 100 and f"{gain_kwh:,.0f} kWh more than" in " ".join(str(result).split())


def test_a_plan_that_drops_single_loads_says_so_first(tmp_path):
    plan = through("TieC", loads={"A2": 0, "A4": 0.5, "B2": 0, "C2": 0})
    result = cosim.validate(two_ties(tmp_path, loads={"dispatchable": ["C2"]}), plan)
    assert str(result).split("\n")[1].startswith("The plan drops 2 single loads (950 kW)")
    assert "single load" not in str(cosim.validate(two_ties(tmp_path), through("TieC")))


def test_people_read_their_own_spelling_and_keys_stay(tmp_path):
    scenario = two_ties(tmp_path)
    result = cosim.validate(scenario, {"steps": [{"switches": {"swa": "open"}}]})
    assert "Bus.A1 phase 1 is live" in str(result) and "open Line.SwA" in str(result)
    assert (result.violations[0].element, result.steps[0].switched[0].name) == (
        "Bus.a1",
        "Line.swa",
    )
    assert "Line.TieB" in str(cosim.inspect(scenario))
