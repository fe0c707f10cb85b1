"""Every result sets the papers' uncorrected LinDistFlow beside AC."""

import numpy as np
import pytest
import storm_samples
from scipy.optimize import milp
from support import RESTORING, random_feeder, two_legs

import cosim
from cosim import plots


def test_it_is_the_textbook_formula_on_one_line(tmp_path):
    (tmp_path / "one.dss").write_text(
        "New Circuit.one bus1=a basekv=10 pu=1 z1=[0 1e-6] z0=[0 1e-6]\n"
        "New Line.l bus1=a bus2=b r1=2 x1=3 r0=2 x0=3 c1=0 c0=0 emergamps=100\n"
        "New Load.b bus1=b kv=10 kw=2000 kvar=1000 model=2\n"
        "Set voltagebases=[10]\nCalcVoltageBases\n"
    )
    result = cosim.validate(tmp_path / "one.dss", {"steps": [{"loads": {"b": 0.5}}]})
    volts = (1 - 2 * (2 * 1.0 + 3 * 0.5) / 10**2) ** 0.5
    at_b = result.table("voltages").iloc[-1]
    assert at_b.uncorrected_pu == pytest.approx(volts, abs=1e-6)
    assert at_b.uncorrected_error_pu == pytest.approx(volts - at_b.ac_pu, abs=2e-6)
    error_pu = result.steps[0].uncorrected_voltage_error_pu
    assert error_pu == pytest.approx(abs(at_b.uncorrected_error_pu), abs=2e-6) and error_pu > 1e-3
    amps = abs(1000 + 500j) / (3**0.5 * 10 * volts)
    assert result.table("loadings").uncorrected_pct[0] == pytest.approx(amps, abs=1e-3)

    drawn = [each for each in plots.model_error(result).axes[1].lines if each.get_marker() == "D"]
    largest = max(np.nanmax(np.abs(each.get_ydata())) for each in drawn)
    assert largest == pytest.approx(error_pu, abs=2e-6)


def test_it_is_what_a_first_plan_on_lindistflow_predicts(tmp_path):
    class OneMilp:
        def plan(self, problem):
            model = problem.model
            rows, bounds = (
                (model.matrix, model.row_lower, model.row_upper),
                (model.lower, model.upper),
            )
            return milp(model.cost, integrality=model.integer, bounds=bounds, constraints=rows).x

    result = cosim.run(random_feeder(tmp_path, 1), controller=OneMilp, repair=False)
    volts, loadings = result.table("voltages"), result.table("loadings")
    assert list(volts.uncorrected_pu) == pytest.approx(list(volts.linear_pu), abs=1e-5)
    assert list(loadings.uncorrected_pct) == pytest.approx(list(loadings.linear_pct), abs=0.01)


def test_it_is_further_off_than_the_plans_own_model(built_in):
    last = built_in("ieee123-fault").steps[-1]
    assert 10 * last.max_voltage_error_pu < last.uncorrected_voltage_error_pu < 0.02


def test_it_follows_a_storms_damage(tmp_path):
    storm = storm_samples.scenario(storm_samples.write_feeder(tmp_path))
    result = cosim.validate(storm, {"steps": [{"crews": {"red": ["trunk", "side"]}}, *[{}] * 4]})
    assert result.steps[0].served_kw < result.steps[-1].served_kw
    assert all(0 <= each.uncorrected_voltage_error_pu < 1e-3 for each in result.steps)


def test_a_step_with_a_loop_goes_without_and_says_so(tmp_path):
    steps = [{"switches": {"tie": "closed"}}, {"switches": RESTORING}]
    result = cosim.validate(two_legs(tmp_path), {"steps": steps})
    assert [each.uncorrected_voltage_error_pu is None for each in result.steps] == [True, False]
    assert result.uncorrected_note.endswith("has a loop or no AC solution: 1.")


def test_a_meshed_feeder_goes_without_and_says_so(tmp_path):
    mesh = (
        "New Line.mesh bus1=a1 bus2=ax linecode=wire\nNew Line.back bus1=ax bus2=a2 linecode=wire"
    )
    result = cosim.validate(two_legs(tmp_path, more=mesh), {"steps": [{}]})
    assert result.holds and result.table("voltages").uncorrected_pu.isna().all()
    assert "cannot take this feeder" in str(result) and "loop" in result.uncorrected_note
