"""What the storm controllers share: one decision for each step, corrected until it holds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from controllers.agents.context import Context, Effort
from controllers.agents.power_flow import PowerFlow
from controllers.base import Proposal
from controllers.model.corrections import corrected
from controllers.model.lindistflow import Formulation
from controllers.storm.problem import Island, StormModel
from controllers.storm.routes import Routes
from feeders.arrays import Floats
from feeders.errors import NoPlanError
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, PlanStep, Setting
from feeders.storm.feeder import StormFeeder
from feeders.storm.situation import Situation

MOST_REFITS = 4  # on the agents' own power flow; any further ones follow a replay


@dataclass(frozen=True, eq=False)
class Decision:
    routes: Routes
    islands: list[Island]  # of the present step
    window_cost: float | None = None  # on the uncorrected model
    is_complete: bool = True  # False if a limit cut the search short


class _Solved(NamedTuple):
    formulation: Formulation
    x: Floats
    converged: bool


class StormController(ABC):
    """`observe` comes first at each step; then `propose` and `correct`, as for any controller."""

    def __init__(self, feeder: StormFeeder, context: Context) -> None:
        self.feeder, self.context, self.effort = feeder, context, Effort()
        self._rated = feeder
        self._model: StormModel | None = None
        self._applied: tuple[StormModel, int, list[Island]] | None = None
        self._solved: _Solved | None = None
        self._flow: PowerFlow | None = None
        self._window_costs: list[float | None] = []
        self.is_complete = True  # until a limit cuts a search short

    @abstractmethod
    def adopt(self, model: StormModel) -> None:
        """Take a new model: at the start, after a new damage, and as cold load or stores change."""

    @abstractmethod
    def power_flow(self, model: StormModel) -> PowerFlow | None:
        """The agents on whose AC solution the model is refitted; None keeps it lossless."""

    @abstractmethod
    def decide(self, situation: Situation) -> Decision: ...

    @abstractmethod
    def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
        """The solution for the present step, and whether it converged."""

    def details(self) -> dict[str, Any]:
        costs = [None if each is None else round(each, 4) for each in self._window_costs]
        return {"window_costs": costs} if any(each is not None for each in costs) else {}

    def observe(self, situation: Situation) -> None:
        if self._rated.case.timeline:
            self.feeder = self._rated.at_present(situation.history, situation.stored_kwh)
        model = self._model
        if model is None or model.lines != situation.lines or model.feeder is not self.feeder:
            self._model = StormModel(self.feeder, situation.lines)
            self.adopt(self._model)
            self._flow = self.power_flow(self._model)
        assert self._model is not None
        self._situation, self.decision = situation, self.decide(situation)
        self._window_costs.append(self.decision.window_cost)
        self.is_complete &= self.decision.is_complete
        applied = self._model, self.feeder.level(situation.step), self.decision.islands
        # A correction holds only near the network that it was measured on.
        if applied != self._applied or self._solved is None:
            self._applied, self._solved = applied, None
            self._corrections = self._model.uncorrected()

    def propose(self) -> Proposal:
        assert self._applied is not None
        model, level, islands = self._applied
        if self._solved is None:
            try:
                self._solved = self._refined(model, level, islands)
            except NoPlanError:
                if self._corrections.rounds:
                    raise
                # The crews must go on all the same, and the replay says what is broken.
                formulation = model.on_paper(level)
                step = self._step(model, formulation, model.unplanned(formulation, islands))
                plan = Plan(steps=[step.model_copy(update={"prediction": None})])
                return Proposal(plan, math.inf, converged=False, minimises=True)
        formulation, x, converged = self._solved
        cost = formulation.program.cost_of(x) * model.cost_unit
        plan = Plan(steps=[self._step(model, formulation, x)])
        return Proposal(plan, cost, converged, minimises=True)

    def _refined(self, model: StormModel, level: int, islands: Sequence[Island]) -> _Solved:
        """Dispatch, solve that in AC, and refit the model, until the two agree."""

        def solve() -> _Solved:
            formulation = model.dispatch(level, self._corrections)
            return _Solved(formulation, *self.dispatch(formulation, islands))

        solved = solve()
        while self._flow and solved.converged and self._corrections.rounds < MOST_REFITS:
            step = self._step(model, solved.formulation, solved.x)
            setting = model.setting(step, level, self._situation.unrepaired)
            state, keeps_limits = self._flow.solve(setting)
            if keeps_limits and model.is_borne_out(setting, level, state):
                break
            self.correct([setting], [state])
            try:
                solved = solve()
            except NoPlanError:
                break
        return solved

    def _step(self, model: StormModel, formulation: Formulation, x: Floats) -> PlanStep:
        situation = self._situation
        routes = {
            crew: [situation.jobs[job].name for job in route]
            for crew, route in zip(situation.crews, self.decision.routes, strict=True)
        }
        step = model.plan_step(formulation, x, situation.unrepaired)
        return step.model_copy(update={"crews": routes})

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        assert self._model is not None
        model, self._solved = self._model, None
        self._corrections = corrected(model.case, model.grid, self._corrections, settings, states)
