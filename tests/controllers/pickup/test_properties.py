"""What must be true on any feeder, tried on seeded random ones."""

import pytest
from support import plain_opendss, random_feeder

import cosim
from cosim.studies.arguments import resolve_scenario
from feeders.scenario import catalogue
from feeders.scenario.scenario import Scenario

SEEDS = [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 25))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_pass_passes_an_independent_replay_and_survives_storage(tmp_path, seed):
    scenario = random_feeder(tmp_path, seed)
    result = cosim.run(scenario)
    assert result.holds and result.converged
    result.save(tmp_path / "out")
    intact = plain_opendss(scenario["feeder"], "CalcVoltageBases", "Solve")
    lowest = min(volts - 0.005 if volts < 0.95 else 0.95 for volts in intact.Circuit.AllBusMagPu())
    for number, supply_kw in enumerate(scenario["supply"]["kw"], start=1):
        dss = plain_opendss(tmp_path / "out" / "steps" / f"step-{number:02}.dss")
        live = [volts for volts in dss.Circuit.AllBusMagPu() if volts > 0.1]
        assert lowest - 1e-4 <= min(live) and max(live) <= 1.05 + 1e-6
        assert -dss.Circuit.TotalPower()[0] <= supply_kw + 0.01
        dss.Circuit.SetActiveElement(f"Line.{scenario['faults'][0]}")
        assert max(dss.CktElement.VoltagesMagAng()[::2]) < 1

    assert cosim.load(tmp_path / "out") == result
    again = cosim.validate(scenario, tmp_path / "out" / "plan.json")
    assert again.steps == result.steps


@pytest.mark.parametrize("seed", SEEDS)
def test_the_default_controller_is_as_good_as_central(tmp_path, seed):
    scenario = random_feeder(tmp_path, seed)
    distributed, central = cosim.run(scenario), cosim.run(scenario, controller="central")
    assert distributed.converged and central.holds
    assert distributed.objective >= 0.99 * central.objective


@pytest.mark.parametrize("name", catalogue.scenarios())
def test_a_scenario_survives_a_round_trip(name):
    scenario = resolve_scenario(name)
    again = Scenario.model_validate_json(scenario.model_dump_json())
    assert again.model_copy(update={"folder": scenario.folder}) == scenario
