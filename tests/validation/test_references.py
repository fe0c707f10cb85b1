"""The recorded results, and the command that checks them."""

import shutil

import pytest
from typer.testing import CliRunner

from cosim.cli import commands as cli
from cosim.cli import reference
from feeders.scenario import catalogue
from validation import references


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.scenarios())
def test_each_built_in_scenario_gives_what_is_recorded(name):
    assert [line for line in reference.rerun(name) if line.has_drifted] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [each for each in catalogue.scenarios() if reference.is_quick(each, "as published")]
)
def test_each_quick_published_method_gives_what_is_recorded(name):
    assert [line for line in reference.rerun(name, ["as published"]) if line.has_drifted] == []


@pytest.mark.parametrize("name", catalogue.scenarios())
def test_each_record_holds_and_has_a_published_source(name):
    assert references.recorded(name).figures["holds"].value == 1
    assert references.published(name).source


def test_drift_exits_1_and_recording_leaves_the_published_figures(tmp_path, monkeypatch):
    shutil.copytree(references.FOLDER, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(references, "FOLDER", tmp_path)
    name = "ieee123-fault"
    old, printed = references.recorded(name), references.published(name)
    wrong = references.with_tolerances({"served_kw": 1.03 * old.figures["served_kw"].value})
    references.record(name, old.model_copy(update={"figures": old.figures | wrong}))

    drifted = CliRunner().invoke(cli.app, ["reference", name])
    assert drifted.exit_code == 1 and "DRIFT" in drifted.output
    assert CliRunner().invoke(cli.app, ["reference", name, "--record"]).exit_code == 0
    assert references.recorded(name).figures["served_kw"] != wrong["served_kw"]
    assert references.published(name) == printed
