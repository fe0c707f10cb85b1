"""Each rule of the replay, with a plan that breaks just that rule."""

import pytest
from support import RESTORING, TIE, two_legs

import cosim

PV = "New PVSystem.pv bus1=b4 kv=12.47 pmpp=100 kva=100"
ISOLATING = {"swa1": "open", "swa2": "open"}


@pytest.fixture
def check(tmp_path, engine_name):
    def validate(*steps, feeder=None, **scenario):
        master = two_legs(tmp_path, **(feeder or {}))
        scenario = {"feeder": str(master), "faults": ["la1"], **scenario}
        return cosim.validate(scenario, {"steps": list(steps)}, engine=engine_name)

    return validate


def only(result, rule):
    assert not result.holds
    assert {each.rule for each in result.violations} == {rule}
    return result.violations[0]


def test_a_sound_plan_holds(check):
    result = check({"switches": RESTORING})
    assert result.holds
    assert result.served_kw == pytest.approx(1250, abs=0.1)
    assert [(each.name, each.action) for each in result.steps[0].switched] == [
        ("Line.swa1", "open"),
        ("Line.swa2", "open"),
        ("Line.tie", "close"),
    ]


def test_no_solution(check):
    collapsing = "Edit Line.tie x1=300 x0=300 length=1\nEdit Load.a4 vminpu=0 vlowpu=0"
    only(check({"switches": RESTORING}, feeder={"more": collapsing}), "solution")


def test_a_live_fault(check):
    found = only(check({"switches": {"swa2": "open"}}), "fault")
    assert (found.step, found.element, found.phase) == (1, "Bus.a1", 1)


def test_a_live_faulted_switch(check):
    assert only(check({}, faults=["swa2"]), "fault").element == "Line.swa2"


def test_a_bus_that_is_called_dead_but_is_live(check):
    found = only(check({"switches": RESTORING, "dead": ["a1", "a2", "b2"]}), "energisation")
    assert found.element == "Bus.b2"


def test_a_one_phase_tie_leaves_phases_dark(check):
    tie = "New Line.tie bus1=a4.1 bus2=b4.1 phases=1 switch=yes\nOpen Line.tie 1"
    result = check({"switches": RESTORING, "loads": {"a4": 0}}, feeder={"tie": tie})
    only(result, "energisation")
    assert {each.phase for each in result.violations} == {2, 3}


def test_a_loop(check):
    only(check({"switches": {"tie": "closed"}}, faults=[]), "radiality")


def test_two_sources_in_one_island(check):
    second = "New Vsource.two bus1=far basekv=12.47 pu=1.02\nNew Load.far bus1=far kv=12.47 kw=1"
    feeder = {"tie": TIE.replace("bus2=b4", "bus2=far") + "\nOpen Line.tie 1", "more": second}
    only(check({"switches": {"tie": "closed"}}, faults=[], feeder=feeder), "radiality")


def test_a_low_voltage(check):
    found = only(check({"switches": RESTORING}, limits={"v_min_pu": 1.009}), "voltage")
    assert found.value < found.limit == 1.009
    assert f"{found.element} phase {found.phase}" in found.message


def test_a_high_voltage(check):
    feeder = {"more": "New Capacitor.c bus1=b4 kv=12.47 kvar=3600 states=[0]"}
    step = {"switches": RESTORING, "capacitors": {"c": "on"}}
    assert only(check(step, feeder=feeder), "voltage").limit == 1.05


def test_secondary_voltages_count_only_on_request(check):
    service = (
        "New Transformer.t buses=[b4 low] kvs=[12.47 0.48] kvas=[500 500] taps=[1 0.92]\n"
        "New Load.low bus1=low kv=0.48 kw=10"
    )
    limits = {"secondary_voltages": True, "allow_intact_voltages": False}
    assert check({"switches": RESTORING}, feeder={"more": service}).holds
    result = check({"switches": RESTORING}, feeder={"more": service}, limits=limits)
    assert only(result, "voltage").element == "Bus.low"


LOW_VOLTAGE_NETWORK = """
New Circuit.town bus1=m1 basekv=20
New Vsource.two bus1=m2 basekv=20
New Transformer.t1 buses=[m1 a1] kvs=[20 0.4] kvas=[400 400] xhl=1
New Transformer.t2 buses=[m2 b1] kvs=[20 0.4] kvas=[400 400] xhl=1
New Line.fuse bus1=a1 bus2=a2 switch=yes
New Line.a bus1=a2 bus2=a3 r1=0.1 x1=0.01
New Line.b bus1=b1 bus2=b2 r1=0.1 x1=0.01
New Line.link bus1=a3 bus2=b2 switch=yes
Open Line.link 1
New Load.a bus1=a3 kv=0.4 kw=50 pf=1
New Load.b bus1=b2 kv=0.4 kw=50 pf=1
Set voltagebases=[20 0.4]
CalcVoltageBases
"""


def test_a_low_voltage_network_with_two_substations_keeps_the_band(tmp_path):
    """Either load drops 3% in its cable, so one cable cannot carry both."""
    (master := tmp_path / "town.dss").write_text(LOW_VOLTAGE_NETWORK)
    assert [each.name for each in cosim.inspect(master).switches] == ["Line.fuse", "Line.link"]
    both = {"steps": [{"switches": {"fuse": "open", "link": "closed"}}]}
    assert only(cosim.validate(master, both, faults=["fuse"]), "voltage").value < 0.94
    planned = cosim.run(master, faults=["fuse"])
    assert planned.holds and planned.final_served_kw == pytest.approx(50)


def test_an_overload(check):
    feeder = {"more": "Edit Line.lb2 normamps=30 emergamps=40"}
    found = only(check({"switches": RESTORING}, feeder=feeder), "loading")
    assert (found.element, found.limit, found.unit) == ("Line.lb2", 40, "A")
    assert found.value == pytest.approx(53, abs=1)


def test_an_emergency_rating_that_stands_alone(check):
    feeder = {"more": "Edit Line.lb2 emergamps=40"}
    assert only(check({"switches": RESTORING}, feeder=feeder), "loading").limit == 40


def test_an_overloaded_tertiary(check):
    feeder = {
        "more": "New Transformer.t windings=3 buses=[b4 two three] kvs=[12.47 4.16 4.16] "
        "kvas=[5000 5000 300]\nNew Load.three bus1=three kv=4.16 kw=600 pf=1"
    }
    result = check({"switches": RESTORING}, feeder=feeder, limits={"allow_intact_loadings": False})
    found = only(result, "loading")
    assert found.value / found.limit == pytest.approx(600 / 450, rel=0.03)


def test_moving_a_fixed_control(check):
    feeder = {"more": "New Capacitor.c bus1=b4 kv=12.47 kvar=300"}
    step = {"switches": RESTORING, "capacitors": {"c": "off"}}
    assert check(step, feeder=feeder).holds
    only(check(step, feeder=feeder, controls={"capacitors": "fixed"}), "fixed-control")


def test_normal_ratings_count_only_on_request(check):
    feeder = {"more": "Edit Line.lb2 normamps=40 emergamps=60"}
    assert check({"switches": RESTORING}, feeder=feeder).holds
    only(check({"switches": RESTORING}, feeder=feeder, limits={"ratings": "normal"}), "loading")


def test_what_the_intact_feeder_breaks_is_allowed_and_no_more(check):
    feeder = {"more": "Edit Line.lb2 normamps=10 emergamps=10"}
    result = check({"switches": ISOLATING}, feeder=feeder, faults=["la2"])
    assert [each.element for each in result.allowances] == ["Line.lb2"]
    assert result.holds
    only(check({"switches": RESTORING}, feeder=feeder), "loading")
    strict = {"allow_intact_loadings": False}
    only(check({"switches": ISOLATING}, feeder=feeder, limits=strict), "loading")


@pytest.mark.parametrize(
    ("more", "limits", "rule"),
    [
        ("Edit Line.head normamps=10 emergamps=10", {"intact_slack_pct": 0}, "loading"),
        ("Edit Vsource.source pu=0.94", {"intact_slack_pu": 0}, "voltage"),
    ],
)
def test_a_broken_limit_has_slack_unless_it_is_zero(check, more, limits, rule):
    more += "\nNew Capacitor.c bus1=b4 kv=12.47 kvar=60\nBatchEdit Load..* vminpu=0.7"
    step, feeder = {"capacitors": {"c": "off"}}, {"more": more}
    result = check(step, feeder=feeder, faults=[])
    assert result.holds and "with a slack of" in " ".join(str(result).split())
    for each in result.allowances:
        wanted = each.intact - 0.005 if each.unit == "pu" else each.intact * 1.05
        assert each.allowed == pytest.approx(wanted)
    only(check(step, feeder=feeder, faults=[], limits=limits), rule)


def test_a_limit_that_the_intact_feeder_keeps_has_no_slack(check):
    feeder = {"more": "Edit Line.lb2 emergamps=23.5\nNew Capacitor.c bus1=b4 kvar=150"}
    result = check({"capacitors": {"c": "off"}}, feeder=feeder, faults=[])
    assert not result.allowances and only(result, "loading").limit == 23.5


def test_losses_count_against_the_supply(check):
    found = only(check({"switches": RESTORING}, supply={"kw": [1252]}), "supply")
    assert found.limit == 1252 < found.value


def test_reverse_power(check):
    step = {"switches": RESTORING, "loads": dict.fromkeys(("a4", "b2", "b4"), 0)}
    assert check(step, feeder={"more": PV}).holds
    only(check(step, feeder={"more": PV}, supply={"reverse_kw": False}), "supply")


def test_a_generator_beyond_its_rating(check):
    step = {"switches": RESTORING, "generators": {"pv": {"kw": 90, "kvar": 90}}}
    assert only(check(step, feeder={"more": PV}), "generator").unit == "kVA"


def test_a_dead_load_that_the_plan_serves(check):
    found = only(check({"switches": ISOLATING, "loads": {"a4": 1}}), "load")
    assert (found.element, found.limit) == ("Load.a4", 600)


def test_closing_before_isolating(check):
    # The faulted switch is dead, so nothing but the order is wrong.
    first = {"switches": {"swa1": "open"}}
    second = {"switches": {"swa1": "open", "swb2": "open"}}
    third = {"switches": {"swb2": "closed"}}
    result = check(first | second, third, faults=["swa2"])
    assert only(result, "isolation-first").step == 2


def test_too_many_operations(check):
    found = only(check({"switches": RESTORING}, limits={"operations_per_step": 2}), "operations")
    assert (found.value, found.limit) == (3, 2)


def test_shedding_a_restored_load(check):
    found = only(check({"switches": RESTORING}, {"loads": {"a4": 0.5}}), "stays-restored")
    assert (found.step, found.element) == (2, "Load.a4")
