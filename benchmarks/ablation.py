"""Each departure of the sequence and transmission controllers, turned off in turn.

    python -m benchmarks.ablation hierarchical-admm|nodal-admm|tl-atc [WORD ...]

The words pick departures by their labels. COSIM_TEST_FEEDERS names the folder of others' feeders.
A row sums over the controller's cases, and sets each case's objective against the whole method's.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np

import cosim
from benchmarks.sequence import changed, classic, others
from benchmarks.transmission import heading, random_weights, row
from controllers.transmission.operators import SLIGHT, DistributionOperator, Operator
from feeders.scenario.scenario import load_scenario

MOST_SECONDS = 30  # for one case
Change = dict[str, Any]  # a setting, or the dotted name of what is replaced


def hierarchical_departures() -> dict[str, Change]:
    at = "controllers.sequence.hierarchical."
    return {
        "Refit in AC before the replay": {"controllers.sequence.rehearsal._MOST_REFITS": 0},
        "A beam of four, not one": {at + "search.coordinator._BEAM": 1},
        "Other orders of the best": {
            at + "search.coordinator.Coordinator._reordered": lambda _, order: order
        },
        "A curve serves the best loads first": {at + "curves._best_first": lambda curve, _: curve},
        "An estimate's error carries over": {
            at + "search.costs.StepCosts._hope": lambda self, island: self._estimate(island)
        },
        "Zones of one bus share a controller": {at + "zone_model._MOST_SINGLE_BUSES": 1},
        "Anderson's acceleration": {at + "anderson.Anderson.next": lambda _, plain, __: plain},
        "Penalties scaled to each flow": {
            at + "consensus._SMALLEST_FLOW_PU": 1.0,
            at + "consensus._VOLTAGE_WEIGHT": 1.0,
        },
        "Tuning grows rarer": {at + "consensus._TUNING_SLOWDOWN": 0.0},
        "A wider tolerance after 200 iterations": {at + "hierarchy._PATIENCE": 1000},
        "Tuning (35), which is the paper's": {"tuning": False},
    }


def nodal_departures() -> dict[str, Change]:
    at = "controllers.sequence.nodal."
    return {
        "Refit in AC before the replay": {"controllers.sequence.rehearsal._MOST_REFITS": 0},
        "Start from the state before the fault": {
            at + "problem.NodalProblem.starts": lambda self: [[0.0] * 6] * len(self.spans)
        },
        "Averaging": {at + "agents.NodeAgent._average": lambda _: None},
        "ρ grows": {at + "controller._GROWTH": 1.0},
        "A flipping switch pays": {at + "agents._FIRST_RELUCTANCE": 0.0},
    }


def cascading_departures() -> dict[str, Change]:
    at, prepare = "controllers.transmission.", Operator.prepare

    def from_zero(self: Operator, time_is_free: bool, shed_only: bool) -> None:
        prepare(self, time_is_free, shed_only)
        self.own, self.heard, self.v = np.zeros((3, len(self.own)))

    def exactly(self: DistributionOperator) -> bool:
        return self.decide(self.own, *[np.array([np.inf, SLIGHT])] * 2)

    from_zero.__name__, exactly.__name__ = "prepare", "pick_up"  # a call to an agent goes by name
    return {
        "Each w adapts": {"beta": 1},
        "Two inner iterations, not 50": {"inner_iterations": 50},
        "Start from the last agreement": {at + "operators.Operator.prepare": from_zero},
        "A feeder's target is a ceiling": {at + "operators.DistributionOperator.pick_up": exactly},
        "Concessions": {at + "cascading.tl_atc._MOST_CONCESSIONS": 0},
        "Branching": {"branch": False},
        "End within `gap`": {"gap": 0},
    }


def cases(controller: str) -> Iterator[Any]:
    if controller == "tl-atc":
        yield from (random_weights(seed) | {"steps": 2} for seed in range(3))
        yield load_scenario("t118d30").model_dump() | {"steps": 1}
        return
    yield from ("node44-zone1-b", "node44-zone1-c", others("IEEE 123, L116"))
    if controller == "hierarchical-admm":
        yield from ("ieee123-two-source-zone5", classic("baran33", "l2"), classic("baran33", "l5"))
        yield classic("baran33", "l28", shedding=False)
    else:
        yield from (changed("node44-zone8") | {"faults": [f"Line.{n}-{n + 1}"]} for n in (2, 37))
        yield {"feeder": "node44-shen", "faults": ["Line.31-32"], "sequence": {"shedding": False}}


def measured(controller: str, change: Change) -> tuple[list[cosim.Result], float]:
    settings = {key: value for key, value in change.items() if "." not in key}
    options: dict[str, Any] = {"settings": settings, "time_limit_s": MOST_SECONDS}
    with ExitStack() as stack:
        for name in change.keys() - settings.keys():
            replaced: AbstractContextManager[Any] = patch(name, change[name])
            stack.enter_context(replaced)
        started = time.process_time()
        results = [cosim.run(each, controller=controller, **options) for each in cases(controller)]
        return results, time.process_time() - started


def main(controller: str, *words: str) -> None:
    departures = {
        "hierarchical-admm": hierarchical_departures,
        "nodal-admm": nodal_departures,
        "tl-atc": cascading_departures,
    }[controller]()
    heading(
        "Turned off", "Hold", "Converge", "Replays", "Mean loss %", "Worst %", "Iterations", "CPU s"
    )
    whole = None
    for label, change in ({"Nothing": {}} | departures).items():
        if change and words and not any(word in label for word in words):
            continue
        results, seconds = measured(controller, change)
        costs = np.array(
            [(each.objective or 0) * (1 if each.minimises else -1) for each in results]
        )
        whole = costs if whole is None else whole
        losses = 100 * (costs - whole) / np.abs(whole)
        row(
            label,
            sum(each.holds for each in results),
            sum(bool(each.converged) for each in results),
            sum(len(each.attempts) for each in results),
            *(f"{round(each, 2) + 0.0:.2f}" for each in (losses.mean(), losses.max())),
            f"{sum(each.iterations for each in results):,}",
            f"{seconds:.0f}",
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
