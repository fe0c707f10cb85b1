"""Scripts composed at random, held to what plain OpenDSS makes of them."""

import numpy as np
import pytest
from support import plain_state, result_voltages_pu, two_legs_text

import cosim
from feeders.errors import EngineError

MORE = """
Edit Line.head bus1=r
New Transformer.reg buses=[src r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.02 %loadloss=0.002
New RegControl.reg transformer=reg winding=2 vreg=124.6 band=2 ptratio=60
New Capacitor.k bus1=b4 kv=12.47 numsteps=2 kvar=[200 200]
New CapControl.k capacitor=k element=Line.lb2 terminal=1 type=kvar on=180 off=-180
New Line.s1 bus1=b4 bus2=s1 linecode=wire length=0.4 units=km
New Line.s2 bus1=s1 bus2=s2 linecode=wire length=0.4 units=km
New Load.s bus1=s2 kv=12.47 xfkva=500 pf=0.9
New Load.one bus1=a3.3 phases=1 kv=7 kw=120 model=2
New Generator.g bus1=a4 kv=12.47 kw=200 pf=0.95
New Linecode.big r1=0.1 x1=0.3 r0=0.3 x0=1 units=km
New SwtControl.t switchedobj=Line.tie state=open
New Recloser.r Line.swb1 1 phasetrip=2000 groundtrip=2000
New EnergyMeter.m Line.head 1 peakcurrent=[100 100 100]
Set maxcontroliter=100 maxiterations=100 tolerance=1e-7
"""
COMMANDS = [
    *["Solve"] * 5,
    "Solve mode=snapshot",
    "CalcVoltageBases",
    "Solve\nAllocateLoads",
    "Solve\nReduce",
    "Solve\nRemove Line.s2 keepload=yes",
    "Solve\nReconductor line1=head line2=lb1 linecode=big",
    "SetLoadAndGenKV",
    "Set loadmult=0.4",
    "Set loadmult=1.6",
    "Set genmult=2",
    "Set year=4",
    "Set controlmode=off",
    "Set controlmode=static",
    "Set algorithm=newton",
    "Reset",
    "Init",
    "BatchEdit RegControl..* enabled=no",
    "RegControl.reg.maxtapchange=0",
    "RegControl.reg.vreg=121",
    "Edit Transformer.reg wdg=2 tap=1.02",
    "Disable CapControl.k",
    "Capacitor.k.states=[1 0]",
    "Open Capacitor.k 1",
    "Edit Vsource.source pu=0.99",
    "Edit Load.b4 kw=1500\n~ kvar=700",
    "Disable Load.a2",
    "Enable Load.a2",
    "Open Line.swa2 1",
    "Close Line.swa2 1",
    "Open Line.swb2 2 3",
    "Close Line.tie 1",
    "Edit SwtControl.t action=close",
    "Edit SwtControl.t state=open",
    "Edit Recloser.r state=open\nClose Line.swb1 1",
    "Line.swa2.enabled=no",
    "New Load.late bus1=b2.2 phases=1 kv=7.2 kw=90",
]


def differences(folder, seed):
    """Ours less plain OpenDSS's at each node, in pu; None where that has no solution."""
    random = np.random.default_rng(seed)
    chosen = random.choice(COMMANDS, random.integers(4, 14), replace=False)
    master = folder / f"script-{seed}.dss"
    master.write_text(two_legs_text(more=MORE) + "\n".join([*chosen, ""]))
    try:
        plain = plain_state(master, "Solve")
    except EngineError:
        return None
    if not plain.is_solution:
        return None
    result = cosim.validate(master, {"steps": [{}]})
    assert result.holds, (seed, chosen, result)
    assert "no listed mend explains" not in " ".join(result.notes), (seed, chosen)
    if "from a cold start" in " ".join(result.notes):  # a generator held up its island
        plain = plain_state(master, "Solve", "Init", "Solve")
    ours = result_voltages_pu(result, 1)
    return [ours[node] - kv / (12.47 / 3**0.5) for node, kv in plain.node_kv.items()]


@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 300), marks=pytest.mark.slow)])
def test_the_intact_state_is_plain_opendss(tmp_path, seeds):
    found = {seed: gaps for seed in seeds if (gaps := differences(tmp_path, seed)) is not None}
    assert len(found) > 0.8 * len(seeds)
    assert {
        seed: worst for seed, gaps in found.items() if (worst := np.abs(gaps).max()) > 1e-4
    } == {}
