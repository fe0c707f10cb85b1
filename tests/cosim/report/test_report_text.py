import json

import numpy as np
import pytest
import report_samples as samples

import cosim
from cosim.report import content
from cosim.report.packing import pack
from cosim.report.pages import render


@pytest.fixture
def result(built_in):
    return built_in("ieee123-fault")


def test_a_loaded_result_gives_the_same_report(result, tmp_path):
    result.save(tmp_path)
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == render(cosim.load(tmp_path))


def test_packing_writes_a_repeated_column_once():
    column = np.append(np.arange(30) / 2, [np.nan, np.inf])
    shared, whole = json.loads(pack({"a": column, "b": column.copy(), "c": "<"}))
    assert shared == [*column[:30], None, None]
    assert whole == {"a": {"$": 0}, "b": {"$": 0}, "c": "<"}


def test_a_large_result_keeps_details_for_its_first_failing_step_and_its_last(result):
    long = samples.with_steps(result, 100)
    assert len(content.detailed_steps(long)) == 100
    long.steps[41] = samples.changed(long.steps[41], violations=[samples.violation(42, "a", "b")])
    large = samples.with_layout(long, node_buses=[0] * 9000)
    assert content.detailed_steps(large) == {1, 34, 42, 100}


def test_a_notebook_shows_the_verdict_the_switching_and_the_worst_violations(result):
    assert "PASS" in result._repr_html_()
    shown = samples.with_many_violations(result)._repr_html_()
    for expected in ("FAIL", "open Line.sw4", "Vsource.a breaks", "and 4,993 more"):
        assert expected in shown
    assert len(shown) < 4000


def test_names_stay_text_in_a_notebook(result):
    shown = samples.with_awkward_names(result)._repr_html_()
    assert "&lt;b id=injected&gt;" in shown
    assert "<b id" not in shown
