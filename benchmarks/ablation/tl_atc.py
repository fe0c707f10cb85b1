"""The departures of `tl-atc`, and the cases that they are measured on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.ablation.table import Ablation, Change
from benchmarks.transmission import random_weights
from controllers.transmission.operators import SLIGHT, DistributionOperator, Operator
from feeders.scenario.scenario import load_scenario


def departures() -> dict[str, Change]:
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


def cases() -> Iterator[Any]:
    yield from (random_weights(seed) | {"steps": 2} for seed in range(3))
    yield load_scenario("t118d30").model_dump() | {"steps": 1}


ABLATION = Ablation(departures, cases)
