"""Restores a grid and its distribution systems step by step, until all load is back.

Each step is planned, replayed and corrected until it holds. The next starts from its AC state.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controllers.agents.context import Context, Effort
from controllers.base import Proposal
from cosim.results.records import Boundary
from cosim.studies.loop import Outcome, Round, plan_and_correct
from feeders.errors import NoPlanError
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import MAX_STEPS, Scenario
from feeders.transmission.dispatch import spell_out_steps
from feeders.transmission.measurements import phase_nodes
from feeders.transmission.system import System, build_system
from validation.checks.transmission import GridStep
from validation.replay.feeder import Replay
from validation.replay.transmission import findings, replay_plan, replay_step


@dataclass(frozen=True, eq=False)
class _Stage:
    """One step: its own correction loop, and the replay of the plan that the loop chose."""

    outcome: Outcome
    replayed: GridStep


class TransmissionStudy:
    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        self.system, self.engine = build_system(scenario), engine
        case = self.system.case
        self._most_steps = scenario.steps or MAX_STEPS
        # A load that is dead in its intact feeder cannot come back either.
        is_live = [min(case.circuit.intact.leg_voltages_pu(e)) > 0.1 for e in case.network.loads]
        self._load_kw = np.abs([each.kw for each in case.network.loads]) * is_live

    def replay(self, plan: Plan) -> Replay:
        return replay_plan(self.engine, self.system, plan)

    def run(self, controller: Any, context: Context, repair: bool) -> Outcome:
        planner, show = controller(self.system, context), context.progress
        stages: list[_Stage] = []
        ending = ""
        try:
            while not ending:
                context.progress = lambda text: show(f"step {len(stages) + 1}, {text}")
                ending = self._take_step(planner, stages, context, repair)
        except (KeyboardInterrupt, NoPlanError) as stop:
            if not stages:
                raise
            ending = "time limit" if context.seconds_left <= 0 else "no further plan"
            ending = "interrupted" if isinstance(stop, KeyboardInterrupt) else ending
        finally:
            context.progress = show
        return self._outcome(stages, ending, planner.effort, planner.is_distributed)

    def _take_step(self, planner: Any, stages: list[_Stage], context: Context, repair: bool) -> str:
        """Adds a step if any load can come back. Returns why the run ends, if it does."""
        before = stages[-1].replayed if stages else None
        earlier_pct = self._restored_pct(before)
        stage = self._plan_step(planner, before, context, repair)
        if self._restored_pct(stage.replayed) <= earlier_pct and context.seconds_left > 0:
            planner.try_again_without_haste()
            stage = self._plan_step(planner, before, context, repair)
        restored_pct, outcome = self._restored_pct(stage.replayed), stage.outcome
        is_stuck = restored_pct <= earlier_pct
        if not is_stuck or not stages:
            stages.append(stage)
        if repair and not stages[-1].outcome.chosen.replay.holds:
            return outcome.ending
        if outcome.chosen.proposal.details["boundary_mismatch_mw"] > planner.tolerance_mw + 1e-6:
            # Each operator would start the next step from a state that the others do not share.
            return "time limit" if context.seconds_left <= 0 else "not converged"
        if restored_pct >= 100 - 1e-9:
            endings = [each.outcome.ending for each in stages]
            return next((each for each in endings if each != "settled"), "settled")
        if context.seconds_left <= 0:
            return "time limit"
        if outcome.ending == "interrupted":
            return outcome.ending
        if is_stuck:
            return "load left"
        if len(stages) >= self._most_steps:
            return "step limit"
        step = stage.replayed.step
        back = outcome.rounds[::-1].index(outcome.chosen)
        planner.advance(step.setting, step.state if repair else None, back)
        return ""

    def _plan_step(
        self, planner: Any, before: GridStep | None, context: Context, repair: bool
    ) -> _Stage:
        replays: list[GridStep] = []

        def replay(plan: Plan) -> Replay:
            ((setting, dispatch),) = spell_out_steps(plan, self.system)
            replays.append(replay_step(self.engine, self.system, setting, dispatch, before))
            return Replay([replays[-1].step], [findings(replays[-1])])

        outcome = plan_and_correct(planner, replay, context, repair)
        return _Stage(outcome, replays[outcome.rounds.index(outcome.chosen)])

    def _restored_pct(self, at: GridStep | None) -> float:
        if at is None:
            buses = self.system.transmission.grid.buses
            restored_kw = 1000 * buses.load_mva.real @ buses.restored
        else:
            restored_kw = self._load_kw @ at.step.setting.load_shares(at.step.case.network)
        return round(float(100 * restored_kw / self._load_kw.sum()), 9)

    def _outcome(
        self, stages: list[_Stage], ending: str, effort: Effort, is_distributed: bool
    ) -> Outcome:
        """Round n holds each step's nth plan, or its chosen one where it needed fewer."""
        outcomes = [each.outcome for each in stages]
        needed = [each.rounds.index(each.chosen) for each in outcomes]
        starts = [0, *(each.rounds[-1].iterations for each in outcomes)]
        rounds = []
        for number in range(max(needed) + 1):
            parts = [e.rounds[min(number, last)] for e, last in zip(outcomes, needed, strict=True)]
            spent = sum(each.iterations for each in parts) - sum(starts[:-1])
            rounds.append(_in_a_row(parts, spent))
        details = self._details(stages)
        if is_distributed:
            details |= {"agents": len(self.system.distributions) + 1}
        proposal = replace(
            rounds[-1].proposal, details=details | {"clusters": _owners(self.system)}
        )
        rounds[-1] = replace(rounds[-1], proposal=proposal)
        return Outcome(rounds, rounds[-1], ending, effort, boundaries=self._boundaries(stages))

    def _details(self, stages: list[_Stage]) -> dict[str, Any]:
        steps = [self._step_details(each) for each in stages]
        return {
            "minutes": round(sum(each["minutes"] for each in steps), 3),
            "restored_pct": steps[-1]["restored_pct"],
            "boundary_mismatch_mw": max(each["boundary_mismatch_mw"] for each in steps),
            "steps": steps,
        }

    def _step_details(self, stage: _Stage) -> dict[str, Any]:
        outcome, at = stage.outcome, stage.replayed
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

    def _boundaries(self, stages: list[_Stage]) -> list[Boundary]:
        planned = np.transpose([e.outcome.chosen.proposal.details["boundary_kw"] for e in stages])
        kva = np.transpose([1000 * each.replayed.state.boundary_mva for each in stages]).round(3)
        return [
            Boundary(
                name=part.name,
                planned_kw=planned[index].tolist(),
                ac_kw=kva[index].real.tolist(),
                ac_kvar=kva[index].imag.tolist(),
            )
            for index, part in enumerate(self.system.distributions)
        ]


def _in_a_row(steps: list[Round], iterations: int) -> Round:
    """The objective is the first step's, which every controller takes from the same state."""
    first = steps[0].proposal
    plan = Plan(steps=[each.proposal.plan.steps[0] for each in steps])
    converged = all(each.proposal.converged for each in steps)
    replay = Replay([e.replay.steps[0] for e in steps], [e.replay.findings[0] for e in steps])
    return Round(Proposal(plan, first.objective, converged, first.bound), replay, iterations)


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
