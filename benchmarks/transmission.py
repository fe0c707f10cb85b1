"""Tables I and II of Zhao and others, and the time of a step, measured here.

    python -m benchmarks.transmission speed|table1|atc|first-w|table2 [scenario]

Times are CPU seconds. `speed` and `table2` exit with 1 where a target is missed.
"""

import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from controllers.agents.context import Context
from controllers.base import Proposal
from controllers.solvers import highs
from controllers.transmission.cascading.atc import PlainAtc
from controllers.transmission.cascading.published import PublishedThreeLoopAtc
from controllers.transmission.cascading.tl_atc import ThreeLoopAtc
from controllers.transmission.central import joint_program
from controllers.transmission.conventional import Conventional
from controllers.transmission.operators import Operator
from controllers.transmission.problem import OperatorFormulation
from cosim.studies.loop import Outcome
from cosim.studies.stepwise.transmission import TransmissionStudy
from feeders.opendss.engines import open_engine
from feeders.scenario.scenario import Scenario, load_scenario
from feeders.transmission.system import build_system

MOST_SECONDS_A_STEP = 10.0
MOST_GAP_PCT = 0.2
THRESHOLDS = ((0.1, 0.1, 0.1), (0.01, 0.01, 0.01), (0.01, 0.001, 0.01))  # ε1, ε2, ε3 = ε4


class Watched(ThreeLoopAtc):
    """Notes when each plan was begun, and on which model."""

    plans: list[tuple[float, list[OperatorFormulation], Proposal]] = []

    def propose(self) -> Proposal:
        begun = time.process_time()
        proposal = super().propose()
        self.plans.append((begun, self.operators.broadcast(Operator.disclose), proposal))
        return proposal


def random_weights(seed: int) -> dict[str, Any]:
    """`t6d2` with other priorities, and with steps so short that loads must wait."""
    scenario, random = load_scenario("t6d2").model_dump(), np.random.default_rng(seed)
    scenario["transmission"]["max_step_minutes"] = 12
    for system in scenario["transmission"]["systems"]:
        system["priority"] = {name: random.uniform(1, 3) for name in system["priority"]}
    return scenario


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def central(parts: list[OperatorFormulation]) -> tuple[float, float]:
    """The central controller's objective on the same model, and the bound that HiGHS proves."""
    program = joint_program(parts)
    outcome = highs.solve(program, gap=1e-3, seconds=300)
    assert outcome.x is not None
    return -program.cost_of(outcome.x), -outcome.bound


def gap_pct(objective: float, reference: float) -> float:
    return 100 * (reference - objective) / abs(reference)


def restore(scenario: Scenario, controller: Any) -> Outcome:
    with open_engine() as engine:
        return TransmissionStudy(scenario, engine).run(controller, Context(), repair=True)


def watched_steps(
    scenario: Scenario,
) -> tuple[Outcome, list[tuple[float, list[OperatorFormulation]]]]:
    """Each step's time, with its replays and corrections, and the model of its chosen plan."""
    Watched.plans = plans = []
    outcome = restore(scenario, Watched)
    times = [*(each[0] for each in plans), time.process_time()]
    chosen = [
        next(n for n, each in enumerate(plans) if each[2].plan.steps[0] is step)
        for step in outcome.chosen.proposal.plan.steps
    ]
    ends = [0, *(n + 1 for n in chosen[:-1]), len(plans)]
    return outcome, [
        (times[ends[k + 1]] - times[ends[k]], plans[n][1]) for k, n in enumerate(chosen)
    ]


def speed(scenario: Scenario) -> bool:
    begun = time.process_time()
    outcome, steps = watched_steps(scenario)
    seconds = [each for each, _ in steps]
    print(f"Steps: {', '.join(f'{each:.1f}' for each in seconds)} s")
    print(f"Reading the system: {time.process_time() - begun - sum(seconds):.1f} s")
    return outcome.chosen.replay.holds and max(seconds) <= MOST_SECONDS_A_STEP


def variants(with_atc: bool) -> Iterable[tuple[str, Any, dict[str, Any]]]:
    limits = [{f"epsilon_{n}": value for n, value in enumerate(each, 1)} for each in THRESHOLDS]
    if with_atc:  # each row takes minutes, and what fails the loosest thresholds fails the others
        yield "`atc`", PlainAtc, limits[0]
        yield "`atc`", PlainAtc, limits[-1]
        yield "`atc`, β = 1", PlainAtc, limits[0] | {"beta": 1}
        return
    kinds = [("`tl-atc` as published", PublishedThreeLoopAtc), ("`tl-atc`", ThreeLoopAtc)]
    for label, kind in kinds:
        yield from ((label, kind, each | {"epsilon_4": each["epsilon_3"]}) for each in limits)


def table1(scenario: Scenario, with_atc: bool = False) -> bool:
    """The first step on the uncorrected model, as the paper has it."""
    heading("Method", "ε1, ε2, ε3", "Converged", "F", "Gap %", "Mismatch MW", "Loops", "Seconds")
    best = None
    for label, kind, settings in variants(with_atc):
        system = build_system(scenario.model_copy(update={"settings": {kind.name: settings}}))
        controller, begun = kind(system, Context()), time.process_time()
        proposal = controller.propose()
        seconds = time.process_time() - begun
        if best is None:
            best, bound = central(controller.operators.broadcast(Operator.disclose))
            spent = time.process_time() - begun - seconds
            row("`central`", "", "yes", f"{best:.2f}", f"bound {bound:.2f}", "", "", f"{spent:.1f}")
        row(
            label,
            ", ".join(f"{settings[f'epsilon_{n}']:g}" for n in (1, 2, 3)),
            "yes" if proposal.converged else "no",
            f"{proposal.objective:.2f}",
            f"{gap_pct(proposal.objective, best):.3f}",
            f"{proposal.details['boundary_mismatch_mw']:.1g}",
            ", ".join(map(str, proposal.details["loops"])),
            f"{seconds:.1f}",
        )
    return True


def first_w(scenario: Scenario) -> bool:
    """The published method's first step, for other values of the w that the paper leaves open."""
    heading("w", "Converged", "F", "Loops")
    for w in (0.5, 1.0, 2.0):
        with patch("controllers.transmission.cascading.published._FIRST_W", w):
            proposal = PublishedThreeLoopAtc(build_system(scenario), Context()).propose()
        row(w, proposal.converged, f"{proposal.objective:.2f}", proposal.details["loops"])
    return True


def table2(scenario: Scenario) -> bool:
    outcome, steps = watched_steps(scenario)
    blocks = restore(scenario, Conventional)
    ours, theirs = (each.chosen.proposal.details for each in (outcome, blocks))
    heading("Step", "Seconds", "Gap %", "To bound %", "F", "Load %", "Minutes", "LPAC error pu")
    gaps = []
    for number, ((seconds, parts), step) in enumerate(zip(steps, ours["steps"], strict=True), 1):
        gaps.append([gap_pct(step["objective"], each) for each in central(parts)])
        errors = (step[key]["voltage_pu"] for key in ("first_lpac_error", "lpac_error"))
        figures = (f"{step[key]:.1f}" for key in ("objective", "restored_pct", "minutes"))
        shown = " → ".join(f"{each:.4f}" for each in errors)
        row(number, f"{seconds:.1f}", *(f"{each:.3f}" for each in gaps[-1]), *figures, shown)
    print()
    heading("Conventional step", "F", "Load %", "Minutes")
    for number, step in enumerate(theirs["steps"], start=1):
        row(number, *(f"{step[key]:.1f}" for key in ("objective", "restored_pct", "minutes")))
    for name, each in (("Coordinated", outcome), ("Conventional", blocks)):
        details = each.chosen.proposal.details
        print(
            f"{name}: {details['restored_pct']:g}% in {len(details['steps'])} steps and "
            f"{details['minutes']:.1f} minutes; mismatch {details['boundary_mismatch_mw']:.1g} MW; "
            f"holds in AC: {each.chosen.replay.holds}"
        )
    return outcome.chosen.replay.holds and max(gap for gap, _ in gaps) <= MOST_GAP_PCT


if __name__ == "__main__":
    studies: dict[str, Callable[[Scenario], bool]] = {
        "speed": speed,
        "table1": table1,
        "table2": table2,
    }
    studies |= {"atc": partial(table1, with_atc=True), "first-w": first_w}
    study, name = [*sys.argv[1:], *["speed", "t118d30"][len(sys.argv) - 1 :]]
    with threadpool_limits(limits=1):
        sys.exit(not studies[study](load_scenario(name)))
