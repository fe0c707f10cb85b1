"""The departures of `tl-atc`, and the cases that they are measured on."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.ablation.table import Ablation, Change
from benchmarks.transmission import random_weights
from controllers.transmission.operators import SLIGHT, DistributionOperator, Operator
from feeders.scenario.scenario import load_scenario

_WARM_START = "Start from the last agreement"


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
        _WARM_START: {at + "operators.Operator.prepare": from_zero},
        "A feeder's target is a ceiling": {at + "operators.DistributionOperator.pick_up": exactly},
        "Branching": {"branch": False},
        "End within `gap`": {"gap": 0},
    }


def _passive(master: str) -> dict[str, Any]:
    """Two feeders with no generators, so that only whole loads can meet a boundary power."""
    scenario = load_scenario("t6d2").model_dump()
    feeder = str(Path(os.environ["COSIM_TEST_FEEDERS"], master))
    scenario["transmission"]["max_step_minutes"] = 12
    scenario["transmission"]["systems"] = [
        {"name": "a", "bus": "3", "feeder": feeder, "load_mw": 30, "weight": 1.5},
        {"name": "b", "bus": "4", "feeder": feeder, "load_mw": 40, "weight": 2},
    ]
    return scenario | {"limits": {}}


def passive_cases() -> Iterator[dict[str, Any]]:
    return map(_passive, ("ieee/13Bus/IEEE13Nodeckt.dss", "reconfiguration/baran33.dss"))


def cases() -> Iterator[Any]:
    yield "t6d2"
    yield from map(random_weights, range(3))
    yield from (each | {"steps": 3} for each in passive_cases())
    yield load_scenario("t118d30").model_dump() | {"steps": 2}


ABLATION = Ablation(
    departures,
    cases,
    most_seconds=600,
    columns={"Minutes of `t6d2`": lambda results: f"{results[0].details['minutes']:.1f}"},
)
LATER_STEPS = Ablation(
    lambda: {_WARM_START: departures()[_WARM_START]},
    passive_cases,
    most_seconds=600,
    columns={
        "Minutes": lambda results: ", ".join(f"{each.details['minutes']:.1f}" for each in results)
    },
)
