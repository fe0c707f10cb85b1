"""The `cosim` command, as the contract has it."""

import json
import os
import signal
import subprocess
import sys

import pytest
from support import ROOT, command, two_legs

import cosim
from cosim.api import run

STEP_KEYS = {
    *("served_kw", "source_kw", "v_min_pu", "v_max_pu", "max_loading_pct"),
    *("max_voltage_error_pu", "violations", "switched"),
}


def test_the_main_job(tmp_path):
    legacy_console = os.environ | {"PYTHONIOENCODING": "cp437"}
    done = command("run", "ieee123-fault", "--out", tmp_path, env=legacy_console)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("PASS") and "close Line.sw7" in done.stdout
    for name in ("plan.json", "report.html", "switching.csv", "voltages.csv", "loadings.csv"):
        assert (tmp_path / name).stat().st_size
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["format"], result["verdict"], result["converged"]) == (1, "pass", True)
    assert all(set(step) >= STEP_KEYS for step in result["steps"])
    assert result["steps"][0]["switched"][0] == {"name": "Line.sw4", "action": "open"}


def test_help_imports_nothing_heavy():
    probe = "import sys, cosim.cli; print({'numpy', 'opendssdirect'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], cwd=ROOT).strip() == b"set()"


def test_list_and_inspect(cosim_says):
    assert all(word in cosim_says("list")[1] for word in ("ieee8500", "ieee123-fault", "nc-admm"))
    code, text = cosim_says("inspect", "ieee123")
    assert code == 0 and "3,615.3 kW" in text and "open tie" in text


def test_a_plan_that_fails_exits_1(cosim_says, tmp_path):
    options = (two_legs(tmp_path), "--fault", "la1", "--supply", "1252")
    assert cosim_says("run", *options, "--out", tmp_path / "good")[0] == 0
    assert (
        cosim_says(
            "run", *options, "--no-repair", "--controller", "nc-admm", "--out", tmp_path / "bad"
        )[0]
        == 1
    )
    for folder, expected in (("good", 0), ("bad", 1)):
        plan = tmp_path / folder / "plan.json"
        assert cosim_says("validate", options[0], plan, *options[1:])[0] == expected


def test_validate_never_replaces_its_input(cosim_says, tmp_path):
    master, out = two_legs(tmp_path), tmp_path / "out"
    run(master, faults=["la1"]).save(out)
    code, text = cosim_says("validate", master, out / "switching.csv", "--out", out)
    assert code == 2 and "could replace it" in text


def test_compare(cosim_says, tmp_path):
    master = two_legs(tmp_path)
    code, text = cosim_says("compare", master, "--fault", "la1", "--controller", "central")
    assert code == 0 and "1,247" in text
    frame = cosim.compare(master, faults=["la1"], supply_kw=[1252]).set_index("controller")
    assert list(frame.index) == [
        *("branch-exchange", "nc-admm", "nc-admm as published", "projection-admm", "central")
    ]
    assert frame.loc["nc-admm as published", "verdict"] == "fail"
    assert frame.loc["nc-admm", ["first_verdict", "verdict"]].tolist() == ["fail", "pass"]
    assert frame.loc["nc-admm", "gap_pct"] == pytest.approx(0, abs=0.01)
    assert frame.loc["nc-admm", "messages"] > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("run", "ieee123", "--fault", "Line.L733"), "did you mean Line.l73?"),
        (("run", "ieee123-fault", "--supply", "400,-1,3500"), "supply.kw[2]"),
        (("run", "ieee123-fault", "--supply", "400;1400"), "400,1400,3500"),
        (("run", "ieee123", "--supply", "nan"), "finite"),
        (("run", "ieee123", "--fault", "L115"), "nothing to restore"),
        (("run", "ieee123", "--supply", "0"), "nothing to restore"),
        (("run", "ieee123-falt"), "did you mean ieee123-fault?"),
        (("run", "ieee123-fault", "--controller", "dmpc"), "these do: branch-exchange, nc-admm"),
        (("run", "ieee123-fault", "--controller", "nodal-admm"), "needs a [sequence] table"),
        (("run", "t6d2", "--controller", "central", "--as-published"), "no published form"),
        (("run", "ieee123-fault", "--engine", "other"), "dss-extensions or epri"),
        (("run", "ieee123-fault", "--message-loss", "1"), "message_loss"),
        (("run", "ieee123-fault", "--workers", "0"), "at least 1"),
        (("run", "ieee123-fault", "--time-limit", "0"), "above zero"),
        (("validate", "ieee123-fault", "gone.json"), "gone.json"),
        (("reference", "nothing"), "no such built-in scenario"),
    ],
)
def test_bad_input_is_one_sentence_and_exit_2(cosim_says, arguments, words):
    code, text = cosim_says(*arguments)
    assert code == 2 and words in text
    assert text.startswith("cosim: ") and text.count("\n") == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_file(tmp_path, encoding):
    two_legs(tmp_path)
    text = "# Störung\nfeeder = '.\\master.dss'\nfaults = ['LINE.LA1']\n[supply]\nkw = [700, 2000]"
    (tmp_path / "own.toml").write_text(text, encoding=encoding, newline="\r\n")
    result = cosim.run(tmp_path / "own.toml")
    assert result.holds and result.steps[1].served_kw == pytest.approx(1250, abs=0.1)
    (tmp_path / "own.toml").write_text(text.replace("supply", "suply"), encoding=encoding)
    with pytest.raises(cosim.InputError, match=r"own.toml: suply: .* did you mean supply"):
        cosim.run(tmp_path / "own.toml")


def test_a_second_run_leaves_no_stale_step_and_deletes_nothing_else(tmp_path):
    master, out = two_legs(tmp_path), tmp_path / "out"
    run(master, supply_kw=[700, 2000]).save(out)
    (out / "steps" / "step-09.dss").write_text("mine")
    run(master).save(out)
    assert sorted(each.name for each in (out / "steps").iterdir()) == ["step-01.dss", "step-09.dss"]
    (tmp_path / "plan.json").write_text("mine")
    with pytest.raises(cosim.InputError, match="will not replace it"):
        run(master).save(tmp_path)
    assert (tmp_path / "plan.json").read_text() == "mine"


def test_a_name_like_a_formula_stays_text(tmp_path):
    master = two_legs(tmp_path, more="New Line.x bus1=b4 bus2=+sum linecode=wire length=0.1")
    run(master).save(tmp_path / "out")
    assert "1,'+sum,1," in (tmp_path / "out" / "voltages.csv").read_text()


@pytest.mark.parametrize(("controller", "exit_code"), [("nc-admm", 1), ("branch-exchange", 0)])
def test_a_time_limit_ends_cleanly(cosim_says, controller, exit_code):
    options = ("--controller", controller, "--time-limit", "0.001")
    code, text = cosim_says("run", "ieee123-fault", *options)
    assert (
        code == exit_code and "Did NOT converge" in text and "time limit" in " ".join(text.split())
    )


@pytest.mark.skipif(sys.platform == "win32", reason="it raises the signal in its own process")
def test_ctrl_c_keeps_the_best_plan_that_held(tmp_path):
    def press_ctrl_c(text):
        if text.startswith("plan 2"):
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = run("ieee123", faults=["L59"], controller="nc-admm", progress=press_ctrl_c)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.holds and result.ending == "interrupted"
