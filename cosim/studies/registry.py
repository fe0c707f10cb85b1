"""How each kind of problem is run, and how a plan for it is replayed."""

from importlib import import_module
from typing import Any, Protocol

from controllers.agents.context import Context
from controllers.base import Controller, Maker
from cosim.studies.loop import Outcome
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan
from feeders.scenario.scenario import Scenario
from validation.verdict import Replay

_STUDIES = {
    "pickup": "pickup:PickupStudy",
    "sequence": "sequence:SequenceStudy",
    "storm": "stepwise.storm:StormStudy",
    "transmission": "stepwise.transmission:TransmissionStudy",
}


class Study(Protocol):
    def __init__(self, scenario: Scenario, engine: Engine) -> None: ...

    def run(self, controller: Maker[Any, Controller], context: Context, repair: bool) -> Outcome:
        """`controller` is the class, which the study makes with what its problem gives."""

    def replay(self, plan: Plan) -> Replay: ...


def open_study(scenario: Scenario, engine: Engine) -> Study:
    module, _, name = _STUDIES[scenario.problem].partition(":")
    kind: type[Study] = getattr(import_module(f"cosim.studies.{module}"), name)
    return kind(scenario, engine)
