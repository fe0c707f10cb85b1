"""Files as a release wrote them. They must open, whole, in every later one."""

import json
from pathlib import Path

import pytest

import cosim
from cosim.sweeps.ledger import Ledger
from feeders.scenario.scenario import load_scenario

STORED = sorted((Path(__file__).parents[2] / "stored").iterdir())
STUDIES = [each.parent for folder in STORED for each in sorted(folder.rglob("scenario.toml"))]


def for_each(folders):
    return pytest.mark.parametrize("folder", folders, ids=lambda path: path.name)


def holds_all_of(now, then):
    if isinstance(then, dict):
        return all(holds_all_of(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return all(holds_all_of(*pair) for pair in zip(now, then, strict=True))
    return now == then


def test_each_problem_has_a_result():
    problems = {load_scenario(each / "scenario.toml").problem for each in STUDIES}
    assert problems == {"pickup", "sequence", "storm", "transmission"}


@for_each(STUDIES)
def test_a_result_opens_whole(folder, tmp_path):
    cosim.load(folder / "result").save(tmp_path)
    for name in ("result.json", "plan.json"):
        now, then = (
            json.loads((each / name).read_text()) for each in (tmp_path, folder / "result")
        )
        assert holds_all_of(now, then)


@for_each(STUDIES)
def test_a_scenario_runs_and_its_plan_replays(folder):
    stored = cosim.load(folder / "result")
    replayed = cosim.validate(folder / "scenario.toml", folder / "result" / "plan.json")
    assert replayed.holds and replayed.served_kw == pytest.approx(stored.served_kw, abs=0.01)
    assert cosim.run(folder / "scenario.toml").objective == pytest.approx(
        stored.objective, rel=0.01
    )


@for_each(STORED)
def test_a_sweep_opens_whole(folder, tmp_path):
    then = json.loads((folder / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(then))
    (tmp_path / ".cosim-files").write_text("sweep.json\n")
    rows = Ledger(tmp_path, then["fingerprint"]).rows.values()
    assert holds_all_of([row.model_dump() for row in rows], then["cases"])
