"""Whole commands of load pickup: `python -m benchmarks.pickup [PART ...]`.

The parts are `released`, `steps`, `large`, `controllers` and `sweep`; the default is the first
three. `released` runs the first release beside this checkout, and so needs the git history.
"""

import compileall
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any, NamedTuple

import numpy as np
import psutil

import cosim

ROOT = Path(__file__).parent.parent
RELEASED = "7052c5d"


class Measured(NamedTuple):
    seconds: float
    gigabytes: float  # at the peak, with the engine's process
    out: Path

    @property
    def result(self) -> dict[str, Any]:
        return json.loads((self.out / "result.json").read_text(encoding="utf-8"))

    def __str__(self) -> str:
        result = self.result
        served_kw = sum(step["served_kw"] for step in result["steps"])
        return (
            f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB, {result['verdict']}, "
            f"{served_kw:,.0f} kW, first plan {result['attempts'][0]['verdict']} with an error of "
            f"{result['attempts'][0]['max_voltage_error_pu']:.1e} pu"
        )


def _own_bytes(process: psutil.Process) -> int:
    """A page that forked processes share counts once, where the system can tell."""
    memory = process.memory_full_info()
    return getattr(memory, "pss", memory.rss)


def command(folder: Path, *arguments: object, checkout: Path = ROOT) -> Measured:
    """`cosim ARGUMENTS --out DIR`, with imports and files."""
    out = folder / f"out-{len(list(folder.iterdir()))}"
    words = [sys.executable, "-m", "cosim", *map(str, arguments), "--out", str(out)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    # As in an installed package, each module is compiled only once.
    compileall.compile_dir(checkout, quiet=2, rx=re.compile(r"[/\\](\.|tests)"))
    peaks, started = [0], time.perf_counter()
    process = subprocess.Popen(words, cwd=checkout, env=environment, stdout=subprocess.DEVNULL)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(process.pid)
            while process.returncode is None:
                time.sleep(0.4)
                with suppress(psutil.Error):
                    peaks.append(sum(map(_own_bytes, [parent, *parent.children(recursive=True)])))

    Thread(target=watch, daemon=True).start()
    process.wait()
    return Measured(time.perf_counter() - started, max(peaks) / 1e9, out)


def released(folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / RELEASED, filter="data")
    for name, repeats in (("ieee123-fault", 5), ("ieee8500-fault", 1)):
        before, now = (
            min(command(folder, "run", name, checkout=each) for _ in range(repeats))
            for each in (folder / RELEASED, ROOT)
        )
        print(f"{name} at {RELEASED}: {before}\n{name} now: {now}")
        print(f"  {now.seconds / before.seconds:.2f} of the time", flush=True)
    for seed in (1, 2, 3):
        print(f"  seed {seed}: {command(folder, 'run', 'ieee8500-fault', '--seed', seed)}")


def controllers(folder: Path) -> None:
    for name in ("ieee123-fault", "ieee8500-fault"):
        for controller in ("nc-admm", "central"):
            done = command(folder, "run", name, "--controller", controller)
            print(f"{name}, {controller}: {done}; objective {done.result['objective']:,.0f}")


def steps(_: Path) -> None:
    cosim.run("ieee123-fault")  # for the imports
    for count in (3, 12, 24, 48):
        result = cosim.run("ieee123-fault", supply_kw=np.linspace(400, 3500, count))
        each = result.seconds / count
        print(f"{count} steps: {result.verdict}, {result.seconds:.1f} s, {each:.2f} s each")


def large_feeder(path: Path, legs: int = 8, sections: int = 250) -> Path:
    """Synthetic: 20,000 buses and 15 ties, sagging to about 0.85 pu, with many overloaded drops."""
    random = np.random.default_rng(0)
    commands = [
        "New Circuit.large bus1=s basekv=24.9 pu=1.03 mvasc3=4000 mvasc1=4000",
        "New Linecode.trunk nphases=3 r1=.19 x1=.39 r0=.5 x0=1.2 units=km normamps=400",
        "New Linecode.lateral nphases=1 r1=.7 x1=.7 r0=.7 x0=.7 units=km normamps=100",
        "New Linecode.drop nphases=1 r1=.8 x1=.1 r0=.8 x0=.1 units=km normamps=36 emergamps=54",
    ]
    for leg in range(legs):
        start, km = "s", random.uniform(0.25, 0.52)
        for section in range(sections):
            bus, phase = f"t{leg}_{section}", 1 + section % 3
            if section % 25 == 0:
                commands.append(f"New Line.s{bus} bus1={start} bus2={bus}s switch=yes")
                start = f"{bus}s"
            commands.append(
                f"New Line.{bus} bus1={start} bus2={bus} linecode=trunk length={km:.3f}"
            )
            start = pole = bus
            for end in (f"{bus}_{number}" for number in range(3)):
                commands += [
                    f"New Line.{end} phases=1 bus1={pole}.{phase} bus2={end}.{phase} "
                    "linecode=lateral length=.1",
                    f"New Transformer.{end} phases=1 buses=[{end}.{phase} {end}x.1] "
                    "kvs=[14.376 .24] kvas=[25 25] xhl=2 %loadloss=1",
                    f"New Line.{end}x phases=1 bus1={end}x.1 bus2={end}d.1 "
                    "linecode=drop length=.02",
                    f"New Load.{end} phases=1 bus1={end}d.1 kv=.24 pf=.95 vminpu=.7 "
                    f"kw={min(random.lognormal(1.55, 0.5), 18):.2f}",
                ]
                pole = end
    for tie in range(15):
        one, other = (
            f"t{leg % legs}_{random.integers(sections // 3, sections)}"
            for leg in (tie, tie + 1 + tie // legs)
        )
        commands.append(f"New Line.tie{tie} bus1={one} bus2={other} switch=yes enabled=no")
    commands += ["Set voltagebases=[24.9 .4157]", "CalcVoltageBases"]
    path.write_text("\n".join(commands), encoding="utf-8")
    return path


def large(folder: Path) -> None:
    master = large_feeder(folder / "large.dss")
    found = cosim.inspect(master)
    overloaded = sum(each.unit == "A" for each in found.allowances)
    print(f"{found.counts['buses']:,} buses, {found.v_min_pu:.3f} pu, {overloaded} overloaded")
    for fault in ("t0_210", "t3_110", "t5_30"):
        print(f"  {fault}: {command(folder, 'run', master, '--fault', fault)}", flush=True)


def sweep(folder: Path) -> None:
    done = command(folder, "sweep", "ieee8500")
    cases = json.loads((done.out / "sweep.json").read_text(encoding="utf-8"))["cases"]
    verdicts = [each["verdict"] for each in cases]
    shed = [
        e for e in cases if (e["unserved_kw"] or 0) > e["lost_kw"] - (e["restored_kw"] or 0) + 0.01
    ]
    counts = ", ".join(f"{verdicts.count(each)} {each}" for each in sorted(set(verdicts)))
    print(f"IEEE 8500 sweep: {done.seconds:.0f} s; {counts}; {len(shed)} shed beyond the fault")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (released, steps, large, controllers, sweep)}
    with TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ["released", "steps", "large"]:
            parts[part](Path(scratch))
