"""How each kind of problem is run, and how a plan for it is replayed."""

from importlib import import_module
from typing import Any, Protocol

from controllers.base import Context
from cosim.loop import Outcome, plan_and_correct
from feeders.case import build_case, require_something_to_restore
from feeders.engine import Engine
from feeders.plan import Plan
from feeders.scenario import Scenario
from validation.replay import Replay, replay

_STUDIES = {
    "pickup": "studies:FeederStudy",
    "sequence": "sequence:SequenceStudy",
    "storm": "storm:StormStudy",
    "transmission": "transmission:TransmissionStudy",
}


class Study(Protocol):
    def __init__(self, scenario: Scenario, engine: Engine) -> None: ...

    def run(self, controller: Any, context: Context, repair: bool) -> Outcome:
        """`controller` is the class, which the study makes with what its problem gives."""

    def replay(self, plan: Plan) -> Replay: ...


def open_study(scenario: Scenario, engine: Engine) -> Study:
    module, _, name = _STUDIES[scenario.problem].partition(":")
    kind: type[Study] = getattr(import_module(f"cosim.{module}"), name)
    return kind(scenario, engine)


class FeederStudy:
    """One feeder, with all steps planned at once."""

    def __init__(self, scenario: Scenario, engine: Engine) -> None:
        self.case, self.engine = build_case(scenario), engine

    def run(self, controller: Any, context: Context, repair: bool) -> Outcome:
        require_something_to_restore(self.case)
        return plan_and_correct(controller(self.case, context), self.replay, context, repair)

    def replay(self, plan: Plan) -> Replay:
        return replay(self.engine, self.case, plan)
