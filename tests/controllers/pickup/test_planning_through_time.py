"""Both planners on cases whose best plans can be worked by hand."""

import pytest
from pytest import approx
from support import random_feeder
from timed_samples import LOSSLESS, islanded, served_kw, short

import cosim
from feeders.scenario.scenario import load_scenario

FREE = {"stay_restored": False}
SUN = "New PVSystem.pv bus1=a kv=4.16 pmpp=200 kva=200"


@pytest.fixture(params=["branch-exchange", pytest.param("central", marks=pytest.mark.slow)])
def run(request):
    def planned(scenario):
        result = cosim.run(scenario, controller=request.param)
        assert result.holds and all(each.verdict == "pass" for each in result.attempts[:1])
        if request.param == "central":  # so its own model finds nothing better either
            assert result.objective == approx(result.bound, rel=2e-3)
        return result

    return planned


def test_a_battery_keeps_its_energy_for_the_load_that_matters(tmp_path, run):
    """260 kWh carry b's 60 kW for four hours, and leave too little for an hour of a."""
    loads = {"priority": {"b": 10}, **FREE}
    result = run(islanded(tmp_path, battery={"kwh": 260}, steps=4, loads=loads))
    assert served_kw(result) == [60] * 4
    assert result.timeline.stores[0].stored_kwh[-1] == approx(20, abs=0.1)
    assert result.timeline.unserved_kwh == 400


def test_a_load_that_must_stay_on_waits_until_the_energy_will_last(tmp_path, run):
    """Of 330 kWh, two hours of both loads use the most."""
    result = run(islanded(tmp_path, battery={"kwh": 330}, steps=2))
    assert served_kw(result) == [160, 160]
    result = run(islanded(tmp_path, "Disable Load.b", battery={"kwh": 250}, steps=4))
    assert served_kw(result) == [0, 0, 100, 100]


def test_a_forming_battery_stores_the_sun_for_the_night(tmp_path, run):
    """PV leaves 140 kW over b's 60, which at 90% each way carries b for one hour, and not two."""
    battery = {"stored_pct": 0, "charge_efficiency_pct": 90, "discharge_efficiency_pct": 90}
    time = {"grid_back_min": 999, "shapes": {"pv": [1, 0, 0]}}
    more = f"{SUN}\nDisable Load.a"
    result = run(islanded(tmp_path, more, battery, steps=3, time=time, loads=FREE))
    assert sum(served_kw(result)) == 120


def test_storage_shifts_a_rationed_supply(tmp_path, run):
    battery = {"name": "bat", "bus": "a", "kw": 100, "kwh": 100, "stored_pct": 0, **LOSSLESS}
    result = run(short(tmp_path, storage=[battery], supply={"kw": [230, 100]}))
    assert served_kw(result) == [160, 160]
    assert result.plan.steps[0].storage["Storage.bat"].kw <= -60


def test_fuel_is_a_limit_and_the_island_gives_way_to_the_grid(tmp_path, run):
    """210 kWh carry a for both hours. With b in either, the two hours need 220."""
    diesel = {"name": "diesel", "bus": "a", "kw": 200, "fuel_kwh": 210}
    tables = {"time": {"grid_back_min": 120}, "islands": {"forming": ["diesel"]}}
    result = run(short(tmp_path, generators=[diesel], steps=3, **tables))
    assert served_kw(result) == [100, 100, 160]
    assert [each.step for each in result.timeline.islands] == [1, 2]
    assert result.steps[-1].source_kw == approx(160, abs=0.1)


def test_an_island_grows_when_a_fault_is_repaired(tmp_path, run):
    time = {"grid_back_min": 999, "repair_min": {"la": 60}}
    result = run(islanded(tmp_path, faults=["la"], time=time, steps=2))
    assert served_kw(result) == [60, 160]
    assert [len(each.zones) for each in result.timeline.islands] == [1, 2]


def test_with_switches_only_an_island_shrinks_as_its_source_can_give_less(tmp_path, run):
    time = {"grid_back_min": 999, "shapes": {"diesel": [1, 0.5]}}
    tables = {
        "time": time,
        "islands": {"forming": ["diesel"]},
        "loads": {"switchable": False, **FREE},
    }
    result = run(
        short(tmp_path, generators=[{"name": "diesel", "bus": "b", "kw": 200}], steps=2, **tables)
    )
    assert served_kw(result) == [160, 60]
    assert [(each.action, each.name) for each in result.steps[1].switched] == [("open", "Line.mid")]


def test_an_island_keeps_the_rating_on_each_phase(tmp_path, run):
    """With 100 kW a phase, the one-phase load of 70 kW fits beside b alone: 130 kW against 160."""
    more = "New Load.one bus1=a.2 phases=1 kv=2.4 kw=70 kvar=0"
    assert served_kw(run(islanded(tmp_path, more))) == [160]
    assert served_kw(run(islanded(tmp_path, more, loads={"priority": {"one": 2}}))) == [130]


@pytest.mark.parametrize(("stays", "expected"), [(True, [100, 100, 160]), (False, [160, 100, 160])])
def test_a_dip_in_the_supply_bars_a_load_before_it_only_if_loads_must_stay(
    tmp_path, run, stays, expected
):
    scenario = short(
        tmp_path, time={}, supply={"kw": [170, 110, 170]}, loads={"stay_restored": stays}
    )
    assert served_kw(run(scenario)) == expected


def test_pickup_is_staggered_for_cold_load_and_a_plan_without_it_fails(tmp_path, run):
    """Both loads cold draw 320 kW. With 230, a comes first, and b once a is warm."""
    warm = short(tmp_path, supply={"kw": [230] * 3})
    cold = warm | {"cold_load": {"factor": 2, "plateau_min": 60, "decay_min": 0}}
    assert served_kw(run(cold)) == [200, 220, 160]
    careless = cosim.validate(cold, cosim.run(warm).plan)
    assert [(each.step, each.rule) for each in careless.violations] == [(1, "supply")]


def test_a_dispatchable_load_returns_in_parts_that_warm_up_one_by_one(tmp_path, run):
    """With 80 kW: 40, then half of the 40 that are left, and so on."""
    cold = {"factor": 2, "plateau_min": 60, "decay_min": 0}
    keys = {"supply": {"kw": [80] * 3}, "loads": {"dispatchable": ["a"]}, "cold_load": cold}
    result = run(short(tmp_path, "Disable Load.b", **keys))
    assert [step.loads["Load.a"] for step in result.plan.steps] == approx(
        [0.4, 0.6, 0.7], abs=0.005
    )


def test_the_operations_in_a_step_are_limited(tmp_path, run):
    more = "Open Line.head 1\nOpen Line.mid 1"
    result = run(short(tmp_path, more, time={}, steps=2, limits={"operations_per_step": 1}))
    assert served_kw(result) == [100, 160]


def test_pv_below_its_cut_in_is_not_counted_on_though_it_is_dead_in_the_intact_feeder(
    tmp_path, run
):
    more = "Open Line.mid 1\nNew PVSystem.pv bus1=b kv=4.16 pmpp=25 kva=210"
    result = run(short(tmp_path, more, time={}))
    assert served_kw(result) == [160] and result.plan.steps[0].generators["PVSystem.pv"].kw == 0


def test_storage_that_is_rated_for_another_voltage_stays_idle(tmp_path, run):
    more = "Open Line.mid 1\nNew Storage.odd bus1=b kv=12.47 kwrated=100 kwhrated=500"
    result = run(short(tmp_path, more, time={}, supply={"kw": [110]}))
    assert served_kw(result) == [100] and any("cannot give a set point" in e for e in result.notes)


@pytest.mark.slow
def test_the_feeder_of_powermodelsonm_runs_as_it_stands(others_feeders):
    forming = ["Battery_mg1a", "Battery_mg1c"]
    tables = {"time": {"start_hour": 0}, "islands": {"forming": forming}, "loads": FREE}
    feeder = others_feeders / "onm-ieee13" / "ieee13_feeder.dss"
    result = cosim.run({"feeder": str(feeder), "faults": ["671700"], "steps": 8, **tables})
    assert result.holds and len(result.steps) == 8
    assert result.timeline.unserved_kw[0] == 0  # so the loads behind the fault are fed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee123-microgrids", "ieee123-cold-load"])
def test_a_built_in_plan_holds_on_either_engine_and_reads_back(
    built_in, name, engine_name, tmp_path
):
    result = built_in(name)
    result.save(tmp_path)
    assert cosim.load(tmp_path).timeline == result.timeline
    again = cosim.validate(name, tmp_path / "plan.json", engine=engine_name)
    assert again.holds and again.timeline.served_kwh == approx(result.timeline.served_kwh, abs=0.5)


def random_outage(folder, seed):
    """The grid is off for three of five hours, with a diesel, a battery, shapes and cold load."""
    scenario = random_feeder(folder, seed)
    shapes = {"Load.*": [0.6, 0.8, 1, 0.7, 0.5], "pv": [0.2, 1, 0.6, 0, 0]}
    return scenario | {
        "supply": {},
        "steps": 5,
        "time": {
            "grid_back_min": 180,
            "shapes": shapes,
            "repair_min": {scenario["faults"][0]: 120},
        },
        "loads": scenario["loads"] | {"stay_restored": seed % 2 == 0},
        "generators": [{"name": "diesel", "bus": "n1", "kw": 1200, "fuel_kwh": 2200}],
        "storage": [{"name": "bat", "bus": "n7", "kw": 600, "kwh": 1000, "stored_pct": 70}],
        "islands": {"forming": ["diesel", "bat"]},
        "cold_load": {"factor": 1.5},
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_first_plan_for_a_random_outage_holds(tmp_path, seed):
    result = cosim.run(random_outage(tmp_path, seed), repair=False)
    assert result.holds and result.objective > result.plain.objective


@pytest.mark.slow
def test_lost_messages_and_workers_change_no_plan(tmp_path):
    scenario = random_outage(tmp_path, 0) | {"steps": 2}
    assert cosim.run(scenario, workers=2, message_loss=0.2).plan == cosim.run(scenario).plan


@pytest.mark.slow
def test_the_microgrids_hold_at_once_with_cold_loads_that_must_stay_on():
    scenario = load_scenario("ieee123-microgrids").model_dump(exclude_unset=True)
    scenario["loads"]["stay_restored"] = True
    assert cosim.run(scenario | {"cold_load": {"factor": 2}}, repair=False).holds
