"""NC-ADMM beside `central` on cases that it was not built for: `python -m benchmarks.robustness`.

IEEE 123 with a fault in each zone, and with 20 seeded draws of supply and priorities.
"""

import sys
import tomllib
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import cosim
from controllers.base import Context
from controllers.dive import relaxed_bound
from controllers.nc_admm import NcAdmm
from cosim.arguments import resolve_scenario
from cosim.loop import plan_and_correct
from cosim.studies import FeederStudy
from feeders import catalogue
from feeders.engine import open_engine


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


def bound_on_the_corrected_model(name: str) -> tuple[float, float]:
    """NC-ADMM's objective, and the bound of the relaxation on the very model that it ended with."""
    with open_engine() as engine, threadpool_limits(limits=1):
        study, context = FeederStudy(resolve_scenario(name), engine), Context()
        controller = NcAdmm(study.case, context)
        outcome = plan_and_correct(controller, study.replay, context, repair=True)
    program = controller.problem.formulate().program
    bound = relaxed_bound(program, controller.bus_cluster)
    return outcome.rounds[-1].proposal.objective, controller.problem.objective(bound)


def main(central_seconds: float) -> None:
    for title, scenarios in (
        ("built in", [_built_in(n) | {"name": n} for n in ("ieee123-blackout", "ieee123-fault")]),
        ("zones", zone_scenarios()),
        ("draws", [drawn_scenario(seed) for seed in range(20)]),
    ):
        gaps = []
        for scenario in scenarios:
            ours = cosim.run(scenario)
            central = cosim.run(
                scenario, controller="central", settings={"seconds": central_seconds}
            )
            assert ours.objective and central.objective and central.bound
            gaps.append(
                [100 * (1 - ours.objective / e) for e in (central.objective, central.bound)]
            )
            print(
                f"{ours.scenario:8} nc-admm {ours.verdict} {ours.iterations:6} iterations, "
                f"central {central.verdict}; gaps to it and its bound {np.round(gaps[-1], 2)}%",
                flush=True,
            )
        print(f"{title}: median {np.median(gaps, 0).round(2)}, worst {np.max(gaps, 0).round(2)}")
    objective, bound = bound_on_the_corrected_model("ieee8500-fault")
    print(f"ieee8500-fault: objective {objective:.0f}, bound {bound:.0f}")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 5.0)
