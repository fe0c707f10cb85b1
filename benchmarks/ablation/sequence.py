"""The departures of the two sequence controllers, and the cases that they are measured on."""

from collections.abc import Iterator
from typing import Any

from benchmarks.ablation.table import Ablation, Change
from benchmarks.sequence import changed, classic, others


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


def _common_cases() -> Iterator[Any]:
    yield from ("node44-zone1-b", "node44-zone1-c", others("IEEE 123, L116"))


def hierarchical_cases() -> Iterator[Any]:
    yield from _common_cases()
    yield from ("ieee123-two-source-zone5", classic("baran33", "l2"), classic("baran33", "l5"))
    yield classic("baran33", "l28", shedding=False)


def nodal_cases() -> Iterator[Any]:
    yield from _common_cases()
    yield from (changed("node44-zone8") | {"faults": [f"Line.{n}-{n + 1}"]} for n in (2, 37))
    yield {"feeder": "node44-shen", "faults": ["Line.31-32"], "sequence": {"shedding": False}}


HIERARCHICAL = Ablation(hierarchical_departures, hierarchical_cases)
NODAL = Ablation(nodal_departures, nodal_cases)
