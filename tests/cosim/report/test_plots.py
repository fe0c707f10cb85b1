import io
import subprocess
import sys

import numpy as np
import pytest
import report_samples as samples
from matplotlib.text import Text

import cosim
from cosim.plots._sweep import sweep_map

plots = cosim.plots


@pytest.fixture
def result(built_in):
    return built_in("ieee123-fault")


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return [each.get_text() for each in figure.findobj(Text) if each.get_visible()]


def legend(figure):
    return [each.get_text() for each in figure.axes[0].get_legend().get_texts()]


def dots(axes):
    drawn = np.concatenate([each.get_xydata() for each in axes.lines if each.get_marker() == "o"])
    return drawn[np.isfinite(drawn).all(axis=1)]


def test_the_map_names_the_fault_and_the_operations_of_its_step(result):
    operated = {each.name for each in result.steps[0].switched}
    first, last = texts(plots.feeder_map(result, 1)), texts(plots.feeder_map(result))
    assert operated | {"Line.l73", "Live", "Faulted area"} <= set(first)
    assert operated.isdisjoint(last)
    assert any(text.startswith("Step 3:") for text in last)


@pytest.mark.parametrize(
    ("colour_by", "label"),
    [("voltage", "0.99–1.01 pu"), ("loading", "Below 25 %"), ("cluster", "luster")],
)
def test_the_map_has_other_colourings(result, colour_by, label):
    assert any(label in each for each in legend(plots.feeder_map(result, colour_by=colour_by)))


def test_the_profile_spans_the_steps_voltages_and_leaves_out_dead_nodes(result):
    axes = plots.voltage_profile(result, 2).axes[0]
    step, volts = result.steps[1], dots(axes)[:, 1]
    assert volts.min() == pytest.approx(min(step.v_min_pu, step.secondary_v_min_pu))
    assert volts.max() == pytest.approx(max(step.v_max_pu, step.secondary_v_max_pu))


def test_distance_follows_the_tie_that_the_plan_closed(result):
    farthest = dots(plots.voltage_profile(result).axes[0])[:, 0].max()
    assert farthest > max(result.layout.bus_distances) + 0.1


def test_distance_is_counted_in_branches_where_lines_have_no_length(result):
    flat = samples.with_layout(result, bus_distances=[0.0] * len(result.layout.buses))
    axes = plots.voltage_profile(flat).axes[0]
    assert "(branches)" in axes.get_xlabel()
    assert dots(axes)[:, 0].max() > 20


def test_the_error_drawn_is_the_error_recorded(built_in):
    first_plan = built_in("ieee123-fault", repair=False)
    errors = dots(plots.model_error(first_plan, 2).axes[1])[:, 1]
    assert abs(errors).max() == pytest.approx(first_plan.steps[1].max_voltage_error_pu, abs=2e-6)


def test_the_bars_are_the_load_served(result):
    bars = plots.restoration(result).axes[0].collections[0].get_paths()
    assert [bar.vertices[:, 1].max() for bar in bars] == [s.served_kw for s in result.steps]


def test_residuals_mark_the_phases_and_each_correction(result):
    totals = (100, 250, result.iterations)
    attempts = [samples.changed(result.attempts[0], iterations=each) for each in totals]
    figure = plots.residuals(samples.changed(result, attempts=attempts))
    assert set(result.residuals.phases) < set(legend(figure))
    marked = [line.get_xdata()[0] for line in figure.axes[0].lines if line.is_dashed()]
    assert marked == [100, 250]


def test_residuals_of_zero_can_be_drawn(result):
    zeros = [0.0] * len(result.residuals.primal)
    history = samples.changed(result.residuals, primal=zeros, dual=zeros)
    assert "Iteration" in texts(plots.residuals(samples.changed(result, residuals=history)))


def test_routes_and_timetable_use_the_same_names(result):
    crewed = samples.with_crews(result)
    names = {each.site for each in crewed.crews[1].timetable} | {crewed.crews[1].name}
    assert names <= set(texts(plots.crew_routes(crewed)))
    assert names <= set(texts(plots.crew_timetable(crewed)))


@pytest.mark.parametrize("steps", [1, 100])
def test_boundaries_show_each_system_and_the_plan(result, steps):
    figure = plots.boundary_powers(samples.with_boundaries(samples.with_steps(result, steps)))
    assert {"DS 1", "DS 3", "Planned"} <= set(texts(figure))


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"restoration", "voltage_profile"}))
def test_names_are_not_read_as_formulas(result, name):
    drawn = texts(getattr(plots, name)(samples.with_awkward_names(result)))
    assert any(samples.AWKWARD in text.replace(r"\$", "$") for text in drawn)


def unchanged(result):
    return result


def crews_off_the_map(result):
    return samples.without_coordinates(samples.with_crews(result))


@pytest.mark.parametrize(
    ("name", "alter", "arguments", "cause"),
    [
        ("feeder_map", unchanged, {"step": 0}, "count from 1 to 3"),
        ("voltage_profile", unchanged, {"step": 4}, "count from 1 to 3"),
        ("model_error", unchanged, {"step": "1"}, "count from 1 to 3"),
        ("feeder_map", unchanged, {"colour_by": "clusters"}, "did you mean cluster"),
        ("feeder_map", samples.as_validated, {"colour_by": "cluster"}, "did not divide"),
        ("model_error", samples.as_validated, {}, "predicts nothing"),
        ("residuals", samples.as_validated, {}, "no residuals"),
        ("voltage_profile", samples.with_unsolved_step, {}, "no AC solution"),
        ("crew_routes", unchanged, {}, "no crews"),
        ("crew_routes", crews_off_the_map, {}, "no coordinates"),
        ("crew_timetable", unchanged, {}, "no crews"),
        ("boundary_powers", unchanged, {}, "no boundaries"),
    ],
)
def test_a_plot_that_does_not_apply_says_why(result, name, alter, arguments, cause):
    with pytest.raises(cosim.InputError, match=cause):
        getattr(plots, name)(alter(result), **arguments)


def test_a_sweep_colours_each_zone_by_its_row(result):
    rows = samples.sweep_rows(result.layout)
    assert {"Pass", "Fail", "Error"} <= set(legend(sweep_map(result.layout, rows, "verdict")))
    assert {"1,601–2,000 kW", "No figure"} <= set(legend(sweep_map(result.layout, rows)))


def test_a_loaded_result_is_drawn_without_pyplot(result, tmp_path):
    """pyplot would want a display, and would show the figure a second time in a notebook."""
    result.save(tmp_path)
    code = f"""
import sys, cosim
result = cosim.load({str(tmp_path)!r})
result.save({str(tmp_path)!r})
assert not {{"matplotlib", "pandas"}} & set(sys.modules), "the report imports too much"
image, _ = cosim.plots.feeder_map(result)._repr_png_()
assert image.startswith(b"\\x89PNG") and "matplotlib.pyplot" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
