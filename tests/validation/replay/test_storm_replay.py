"""Plans written by hand, as another tool would write them."""

import pytest
from storm_samples import event, replayed, scenario, write_feeder

from feeders.errors import InputError

ROUTE = {"crews": {"red": ["trunk", "side"]}}  # the lines are back from steps 3 and 5
DG = [{"name": "dg", "bus": "c", "kw": 300}]
FORM, YIELD = ({"Line.dg_forming": state} for state in ("closed", "open"))


def found(replay):
    return {(n, f.rule, f.element, f.phase) for n, fs in enumerate(replay.findings, 1) for f in fs}


def island_plan(shares, gives_way=True):
    back = {"switches": YIELD if gives_way else {}, "loads": dict.fromkeys(shares, 1)}
    return [ROUTE | {"switches": FORM, "loads": shares}, {}, back, {}, {}]


def test_routes_alone_are_a_plan_and_a_line_is_dead_until_repaired(tmp_path):
    replay = replayed(scenario(write_feeder(tmp_path)), [ROUTE, {}, {}, {}, {}])
    assert replay.holds
    assert [step.cost for step in replay.steps] == pytest.approx([95, 95, 15, 15, 0])
    assert [name for name, close in replay.steps[2].operations if close] == ["Line.l2"]


def test_a_plan_cannot_call_an_unrepaired_area_live(tmp_path):
    plan = [ROUTE, {"dead": ["d", "e"]}, {}, {}, {}]
    broken = found(replayed(scenario(write_feeder(tmp_path)), plan))
    assert (2, "energisation", "Bus.b", 1) in broken
    assert {number for number, *_ in broken} == {2}


def test_a_damaged_switch_stays_open_though_the_plan_closes_it(tmp_path):
    damages = [{"line": "s1", "repair_min": 1}]
    plan = [{"crews": {"red": ["s1"]}, "switches": {"s1": "closed"}}, {}, {}]
    replay = replayed(scenario(write_feeder(tmp_path), damages=damages), plan)
    assert replay.holds
    assert [step.state.closed["Line.s1"] for step in replay.steps] == [False, False, True]


def test_a_plan_that_stops_early_does_not_hold(tmp_path):
    replay = replayed(scenario(write_feeder(tmp_path)), [ROUTE, {}, {}])
    assert found(replay) == {(3, "repair", "Line.l4", None)}


def test_a_plan_cannot_foresee_a_damage(tmp_path):
    events = [event(15, "new-damage", "late", line="l5", repair_min=5)]
    plan = [{"crews": {"red": ["late"]}}]
    assert (1, "repair", "late", None) in found(
        replayed(scenario(write_feeder(tmp_path), events=events), plan)
    )


def test_an_unknown_crew_is_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"step 1 of the plan.*no such crew; did you mean red"):
        replayed(scenario(write_feeder(tmp_path)), [{"crews": {"redd": []}}])


def test_a_generator_carries_its_island_and_gives_way(tmp_path):
    source = scenario(write_feeder(tmp_path), generators=DG)
    replay = replayed(source, island_plan({"b": 0.25, "f": 0}))
    assert replay.holds
    first, third = replay.steps[0], replay.steps[2]
    assert first.generator_kva[0].real == pytest.approx(240, abs=0.5)
    assert first.source_kva.real == pytest.approx(120, abs=0.5)
    assert first.cost == pytest.approx((180 + 60 + 90) / 6)
    assert abs(third.generator_kva[0]) < 1e-3


def test_the_rating_holds_on_each_phase(tmp_path):
    """240 kW in all is within 300 kW, but phase 2 gives 120 kW."""
    source = scenario(write_feeder(tmp_path), generators=DG)
    broken = found(replayed(source, island_plan({"b": 0})))
    assert broken == {(number, "generator", "Generator.dg", 2) for number in (1, 2)}


def test_a_generator_may_not_form_beside_the_grid_or_another(tmp_path):
    source = scenario(write_feeder(tmp_path), generators=DG)
    broken = found(replayed(source, island_plan({"b": 0, "f": 0}, gives_way=False)))
    assert min(number for number, rule, *_ in broken if rule == "radiality") == 3

    source["storm"]["generators"] = [*DG, {"name": "other", "bus": "b", "kw": 900}]
    both = {"switches": FORM | {"other_forming": "closed"}}
    assert "radiality" in {rule for _, rule, *_ in found(replayed(source, [both]))}


def test_a_forming_generator_takes_no_power_back(tmp_path):
    units = [*DG, {"name": "other", "bus": "b", "kw": 400, "forming": False, "profile": [0.5]}]
    step = {"switches": FORM, "loads": {"b": 0, "f": 0}, "generators": {"other": {"kw": 250}}}
    replay = replayed(scenario(write_feeder(tmp_path), generators=units), [step])
    assert {"takes power from its island", "gives more than its profile allows"} <= {
        each.what for each in replay.findings[0]
    }


def test_costs_and_profiles_weigh_what_is_lost(tmp_path):
    profiles = [{"factors": [1, 0.5]}, {"factors": [1, 1, 2], "loads": ["Bus.d", "a"]}]
    source = scenario(write_feeder(tmp_path), profiles=profiles, load_costs={"Load.d": 3})
    replay = replayed(source, [ROUTE, {}, {}, {}, {}])
    assert replay.holds
    lost = [480 + 30 + 180, 240 + 15 + 180, 15 + 360, 15 + 360, 0]
    assert [6 * step.cost for step in replay.steps] == pytest.approx(lost)
    assert replay.steps[2].load_kva[0].real == pytest.approx(240, rel=1e-3)
