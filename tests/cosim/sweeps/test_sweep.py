"""A fault in every zone."""

import json
import os
import pickle
import signal

import psutil
import pytest
from support import command, two_legs

import cosim
from cosim.studies.arguments import resolve_scenario
from cosim.sweeps import jobs

# Worst first: the fault, and the kW that are lost, restored and left unserved.
EXPECTED = [
    ["Line.head", 1650, 0, 1650],
    ["Line.la2", 600, 0, 600],
    ["Line.lb2", 500, 0, 500],
    ["Line.la1", 1000, 600, 400],
    ["Line.lb1", 650, 500, 150],
]


def figures(frame):
    return frame[["fault", "lost_kw", "restored_kw", "unserved_kw"]].to_numpy().tolist()


def test_the_command_gives_a_table_and_a_map(tmp_path):
    done = command("sweep", two_legs(tmp_path), "--out", tmp_path / "out")
    assert (done.returncode, done.stderr) == (0, "")
    assert "4 pass, 1 dark" in done.stdout
    cases = json.loads((tmp_path / "out" / "sweep.json").read_text())["cases"]
    assert [case["fault"] for case in cases] == [row[0] for row in EXPECTED]
    assert [case["operations"] for case in cases] == [0, 1, 1, 3, 3]
    assert "Line.la1" in (tmp_path / "out" / "sweep.html").read_text(encoding="utf-8")
    assert cosim.load(tmp_path / "out" / "cases" / "Line.la1").holds


@pytest.mark.slow
def test_an_interrupted_sweep_resumes(tmp_path):
    master, out, seen = two_legs(tmp_path), tmp_path / "out", []

    def interrupt(text):
        if text.startswith("2 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.sweep(master, out=out, jobs=1, progress=interrupt)
    assert figures(cosim.sweep(master, out=out, jobs=1, progress=seen.append)) == EXPECTED
    assert seen == [f"{n} of 5 cases done" for n in (2, 3, 4, 5)]
    cosim.run(master).save(out)
    cosim.sweep(master, faults=["la1"], out=out)
    assert (out / "sweep.csv").read_text().count("\n") == 1 + len(EXPECTED)
    with pytest.raises(cosim.InputError, match="other options"):
        cosim.sweep(master, out=out, supply_kw=[500])


def test_one_failed_case_does_not_stop_the_rest(tmp_path):
    scenario = {"feeder": str(two_legs(tmp_path)), "limits": {"operations_per_step": 1}}
    frame = cosim.sweep(scenario, faults=["la2", "la1"], jobs=1)
    assert frame[["fault", "verdict"]].to_numpy().tolist() == [
        ["Line.la1", "error"],
        ["Line.la2", "pass"],
    ]
    assert "takes 2 operations" in frame["message"][0]


@pytest.mark.slow
@pytest.mark.parametrize("where", [{"jobs": 2}, {"workers": 2}])
def test_a_killed_worker_loses_no_case(tmp_path, where):
    killed = []

    def kill(text):
        if text.startswith("1 of"):
            children = psutil.Process().children()  # a worker's engine is a child of its own
            others = ("resource_tracker", "opendss.process")
            workers = [e for e in children if not any(name in str(e.cmdline()) for name in others)]
            killed.append(max(workers, key=lambda each: each.create_time()).pid)
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))

    assert figures(cosim.sweep(two_legs(tmp_path), progress=kill, **where)) == EXPECTED
    assert killed


def test_a_worker_needs_none_of_the_files(tmp_path):
    (tmp_path / "shape.csv").write_text("1\n0.5\n")
    master = two_legs(tmp_path, more="New Loadshape.day npts=2 mult=(file=shape.csv)")
    sent = pickle.dumps(
        jobs.Job(jobs.pack(resolve_scenario(master), 0, "dss-extensions", None), "la1")
    )
    for path in tmp_path.iterdir():
        path.unlink()
    result = jobs.solve(pickle.loads(sent))
    assert result.holds and result.served_kw == pytest.approx(1250, abs=0.1)
    assert (tmp_path / "shape.csv").as_posix() in result.scripts[0]
