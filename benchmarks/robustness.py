"""NC-ADMM beside `central` on cases that it was not built for: `python -m benchmarks.robustness`.

IEEE 123 with a fault in each zone, and with 20 seeded draws of supply and priorities.
"""

import tomllib
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import cosim
from controllers.agents.context import Context
from controllers.pickup.central import CentralPickup
from controllers.pickup.nc_admm.controller import NcAdmm
from controllers.solvers.central import CentralSettings
from cosim.studies.arguments import ScenarioSource, resolve_scenario
from cosim.studies.feeder import FeederStudy
from cosim.studies.loop import plan_and_correct
from feeders.opendss.engines import open_engine
from feeders.scenario import catalogue


def _built_in(name: str) -> dict[str, Any]:
    return tomllib.loads(catalogue.scenario_file(name).read_text(encoding="utf-8"))


def zone_scenarios() -> list[dict[str, Any]]:
    """A fault in either of the first two zones leaves nothing to restore."""
    return [
        _built_in("ieee123-blackout") | {"name": f"zone-{zone.number}", "faults": [zone.line]}
        for zone in cosim.inspect("ieee123").zones[2:]
    ]


def drawn_scenario(seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    scenario = _built_in("ieee123-fault" if seed % 2 else "ieee123-blackout")
    script = catalogue.feeder_file("ieee123").read_text(encoding="utf-8")
    loads = [word for word in script.split() if word.startswith("Load.")]
    scenario["name"] = f"draw-{seed}"
    scenario["supply"]["kw"] = np.sort(random.uniform(200, 3800, 3)).round().tolist()
    scenario["loads"]["priority"] = {
        str(name): int(random.integers(2, 11)) for name in random.choice(loads, 8, replace=False)
    }
    return scenario


def bound_on_the_corrected_model(scenario: ScenarioSource, seconds: float) -> tuple[float, float]:
    """NC-ADMM's objective, and `central`'s bound on the very model that NC-ADMM ended with."""
    with open_engine() as engine, threadpool_limits(limits=1):
        study = FeederStudy(resolve_scenario(scenario), engine)
        distributed, central = NcAdmm(study.case, Context()), CentralPickup(study.case, Context())
        last = plan_and_correct(distributed, study.replay, Context(), repair=True).rounds[-1]
        assert last.replay.holds and last.proposal.converged
        central.problem = distributed.problem
        central.settings = CentralSettings(seconds=seconds)  # cut short, a bound is only looser
        bound = central.bound()
    assert np.isfinite(bound)
    return last.proposal.objective, bound


def main() -> None:
    for title, seconds, scenarios in (
        ("IEEE 123, built in", 10, ["ieee123-blackout", "ieee123-fault"]),
        ("IEEE 123, zones", 10, zone_scenarios()),
        ("IEEE 123, draws", 10, [drawn_scenario(seed) for seed in range(20)]),
        ("IEEE 8500", 300, ["ieee8500-fault"]),
    ):
        figures = np.array([bound_on_the_corrected_model(each, seconds) for each in scenarios])
        gaps_pct = 100 * (1 - figures[:, 0] / figures[:, 1])
        median, worst = np.median(gaps_pct), gaps_pct.max()
        print(f"{title}: all hold; median gap {median:.2f}%, worst {worst:.2f}%", flush=True)


if __name__ == "__main__":
    main()
