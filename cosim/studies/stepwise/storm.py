"""The receding horizon of Fu and others, with the crews in the field and OpenDSS as the plant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.agents.context import Context
from controllers.base import Maker
from controllers.storm.controller import StormController
from cosim.studies.loop import Outcome, Round, plan_and_correct
from cosim.studies.stepwise.field import Field
from cosim.studies.stepwise.loop import in_a_row, step_by_step
from cosim.studies.stepwise.plant import FeederPlant
from feeders.case import refuse_switch_costs
from feeders.errors import InputError
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan, PlanStep, Setting
from feeders.scenario.scenario import MAX_STEPS, Scenario
from feeders.storm.feeder import StormFeeder, storm_feeder
from feeders.storm.situation import Situation
from feeders.storm.story import Story, read_story
from validation.checks.rules import Finding, Rule
from validation.checks.storm import check_storm_step
from validation.replay.storm import StormStep, replay_storm_step
from validation.replay.timed import TimedStep
from validation.review import asked_rules
from validation.verdict import Replay


class StormPlant(FeederPlant[StormStep]):
    def __init__(self, engine: Engine, feeder: StormFeeder, story: Story) -> None:
        super().__init__(engine, feeder.case)
        self.feeder, self.field = feeder, Field(story, feeder.step_min)
        self.left: list[str] = []  # the lines that were out in the last step, or still to be hit
        self._case = feeder.cut_at(self.field.lines)

    def situation(self) -> Situation:
        now = self.field.situation()
        if isinstance(self.last, TimedStep):
            return replace(now, history=self.last.history, stored_kwh=self.last.stored_kwh)
        return replace(now, history=np.zeros((0, len(self.case.network.loads))))

    def tried(self, setting: Setting) -> Replay:
        out = self.field.unrepaired
        step = replay_storm_step(self.engine, self.feeder, self._case, out, setting, self.last)
        return Replay([step], [check_storm_step(step) + asked_rules(self.engine, step)])

    def apply(self, orders: PlanStep, trial: Replay) -> None:
        """Send the crews too, and let one step's time pass."""
        try:
            unknown = self.field.order(orders.crews or {})
        except InputError as error:
            raise error.located(f"step {len(self.steps) + 1} of the plan") from None
        super().apply(orders, trial)
        what = "is in a crew's route before it has happened"
        self.findings[-1] += [Finding(Rule.REPAIR, name, what) for name in unknown]
        self.left, known = self.field.outstanding, self.field.lines
        self.field.advance()
        if self.field.lines != known:
            self._case = self.feeder.cut_at(self.field.lines)

    def replay(self) -> Replay:
        """A plan that stops early has too low a cost, so it does not hold."""
        what = "has yet to be repaired when the plan ends"
        last = self.findings[-1] + [Finding(Rule.REPAIR, line, what) for line in self.left]
        cost = round(sum(each.cost for each in self.steps), 4)
        return Replay(list(self.steps), [*self.findings[:-1], last], cost)


class StormStudy:
    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        assert scenario.storm is not None
        self.engine, self.feeder = engine, storm_feeder(scenario, scenario.storm)
        self.story = read_story(scenario.storm, self.feeder.case.network)

    def plant(self) -> StormPlant:
        return StormPlant(self.engine, self.feeder, self.story)

    def replay(self, plan: Plan) -> Replay:
        """The crews follow the plan's routes, which decides when each line is back."""
        return self.plant().follow(plan)

    def run(
        self, controller: Maker[StormFeeder, StormController], context: Context, repair: bool
    ) -> Outcome:
        """The controller gets the feeder and one situation after another, but never the story."""
        plant = self.plant()
        case = self.feeder.case
        refuse_switch_costs(case.scenario, "switching is free there")
        planner = controller(replace(self.feeder, case=case.without_locked_switches()), context)

        def take_step(steps: list[Outcome]) -> str:
            planner.observe(plant.situation())
            step = plan_and_correct(planner, plant.trial, context, repair)
            plant.apply(step.chosen.proposal.plan.steps[0], step.chosen.replay)
            steps.append(step)
            return "" if plant.left else "restored"

        def costed(parts: Sequence[Round], iterations: int, details: dict[str, object]) -> Round:
            whole, costs = (
                in_a_row(parts, iterations),
                [plant.step_of(e.replay).cost for e in parts],
            )
            proposal = replace(
                whole.proposal,
                objective=round(sum(costs), 4),
                converged=whole.proposal.converged and ending == "restored" and planner.is_complete,
                details=details | {"step_costs": [round(each, 4) for each in costs]},
            )
            return replace(whole, proposal=proposal)

        steps, ending = step_by_step(take_step, context, MAX_STEPS)
        first, chosen = [each.rounds[0] for each in steps], [each.chosen for each in steps]
        applied = costed(chosen, planner.effort.iterations, planner.details())
        rounds = [] if first == chosen else [costed(first, first[-1].iterations, {})]
        rounds.append(replace(applied, replay=plant.replay()))
        return Outcome(rounds, rounds[-1], ending, planner.effort, crews=plant.field.crews())
