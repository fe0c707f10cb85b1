"""NC-ADMM with each departure from its paper turned off in turn: `python -m benchmarks.robustness`.

It also has the IEEE 123 cases that the tests try: a fault in each zone, and seeded draws of supply
and priorities.
"""

import sys
import tomllib
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

import cosim
from controllers.pickup.nc_admm import controller, rounding
from controllers.pickup.nc_admm.halpern import HalpernAgent
from feeders.arrays import Floats
from feeders.scenario import catalogue

_MOST_ITERATIONS = 6000  # for one plan, so that what fails does so soon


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


def _single_step(agent: HalpernAgent, gap: Floats) -> None:
    agent.target = agent.target + gap


def _plain_residuals(agent: HalpernAgent, gap: Floats) -> Floats:
    agent._multiplier = agent._drift = agent.z - agent.target - gap
    moved = agent.rho**2 * agent.weights @ (agent.z - agent.z_before) ** 2
    return np.array([gap[agent.shared] @ gap[agent.shared], moved, agent.weights @ gap**2])


def _no_tie_breaks(variables: Any, *_: Any) -> tuple[Floats, Floats]:
    return np.full(len(variables), 0.5), np.zeros(len(variables))


def _only_once(nc_admm: controller.NcAdmm, attempt: controller.Attempt) -> bool:
    return attempt is not controller.FALLBACK and _SUCCEEDS(nc_admm, attempt)


_SUCCEEDS = controller.NcAdmm._succeeds
WITHOUT: dict[str, list[tuple[Any, str, Any]]] = {
    "nothing": [],
    "load slopes": [(controller, "with_load_slopes", lambda grid, fitted, *_: fitted)],
    "margins": [
        (controller, name, getattr(controller, name)._replace(margins=0))
        for name in ("FIRST", "AFTER_A_CORRECTION")
    ],
    "move penalty": [(rounding, "MOVE_PENALTY", 0)],
    "kept switches": [(controller, "AFTER_A_CORRECTION", controller.FIRST)],
    "filling": [(rounding, "FILLINGS", 0)],
    "large loads first": [(rounding, "LARGE_LOAD_PU", np.inf)],
    "fallback": [(controller.NcAdmm, "_succeeds", _only_once)],
    "tie-breaks": [(rounding, "tie_breaks", _no_tie_breaks)],
    "close polish": [(controller, "MOST_APART", np.inf)],
    "weights": [(HalpernAgent, "penalty_weights", lambda _, variables: np.ones(len(variables)))],
    "doubled step": [
        (HalpernAgent, "advance", _single_step),
        (HalpernAgent, "residuals", _plain_residuals),
    ],
}


def _figures(scenarios: Sequence[Any], best: Sequence[float]) -> str:
    """A run with no plan that holds counts as a gap of 100%."""
    good, gaps_pct, iterations = 0, [], 0
    for scenario, objective in zip(scenarios, best, strict=True):
        try:
            settings = {"max_iterations": _MOST_ITERATIONS}
            result = cosim.run(scenario, controller="nc-admm", settings=settings)
        except cosim.CosimError:
            gaps_pct.append(100.0)
            continue
        good += result.holds and bool(result.converged)
        gaps_pct.append(100 * (1 - result.holds * (result.objective or 0) / objective))
        iterations += result.iterations
    return f"{good} of {len(scenarios)} | {np.mean(gaps_pct):.2f}% | {iterations:,}"


def main() -> None:
    """The arguments name rows; by default, all. Gaps are to the default controller's plan."""
    scenarios = ["ieee123-blackout", "ieee123-fault"]
    best = [cosim.run(each).objective or 0 for each in scenarios]
    for name in sys.argv[1:] or WITHOUT:
        with ExitStack() as stack:
            for change in WITHOUT[name]:
                stack.enter_context(patch.object(*change))
            print(f"| {name} | {_figures(scenarios, best)} |", flush=True)


if __name__ == "__main__":
    main()
