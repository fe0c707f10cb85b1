"""Load pickup on synthetic feeders at their limits: `python -m benchmarks.stressed`.

Each has two or three unbalanced legs in a ring of ties, with a drop of 2% to 9% along a leg, and
regulators where that needs them. The fault is in the first half of a leg.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import cosim

SEEDS = range(100, 160)  # the controller was developed on those below 100


class _Feeder:
    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(1000 + seed)
        self.kv = kv = float(random.choice([4.16, 12.47, 24.9]))
        legs, self.sections = int(random.integers(2, 4)), int(random.integers(8, 22))
        self.kw = random.uniform(1200, 2500) * legs * (kv / 12.47) ** 0.6
        self.leg_kw = self.kw / legs
        amps, source_pu = self.leg_kw / kv / 1.6, random.choice([1, 1.02, 1.04])
        self.commands = [
            f"New Circuit.r bus1=s basekv={kv} pu={source_pu} mvasc3=500 mvasc1=500",
            "New Linecode.w nphases=3 r1=0.25 x1=0.4 r0=0.55 x0=1.2 units=km "
            f"normamps={amps * 1.3:.0f} emergamps={amps * random.uniform(1.4, 2.2):.0f}",
            "New Linecode.p nphases=1 r1=0.7 x1=0.7 r0=.7 x0=.7 units=km",
            "New Line.h bus1=s bus2=h r1=.001 x1=.001 r0=.001 x0=.001 normamps=5000",
        ]
        self.drop = random.uniform(0.02, 0.09)
        self.km = self.drop * kv**2 * 1000 / (self.leg_kw * 0.41) * 2 / self.sections
        self.loads: list[tuple[str, float]] = []
        self.trunks = [self._leg(leg) for leg in range(legs)]
        for leg, trunk in enumerate(self.trunks):
            one = random.choice(trunk[self.sections // 2 :])
            other = random.choice(self.trunks[(leg + 1) % legs][self.sections // 3 :])
            self._new(f"Line.tie{leg} bus1={one} bus2={other} switch=yes enabled=no")
        total = sum(size for _, size in self.loads)
        for number, (where, size) in enumerate(self.loads):
            kw, model = size / total * self.kw, random.choice([1, 1, 1, 2, 5])
            self._new(f"Load.d{number} bus1={where} kw={kw:.1f} pf=.93 model={model}")
        self.commands.append(f"Set voltagebases=[{kv}]")

    def _new(self, element: str) -> None:
        self.commands.append(f"New {element}")

    def _leg(self, leg: int) -> list[str]:
        random, sections, kv = self.random, self.sections, self.kv
        regulated = int(random.integers(2, sections // 2 + 1)) if self.drop > 0.045 else -1
        places = random.choice(range(2, sections - 1), int(random.integers(2, 4)), replace=False)
        trunk, start = [f"b{leg}_{section}" for section in range(sections)], "h"
        for section, bus in enumerate(trunk):
            if section == 0 or section in places:
                ends, start = f"bus1={start} bus2={start}x{leg}", f"{start}x{leg}"
                self._new(f"Line.s{leg}_{section} {ends} switch=yes normamps=2000")
            if section == regulated:
                start = self._regulators(leg, start)
            length = f"length={self.km * random.uniform(0.5, 1.5):.4f} units=km"
            self._new(f"Line.l{leg}_{section} bus1={start} bus2={bus} linecode=w {length}")
            self._loads(start := bus)
        if random.random() < 0.6:
            bus = trunk[int(sections * 0.7)]
            self._new(f"Capacitor.c{leg} bus1={bus} kv={kv} kvar={self.leg_kw * 0.25:.0f}")
        if random.random() < 0.4:
            sizes = f"pmpp={self.kw * 0.07:.0f} kva={self.kw * 0.08:.0f}"
            self._new(f"PVSystem.pv{leg} bus1={random.choice(trunk)} kv={kv} {sizes}")
        return trunk

    def _regulators(self, leg: int, bus: str) -> str:
        kv = self.kv / 3**0.5
        for phase in (1, 2, 3):
            name, buses = f"r{leg}{phase}", f"buses=[{bus}.{phase} {bus}r.{phase}]"
            sizes = f"kvs=[{kv} {kv}] kvas=[5000 5000] xhl=.01 %loadloss=.001"
            self._new(f"Transformer.{name} phases=1 {buses} {sizes}")
            aim = f"winding=2 vreg=124 band=2 ptratio={kv * 1000 / 120}"
            self._new(f"RegControl.{name} transformer={name} {aim}")
        return f"{bus}r"

    def _loads(self, bus: str) -> None:
        random, start = self.random, bus
        if random.random() < 0.25:
            self.loads.append((f"{bus} kv={self.kv}", random.lognormal(0.7, 0.7)))
        phase, length = random.integers(1, 4), f"length={self.km * 0.4:.4f} units=km"
        for end in (f"{bus}_{number}" for number in range(random.integers(0, 4))):
            ends, start = f"bus1={start}.{phase} bus2={end}.{phase}", end
            self._new(f"Line.t{end[1:]} phases=1 {ends} linecode=p {length}")
            where = f"{end}.{phase} phases=1 kv={self.kv / 3**0.5}"
            self.loads.append((where, random.lognormal(0, 0.5)))


def stressed_scenario(folder: Path, seed: int) -> dict[str, Any]:
    """Every third has a rising supply over three steps."""
    feeder, path = _Feeder(seed), folder / f"stressed-{seed}.dss"
    path.write_text("\n".join(feeder.commands), encoding="utf-8")
    early = [bus for trunk in feeder.trunks for bus in trunk[: (feeder.sections + 1) // 2]]
    scenario = {"feeder": str(path), "faults": [f"l{feeder.random.choice(early)[1:]}"]}
    if seed % 3 != 2:
        return scenario
    supply_kw = feeder.kw * np.sort(feeder.random.uniform(0.15, 1, 3))
    return scenario | {"supply": {"kw": supply_kw.round().tolist()}}


def main() -> None:
    results, seconds = [], []
    with tempfile.TemporaryDirectory() as folder:
        for seed in SEEDS:
            began = time.process_time()
            results.append(result := cosim.run(stressed_scenario(Path(folder), seed)))
            seconds.append(time.process_time() - began)
            if not (result.holds and result.converged):
                print(f"seed {seed}: {result.verdict}, converged {result.converged}", flush=True)
    first = sum(each.attempts[0].verdict == "pass" for each in results)
    print(
        f"Of {len(results)}: the first plan holds in {first}, the last in "
        f"{sum(each.holds for each in results)}; {sum(bool(e.converged) for e in results)} "
        f"converge. CPU: median {np.median(seconds):.1f} s, worst {max(seconds):.0f} s."
    )


if __name__ == "__main__":
    main()
