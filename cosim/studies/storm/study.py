"""The receding horizon of Fu and others, with OpenDSS as the plant."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from controllers.agents.context import Context
from controllers.base import Proposal
from cosim.studies.loop import Outcome, Round, plan_and_correct
from cosim.studies.storm.plant import Plant
from feeders.errors import NoPlanError
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan, spell_out
from feeders.scenario.scenario import MAX_STEPS, Scenario
from feeders.storm.feeder import storm_feeder
from feeders.storm.story import read_story
from validation.replay.feeder import Replay
from validation.replay.storm import StormStep


class StormStudy:
    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        assert scenario.storm is not None
        self.engine = engine
        self.feeder = storm_feeder(scenario, scenario.storm)
        self.story = read_story(scenario.storm, self.feeder.case.network)

    def run(self, controller: Any, context: Context, repair: bool) -> Outcome:
        """The controller gets the feeder and one situation after another, but never the story."""
        plant = Plant(self.engine, self.feeder, self.story)
        planner, show = controller(self.feeder, context), context.progress
        steps: list[Outcome] = []
        ending = ""
        context.progress = lambda text: show(f"step {len(steps) + 1}: {text}")
        try:
            while not ending:
                planner.observe(plant.field.situation())
                step = plan_and_correct(planner, plant.trial, context, repair)
                plant.apply(step.chosen.proposal.plan.steps[0], step.chosen.replay)
                steps.append(step)
                ending = _ending(plant, step, context)
        except (KeyboardInterrupt, NoPlanError) as stop:
            if not steps:
                raise
            ending = "interrupted" if isinstance(stop, KeyboardInterrupt) else "no further plan"
        finally:
            context.progress = show

        is_complete = ending == "restored" and planner.is_complete
        applied = _joined(
            [each.chosen for each in steps], plant.replay(), planner.details(), is_complete
        )
        rounds = [replace(applied, iterations=planner.effort.iterations)]
        if any(each.chosen is not each.rounds[0] for each in steps):
            first = [each.rounds[0] for each in steps]
            tried = Replay(
                [r.replay.steps[0] for r in first], [r.replay.findings[0] for r in first]
            )
            rounds.insert(0, _joined(first, tried, {}, is_complete))
        return Outcome(rounds, rounds[-1], ending, planner.effort, crews=plant.field.crews())

    def replay(self, plan: Plan) -> Replay:
        """The crews follow the plan's routes, which decides when each line is back."""
        plant = Plant(self.engine, self.feeder, self.story)
        for orders, setting in zip(
            plan.steps, spell_out(plan, self.feeder.case.network), strict=True
        ):
            plant.apply(orders, plant.check(setting))
        return plant.replay()


def _ending(plant: Plant, step: Outcome, context: Context) -> str:
    if plant.is_restored:
        return "restored"
    if step.ending == "interrupted":
        return step.ending
    if context.seconds_left <= 0:
        return "time limit"
    return "step limit" if len(plant.steps) >= MAX_STEPS else ""


def _joined(
    steps: Sequence[Round], replay: Replay, details: dict[str, Any], is_complete: bool
) -> Round:
    """One round for the whole storm, from one for each step."""
    costs = [each.cost for each in replay.steps if isinstance(each, StormStep)]
    proposal = Proposal(
        Plan(steps=[each.proposal.plan.steps[0] for each in steps]),
        objective=round(sum(costs), 4),
        converged=is_complete and all(each.proposal.converged for each in steps),
        details=details | {"step_costs": [round(each, 4) for each in costs]},
        minimises=True,
    )
    return Round(proposal, replay, steps[-1].iterations)
