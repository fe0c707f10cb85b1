"""The joint circuit against an independent power flow, and the checks on anybody's plan."""

import numpy as np
import opendssdirect
import pytest
from pypower.api import case118, ppoption, runpf
from transmission_samples import replay, t6d2

import cosim
from controllers.transmission.models.lpac import Lpac
from cosim.api import resolve_scenario
from cosim.studies.stepwise.transmission import GridPlant
from feeders.case import feeder_script
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import Plan
from feeders.transmission.copies import Original
from feeders.transmission.grid import read_grid
from feeders.transmission.measurements import grid_state
from feeders.transmission.system import build_system


def pypower_flow(case):
    """With var limits: a unit that breaks one stays there, and its bus loses its set voltage."""
    while True:
        solved, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
        assert success
        mvar = solved["gen"][:, 2]
        held = mvar.clip(case["gen"][:, 4], case["gen"][:, 3])
        worst = np.abs(held - mvar).argmax()
        if abs(held[worst] - mvar[worst]) < 1e-4:
            return solved
        bus = int(case["gen"][worst, 0]) - 1
        case["bus"][bus, 1] = 1
        case["bus"][bus, 2:4] -= case["gen"][worst, 1], held[worst]
        case["gen"] = np.delete(case["gen"], worst, axis=0)


def phasors(solved):
    volts = solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))
    return volts * np.exp(-1j * np.angle(volts[68]))


def test_the_118_bus_circuit_agrees_with_pypower(engine_name):
    feeder = {"name": "ds", "bus": "20", "feeder": "ieee33-active", "load_mw": 30}
    scenario = {"feeder": "ieee118", "transmission": {"systems": [feeder]}}
    system, case = build_system(resolve_scenario(scenario)), case118()
    units = {f"g{row[0]:g}": {"kw": 1000 * row[1], "voltage_pu": row[5]} for row in case["gen"]}
    with open_engine(engine_name) as engine:
        replayed = GridPlant(engine, system).follow(Plan(steps=[{"generators": units}]))
    ours = grid_state(system, replayed.steps[0].state)

    case["bus"][19, 2:4] += ours.boundary_mva[0].real, ours.boundary_mva[0].imag
    solved = pypower_flow(case)
    assert 14 < ours.boundary_mva[0].real < 15
    assert len(solved["gen"]) < 54, "some unit should be at a var limit"
    assert np.abs(ours.voltages_pu - phasors(solved)).max() < 1e-3
    slack_mw = solved["gen"][solved["gen"][:, 0] == 69, 1].item()
    assert ours.unit_mva.real[system.transmission.grid.units.slack] == pytest.approx(slack_mw, 1e-4)


def test_lpac_is_close_to_ac_on_the_118_bus_case():
    grid, volts = read_grid("ieee118"), phasors(pypower_flow(case118()))
    lpac, each = Lpac(grid), grid.branches
    start, end = volts[each.start] / each.ratio, volts[each.end]
    exact = 100 * start * ((start - end) / each.impedance_pu).conj()
    errors = np.abs(lpac.sent_mva(lpac.state(volts)) - exact)
    assert 0 < errors.mean() < 0.1 * np.abs(exact).mean()
    lpac.fit_branches(volts)
    assert lpac.sent_mva(lpac.state(volts)) == pytest.approx(exact)


def test_an_exported_step_runs_in_plain_opendss(built_in, tmp_path):
    result = built_in("t6d2")
    result.save(tmp_path)
    dss = opendssdirect.dss.NewContext()
    dss.Text.Command(f'Redirect "{tmp_path / "steps" / "step-02.dss"}"')
    layout, plain = (
        result.layout,
        dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)),
    )
    nodes = [
        f"{layout.buses[b]}.{p}" for b, p in zip(layout.node_buses, layout.node_phases, strict=True)
    ]
    assert [plain[node] for node in nodes] == pytest.approx(
        result.profiles[1].voltages_pu, abs=2e-6
    )
    assert cosim.load(tmp_path).boundaries == result.boundaries


def test_a_saved_plan_holds_in_either_engine(built_in, engine_name):
    result = built_in("t6d2")
    with open_engine(engine_name) as engine:
        system = build_system(resolve_scenario("t6d2"))
        replayed = GridPlant(engine, system).follow(Plan.model_validate_json(result.plan.to_json()))
    assert replayed.holds
    sources = [step.source_kva.real for step in replayed.steps]
    assert sources == pytest.approx([step.source_kw for step in result.steps], abs=0.5)


def broken_rules(built_in, change=lambda step: None, scenario=None):
    step = built_in("t6d2").plan.steps[0].model_dump()
    change(step)
    findings = replay(scenario or t6d2(), {"steps": [step]}).findings[0]
    return {(str(each.rule), each.element) for each in findings}


def test_the_slack_answers_for_what_another_unit_does_not_give(built_in):
    def less_from_the_second(step):
        step["generators"]["Vsource.g2"]["kw"] -= 1000

    assert broken_rules(built_in) == set()
    assert broken_rules(built_in, less_from_the_second) == {("generator", "Vsource.g1")}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda step: step.update(minutes=41), ("step-time", "plan")),
        (lambda step: step.update(minutes=5), ("generator", "Vsource.g2")),
        (
            lambda step: step["generators"]["Vsource.g6"].update(kw=26e3),
            ("generator", "Vsource.g6"),
        ),
        (lambda step: step["loads"].update({"Load.5": 0.9}), ("stays-restored", "Load.5")),
        (
            lambda step: step["generators"]["Vsource.g1"].update(voltage_pu=1.07),
            ("voltage", "Bus.1"),
        ),
        (
            lambda step: step["generators"]["Generator.ds2_g1"].update(kw=2e3),
            ("generator", "Generator.ds2_g1"),
        ),
    ],
)
def test_a_spoilt_plan_is_caught(built_in, change, expected):
    assert expected in broken_rules(built_in, change)


def test_tighter_rules_catch_the_same_plan(built_in):
    scenario = t6d2({"max_frequency_deviation_hz": 0.1, "reserve_share": 1.0})
    scenario["transmission"]["systems"][1]["limit_mw"] = 1
    found = broken_rules(built_in, scenario=scenario)
    assert found == {("frequency", "grid"), ("supply", "Transformer.ds2")}
    last = replay(scenario, built_in("t6d2").plan.model_dump()).findings[-1]
    assert ("reserve", "Vsource.g1") in {(str(each.rule), each.element) for each in last}


def test_a_unit_gives_up_its_voltage_at_its_var_limit(built_in):
    step = built_in("t6d2").plan.steps[0].model_dump()
    step["generators"]["Vsource.g6"]["voltage_pu"] = 1.2
    system = build_system(resolve_scenario("t6d2"))
    state = grid_state(system, replay("t6d2", {"steps": [step]}).steps[0].state)
    assert state.unit_mva[2].imag == pytest.approx(30, abs=1e-3)
    assert abs(state.voltages_pu[5]) < 1.1


def test_a_load_that_the_grid_cannot_carry_has_no_solution():
    scenario = t6d2()
    scenario["transmission"]["systems"][1]["load_mw"] = 2000
    (finding,) = replay(scenario, {"steps": [{}]}).findings[0]
    assert finding.rule == "solution"


@pytest.mark.parametrize("scale", [1, 10])
def test_a_copy_of_a_feeder_keeps_its_voltages(scale, tmp_path):
    original = Original(feeder_script("ieee123", tmp_path))
    copy = original.copy("x", scale, original.source_pu).circuit
    assert copy.intact.magnitudes_pu == pytest.approx(
        original.circuit.intact.magnitudes_pu, abs=1e-4
    )
    assert sum(each.kw for each in copy.network.loads) == pytest.approx(3490 * scale)
    assert {each.name for each in copy.network.switches if not each.normally_closed} == {
        "Line.x_sw7",
        "Line.x_sw8",
    }


@pytest.mark.slow
@pytest.mark.parametrize("master", ["ieee/13Bus/IEEE13Nodeckt.dss", "epri-ckt5/Master_ckt5.dss"])
def test_other_peoples_feeders_can_be_copied(others_feeders, master):
    original = Original(feeder_script(master, others_feeders))
    copy = original.copy("x", 1, original.source_pu).circuit
    assert copy.intact.magnitudes_pu == pytest.approx(
        original.circuit.intact.magnitudes_pu, abs=1e-6
    )
