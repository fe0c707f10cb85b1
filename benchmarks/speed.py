"""Time and peak memory, all from one run: `python -m benchmarks.speed [PART ...]`.

The parts are `commands`, `iterations`, `central` and `sweep`; the default is the first three.
Each measurement has a process of its own, so that its peak memory is its own.
"""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

COPIES = (1, 3, 10)


def measured(*arguments: object) -> tuple[str, float, float, float]:
    """A Python process's output, wall seconds, CPU seconds and peak GB."""
    started, peak, cpu = time.perf_counter(), 0, 0.0
    process = psutil.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    )
    while process.poll() is None:
        try:
            peak, cpu = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
        except psutil.Error:
            break
        time.sleep(0.02)
    output = process.communicate()[0]
    return output, time.perf_counter() - started, cpu, peak / 1e9


def multiplied(copies: int, folder: Path) -> Path:
    """Synthetic: so many copies of IEEE 8500, each on its own transformer from the one source."""
    from feeders.scenario import catalogue

    lines = catalogue.feeder_file("ieee8500").read_text(encoding="utf-8").split("\n")
    shared = re.compile(r"(clear|set|calc|buscoords|!|new (circuit|linecode|xfmrcode)\.|$)", re.I)
    named = re.compile(
        r"(\b(?:line|load|transformer|capacitor|reactor|regcontrol|capcontrol)\.|"
        r"\b(?:bus[12]?|transformer|capacitor|bank)=)(?!sourcebus)",
        re.I,
    )
    bus_list = re.compile(r"buses=\[[^\]]*\]", re.I)
    own = [line for line in lines if not shared.match(line)]
    text = [line for line in lines if shared.match(line) and not line.lower().startswith("bus")]
    for copy in range(copies):
        prefix = f"c{copy}_" if copy else ""

        def renamed_list(found: re.Match[str], prefix: str = prefix) -> str:
            return re.sub(r"([\[ ,])(?=\w)(?!sourcebus)", rf"\g<1>{prefix}", found[0], flags=re.I)

        text += [bus_list.sub(renamed_list, named.sub(rf"\g<1>{prefix}", line)) for line in own]
    path = folder / f"times-{copies}.dss"
    path.write_text("\n".join(text), encoding="utf-8")
    return path


def iterate(feeder: str, copies: int, subproblems: str, count: int) -> None:
    """Prints the agents and the CPU seconds of one iteration, on three steps of rising supply."""
    from threadpoolctl import threadpool_limits

    from controllers.agents.areas import partition
    from controllers.agents.context import Context
    from controllers.pickup.nc_admm.controller import NcAdmm
    from controllers.pickup.nc_admm.driving_agent import DrivingAgent
    from cosim.studies.arguments import resolve_scenario
    from feeders.case import build_case

    scenario: dict[str, Any] = {
        "feeder": feeder,
        "supply": {"kw": [600 * copies, 6000 * copies, 12000 * copies]},
        "settings": {"nc-admm": {"subproblems": subproblems}},
    }
    with threadpool_limits(limits=1):
        controller = NcAdmm(build_case(resolve_scenario(scenario)), Context())
        controller.brief(partition(controller.problem.formulate().program, controller.bus_cluster))
        controller.agents.broadcast(DrivingAgent.begin_phase, 1.0)
        # The first iterations build the solvers, which a whole run does once in thousands.
        for number in range(count + (warm_up := max(count // 2, 1))):
            if number == warm_up:
                started = time.process_time()
            controller.sweep(None, number % 5 == 4)
    print(json.dumps([controller.driver.size, (time.process_time() - started) / count]))


def commands(folder: Path) -> None:
    for name in ("ieee123-fault", "ieee8500-fault"):
        whole_run(name, "nc-admm", folder)


def central(folder: Path) -> None:
    for name in ("ieee123-fault", "ieee8500-fault"):
        whole_run(name, "central", folder)


def whole_run(name: str, controller: str, folder: Path) -> None:
    out = folder / f"{name}-{controller}"
    _, wall, cpu, peak = measured(
        "-m", "cosim", "run", name, "--controller", controller, "--out", out
    )
    result = json.loads((out / "result.json").read_text(encoding="utf-8"))
    print(
        f"{name}, {controller}: {wall:.1f} s ({cpu:.1f} s of CPU), {peak:.2f} GB; "
        f"{result['verdict']}, objective {result['objective']:.0f}, bound {result['bound']}",
        flush=True,
    )


def iterations(folder: Path) -> None:
    first = 0.0
    for copies, kind, count in (*((n, "condensed", 100) for n in COPIES), (1, "cvxpy", 2)):
        feeder = multiplied(copies, folder)
        output, _, _, peak = measured("-m", __spec__.name, "iterate", feeder, copies, kind, count)
        agents, seconds = json.loads(output)
        first = first or seconds
        print(
            f"{copies:2} x IEEE 8500, {kind}: {agents} agents, {1000 * seconds:.1f} ms an "
            f"iteration ({seconds / first:.1f} times the first), {peak:.2f} GB",
            flush=True,
        )


def sweep(folder: Path) -> None:
    faults = [f"--fault=Line.L{number}" for number in range(36, 116, 2)]
    command = ("-m", "cosim", "sweep", "ieee123-blackout", *faults, "--jobs")
    one, two = (measured(*command, jobs)[1] for jobs in (1, 2))
    print(
        f"{len(faults)} faults: {one:.0f} s on one core, {two:.0f} s on two: {one / two:.2f} times"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["iterate"]:
        iterate(sys.argv[2], int(sys.argv[3]), sys.argv[4], int(sys.argv[5]))
    else:
        print(f"{os.cpu_count()} cores")
        parts = {each.__name__: each for each in (commands, iterations, central, sweep)}
        with TemporaryDirectory() as scratch:
            for part in sys.argv[1:] or ["commands", "iterations", "central"]:
                parts[part](Path(scratch))
