"""The departures of the two sequence controllers, and the cases that they are measured on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.ablation.table import Ablation, Change
from benchmarks.sequence import IEEE_8500, changed, classic, others
from controllers.sequence.hierarchical.dispatch import Way
from controllers.sequence.nodal.agents import BranchAgent, BranchData
from controllers.sequence.nodal.problem import NodalProblem
from controllers.sequence.nodal.voltage_controls import VoltageControls
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.network.state import AcState


def hierarchical_departures() -> dict[str, Change]:
    at, held = "controllers.sequence.hierarchical.", {"taps": "fixed", "capacitors": "fixed"}
    return {
        "Refit in AC before the replay": {"controllers.sequence.rehearsal._MOST_REFITS": 0},
        "A beam of four, not one": {at + "search.coordinator._BEAM": 1},
        "Other orders of the best": {
            at + "search.coordinator.Coordinator._reordered": lambda _, order: order
        },
        "A curve serves the best loads first": {at + "curves._best_first": lambda curve, _: curve},
        "Zones of one bus share a controller": {at + "zone_model._MOST_SINGLE_BUSES": 1},
        "Newton's moves": {at + "agreement.newton.Newton._is_plain": True},
        "Penalties scaled to each flow": {
            at + "agreement.consensus._SMALLEST_FLOW_PU": 1.0,
            at + "agreement.consensus._VOLTAGE_WEIGHT": 1.0,
        },
        "Borders agree to 5e-5 pu, not 0.03": {
            at + "agreement.hierarchy._TOLERANCES": dict.fromkeys(("search", "round"), (0.03, 0.1))
        },
        "A zone repeats until its losses settle": {at + "dispatch._MOST_LOSS_PASSES": 1},
        "Taps and capacitors are decisions": {
            f"{__name__}.others": lambda label, given=others: given(label) | {"controls": held}
        },
        "Tuning (35), which is the paper's": {"tuning": False},
    }


def real_size_departures() -> dict[str, Change]:
    """Those that matter only with many zones, regulators and capacitors."""
    at = "controllers.sequence.hierarchical."
    return {
        "Capacitors leave room for taps": {at + "zone_model._ROOM_IN_TAPS": 0},
        "Other ways to round": {at + "agreement.rounding._WAYS": [Way.SUITABLY]},
        "Settings that held in AC stay": {at + "agreement.rounding._LAST_WAYS": [Way.SUITABLY]},
        "Rounding agrees less closely on prices": {
            at + "agreement.hierarchy._TOLERANCES": dict.fromkeys(("search", "round"), (5e-5, 2e-3))
        },
        "Tuning every 10 iterations, not in each": {at + "agreement.consensus._TUNE_EVERY": 1},
    }


def nodal_departures() -> dict[str, Change]:
    at, decide, build = "controllers.sequence.nodal.", BranchAgent.answer, NodalProblem.__init__

    def answer(self: BranchAgent, inbox: Floats, rho: float, is_late: bool) -> Floats:
        """Every third value says that the node feeds the branch; a half says nothing."""
        is_feeding = np.arange(len(inbox)) % 3 == 2
        return decide(self, np.where(is_feeding, 0.5, inbox), rho, is_late) * ~is_feeding

    def unscaled(self: NodalProblem, case: Case) -> None:
        build(self, case)
        self._money = 1.0

    def too_low(self: VoltageControls, _: object, state: AcState) -> Bools:
        is_checked = state.live & self.case.checked_nodes
        return is_checked & (state.magnitudes_pu < self.case.voltage_band_pu[0])

    return {
        "Refit in AC before the replay": {"controllers.sequence.rehearsal._MOST_REFITS": 0},
        "A node says which branches it feeds": {at + "agents.BranchAgent.answer": answer},
        "An operation has its price": {
            at + "problem.BranchData": lambda can_feed, limits, _: BranchData(can_feed, limits, 0)
        },
        "Money is scaled": {at + "problem.NodalProblem.__init__": unscaled},
        "Start from the state before the fault": {
            at + "problem.NodalProblem.starts": lambda self: [[0.0] * 6] * len(self.spans)
        },
        "Averaging": {at + "agents.NodeAgent._average": lambda _: None},
        "ρ grows": {at + "controller._GROWTH": 1.0},
        "A flipping switch pays": {at + "agents._FIRST_RELUCTANCE": 0.0},
        "AC lowers a tie's limit": {at + "flow_limits.FlowLimits.tighten": lambda *_: None},
        "The nearest regulator steps": {at + "voltage_controls.VoltageControls._correct": too_low},
    }


def _common_cases() -> Iterator[Any]:
    yield from ("node44-zone1-b", "node44-zone1-c", others("IEEE 123, L116"))
    yield others("IEEE 123, L73")


def hierarchical_cases() -> Iterator[Any]:
    yield from _common_cases()
    yield from ("ieee123-two-source-zone5", classic("baran33", "l2"), classic("baran33", "l5"))
    yield classic("baran33", "l28", shedding=False)


def nodal_cases() -> Iterator[Any]:
    yield from _common_cases()
    yield from (changed("node44-zone8") | {"faults": [f"Line.{n}-{n + 1}"]} for n in (2, 37))
    yield {"feeder": "node44-shen", "faults": ["Line.31-32"], "sequence": {"shedding": False}}


HIERARCHICAL = Ablation(hierarchical_departures, hierarchical_cases)
REAL_SIZE = Ablation(real_size_departures, lambda: [IEEE_8500], most_seconds=150)
NODAL = Ablation(nodal_departures, nodal_cases)
