"""Restores a grid and its distribution systems step by step, until all load is back.

Each step is planned, replayed and corrected until it holds. The next starts from its AC state.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from controllers.agents.context import Context
from controllers.base import Maker
from controllers.transmission.controller import TransmissionController
from cosim.results.records import Boundary
from cosim.studies.loop import Outcome, Round, plan_and_correct
from cosim.studies.stepwise.loop import cut_short, in_a_row, step_by_step
from cosim.studies.stepwise.plant import Plant
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import MAX_STEPS, Scenario
from feeders.transmission.dispatch import spell_out_steps
from feeders.transmission.measurements import phase_nodes
from feeders.transmission.system import System, build_system
from validation.checks.transmission import check_grid_step
from validation.replay.transmission import GridStep, replay_grid_step
from validation.verdict import Replay


class GridPlant(Plant[GridStep]):
    def __init__(self, engine: Engine, system: System) -> None:
        super().__init__(engine)
        self.system = system

    def trials(self, plan: Plan) -> Iterator[Replay]:
        for setting, dispatch in spell_out_steps(plan, self.system):
            step = replay_grid_step(self.engine, self.system, setting, dispatch, self.last)
            yield Replay([step], [check_grid_step(step)])


class TransmissionStudy:
    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        self.system, self.engine = build_system(scenario), engine
        case = self.system.case
        self._most_steps = scenario.steps or MAX_STEPS
        # A load that is dead in its intact feeder cannot come back either.
        is_live = [min(case.circuit.intact.leg_voltages_pu(e)) > 0.1 for e in case.network.loads]
        self._load_kw = np.abs([each.kw for each in case.network.loads]) * is_live

    def replay(self, plan: Plan) -> Replay:
        return GridPlant(self.engine, self.system).follow(plan)

    def run(
        self, controller: Maker[System, TransmissionController], context: Context, repair: bool
    ) -> Outcome:
        plant, planner = GridPlant(self.engine, self.system), controller(self.system, context)

        def plan_step() -> tuple[Outcome, float]:
            outcome = plan_and_correct(planner, plant.trial, context, repair)
            return outcome, self._restored_pct(plant.step_of(outcome.chosen.replay))

        def take_step(steps: list[Outcome]) -> str:
            """Adds a step if any load can come back."""
            earlier_pct = self._restored_pct(plant.last)
            outcome, restored_pct = plan_step()
            if restored_pct <= earlier_pct and context.seconds_left > 0:
                planner.try_again_without_haste()
                outcome, restored_pct = plan_step()
            chosen, is_stuck = outcome.chosen, restored_pct <= earlier_pct
            if not is_stuck or not steps:
                plant.apply(chosen.proposal.plan.steps[0], chosen.replay)
                steps.append(outcome)
            if repair and not steps[-1].chosen.replay.holds:
                return outcome.ending
            if chosen.proposal.details["boundary_mismatch_mw"] > planner.tolerance_mw + 1e-6:
                # Each operator would start the next step from a state that the others do not share.
                return "time limit" if context.seconds_left <= 0 else "not converged"
            if restored_pct >= 100 - 1e-9:
                return next((each.ending for each in steps if each.ending != "settled"), "settled")
            if is_stuck:
                return cut_short(outcome, context) or "load left"
            step, back = plant.steps[-1], outcome.rounds[::-1].index(chosen)
            planner.advance(step.setting, step.state if repair else None, back)
            return ""

        steps, ending = step_by_step(take_step, context, self._most_steps)
        details = self._details(steps, plant.steps)
        details |= {"agents": planner.driver.size} if planner.is_distributed else {}
        details |= {"clusters": _owners(self.system)}
        rounds, boundaries = _rounds(steps), self._boundaries(steps, plant.steps)
        rounds[-1] = replace(rounds[-1], proposal=replace(rounds[-1].proposal, details=details))
        return Outcome(rounds, rounds[-1], ending, planner.effort, boundaries=boundaries)

    def _restored_pct(self, at: GridStep | None) -> float:
        if at is None:
            buses = self.system.transmission.grid.buses
            restored_kw = 1000 * buses.load_mva.real @ buses.restored
        else:
            restored_kw = self._load_kw @ at.setting.load_shares(at.case.network)
        return round(float(100 * restored_kw / self._load_kw.sum()), 9)

    def _details(self, outcomes: list[Outcome], applied: list[GridStep]) -> dict[str, Any]:
        steps = list(map(self._step_details, outcomes, applied))
        return {
            "minutes": round(sum(each["minutes"] for each in steps), 3),
            "restored_pct": steps[-1]["restored_pct"],
            "boundary_mismatch_mw": max(each["boundary_mismatch_mw"] for each in steps),
            "steps": steps,
        }

    def _step_details(self, outcome: Outcome, at: GridStep) -> dict[str, Any]:
        proposal = outcome.chosen.proposal
        return {
            "minutes": round(at.dispatch.minutes, 3),
            "restored_pct": round(self._restored_pct(at), 3),
            "objective": proposal.objective,
            "frequency_deviation_hz": round(at.frequency_deviation_hz, 5),
            "plans": len(outcome.rounds),
            "first_lpac_error": _lpac_error(self.system, outcome.rounds[0]),
            "lpac_error": _lpac_error(self.system, outcome.chosen),
        } | {key: value for key, value in proposal.details.items() if key != "boundary_kw"}

    def _boundaries(self, outcomes: list[Outcome], applied: list[GridStep]) -> list[Boundary]:
        planned = np.transpose([e.chosen.proposal.details["boundary_kw"] for e in outcomes])
        kva = np.transpose([1000 * each.grid.boundary_mva for each in applied]).round(3)
        return [
            Boundary(
                name=part.name,
                planned_kw=planned[index].tolist(),
                ac_kw=kva[index].real.tolist(),
                ac_kvar=kva[index].imag.tolist(),
            )
            for index, part in enumerate(self.system.distributions)
        ]


def _rounds(steps: list[Outcome]) -> list[Round]:
    """Round n holds each step's nth plan, or its chosen one where it needed fewer.

    The objective is the first step's, which every controller takes from the same state.
    """
    needed = [each.rounds.index(each.chosen) for each in steps]
    starts = sum(each.rounds[-1].iterations for each in steps[:-1])
    rounds = []
    for number in range(max(needed) + 1):
        parts = [e.rounds[min(number, last)] for e, last in zip(steps, needed, strict=True)]
        rounds.append(in_a_row(parts, sum(each.iterations for each in parts) - starts))
    return rounds


def _lpac_error(system: System, attempt: Round) -> dict[str, float] | None:
    """The largest differences between LPAC and AC, over the grid alone."""
    step, grid = attempt.replay.steps[0], system.transmission.grid
    if step.state.failure or step.setting.prediction is None:
        return None
    network = step.case.network
    nodes = phase_nodes(network, grid.buses.names)
    branches = [network.branch_index[name] for name in grid.branches.names]
    errors: dict[str, Any] = {
        "voltage_pu": (step.predicted_voltages_pu - step.state.magnitudes_pu)[nodes],
        "loading_pct": (step.predicted_loadings_pct - step.loadings_pct)[branches],
        "generation_mw": ((step.setting.prediction.source_kw or 0) - step.source_kva.real) / 1000,
    }
    return {name: round(float(np.abs(each).max()), 6) for name, each in errors.items()}


def _owners(system: System) -> dict[str, int]:
    owners = dict.fromkeys(system.transmission.grid.buses.names, 1)
    for number, part in enumerate(system.distributions, start=2):
        owners |= {bus.name: number for bus in part.case.network.buses}
    return owners
