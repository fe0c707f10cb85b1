"""The built-in IEEE scenarios, with default settings."""

import tomllib

import numpy as np
import pytest
from support import plain_opendss, result_voltages_pu, voltages_pu

import cosim
from benchmarks.ablation.nc_admm import drawn_scenario
from cosim.studies.arguments import resolve_scenario
from cosim.studies.registry import open_study
from feeders.opendss.engines import open_engine
from feeders.scenario import catalogue

SMALL = ["ieee123-blackout", "ieee123-fault"]
NC_ADMM = {"controller": "nc-admm"}
BOTH = [{}, NC_ADMM]
LARGE = pytest.param("ieee8500-fault", marks=pytest.mark.slow)


def scenario_keys(name):
    return tomllib.loads(catalogue.scenario_file(name).read_text(encoding="utf-8"))


def zone_scenarios():
    """A fault in either of the first two zones leaves nothing to restore."""
    return [
        scenario_keys("ieee123-blackout") | {"name": f"zone-{zone.number}", "faults": [zone.line]}
        for zone in cosim.inspect("ieee123").zones[2:]
    ]


def switched(result):
    return {each.name: each.action for step in result.steps for each in step.switched}


def worst_error_pu(result):
    return max(step.max_voltage_error_pu for step in result.steps)


@pytest.mark.parametrize("options", BOTH, ids=["default", "nc-admm"])
@pytest.mark.parametrize(("name", "least_kw"), [(SMALL[0], 6300), (SMALL[1], 5200)])
def test_ieee123_is_restored(built_in, name, least_kw, options):
    result = built_in(name, **options)
    assert result.holds and result.converged
    assert result.served_kw >= least_kw
    assert worst_error_pu(result) <= 0.002
    first = result.plan.steps[0].loads
    assert [first[f"Load.{each}"] for each in ("s48", "s65a", "s65b", "s65c")] == [1] * 4
    if options:
        last = max(result.residuals.primal[-1], result.residuals.dual[-1])
        assert last <= 1e-4 * result.agents**0.5


@pytest.mark.parametrize("options", BOTH, ids=["default", "nc-admm"])
def test_the_switching_is_the_papers(built_in, options):
    assert switched(built_in("ieee123-blackout", **options)) == {}
    expected = {"Line.sw4": "open", "Line.sw5": "open", "Line.sw7": "close"}
    assert switched(built_in("ieee123-fault", **options)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_nc_admm_is_near_the_central_optimum(built_in, name):
    central = built_in(name, controller="central")
    assert central.holds and central.objective <= central.bound
    assert built_in(name).objective <= central.objective + 1e-6
    assert built_in(name, **NC_ADMM).objective == pytest.approx(central.objective, rel=0.005)


def test_the_first_plan_fails_and_the_output_says_what_changed(built_in):
    mended = built_in("ieee123-fault", controller="nc-admm")
    first = built_in("ieee123-fault", controller="nc-admm", repair=False)
    assert first.converged and not first.holds
    assert "supply" in {each.rule for each in first.violations}
    assert mended.attempts[0].objective == first.objective
    assert "The first plan failed in AC" in str(mended)


@pytest.mark.slow
def test_the_projection_baseline_says_that_it_did_not_converge():
    result = cosim.run("ieee123-fault", controller="projection-admm", repair=False)
    assert result.converged is False
    assert "Did NOT converge" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", zone_scenarios(), ids=lambda each: each["name"])
@pytest.mark.parametrize("options", BOTH, ids=["default", "nc-admm"])
def test_a_fault_in_each_zone(scenario, options):
    result = cosim.run(scenario, **options)
    assert result.holds and result.converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("options", BOTH, ids=["default", "nc-admm"])
def test_drawn_supplies_and_priorities(seed, options):
    result = cosim.run(drawn_scenario(seed), **options)
    assert result.holds and result.converged


@pytest.mark.slow
@pytest.mark.parametrize("options", BOTH, ids=["default", "nc-admm"])
def test_ieee8500_is_restored(built_in, options):
    result = built_in("ieee8500-fault", **options)
    assert result.holds and result.converged
    assert not options or 45 <= result.agents <= 55  # the paper has 50
    assert result.served_kw >= 19_000
    assert worst_error_pu(result) <= 0.003
    assert all(step.v_min_pu >= 0.95 and step.v_max_pu <= 1.05 for step in result.steps)
    assert switched(result)["Line.long_tie"] == "close"
    assert result.steps[-1].served_kw == pytest.approx(10_409, abs=1)


@pytest.mark.slow
def test_ieee8500_is_near_the_bound_of_the_linear_model(built_in):
    central = cosim.run("ieee8500-fault", controller="central", settings={"seconds": 300})
    assert central.holds and central.objective <= central.bound
    assert 0.99 * central.bound <= built_in("ieee8500-fault").objective <= central.bound
    assert built_in("ieee8500-fault", **NC_ADMM).objective >= 0.99 * central.objective


@pytest.mark.parametrize("name", [*SMALL, LARGE])
def test_each_step_script_stands_alone(built_in, name, tmp_path):
    result = built_in(name)
    result.save(tmp_path)
    for step in result.steps:
        dss = plain_opendss(tmp_path / "steps" / f"step-{step.number:02}.dss")
        assert voltages_pu(dss) == pytest.approx(result_voltages_pu(result, step.number), abs=1e-6)
        assert -dss.Circuit.TotalPower()[0] == pytest.approx(step.source_kw, abs=0.01)


@pytest.mark.parametrize("name", [*SMALL, LARGE])
def test_the_engines_agree(built_in, name):
    pytest.importorskip("py_dss_interface")
    plan, replays = built_in(name).plan, []
    for engine in ("dss-extensions", "epri"):
        with open_engine(engine) as opened:
            replays.append(open_study(resolve_scenario(name), opened).replay(plan))
    assert replays[1].holds
    for ours, theirs in zip(replays[0].steps, replays[1].steps, strict=True):
        assert np.abs(ours.state.voltages_pu - theirs.state.voltages_pu).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "published"),
    [("ieee123", "ieee/123Bus/IEEE123Master.dss"), ("ieee8500", "ieee/8500-Node/Master.dss")],
)
def test_a_built_in_feeder_is_the_published_circuit(others_feeders, name, published):
    solve = ("Set maxiterations=300 maxcontroliter=300 tolerance=1e-9", "Solve")
    ours = voltages_pu(plain_opendss(catalogue.feeder_file(name), *solve))
    theirs = voltages_pu(plain_opendss(others_feeders / published, *solve))
    theirs = {node: volts for node, volts in theirs.items() if "_open" not in node}
    assert ours == pytest.approx(theirs, abs=1e-6)
