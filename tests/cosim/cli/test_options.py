"""`--version`, `--json`, `--set` and `cosim init`."""

import json
import re
import tomllib
from importlib.metadata import version

import pytest
from support import two_legs

import cosim
from controllers.registry import CONTROLLERS
from cosim.cli.overrides import overridden
from feeders.opendss.engines import ENGINES
from feeders.scenario.scenario import load_scenario


def test_version_and_help(cosim_says):
    assert cosim_says("--version") == (0, f"restoration-cosim {version('restoration-cosim')}\n")
    words = re.findall(r"[\w-]+", cosim_says("run", "--help")[1])
    assert {*CONTROLLERS, *ENGINES} <= set(words)


def test_json_is_all_that_is_printed(cosim_says, tmp_path):
    feeder, out = two_legs(tmp_path), tmp_path / "out"
    case = (feeder, "--set", 'faults=["la1"]', "--json")
    code, text = cosim_says("run", *case, "--out", out)
    assert code == 0 and json.loads(text) == json.loads((out / "result.json").read_text())
    code, text = cosim_says("validate", case[0], out, *case[1:], "--set", "limits.v_min_pu=1.019")
    assert (code, json.loads(text)["verdict"]) == (1, "fail")
    assert json.loads(cosim_says("inspect", *case)[1])["counts"]["loads"] == 4
    (row,) = json.loads(cosim_says("compare", *case, "--controller", "branch-exchange")[1])
    assert (row["verdict"], row["gap_pct"]) == ("pass", None)


def test_set_takes_toml_values_and_dotted_keys():
    changes = [
        "limits.ratings=normal",
        "supply.kw = [1, 2]",
        'loads.priority."Bus.a=b"=7',
        "loads.switchable=false",
        "settings.nc-admm.rho=2.5",
        "pv.2.kva=11",
        "name='a=b'",
    ]
    before, after = load_scenario("ieee123-fault"), overridden("ieee123-fault", changes)
    assert (after.limits.ratings, after.supply.kw, after.name) == ("normal", [1, 2], "a=b")
    assert after.loads.priority == before.loads.priority | {"Bus.a=b": 7}
    assert not after.loads.switchable and after.settings["nc-admm"]["rho"] == 2.5
    assert (after.pv[0], after.pv[1].kva, after.faults) == (before.pv[0], 11, before.faults)
    assert overridden("ieee123", ["steps=9"], "nodal-admm").problem == "sequence"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("steps", "write key=value"),
        ("steps=", "nothing is not a TOML value"),
        ("supply.kw=[1,", "not a TOML value"),
        ("limits.vmin_pu=0.9", "did you mean v_min_pu"),
        ("limits.v_min_pu=low", "limits.v_min_pu: the value should be a valid number"),
        ("switchgear.Line.*.locked=true", "quote a name"),
        ("feeder.name=x", "feeder: it is a value"),
        ("pv.0.kva=1", "by its number from 1"),
    ],
)
def test_a_bad_set_is_named(cosim_says, change, cause):
    code, text = cosim_says("run", "ieee123-fault", "--set", change)
    assert code == 2 and text.startswith("cosim: --set: ") and cause in text


def test_init_writes_a_scenario_that_runs_with_or_without_its_examples(cosim_says, tmp_path):
    (folder := tmp_path / "Zürich's feeder").mkdir()
    out = tmp_path / "studies" / "first.toml"
    assert cosim_says("init", two_legs(folder), "--out", out)[0] == 0
    text = out.read_text(encoding="utf-8")
    assert tomllib.loads(text)["feeder"] == "../Zürich's feeder/Master.dss"
    result = cosim.run(out)
    assert result.holds and result.customers.restored > 0
    out.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text), encoding="utf-8")
    assert len(cosim.run(out).steps) == 2


def test_init_never_replaces_a_file(cosim_says, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cosim_says("init", "ieee123", "--fault", "l7e")[0] == 2
    assert cosim_says("init", "ieee123-fault")[0] == 2 and not list(tmp_path.iterdir())
    (tmp_path / "scenario.toml").write_text("mine")
    code, text = cosim_says("init", "ieee123")
    assert code == 2 and "exists already" in text
    assert (tmp_path / "scenario.toml").read_text() == "mine"
