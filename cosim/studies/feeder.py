"""The study of one feeder, with all steps planned at once."""

from collections.abc import Sequence

from controllers.agents.context import Context
from controllers.base import Controller, Maker
from cosim.studies.loop import Outcome, plan_and_correct
from cosim.studies.stepwise.plant import FaultedPlant
from feeders.case import Case, build_case, require_something_to_restore
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import Scenario
from feeders.timed_case import timed_case
from validation.checks.rules import CHECKS, Check
from validation.verdict import Replay


class FeederStudy:
    checks: Sequence[Check] = CHECKS

    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        self.case = timed_case(scenario) if scenario.timed_keys else build_case(scenario)
        self.engine = engine

    def run(self, controller: Maker[Case, Controller], context: Context, repair: bool) -> Outcome:
        require_something_to_restore(self.case)
        return plan_and_correct(controller(self.case, context), self.replay, context, repair)

    def plant(self) -> FaultedPlant:
        return FaultedPlant(self.engine, self.case, self.checks)

    def replay(self, plan: Plan) -> Replay:
        return self.plant().follow(plan)
