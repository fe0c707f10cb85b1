"""Writes the 118-bus tables, the 33-bus feeder and the scenario t118d30.

    python -m feeders.data.transmission.regenerate path/to/case33bw.m

It needs PYPOWER. NOTICE.md says where the published cases are, and which figures are ours.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path

import numpy as np

from feeders.arrays import Floats

HERE = Path(__file__).parent
SEED = 0

# Table VIII of Zhao and others. It lacks the loads at 75 and 76, which are the standard case's.
SYSTEM_LOADS_MW = {
    **{7: 49, 18: 60, 19: 45, 20: 48, 27: 71, 28: 47, 29: 34, 33: 43, 34: 59, 35: 33},
    **{39: 37, 53: 43, 57: 32, 58: 42, 70: 66, 74: 68, 75: 47, 76: 68, 77: 61, 84: 41},
    **{90: 163, 102: 55, 104: 38, 105: 31, 106: 43, 107: 50, 108: 32, 109: 48, 112: 68, 118: 53},
}
GENERATORS_KW = {6: 1000, 18: 700, 33: 300}  # the buses and proportions of Table XIV
WIND_FARMS_MW = {17: 60, 51: 60, 96: 60}

SCENARIO = """\
# Written by transmission/regenerate.py. Published: Zhao and others, "Coordinated Restoration of
# Transmission and Distribution System Using Decentralized Scheme", Table VIII: buses and loads.
# Ours: the weights (drawn once from seed 0), the wind farms and the limits of a step.
format = 1
description = "IEEE 118 with 30 active 33-bus systems, from no load to full load"
feeder = "ieee118"
controller = "tl-atc"

[limits]
allow_intact_voltages = false

[transmission]
replace_loads = true
min_step_minutes = 5
max_step_minutes = 15
max_frequency_deviation_hz = 0.5
"""


def _write_table(path: Path, header: str, rows: Iterable[Sequence[float]]) -> None:
    lines = [",".join(f"{value:.8g}" for value in row) for row in rows]
    path.write_text("\n".join([header, *lines, ""]))


def write_grid(random: np.random.Generator) -> None:
    case, folder = import_module("pypower.case118").case118(), HERE / "ieee118"
    bus, unit, branch = case["bus"], case["gen"], case["branch"]
    priority = random.uniform(1.2, 3, len(bus)).round(2)
    _write_table(
        folder / "buses.csv",
        "bus,kv,load_mw,load_mvar,shunt_mvar,priority",
        np.column_stack([bus[:, [0, 9, 2, 3, 5]], priority]),
    )
    highest_kv = bus[branch[:, :2].astype(int) - 1, 9].max(axis=1)
    _write_table(
        folder / "branches.csv",
        "from,to,r_pu,x_pu,b_pu,ratio,rating_mva",
        np.column_stack([branch[:, [0, 1, 2, 3, 4, 8]], np.where(highest_kv > 200, 600, 200)]),
    )
    max_mw = unit[:, 8] * (unit[:, 1] > 0)  # the others are the case's synchronous condensers
    _write_table(
        folder / "generators.csv",
        "bus,max_mw,ramp_mw_per_h,min_mvar,max_mvar,dip_hz",
        np.column_stack([unit[:, 0], max_mw, 0.6 * max_mw, unit[:, [4, 3]], 5 + 0 * max_mw]),
    )


def _matrix(case: str, name: str) -> Floats:
    body = re.split(rf"mpc\.{name} = \[.*\n", case)[1].partition("];")[0]
    return np.array([row.split() for row in body.split(";")[:-1]], dtype=float)


def write_feeder(case: str) -> None:
    lines = [
        "! ieee33-active: written by regenerate.py. Origin: NOTICE.md.",
        "Clear",
        "New Circuit.ieee33 bus1=1 basekv=12.66 pu=1.02 r1=0 x1=1e-6 r0=0 x0=1e-6",
    ]
    lines += [
        f"New Line.l{end:g} bus1={start:g} bus2={end:g} r1={r:g} x1={x:g} r0={r:g} x0={x:g} "
        "c1=0 c0=0 length=1 normamps=0 emergamps=0"
        for start, end, r, x, in_service in _matrix(case, "branch")[:, [0, 1, 2, 3, 10]]
        if in_service
    ]
    lines += [
        f"New Load.l{bus:g} bus1={bus:g} kv=12.66 kw={kw:g} kvar={kvar:g}"
        for bus, kw, kvar in _matrix(case, "bus")[:, [0, 2, 3]]
        if kw
    ]
    lines += [
        f"New Generator.g{bus} bus1={bus} kv=12.66 kw={kw} kvar=0 kva={1.3 * kw:g} "
        f"maxkvar={0.75 * kw:g} minkvar={-0.75 * kw:g}"
        for bus, kw in GENERATORS_KW.items()
    ]
    lines += ["Set VoltageBases=[12.66]", "CalcVoltageBases", ""]
    (HERE / "ieee33-active.dss").write_text("\n".join(lines))


def write_scenario(random: np.random.Generator) -> None:
    tables = [
        f'[[transmission.renewables]]\nname = "wind{bus}"\nbus = "{bus}"\nmax_mw = {mw}\n'
        for bus, mw in WIND_FARMS_MW.items()
    ]
    for bus, mw in SYSTEM_LOADS_MW.items():
        picked = random.choice(np.arange(2, 34), 8, replace=False)
        classes = sorted(zip(picked, [2] * 3 + [1.5] * 5, strict=True))
        priority = ", ".join(f"l{load} = {weight}" for load, weight in classes)
        tables.append(
            f'[[transmission.systems]]\nname = "ds{bus}"\nbus = "{bus}"\n'
            f'feeder = "ieee33-active"\nload_mw = {mw}\nweight = {random.uniform(1.2, 2.4):.2f}\n'
            f"priority = {{ {priority} }}\n"
        )
    (HERE.parent / "scenarios" / "t118d30.toml").write_text("\n".join([SCENARIO, *tables]))


if __name__ == "__main__":
    generator = np.random.default_rng(SEED)
    write_grid(generator)
    write_feeder(Path(sys.argv[1]).read_text())
    write_scenario(generator)
