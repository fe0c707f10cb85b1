"""The two levels of Fig. 2 of Fu and others: a genetic algorithm over subsystem agents."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from controllers.agents.context import Context
from controllers.agents.power_flow import PowerFlow
from controllers.base import settings_for
from controllers.model.lindistflow import Formulation
from controllers.storm.controller import Decision, StormController
from controllers.storm.dmpc.coordination import Coordination, DmpcSettings
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.dmpc.search import best_switching, search
from controllers.storm.dmpc.window import Chromosomes, Window
from controllers.storm.problem import Island, StormModel
from controllers.storm.routes import Routes, completed
from feeders.arrays import Bools, Floats
from feeders.scenario.scenario import MAX_STEPS
from feeders.storm.feeder import StormFeeder
from feeders.storm.situation import BLOCKED_MIN, Situation

_HORIZON_RESERVE = 1.25  # the best routes may end later than the quickest ones
_MOST_HORIZON_STEPS = MAX_STEPS // 4


class Bilevel(StormController):
    name: ClassVar[str]
    system_agent: ClassVar[type[Coordination]] = Coordination
    _allowed: Bools | None = None

    def __init__(self, feeder: StormFeeder, context: Context) -> None:
        super().__init__(feeder, context)
        self.settings = settings_for(self.name, DmpcSettings, feeder.case)
        self.coordination = self.system_agent(self.settings, context, self.effort)
        self.rng = np.random.default_rng(context.seed)
        self._routes: list[list[str]] | None = None

    def adopt(self, model: StormModel) -> None:
        self.coordination.settle(model)
        self.island_costs = IslandCosts(model, self.coordination.served)

    def power_flow(self, model: StormModel) -> PowerFlow | None:
        return PowerFlow(model.case, self.context, self.effort, self.coordination.bus_subsystem)

    def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
        return self.coordination.dispatch(formulation, islands)

    def details(self) -> dict[str, Any]:
        agents = self.coordination.driver.size
        return super().details() | {
            "agents": agents,
            "clusters": self.coordination.clusters,
            "prices": self.coordination.prices_taken,
            "local_solves": agents * self.effort.iterations,
        }

    def all_allowed(self, steps: int) -> Bools:
        return np.ones((steps, len(self.island_costs.decoder.genes)), dtype=bool)

    def search(self, window: Window, start: Chromosomes) -> Chromosomes:
        best, is_settled = search(window, start, self.settings, self.rng, self.context)
        self.is_complete &= is_settled
        return best

    def quickest(self, situation: Situation, steps: int) -> Chromosomes:
        """Routes that always take the job that can be done soonest."""
        routes = completed([[] for _ in situation.crews], situation)
        return Chromosomes.of(routes, self.all_allowed(steps))

    def predesign(self, situation: Situation) -> Chromosomes:
        """One search over the whole restoration, as far as it is known."""
        finish = Window(self.island_costs, situation, 1).finish_min(self.quickest(situation, 1))
        last_min = max(finish[finish < BLOCKED_MIN].max(initial=0), situation.busy_min.max())
        steps = math.ceil(_HORIZON_RESERVE * last_min / self.feeder.step_min)
        steps = max(min(steps, _MOST_HORIZON_STEPS), self.feeder.window_steps)
        window = Window(self.island_costs, situation, steps)
        return self.search(window, self.quickest(situation, steps))

    def keep(self, routes: Routes, situation: Situation) -> None:
        self._routes = [[situation.jobs[job].name for job in route] for route in routes]

    def kept_routes(self, situation: Situation) -> Routes:
        """What is left of the last routes. A new damage goes to the end of one."""
        assert self._routes is not None
        place = {job.name: index for index, job in enumerate(situation.jobs)}
        routes = [[place[name] for name in route if name in place] for route in self._routes]
        return completed(routes, situation)

    def switch(self, situation: Situation, allowed: Bools) -> tuple[Bools, list[Island]]:
        """The present step's switches, searched alone, because no route can change its lines."""
        out = situation.under_repair | {job.line: math.inf for job in situation.jobs}
        none = np.zeros((len(situation.crews), 0))
        present = replace(
            situation, jobs=(), under_repair=out, reach_min=none, between_min=none[:0]
        )
        window = Window(self.island_costs, present, 1)
        best = best_switching(window, Chromosomes.of([[] for _ in situation.crews], allowed[None]))
        return best.allowed[0, 0], self.island_costs.islands(window.states(best)[0])


class Dmpc(Bilevel):
    """The real-time strategy of Fu and others: new routes and switch states at every step."""

    name = "dmpc"

    def warm_start(self, situation: Situation) -> Chromosomes:
        """Remark 2: the pre-designed plan at first, and later the last plan, moved on a step."""
        if self._allowed is None:
            designed = self.predesign(situation)
            return replace(designed, allowed=designed.allowed[:, : self.feeder.window_steps])
        allowed = np.vstack([self._allowed[1:], self._allowed[-1:]])
        return Chromosomes.of(self.kept_routes(situation), allowed)

    def decide(self, situation: Situation) -> Decision:
        window = Window(self.island_costs, situation, self.feeder.window_steps)
        best = self.search(window, self.warm_start(situation))
        best.allowed[0, 0], islands = self.switch(situation, best.allowed[0, 0])
        return self.adopted(window, best, islands)

    def adopted(self, window: Window, best: Chromosomes, islands: list[Island]) -> Decision:
        self._allowed, cost = best.allowed[0], float(window.costs(best)[0])
        self.keep(best.routes(0), window.situation)
        return Decision(best.routes(0), islands, cost, self.coordination.prices_agreed)


class PreDesigned(Bilevel):
    """The baseline of Section V-A of Fu and others: the crews are routed once.

    They keep their routes, wait at a blocked road, and take a new damage last. Switches and
    dispatch still follow the lines as they come back, so the two strategies differ only in routes.
    """

    name = "pre-designed"

    def decide(self, situation: Situation) -> Decision:
        if self._allowed is None:
            designed = self.predesign(situation)
            routes, self._allowed = designed.routes(0), designed.allowed[0, 0]
        else:
            routes = self.kept_routes(situation)
        self.keep(routes, situation)
        self._allowed, islands = self.switch(situation, self._allowed)
        return Decision(routes, islands, is_complete=self.coordination.prices_agreed)
