"""The real system, which a controller or a finished plan takes forward one step at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar, cast

from feeders.case import Case
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Plan, PlanStep, Setting, spell_out
from validation.checks.rules import Check, Finding
from validation.replay.step import ReplayedStep
from validation.verdict import Replay, judged_step

_Step = TypeVar("_Step", bound=ReplayedStep)


class Plant(ABC, Generic[_Step]):
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.steps: list[_Step] = []  # those that were applied
        self.findings: list[list[Finding]] = []

    @property
    def last(self) -> _Step | None:
        return self.steps[-1] if self.steps else None

    @abstractmethod
    def trials(self, plan: Plan) -> Iterator[Replay]:
        """Each step of the plan in AC, after whatever has been applied when it is asked for."""

    def trial(self, plan: Plan) -> Replay:
        """The next step, under a plan of one whole step. Nothing is applied."""
        return next(self.trials(plan))

    def step_of(self, trial: Replay) -> _Step:
        return cast(_Step, trial.steps[0])

    def apply(self, orders: PlanStep, trial: Replay) -> None:
        self.steps.append(self.step_of(trial))
        self.findings.append(list(trial.findings[0]))

    def follow(self, plan: Plan) -> Replay:
        for orders, trial in zip(plan.steps, self.trials(plan), strict=True):
            self.apply(orders, trial)
        return self.replay()

    def replay(self) -> Replay:
        """The steps so far."""
        return Replay(list(self.steps), list(self.findings))


class FeederPlant(Plant[_Step]):
    """One feeder, whose steps are settings and nothing else."""

    def __init__(self, engine: Engine, case: Case) -> None:
        super().__init__(engine)
        self.case = case

    @abstractmethod
    def tried(self, setting: Setting) -> Replay:
        """The next step in AC. Nothing is applied."""

    def trials(self, plan: Plan) -> Iterator[Replay]:
        return map(self.tried, spell_out(plan, self.case.network))


class FaultedPlant(FeederPlant[ReplayedStep]):
    """Of load pickup, and of a switching sequence."""

    def __init__(self, engine: Engine, case: Case, checks: Sequence[Check]) -> None:
        super().__init__(engine, case)
        self._checks = checks

    def tried(self, setting: Setting) -> Replay:
        step, findings = judged_step(self.engine, self.case, setting, self.last, self._checks)
        return Replay([step], [findings])
