"""The switching sheet: its order, its states in between, and its way back into a plan."""

import pytest
import storm_samples
import timed_samples
from operator_samples import ISOLATING, REGULATED, through, two_ties

import cosim

RULE = {"intermediate_states": True}
BACK_FED = """\
Edit Line.LEnd bus1=A5
Edit Line.TieC bus2=A4
New Transformer.Back buses=[A3 A5] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01
New RegControl.Back transformer=Back winding=2 vreg=120 band=2 ptratio=60
New Load.A3 bus1=A3 kv=12.47 kw=50
"""
HEADER = "item,step,element,action,value,kvar\n1,1,HeadA,open\n2,1,SwA,open\n"


def instructions(result):
    return [each.instruction for each in result.sheet.items]


def from_csv(folder, scenario, text):
    (folder / "sheet.csv").write_text(text)
    return cosim.validate(scenario, folder / "sheet.csv")


def assert_reads_back(result, scenario, folder):
    result.save(folder / "out")
    again = cosim.validate(scenario, folder / "out" / "sheet.csv")
    assert again.holds and again.table("sheet").equals(result.table("sheet"))
    for now, then in zip(again.profiles, result.profiles, strict=True):
        assert now.voltages_pu == pytest.approx(then.voltages_pu, abs=2e-6)
    return again


def test_the_sheet_has_all_that_must_be_done_and_no_more(tmp_path):
    more = (
        f"{REGULATED}New Capacitor.Bank bus1=B2 kv=12.47 kvar=[150 150] numsteps=2\n"
        "New Capacitor.Same bus1=B2 kv=12.47 kvar=50\nNew Capacitor.Dead bus1=A2 kv=12.47\n"
        "New PVSystem.Roof bus1=B2 kv=12.47 pmpp=100 kva=120\n"
        "New Load.One bus1=B1 kw=10\nNew Load.Two bus1=B1 kw=20"
    )
    scenario = two_ties(tmp_path, more, switchgear={"TieB": {"manual": True, "operating_min": 45}})
    plan = through(
        "TieB",
        loads={"A2": 0, "One": 0, "Two": 0, "A4": 0.25, "C2": 1},
        taps={"Reg": 1},
        capacitors={"Bank": 1, "Same": "on", "Dead": "off"},
        generators={"Roof": {"kw": 80, "kvar": -10}},
    )
    plan["steps"] += [{}, {"loads": {"A4": 1}}]
    result = cosim.validate(scenario, plan)
    assert instructions(result) == [
        "Open Line.HeadA",
        "Open Line.SwA",
        "Switch off 2 loads",
        "Serve 25.0% of Load.A4",
        "Put Transformer.Reg on manual, at tap +1",
        "Switch Capacitor.Bank to 1 stage of 2",
        "Set PVSystem.Roof to 80.0 kW and -10.0 kvar",
        "Close Line.TieB",
        "Wait",
        "Switch on Load.A4",
    ]
    assert result.sheet.remarks[0] == "Faulted: Line.LA."
    assert result.sheet.items[2].note == "Drops 30 kW, 2 customers."
    # A part of A4 is served throughout, so its customers are not counted again.
    assert result.sheet.items[9].note == "Picks up 675 kW."
    closing = result.sheet.items[7]
    assert closing.note == "Picks up 225 kW, 200 customers. Manual: send a crew."
    assert (closing.place, closing.minutes, closing.customers_out) == ("bus B2 to A3", 45, 32)
    assert closing.v_min_pu == pytest.approx(result.steps[0].v_min_pu, abs=1e-4)
    assert_reads_back(result, scenario, tmp_path)
    assert cosim.validate(scenario, tmp_path / "out" / "switching.csv").holds


def from_tap_to_tap(first, second):
    restoring = {"switches": {"TieC": "closed"}, "taps": {"Reg": second}}
    return {"steps": [{"switches": ISOLATING, "taps": {"Reg": first}}, restoring]}


@pytest.mark.parametrize(
    ("taps", "order"), [((0, 5), ["Move", "Close"]), ((5, 10), ["Close", "Move"])]
)
def test_taps_move_before_or_after_the_closing_as_the_limits_need(tmp_path, taps, order):
    result = cosim.validate(two_ties(tmp_path, REGULATED, limits=RULE), from_tap_to_tap(*taps))
    assert result.holds and [each.split()[0] for each in instructions(result)[3:]] == order


def test_a_plan_that_breaks_a_limit_only_in_between(tmp_path, engine_name):
    feeder, plan = REGULATED, from_tap_to_tap(0, 10)
    warned = cosim.validate(two_ties(tmp_path, feeder), plan, engine=engine_name)
    failed = cosim.validate(two_ties(tmp_path, feeder, limits=RULE), plan, engine=engine_name)
    assert warned.holds and not failed.warnings and len(warned.warnings) == 1
    assert warned.warnings[0].value == pytest.approx(min(e.value for e in failed.violations))
    assert {(each.rule, each.step) for each in failed.violations} == {("intermediate", 2)}
    found = failed.violations[0]
    assert found.value < found.limit == 0.95 and "after Line.TieC closes" in found.message
    assert "about states between operations" in str(warned)


def test_a_sheet_is_judged_in_its_own_order(tmp_path):
    scenario = two_ties(tmp_path, REGULATED, limits=RULE)
    rows = "{},1,Transformer.Reg,tap,10\n{},1,TieC,close\n"
    assert from_csv(tmp_path, scenario, HEADER + rows.format(4, 3)).holds
    found = from_csv(tmp_path, scenario, HEADER + rows.format(3, 4)).violations
    assert {each.rule for each in found} == {"intermediate"}
    assert found[0].value > found[0].limit == 1.05 and "just before Line.TieC" in found[0].message


def test_closing_too_early_on_a_sheet(tmp_path):
    scenario = two_ties(tmp_path)
    (found,) = from_csv(tmp_path, scenario, HEADER + "1.5,1,TieC,close\n").violations
    assert found.rule == "isolation-first"
    rows = "3,1,TieC,close\n4,1,TieB,close\n5,1,HeadC,open\n"
    assert any(
        "loop" in each.message for each in from_csv(tmp_path, scenario, HEADER + rows).warnings
    )


def test_what_a_sheet_left_on_may_go_dark_later(tmp_path):
    steps = [{"loads": {"B2": 0.5}, "switches": ISOLATING}, {"switches": {"HeadB": "open"}}]
    steps[1]["loads"] = {"B2": 0}
    scenario = two_ties(tmp_path, sequence={}, limits={"operations_per_step": 2})
    assert_reads_back(cosim.validate(scenario, {"steps": steps}), scenario, tmp_path)
    (found,) = from_csv(tmp_path, scenario, HEADER + "3,1,Load.A4,on\n").violations
    assert found.rule == "load"


def test_a_regulator_that_is_fed_backwards_goes_on_manual_before_the_closing(tmp_path):
    scenario = two_ties(tmp_path, BACK_FED, switchgear={"TieB": {"locked": True}})
    result = cosim.run(scenario)
    assert result.holds and result.sheet.back_fed == result.sheet.on_manual == ["Transformer.back"]
    assert [each.split()[0] for each in instructions(result)] == ["Open", "Open", "Put", "Close"]
    assert "must be on manual before that: Transformer.Back." in result.sheet.remarks[1]
    left = cosim.validate(scenario, through("TieC"))
    assert "left on automatic" in left.sheet.remarks[1]


def test_controls_that_reach_the_plan_stay_on_automatic(tmp_path):
    scenario = {"feeder": "ieee123", "faults": ["L73"]}
    result = cosim.run(scenario)
    assert result.details["own_controls"] and len(result.sheet.items) == 3
    assert_reads_back(result, scenario, tmp_path)


def test_a_rising_supply_reads_back(built_in, tmp_path):
    result = built_in("ieee123-fault")
    actions = list(result.table("sheet").query("step == 1")["action"])
    assert "off" in actions and "off" not in actions[actions.index("close") :]
    assert_reads_back(result, "ieee123-fault", tmp_path)


def test_what_the_sun_or_an_island_decides_is_no_task(tmp_path):
    more = "New PVSystem.pv bus1=a kv=4.16 pmpp=40 kva=50"
    time = {"grid_back_min": 120, "shapes": {"pv": [0.5, 1, 0.25]}}
    scenario = timed_samples.islanded(tmp_path, more, time=time)
    back = {"switches": {"head": "closed", "bat_forming": "open"}, "storage": {"bat": {"kw": -50}}}
    result = cosim.validate(scenario, {"steps": [{"switches": timed_samples.FORMING}, {}, back]})
    set_points = [each for each in instructions(result) if each.startswith("Set")]
    assert set_points == ["Set Storage.bat to -50.0 kW and 0.0 kvar"]
    assert assert_reads_back(result, scenario, tmp_path).timeline == result.timeline


def test_a_storm_reads_back(tmp_path):
    scenario = storm_samples.scenario(storm_samples.write_feeder(tmp_path))
    result = cosim.run(scenario)
    assert {"cut", "reconnect", "route"} <= set(result.table("sheet")["action"])
    assert assert_reads_back(result, scenario, tmp_path).objective == result.objective


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("3,1,Transformer.Reg,tap,1.5", "line 4: value: 1.5 is not a whole number"),
        ("3,1,Load.A4,share,50", "between 0 and 1"),
        ("3,1,Transformer.Reg,tap", "value: this cell is empty"),
        ("3,1,Transformer.Reg,taps,1", "did you mean tap"),
        ("1.5,2,TieC,close", "it is of step 1, but follows one of step 2"),
    ],
)
def test_a_bad_sheet_is_refused(tmp_path, row, words):
    with pytest.raises(cosim.InputError, match=words):
        from_csv(tmp_path, two_ties(tmp_path, REGULATED), f"{HEADER}{row}\n")
