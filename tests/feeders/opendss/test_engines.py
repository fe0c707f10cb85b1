"""The engines' processes, and what counts as a solution."""

import os
import signal
import tempfile
from contextlib import closing
from dataclasses import replace

import numpy as np
import psutil
import pytest
from support import RESTORING, command, plain_opendss, result_voltages_pu, two_legs, voltages_pu

import cosim
from feeders.opendss import dss_extensions
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engines import open_engine
from feeders.opendss.reading.loading import load_circuit, reusing_circuits
from feeders.opendss.script import read_script
from feeders.opendss.solving import attempt

ABORTING = "New Capacitor.k bus1=a4 kv=12.47 conn=delta kvar=0 xl=4 cmatrix=[6|0 6|0 0 6]"
CONTROLLED = """
Edit Line.head bus1=r
New Transformer.reg buses=[src r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 ctprim=100 r=3 x=3
New Capacitor.k bus1=b4 kv=12.47 kvar=300
New CapControl.k capacitor=k element=Line.lb2 terminal=1 type=kvar on=200 off=-200
New Generator.g bus1=a4 kv=12.47 kw=100"""
STEPS = [
    {"switches": RESTORING},
    {"loads": dict.fromkeys(("a4", "b4"), 0), "generators": {"g": {"kw": 20}}},
    {"taps": {"reg": -5}, "capacitors": {"k": "off"}},
]


@pytest.fixture(params=["forking", "compiling"])
def platform(request, monkeypatch):
    """Windows cannot fork, and compiles each step anew."""
    if request.param == "compiling":
        monkeypatch.delattr(os, "fork", raising=False)
        monkeypatch.setattr(dss_extensions, "_idle", {})


def test_a_step_is_its_script_whatever_came_before(tmp_path, platform):
    master = two_legs(tmp_path, more=CONTROLLED)
    plan = {"steps": [*STEPS, {"loads": {"a4": 1, "b4": 1}, "generators": {"g": {"kw": 100}}}]}
    result = cosim.validate(master, plan, faults=["la1"])
    for number, script in enumerate(result.scripts, start=1):
        (tmp_path / "step.dss").write_text(script)
        alone = voltages_pu(plain_opendss(tmp_path / "step.dss"))
        assert result_voltages_pu(result, number) == pytest.approx(alone, abs=1e-6)


@pytest.mark.parametrize("has_crashed", [False, True])
def test_a_rewound_engine_forgets_the_step(tmp_path, has_crashed):
    commands = load_circuit(read_script(two_legs(tmp_path))).commands
    with closing(DssExtensions()) as engine:
        engine.start_from(commands)
        intact = engine.ask(["Load.a4"], "kw")
        engine.run(["Edit Load.a4 kw=1"])
        if has_crashed and engine.process.forks:
            last_copy = psutil.Process(engine.process.child.pid).children(recursive=True)[-1]
            last_copy.send_signal(signal.SIGABRT)
        engine.rewind()
        for _ in range(2):
            engine.start_from(commands)
            assert engine.ask(["Load.a4"], "kw") == intact != [("1",)]
            engine.run(["Edit Load.a4 kw=2"])


def test_the_caller_outlives_an_abort(tmp_path, platform):
    with pytest.raises(cosim.InputError, match=r"Master\.dss, line 19: Capacitor\.k: .* crashed"):
        cosim.inspect(two_legs(tmp_path, more=ABORTING))
    assert cosim.inspect(two_legs(tmp_path)).served_kw == pytest.approx(1650)


def test_an_abort_is_one_line_and_exit_code_2(tmp_path):
    ended = command("inspect", two_legs(tmp_path, more=ABORTING))
    assert ended.returncode == 2 and ended.stdout == ""
    assert ended.stderr.count("\n") == 1 and "Capacitor.k" in ended.stderr


def test_a_killed_engine_is_an_error_and_is_started_again(engine_name):
    with open_engine(engine_name) as engine:
        version = engine.version()
        engine.process.forget()
        engine.process.child.kill()
        with pytest.raises(cosim.CosimError, match="crashed"):
            engine.run(["Clear"])
        assert engine.version() == version


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer's signal")
def test_an_interrupt_leaves_no_answer_behind(tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    master, handler = two_legs(tmp_path), signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt), closing(DssExtensions()) as engine:
            engine.run([f'Redirect "{master}"'])
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            engine.run(["Solve mode=yearly number=100000000"])
    finally:
        signal.signal(signal.SIGALRM, handler)
    assert cosim.inspect(master).served_kw == pytest.approx(1650)


@pytest.mark.slow
def test_what_epri_refuses_is_named_by_its_line(tmp_path):
    pytest.importorskip("py_dss_interface")
    master = two_legs(tmp_path, more="New Recloser.r Line.swb1 phasetrip=900 tdgrfast=1")
    with pytest.raises(cosim.InputError, match=r"Master\.dss, line 19"):
        cosim.validate(master, {"steps": [{}]}, engine="epri")


def test_a_temporary_folder_with_any_letters(tmp_path, monkeypatch, engine_name):
    (tmp_path / "Zoë").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "Zoë"))
    monkeypatch.setattr(dss_extensions, "_idle", {})
    assert cosim.validate(two_legs(tmp_path), {"steps": [{}]}, engine=engine_name).holds
    assert not list((tmp_path / "Zoë").iterdir())
    dss_extensions._close_idle()


def test_a_solution_out_of_balance_is_none(tmp_path):
    master = two_legs(tmp_path)
    with closing(DssExtensions()) as engine:
        engine.run([f'Redirect "{master}"', "Solve"])
        assert not attempt(engine).failure
        engine.run(["Open Load.a2 1"])  # which OpenDSS goes on counting
        assert "differ from the loads and losses" in attempt(engine).failure
        assert engine.converged()


def near_collapse(folder, kw):
    (folder / "nose.dss").write_text(
        "New Circuit.n bus1=s basekv=10 r1=0 x1=1e-4 r0=0 x0=1e-4\n"
        "New Line.l bus1=s bus2=b r1=10 r0=10 x1=0 x0=0 c1=0 c0=0\n"
        f"New Load.l bus1=b kv=10 kw={kw} pf=1 vminpu=0 vlowpu=0\n"
        "Set voltagebases=[10]"
    )
    return folder / "nose.dss"


def test_the_tolerance_is_loosened_only_as_needed_and_says_so(tmp_path):
    """The line can carry 2,500 kW at most, and the iteration slows down towards that."""
    for kw, said in ((2400, []), (2499.6, ["1e-06."]), (2499.97, ["0.0001."])):
        notes = cosim.inspect(near_collapse(tmp_path, kw)).notes
        assert [each.split()[-1] for each in notes if "the tolerance is" in each] == said
        assert not any("no listed mend" in each for each in notes)


def test_a_step_says_when_its_tolerance_is_loosened(tmp_path):
    master = near_collapse(tmp_path, 2600)
    with master.open("a") as file:
        file.write("\nNew Generator.g bus1=b kv=6 kw=300 pf=1 vminpu=0.5 vmaxpu=1.5")
    result = cosim.validate(master, {"steps": [{}, {"generators": {"g": {"kw": 100.4}}}]})
    assert [each for each in result.notes if each.startswith("Step")] == [
        "Step 2 converges only to a tolerance of 1e-06."
    ]
    assert result.scripts[1].endswith("Set tolerance=1e-06\nInit\nSolve\n")


def test_a_difference_from_plain_opendss_is_named(tmp_path):
    script = read_script(two_legs(tmp_path))
    assert not any("differs" in each for each in load_circuit(script).notes)
    heavier = replace(script, additions=lambda engine: ["Edit Load.a4 kw=900"])
    (note,) = (each for each in load_circuit(heavier).notes if "no listed mend explains" in each)
    assert "most at a4." in note


def test_a_circuit_is_reused_only_on_request_and_for_the_same_script(tmp_path):
    script = read_script(two_legs(tmp_path))
    assert load_circuit(script) is not load_circuit(script)
    with reusing_circuits():
        first = load_circuit(script)
        assert load_circuit(read_script(two_legs(tmp_path))) is first
        assert (
            len(load_circuit(script, ["la1"]).network.switches) == len(first.network.switches) + 1
        )
        other = load_circuit(read_script(two_legs(tmp_path, more="Edit Load.a4 kw=900")))
    assert np.abs(other.intact.magnitudes_pu - first.intact.magnitudes_pu).max() > 1e-3
