"""Small synthetic feeders, and plain OpenDSS as an independent judge."""

import subprocess
import sys
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import opendssdirect

from feeders.opendss.dss_extensions import DssExtensions

ROOT = Path(__file__).parents[2]

# Two legs from one source. Each leg has two zones, and a tie joins their far ends.
#
#   src --head-- a0 --swa1-- a1 --la1-- a2 --swa2-- a3 --la2-- a4
#                 |                                             : tie
#                 +---swb1-- b1 --lb1-- b2 --swb2-- b3 --lb2-- b4
TWO_LEGS = """\
Clear
New Circuit.two bus1=src basekv=12.47 pu=1.02 mvasc3=2000 mvasc1=2000
New Linecode.wire nphases=3 r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=0 c0=0 units=km normamps=200 emergamps=300
New Line.head bus1=src bus2=a0 linecode=wire length=0.5 units=km
New Line.swa1 bus1=a0 bus2=a1 switch=yes
New Line.la1 bus1=a1 bus2=a2 linecode=wire length=2 units=km
New Line.swa2 bus1=a2 bus2=a3 switch=yes
New Line.la2 bus1=a3 bus2=a4 linecode=wire length=2 units=km
New Line.swb1 bus1=a0 bus2=b1 switch=yes
New Line.lb1 bus1=b1 bus2=b2 linecode=wire length=2 units=km
New Line.swb2 bus1=b2 bus2=b3 switch=yes
New Line.lb2 bus1=b3 bus2=b4 linecode=wire length=2 units=km
{tie}
New Load.a2 bus1=a2 kv=12.47 kw=400 kvar=100
New Load.a4 bus1=a4 kv=12.47 kw=600 kvar=200
New Load.b2 bus1=b2.1 phases=1 kv=7.2 kw=150 kvar=50
New Load.b4 bus1=b4 kv=12.47 kw=500 kvar=150
{more}
Set voltagebases=[12.47, 4.16, 0.48, 0.208]
CalcVoltageBases
"""  # noqa: E501
TIE = "New Line.tie bus1=a4 bus2=b4 switch=yes"
OPEN_TIE = f"{TIE}\nOpen Line.tie 1"
RESTORING = {"swa1": "open", "swa2": "open", "tie": "closed"}  # after a fault on la1


def two_legs_text(tie=OPEN_TIE, more=""):
    return TWO_LEGS.format(tie=tie, more=more)


def two_legs(folder, tie=OPEN_TIE, more=""):
    path = folder / "Master.dss"
    path.write_text(two_legs_text(tie, more), encoding="utf-8")
    return path


def random_feeder(folder, seed):
    """An unbalanced radial feeder with ties, as a scenario with one fault and a rising supply."""
    random = np.random.default_rng(seed)
    count = int(random.integers(12, 30))
    lines = [
        "New Circuit.random bus1=n0 basekv=12.47 pu=1.03 mvasc3=2000 mvasc1=2000",
        "New Linecode.wire nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.2 units=km",
    ]
    switched = {2, 3, *random.choice(range(4, count - 1), 3).tolist()}
    behind_switch, plain, total = set(), [], 0.0
    for bus in range(1, count):
        parent = {1: 0, 2: 1, 3: 1}.get(bus)
        parent = int(random.integers(max(2, bus - 4), bus)) if parent is None else parent
        if bus in switched:
            kind = "switch=yes"
        else:
            kind = f"linecode=wire length={random.uniform(0.3, 2):.3f} units=km"
            plain += [f"l{bus}"] * (parent in behind_switch)
        behind_switch |= {bus} if bus > 1 else set()
        lines.append(f"New Line.l{bus} bus1=n{parent} bus2=n{bus} {kind}")
        kw, phase, model = random.uniform(40, 300), random.integers(1, 4), random.choice([1, 2, 5])
        where = random.choice(
            [
                f"n{bus} kv=12.47",
                f"n{bus}.{phase} phases=1 kv=7.2",
                f"n{bus}.{phase}.{phase % 3 + 1} phases=1 conn=delta kv=12.47",
            ]
        )
        lines.append(f"New Load.d{bus} bus1={where} kw={kw:.1f} pf=0.93 model={model}")
        total += kw
    for tie in range(2):
        one, other = random.choice(range(2, count), 2, replace=False)
        lines.append(f"New Line.t{tie} bus1=n{one} bus2=n{other} switch=yes enabled=no")
    lines += [
        f"New Capacitor.c bus1=n{random.integers(2, count)} kv=12.47 kvar=300",
        f"New PVSystem.pv bus1=n{random.integers(2, count)} kv=12.47 pmpp=200 kva=220",
        "Set voltagebases=[12.47]",
    ]
    path = folder / f"random-{seed}.dss"
    path.write_text("\n".join(lines))
    shares = np.sort(random.uniform(0.2, 1.1, 2))
    return {
        "feeder": str(path),
        "faults": [str(random.choice(plain))],
        "supply": {"kw": (total * shares).round().tolist()},
        "loads": {"priority": {f"d{random.integers(1, count)}": 5}, "dispatchable": ["d1"]},
    }


def plain_opendss(path, *after):
    """The file in OpenDSS, with none of our code."""
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    for command in (f'Redirect "{path}"', *after):
        dss.Text.Command(command)
    assert dss.Solution.Converged()
    return dss


class PlainState(NamedTuple):
    node_kv: dict[str, float]
    base_kv: dict[str, float]  # by bus
    source_kw: float
    is_solution: bool  # converged, and in balance


def plain_state(path, *after):
    """As `plain_opendss`, but in the engine's own process, for a file that might abort it."""
    with closing(DssExtensions()) as engine:
        engine.run([f'Redirect "{path}"', *after])
        node_kv = dict(zip(engine.nodes(), np.abs(engine.voltages()) / 1000, strict=True))
        powers = engine.powers_kva()
        source_kw = -sum(
            kva.real
            for name, kva in zip(engine.elements(), powers, strict=False)
            if name.startswith("Vsource.") and len(set(engine.wiring([name])[0].buses)) == 1
        )
        is_balanced = abs(powers.sum()) < 1
        return PlainState(node_kv, engine.base_kv(), source_kw, engine.converged() and is_balanced)


def result_voltages_kv(result, state):
    pu = result_voltages_pu(result, 1)
    return {node: each * state.base_kv[node.rpartition(".")[0]] for node, each in pu.items()}


def voltages_pu(dss):
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


def result_voltages_pu(result, step):
    layout = result.layout
    names = [
        f"{layout.buses[bus]}.{phase}"
        for bus, phase in zip(layout.node_buses, layout.node_phases, strict=True)
    ]
    return dict(zip(names, result.profiles[step - 1].voltages_pu, strict=True))


def command(*arguments, **options):
    """The `cosim` command in a process of its own."""
    return subprocess.run(
        [sys.executable, "-m", "cosim", *map(str, arguments)],
        capture_output=True,
        text=True,
        errors="replace",
        timeout=300,
        **{"cwd": ROOT, **options},
    )


def files_under(folder):
    return {path: path.stat().st_mtime_ns for path in Path(folder).rglob("*")}
