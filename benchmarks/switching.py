"""The classic systems with many ties: `python -m benchmarks.switching CSV [PART ...]`.

The CSV file has the columns `feeder`, `fault` and `best_objective`, with the feeders' paths
starting two folders above it. Both slacks on intact values are zero. The parts:

- `known` (the default) sets the default controller beside the best known plans.
- `zones` sets it beside `central`, after a fault in every zone; `zones:10` takes every tenth.
- `switches` does so with switches only, on the two smallest systems.
- `certify` bounds the optima of those two by a cone programme, with single loads and with switches
  only. It needs `pip install pyscipopt`.
"""

import csv
import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import cosim
from benchmarks.pickup import command
from cosim.studies.arguments import resolve_scenario
from feeders.case import NothingToRestoreError, build_case

NO_SLACK = {"intact_slack_pu": 0, "intact_slack_pct": 0}
SMALL_BUSES = 40
CENTRAL_SECONDS, CONE_SECONDS = 10, 120


def scenario_of(feeder: Path, fault: str) -> dict[str, Any]:
    return {"feeder": str(feeder), "faults": [fault], "limits": NO_SLACK}


def _summary(gaps_pct: list[float]) -> str:
    return f"median gap {np.median(gaps_pct):.2f}%, worst {max(gaps_pct):.2f}%"


def known(cases: list[tuple[Path, str, float]]) -> None:
    gaps_pct, seconds = [], []
    with TemporaryDirectory() as name:
        for feeder, fault, best in cases:
            file = Path(name) / "scenario.toml"
            limits = "".join(f"{key} = {value}\n" for key, value in NO_SLACK.items())
            file.write_text(f"feeder = '{feeder}'\nfaults = ['{fault}']\n[limits]\n{limits}")
            done = command(Path(name), "run", file)
            objective = done.result["objective"] * (done.result["verdict"] == "pass")
            gaps_pct.append(100 * (1 - objective / best))
            seconds.append(done.seconds)
            print(
                f"{feeder.stem} {fault}: {objective:,.0f} against {best:,.0f}; {done}", flush=True
            )
    print(f"{_summary(gaps_pct)}; at most {max(seconds):.1f} s")


def beside_central(feeders: list[Path], every: int, more: dict[str, Any]) -> None:
    for feeder in feeders:
        gaps_pct, seconds = [], []
        for switch in [e for e in cosim.inspect(feeder).switches if e.normally_closed][::every]:
            scenario = scenario_of(feeder, switch.name) | more
            try:
                ours = cosim.run(scenario)
            except NothingToRestoreError:
                continue
            central = cosim.run(scenario, controller="central", time_limit_s=CENTRAL_SECONDS)
            best = central.objective * central.holds
            gaps_pct.append(100 * (1 - ours.objective * ours.holds / best) if best else 0)
            seconds.append(ours.seconds)
        summary = f"{len(gaps_pct)} faults, {_summary(gaps_pct)}, at most {max(seconds):.1f} s"
        print(f"{feeder.stem}: {summary}", flush=True)


def cone_bound(scenario: dict[str, Any], reached: float) -> float:
    """No plan of a balanced feeder, on which every line is a switch, scores more than this.

    Baran and Wu's DistFlow, with each line's current relaxed to a cone after Farivar and Low.
    Every AC solution is a point of it. Only points that score more than `reached` are sought.
    """
    from pyscipopt import Model, quicksum

    case, model = build_case(resolve_scenario(scenario)), Model()
    network, count = case.network, len(case.network.buses)
    if network.capacitors or network.regulators or network.generators:
        raise ValueError("the cone programme has only lines and loads")
    base_kva = sum(each.kw for each in network.loads)
    base_ohm = 3000 * network.buses[0].base_kv ** 2 / base_kva
    low = np.ones(count)
    np.minimum.at(low, network.node_bus, case.voltage_band_pu[0] - 1e-6)  # the replay's tolerance
    source = network.sources[0].buses[0]
    live = [model.addVar(vtype="B", lb=bus == source) for bus in range(count)]
    gives_kvar = min(each.kvar for each in network.loads) < 0  # if not, no voltage rises
    high = case.scenario.limits.v_max_pu**2 if gives_kvar else 1
    u = [model.addVar(lb=bus == source, ub=1 if bus == source else high) for bus in range(count)]
    parents, into_p, into_q, arriving = ([[] for _ in range(count)] for _ in range(4))
    gains = []
    for line in network.branches:
        if line.name in case.isolating_switches:
            gains.append(-case.scenario.switch_cost_kw * line.normally_closed)
            continue
        ohms = np.linalg.inv(-line.admittance_s[:3, 3:])
        z, closed, feeds = (ohms[0, 0] - ohms[0, 1]) / base_ohm, model.addVar(vtype="B"), []
        for start, end in (line.buses, line.buses[::-1]):
            feeds.append(on := model.addVar(vtype="B"))
            # Each figure is zero unless the line feeds this way, which keeps the relaxation tight.
            p, square, sent = (model.addVar(ub=2) for _ in range(3))
            q, idle = model.addVar(lb=-2 * gives_kvar), live[start] - on
            left = sent - 2 * (z.real * p + z.imag * q) + abs(z) ** 2 * square
            for value, share, bus in (
                (sent, on, start),
                (u[start] - sent, idle, start),
                (left, on, end),
            ):
                model.addCons(value >= low[bus] ** 2 * share)
                model.addCons(value <= high * share)
            for row in (
                p <= 1.3 * on,
                q <= 1.3 * on,
                -q <= 1.3 * on,
                p * p + q * q <= square * sent,
            ):
                model.addCons(row)
            arriving[end].append(left)
            parents[end].append(on)
            for into, flow, part in ((into_p, p, z.real), (into_q, q, z.imag)):
                into[start].append(-flow)
                into[end].append(flow - part * square)
        model.addCons(quicksum(feeds) <= closed)
        for bus in line.buses:
            model.addCons(closed + live[bus] - quicksum(feeds) <= 1)
        moved = 1 - closed if line.normally_closed else closed
        gains.append(-case.scenario.switch_cost_kw * moved)
    for load, may_shed in zip(network.loads, case.may_shed, strict=True):
        served = model.addVar(vtype="B") if may_shed else live[load.buses[0]]
        model.addCons(served <= live[load.buses[0]])
        into_p[load.buses[0]].append(-load.kw / base_kva * served)
        into_q[load.buses[0]].append(-load.kvar / base_kva * served)
        gains.append(load.kw * served)
    for bus in range(count):
        model.addCons(quicksum(parents[bus]) == (0 if bus == source else live[bus]))
        if bus != source:
            model.addCons(quicksum(arriving[bus]) == u[bus])
            model.addCons(quicksum(into_p[bus]) == 0)
            model.addCons(quicksum(into_q[bus]) == 0)
    model.setObjective(quicksum(gains), "maximize")
    model.setObjlimit(reached + 0.01)
    model.setParam("limits/time", CONE_SECONDS)
    model.hideOutput()
    model.optimize()
    return reached if model.getStatus() == "infeasible" else max(model.getDualbound(), reached)


def certify(cases: list[tuple[Path, str, float]]) -> None:
    for singly, (feeder, fault, _) in product((False, True), cases):
        scenario = scenario_of(feeder, fault) | {"loads": {"switchable": singly}}
        ours, how = cosim.run(scenario).objective, "single loads" if singly else "switches only"
        bound = cone_bound(scenario, ours)
        print(f"{feeder.stem} {fault}, {how}: {ours:,.0f}, at most {bound:,.0f}", flush=True)


def main(table: Path, parts: list[str]) -> None:
    with table.open(encoding="utf-8") as file:
        cases = [
            (table.parents[2] / row["feeder"], row["fault"], float(row["best_objective"]))
            for row in csv.DictReader(file)
        ]
    feeders = sorted(cases[0][0].parent.glob("*.dss"))
    small = [each for each in feeders if cosim.inspect(each).counts["buses"] <= SMALL_BUSES]
    for part in parts or ["known"]:
        name, _, every = part.partition(":")
        if name == "known":
            known(cases)
        elif name == "certify":
            certify([each for each in cases if each[0] in small])
        elif name == "switches":
            beside_central(small, int(every or 1), {"loads": {"switchable": False}})
        else:
            beside_central(feeders, int(every or 1), {})


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
