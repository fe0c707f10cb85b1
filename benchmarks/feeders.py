"""Other people's feeders, beside plain plans: `python -m benchmarks.feeders FOLDER [WORD ...]`.

Each master file in the folder gets ten seeded faults, or one in each zone where it has fewer. The
default controller's plan is set beside the best plan that isolates the fault, closes at most one
tie, leaves all else to the feeder's own controls, and holds. Words pick files by their path.
"""

import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cosim
from controllers.pickup.plain import plain_plan
from cosim.studies.arguments import resolve_scenario
from cosim.studies.feeder import FeederStudy
from feeders.case import NothingToRestoreError, build_case
from feeders.opendss.engines import open_engine
from feeders.scenario.plan import Plan
from validation.verdict import Replay

MASTERS = [
    "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee/34Bus/ieee34Mod1.dss",
    "ieee/123Bus/IEEE123Master.dss",
    "ieee/123Bus/IEEE123Switches.dss",
    "ieee/123Bus/Run_IEEE123Bus.DSS",
    "onm-ieee13/ieee13_feeder.dss",
    "smartds-p4u/p4uhs0_4/Master.dss",
    "epri-ckt5/Master_ckt5.dss",
    "epri-m1/Master_NoPV.dss",
    "ieee/8500-Node/Master.dss",
    "ieee/8500-Node/Master-unbal.dss",
    "ieee9500/Master-bal-initial-config.dss",
    "ieee9500/Master-unbal-initial-config.dss",
    *(
        f"reconfiguration/{name}.dss"
        for name in ("civanlar16", "baran33", "das70", "zhang118", "mantovani136")
    ),
]
FAULTS = 10


class Served(NamedTuple):
    rated_kw: float
    generated_kw: float

    def falls_short_of(self, other: "Served") -> bool:
        """Less load, or more curtailment at equal load."""
        if abs(self.rated_kw - other.rated_kw) > 1e-3:
            return self.rated_kw < other.rated_kw
        return self.generated_kw < other.generated_kw * (1 - 1e-4) - 0.01


def _served(replay: Replay) -> Served:
    step = replay.steps[-1]
    kw = np.abs([each.kw for each in step.case.network.loads])
    return Served(float(kw @ step.served_shares), float(step.generator_kva.real.sum()))


def beside_plain_plans(scenario: dict[str, Any], plan: Plan) -> tuple[Served, Served | None]:
    """What this plan serves, and the best plain one with at most one tie, if any holds."""
    with open_engine() as engine:
        study = FeederStudy(resolve_scenario(scenario), engine)
        case, held = study.case, []
        first, *others = plain_plan(case).steps
        ties = [each.name for each in case.network.switches if not each.normally_closed]
        for tie in [None, *(each for each in ties if each not in case.isolating_switches)]:
            switches = first.switches | ({tie: "closed"} if tie else {})
            steps = [first.model_copy(update={"switches": switches}), *others]
            if (replayed := study.replay(Plan(steps=steps))).holds:
                held.append(_served(replayed))
        return _served(study.replay(plan)), max(held, default=None)


def seeded_faults(master: Path) -> list[str]:
    """A line in the zone, or a switch into one that has none. With no zones, any primary line."""
    found, network = cosim.inspect(master), build_case(resolve_scenario(master)).network
    into = {max(each.zones): each.name for each in found.switches if each.normally_closed}
    lines = [each.line or into.get(each.number) for each in found.zones]
    if not into:
        lines = [
            e.name for e in network.branches if e.length and network.bus_is_primary[e.buses[0]]
        ]
    return np.random.default_rng(0).permutation([e for e in lines if e])[:FAULTS].tolist()


def main(folder: Path, words: list[str]) -> None:
    for master in (e for e in MASTERS if not words or any(word in e for word in words)):
        seconds, gains_kw, first = [], [], 0
        for fault in seeded_faults(folder / master):
            scenario, began = {"feeder": str(folder / master), "faults": [fault]}, time.monotonic()
            try:
                result = cosim.run(scenario)
            except NothingToRestoreError:
                continue
            seconds.append(time.monotonic() - began)
            ours, plain = beside_plain_plans(scenario, result.plan)
            first += result.attempts[0].verdict == "pass"
            gains_kw.append(ours.rated_kw - plain.rated_kw if plain else np.nan)
            if not (result.holds and result.converged) or (plain and ours.falls_short_of(plain)):
                print(f"  {fault}: {result.verdict}, {result.ending}; {ours} against {plain}")
        print(
            f"{master}: {len(seconds)} faults, {first} first plans hold; gain over the best plain "
            f"plan {np.nanmin([*gains_kw, np.inf]):,.0f} to {np.nanmax([*gains_kw, 0]):,.0f} kW; "
            f"at most {max(seconds, default=0):.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
