"""Transformers that act as one: in parallel, in a delta, or as open-delta regulators."""

import numpy as np
import pytest
from support import plain_opendss, two_legs_text, voltages_pu

import cosim
from controllers.model.grid import Grid
from cosim.studies.arguments import resolve_scenario
from feeders.case import build_case


def unit(name, buses, kvs, kva=1500, more=""):
    return f"New Transformer.{name} buses=[{buses}] kvs=[{kvs}] kvas=[{kva} {kva}] xhl=3 {more}\n"


def regulated(*names):
    return "".join(
        f"New RegControl.{name} transformer={name} winding=2 vreg=122 ptratio=104 band=4\n"
        for name in names
    )


PARALLEL = unit("big", "hv src", "69 12.47", 2000, "conns=[delta wye]") + unit(
    "small", "hv src", "69 12.47", 1000, "conns=[delta wye]"
)
OPEN_DELTA = (
    unit("ab", "mid.1.2 src.1.2", "12.47 12.47", more="phases=1")
    + unit("cb", "mid.3.2 src.3.2", "12.47 12.47", more="phases=1")
    + regulated("ab", "cb")
    + "New Line.jumper phases=1 bus1=mid.2 bus2=src.2 "
)
HEADS = {
    "parallel": PARALLEL,
    "parallel regulators": PARALLEL + regulated("big", "small").replace("104", "60"),
    "open delta": unit("sub", "hv mid", "69 12.47", 5000) + OPEN_DELTA + "switch=yes",
    "ungrounded open delta": unit("sub", "hv mid", "69 12.47", 5000, "conns=[delta delta]")
    + OPEN_DELTA
    + "r1=1e-6 r0=1e-6 x1=0 x0=0",
    "closed delta": "".join(
        unit(f"t{p}", f"hv.{p}.{p % 3 + 1} src.{p}.{p % 3 + 1}", "69 12.47", more="phases=1")
        for p in (1, 2, 3)
    ),
    "open wye, open delta": "".join(
        unit(f"t{p}", f"hv.{p}.0 src.{p}.{p + 1}", "39.84 12.47", 4000, "phases=1") for p in (1, 2)
    ),
}


def feeder(folder, head, more=""):
    """The two legs with loads between phases, behind a substation."""
    text = two_legs_text(more=f"{HEADS[head]}\nBatchEdit Load..* conn=delta kv=12.47\n{more}")
    text = text.replace("bus1=src basekv=12.47", "bus1=hv basekv=69").replace("b2.1 ", "b2.1.2 ")
    text = text.replace("c1=0 c0=0", "c1=200 c0=200").replace("[12.47,", "[69, 12.47,")
    (folder / "Master.dss").write_text(text)
    return folder / "Master.dss"


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("controller", ["nc-admm", "hierarchical-admm", "nodal-admm"])
def test_a_feeder_behind_a_bank_is_restored(tmp_path, head, controller):
    result = cosim.run(feeder(tmp_path, head), faults=["la1"], controller=controller)
    assert result.holds and result.converged
    assert result.steps[-1].served_kw == pytest.approx(1250, abs=0.1)


@pytest.mark.parametrize("head", HEADS)
def test_the_model_of_a_bank_is_near_ac(tmp_path, head):
    master = feeder(tmp_path, head)
    # The bank's own drop also shifts a floating neutral, which only the corrections see.
    most_pu = 0.02 if head == "ungrounded open delta" else 0.005
    assert cosim.inspect(master).max_voltage_error_pu < most_pu
    loadings = cosim.run(master, faults=["la1"], repair=False).table("loadings")
    units = loadings[loadings.branch.str.startswith("Transformer.")]
    assert len(units) > 1
    assert units.linear_pct.tolist() == pytest.approx(units.ac_pct.tolist(), rel=0.05)


@pytest.mark.parametrize("head", ["open delta", "ungrounded open delta"])
def test_a_tap_of_an_open_delta_moves_each_phase_as_in_ac(tmp_path, head):
    master = feeder(tmp_path, head, "BatchEdit Load..* kw=1 kvar=0")
    solved = ("Set controlmode=off", "Transformer.cb.tap=1", "Transformer.ab.tap={}", "Solve")
    low, high = (
        voltages_pu(plain_opendss(master, *(each.format(tap) for each in solved)))
        for tap in (1, 1.00625)
    )
    grid = Grid(build_case(resolve_scenario(master)).circuit)
    count = len(grid.nodes)
    rise_u = np.linalg.solve(
        (grid.arrive.T - grid.ratio).toarray()[:count], grid.tap_gain.toarray()[:count, 0]
    )
    names = [grid.network.nodes[node] for node in grid.nodes]
    assert rise_u / 2 == pytest.approx([high[name] - low[name] for name in names], abs=3e-4)


def test_parallel_regulators_move_together(tmp_path):
    master = feeder(tmp_path, "parallel regulators", "Edit Vsource.source pu=0.97")
    scenario = {"feeder": str(master), "supply": {"kw": [2000]}, "limits": {"v_min_pu": 0.97}}
    result = cosim.run(scenario, faults=["la1"])
    assert result.holds and result.served_kw == pytest.approx(1250, abs=0.1)
    big, small = result.plan.steps[0].taps.values()
    assert big == small > 0


def test_parallel_units_carry_more_than_one_could(tmp_path):
    master = feeder(tmp_path, "parallel", "Edit Load.b4 kw=3000 kvar=0")
    result = cosim.run(master, faults=["la1"])
    assert result.holds and result.served_kw == pytest.approx(3750, abs=0.1)


def test_a_bypass_beside_a_wye_regulator_is_still_a_loop(tmp_path):
    more = unit("r", "b4.1 c.1", "7.2 7.2", more="phases=1")
    more += "New Line.bypass phases=1 bus1=b4.1 bus2=c.1"
    with pytest.raises(cosim.InputError, match=r"Line\.bypass: it closes a loop"):
        cosim.run(feeder(tmp_path, "parallel", more), controller="nc-admm")
