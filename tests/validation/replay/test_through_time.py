"""Anyone's plan under shapes, storage, islands and cold load. Each figure is worked by hand."""

import math
import tomllib

import pytest
from pytest import approx
from support import ROOT, plain_opendss
from timed_samples import FORMING, islanded, served_kw, short

import cosim

OWN_BATTERY = "New Storage.own bus1=a kv=4.16 kwrated=50 kva=60 kwhrated=200 %stored=50"
SHAPES = """\
New LoadShape.day npts=4 interval=1 mult=(0.5 1 1.5 0.25)
New LoadShape.sun npts=4 interval=1 mult=(0 0.5 1 0)
New LoadShape.kw npts=2 interval=2 mult=(30 45) useactual=yes
Edit Load.a daily=day
Edit Load.b yearly=kw
New PVSystem.pv bus1=b kv=4.16 pmpp=40 kva=50 daily=sun
"""


def validate(scenario, *steps, **options):
    return cosim.validate(scenario, {"steps": list(steps)}, **options)


def broken(result):
    return [(each.step, each.rule, each.element) for each in result.violations]


def test_loads_and_pv_follow_the_feeders_shapes(tmp_path, engine_name):
    scenario = short(tmp_path, SHAPES, time={"start_hour": 1})
    result = validate(scenario, {}, {}, {}, {}, engine=engine_name)
    assert result.holds and served_kw(result) == [130, 195, 70, 80]
    assert [round(step.generation_kw) for step in result.steps] == [20, 40, 0, 0]
    assert result.timeline.served_kwh == approx(475, abs=0.1)


def test_the_shapes_are_those_of_opendss_daily_mode(tmp_path):
    scenario = short(tmp_path, SHAPES, time={"start_hour": 0})
    dss = plain_opendss(scenario["feeder"], "Edit Load.b daily=kw", "Set mode=daily number=1")
    theirs = []
    for _ in range(2):
        dss.Text.Command("Solve")
        dss.Circuit.SetActiveElement("Load.a")
        theirs.append(sum(dss.CktElement.Powers()[::2]) + 30)
    assert served_kw(validate(scenario, {}, {})) == approx(theirs, abs=0.1)


def test_a_long_step_has_its_shapes_mean_and_pv_gives_no_more_than_the_sun(tmp_path):
    time = {"step_min": 120, "shapes": {"Load.*": [1, 0.5], "pv": "sun"}}
    result = validate(short(tmp_path, SHAPES, time=time), {"generators": {"pv": {"kw": 11}}})
    assert result.timeline.demand_kw == approx([0.75 * (100 + 45)])
    assert broken(result) == [(1, "generator", "PVSystem.pv")]
    assert result.violations[0].limit == approx(10, abs=1e-3)


def test_the_account_has_both_efficiencies_and_the_reserve(tmp_path, engine_name):
    def run(*kw):
        steps = [{"storage": {"own": {"kw": each, "kvar": 20}}} for each in kw]
        return validate(scenario, *steps, engine=engine_name)

    scenario = short(tmp_path, OWN_BATTERY, time={"step_min": 30})
    result = run(-40, 45, 0, 45, 45)
    assert result.holds
    assert result.timeline.stores[0].stored_kwh == approx([118, 93, 93, 68, 43], abs=0.01)
    assert broken(run(45, 45, 45, 0)) == [(3, "energy", "Storage.own")]
    assert broken(run(-50, -50, -50, -50, -50)) == [(5, "energy", "Storage.own")]
    assert broken(run(51)) == [(1, "generator", "Storage.own")]


def test_a_forming_battery_pays_for_what_its_island_draws(tmp_path, engine_name):
    result = validate(islanded(tmp_path), {"switches": FORMING}, {}, {}, {}, engine=engine_name)
    assert result.timeline.stores[0].stored_kwh == approx([340, 180, 20, -140], abs=0.05)
    assert broken(result) == [(4, "energy", "Storage.bat")]
    assert result.table("islands").loc[0, "served_kw"] == approx(160)
    assert [step.source_kw for step in result.steps] == [0] * 4


def test_a_forming_unit_keeps_its_rating_on_each_phase(tmp_path):
    more = "New Load.one bus1=a.2 phases=1 kv=2.4 kw=50 kvar=0"
    result = validate(islanded(tmp_path, more), {"switches": FORMING})
    (found,) = result.violations
    assert (found.rule, found.phase, found.limit) == ("generator", 2, 100)
    assert found.value == approx(160 / 3 + 50, abs=0.05)


def test_fuel_runs_out(tmp_path):
    diesel = {"name": "diesel", "bus": "a", "kw": 80, "fuel_kwh": 100}
    steps = {"generators": {"diesel": {"kw": 60}}}, {}
    result = validate(short(tmp_path, generators=[diesel]), *steps)
    assert broken(result) == [(2, "energy", "Generator.diesel")]
    assert result.violations[0].value == approx(-20, abs=0.01)


def test_an_island_gives_way_to_the_grid_but_not_before_it_is_back(tmp_path):
    scenario = islanded(tmp_path, time={"grid_back_min": 120})
    start, back = {"switches": FORMING}, {"switches": {"head": "closed", "bat_forming": "open"}}
    result = validate(scenario, start, {}, back)
    assert result.holds and [round(step.source_kw) for step in result.steps] == [0, 0, 160]
    assert not validate(scenario, start, back).holds
    joined = validate(scenario, start, {}, {"switches": {"head": "closed"}})
    assert (3, "radiality", "Line.bat_forming") in broken(joined)


def test_a_faulted_zone_may_return_once_it_is_repaired(tmp_path):
    scenario = short(tmp_path, faults=["lb"], time={"repair_min": {"Line.lb": 90}})
    opened, closed = ({"switches": {"mid": state}} for state in ("open", "closed"))
    result = validate(scenario, opened, {}, closed)
    assert result.holds and result.timeline.unserved_kwh == 120
    assert (2, "fault", "Bus.b") in broken(validate(scenario, opened, closed))


def test_a_load_is_shed_again_only_where_the_scenario_allows_it(tmp_path):
    steps = {}, {"loads": {"a": 0}}
    assert broken(validate(short(tmp_path, time={}), *steps)) == [(2, "stays-restored", "Load.a")]
    assert validate(short(tmp_path, loads={"stay_restored": False}), *steps).holds


def test_cold_load_follows_the_time_since_each_pickup(tmp_path, engine_name):
    cold = {"factor": 2, "plateau_min": 30, "decay_min": 30, "blackout": True}
    cold["loads"] = {"b": {"factor": 3, "decay_min": 0}}
    scenario = short(tmp_path, time={"step_min": 30}, cold_load=cold)
    result = validate(
        scenario, {"loads": {"b": 0}}, {}, {"loads": {"b": 1}}, {}, engine=engine_name
    )
    expected = [200, 200, 100 * (1 + math.exp(-1)) + 180, 100 * (1 + math.exp(-2)) + 60]
    assert result.holds and [step.served_kw for step in result.steps] == approx(expected, abs=0.01)


def test_only_what_was_off_is_cold(tmp_path):
    cold = {"factor": 2, "plateau_min": 60, "decay_min": 0}
    scenario = short(tmp_path, cold_load=cold, loads={"stay_restored": False})
    shares = [{"loads": {"a": share}} for share in (1, 0.5, 1, 1, 0, 1)]
    assert served_kw(validate(scenario, *shares)) == [160, 110, 210, 160, 60, 260]


@pytest.mark.parametrize(
    ("keys", "sentence"),
    [
        (
            {"storage": [{"name": "x", "bus": "a", "kw": 5, "kwh": -1}]},
            "storage[1].kwh: the value should be greater than 0, not -1.",
        ),
        ({"storage": [{"name": "x", "bus": "a", "kw": 5}]}, "a new storage unit needs kwh"),
        ({"storage": [{"name": "owm"}]}, "no such storage unit; did you mean own?"),
        ({"islands": {"forming": ["Storage.owm"]}}, "did you mean Storage.own?"),
        ({"time": {"start_hour": 3}}, "no load or generator has a daily or yearly shape"),
        ({"time": {"shapes": {"a": "night"}}}, "night: the feeder has no such LoadShape"),
        ({"time": {"repair_min": {"la": 5}}}, "la: it is not among the faults"),
        ({"cold_load": {"plateau_min": 5}}, "it needs a factor"),
        (
            {"sequence": {}, "islands": {"forming": ["own"]}},
            "sequence problem cannot honour islands",
        ),
    ],
)
def test_bad_input_gets_one_sentence(tmp_path, keys, sentence):
    with pytest.raises(cosim.InputError) as caught:
        validate(short(tmp_path, OWN_BATTERY, **keys), {})
    assert sentence in str(caught.value)


def test_what_cannot_honour_a_table_names_it(tmp_path):
    scenario = short(tmp_path, OWN_BATTERY, cold_load={"factor": 2})
    with pytest.raises(cosim.InputError, match="cold_load: nc-admm cannot honour it"):
        cosim.run(scenario, controller="nc-admm")
    with pytest.raises(cosim.InputError, match="cold_load: a sweep cannot honour it"):
        cosim.sweep(scenario)
    with pytest.raises(cosim.InputError, match=r"need \[time\]"):
        validate(short(tmp_path, OWN_BATTERY), {"storage": {"own": {"kw": 1}}})


def test_the_manuals_scenario_is_one():
    page = (ROOT / "docs" / "time.md").read_text(encoding="utf-8")
    scenario = tomllib.loads(page.partition("```toml")[2].partition("```")[0])
    dark = dict.fromkeys(["Sw1", "Sw2", "Sw4", "Sw6"], "open")
    result = validate(scenario, {"switches": dark})
    assert result.holds and result.timeline.unserved_kwh == approx(3490)
