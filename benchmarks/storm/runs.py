"""What the studies share: the built-in storms, and ways to run them."""

from collections.abc import Callable
from functools import cache

from controllers.agents.context import Context
from controllers.base import Maker
from controllers.storm.controller import StormController
from controllers.storm.dmpc.controller import Bilevel
from controllers.storm.problem import StormModel
from cosim.studies.loop import Outcome
from cosim.studies.stepwise.field import Field
from cosim.studies.stepwise.storm import StormStudy
from feeders.opendss.dss_extensions import DssExtensions
from feeders.scenario.scenario import load_scenario
from feeders.storm.feeder import StormFeeder
from feeders.storm.situation import Situation

RANDOM = tuple("12345")
BOTH = (*RANDOM, *(f"{each}-targeted" for each in RANDOM))
SEEDS = range(5)

_engine = cache(DssExtensions)


@cache
def study(storm: str) -> StormStudy:
    return StormStudy(load_scenario(f"ieee123-storm-{storm}"), _engine())


def start(storm: str) -> tuple[StormModel, Situation]:
    feeder = study(storm).feeder
    situation = Field(study(storm).story, feeder.step_min).situation()
    return StormModel(feeder, situation.lines), situation


def in_ac(
    storm: str, kind: Maker[StormFeeder, StormController], seed: int = 0, repair: bool = True
) -> Outcome:
    return study(storm).run(kind, Context(seed), repair)


def without_replay(storm: str, planner: Bilevel, each_step: Callable[[Situation], None]) -> None:
    """The closed loop with its decisions alone: no step is dispatched or replayed."""
    field = Field(study(storm).story, planner.feeder.step_min)
    while True:
        planner.observe(situation := field.situation())
        each_step(situation)
        if not field.outstanding:
            return
        routes = [[situation.jobs[job].name for job in each] for each in planner.decision.routes]
        field.order(dict(zip(situation.crews, routes, strict=True)))
        field.advance()
