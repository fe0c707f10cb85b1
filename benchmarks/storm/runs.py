"""What the studies share: the built-in storms, and ways to run them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.storm.drawn import drawn_storm
from controllers.agents.context import Context
from controllers.base import Maker
from controllers.model.lindistflow import Formulation
from controllers.model.program import Role
from controllers.solvers import highs
from controllers.storm.central import with_topology
from controllers.storm.controller import StormController
from controllers.storm.dmpc.controller import Bilevel
from controllers.storm.dmpc.window import Chromosomes
from controllers.storm.problem import Island, StormModel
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
MOST_STEPS = 30  # twice what any of these storms needs
# The small feeders with more ties than IEEE 123, and with ratings that limit them.
DRAWN = tuple(f"{f}:{n}" for f in ("node44-shen", "ieee123-two-source-phased") for n in range(1, 9))

Change = Callable[[], AbstractContextManager[Any]]

_engine = cache(DssExtensions)


@cache
def study(storm: str) -> StormStudy:
    """A built-in storm by its number, or a drawn one as `FEEDER:DAMAGES`."""
    if storm in BOTH:
        return StormStudy(load_scenario(f"ieee123-storm-{storm}"), _engine())
    feeder, _, damages = storm.partition(":")
    return StormStudy(drawn_storm(feeder, int(damages)), _engine())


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
    for _ in range(MOST_STEPS):
        planner.observe(situation := field.situation())
        each_step(situation)
        if not field.outstanding:
            return
        routes = [[situation.jobs[job].name for job in each] for each in planner.decision.routes]
        field.order(dict(zip(situation.crews, routes, strict=True)))
        field.advance()


def optimal_cost(
    model: StormModel, of: Formulation, islands: Sequence[Island], whole: bool
) -> float:
    program = with_topology(of.program, model.topology(islands))
    integer = whole & (program.variables.role == Role.SETTING)
    x = highs.solve(program, gap=1e-6, seconds=120, integer=integer).x
    return np.nan if x is None else program.cost_of(x) * model.cost_unit


def all_to_one(planner: Bilevel, situation: Situation, steps: int) -> Chromosomes:
    """A start that is of no use: the first crew repairs everything."""
    routes = [list(range(len(situation.jobs))), *([] for _ in situation.crews[1:])]
    return Chromosomes.of(routes, planner.all_allowed(steps))


def setting(owner: object, name: str, value: object) -> Change:
    return partial(patch.object, owner, name, value)
