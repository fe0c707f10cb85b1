"""The two levels of Fig. 2 of Fu and others: a genetic algorithm over subsystem agents."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from controllers.agents.context import Context
from controllers.base import settings_for
from controllers.model.lindistflow import Formulation
from controllers.storm.controller import StormController
from controllers.storm.coordination import Coordination, DmpcSettings
from controllers.storm.genetic import search
from controllers.storm.model import Island, StormModel
from controllers.storm.prices import Prices
from controllers.storm.window import Chromosomes, Routes, Window, completed, urgencies
from feeders.arrays import Bools, Floats
from feeders.scenario.scenario import MAX_STEPS
from feeders.storm.feeder import StormFeeder
from feeders.storm.situation import BLOCKED_MIN, Situation

_HORIZON_RESERVE = 1.25  # the best routes may end later than the quickest ones
_MOST_HORIZON_STEPS = MAX_STEPS // 4


class Bilevel(StormController):
    name: ClassVar[str]

    def __init__(self, feeder: StormFeeder, context: Context) -> None:
        super().__init__(feeder, context)
        self.settings = settings_for(self.name, DmpcSettings, feeder.case)
        self.coordination = Coordination(self.settings, context, self.effort)
        self.rng = np.random.default_rng(context.seed)
        self._routes: list[list[str]] | None = None

    def adopt(self, model: StormModel) -> None:
        self.coordination.settle(model)
        self.prices = Prices(model, self.coordination.served)

    def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
        return self.coordination.dispatch(formulation, islands)

    def details(self) -> dict[str, Any]:
        agents = self.coordination.driver.size
        return super().details() | {
            "agents": agents,
            "clusters": self.coordination.clusters,
            "local_solves": agents * self.effort.iterations,
        }

    def all_allowed(self, steps: int) -> Bools:
        return np.ones((steps, len(self.prices.decoder.genes)), dtype=bool)

    def search(self, window: Window, *seeds: Chromosomes) -> Chromosomes:
        return search(window, Chromosomes.joined(*seeds), self.settings, self.rng, self.context)

    def greedy_seeds(self, situation: Situation, steps: int) -> list[Chromosomes]:
        """Routes by the nearest job, and by the nearest for the load behind it."""
        idle: Routes = [[] for _ in situation.crews]
        weights = urgencies(self.prices.model, situation)
        return [
            Chromosomes.of(completed(idle, situation, weights**power), self.all_allowed(steps))
            for power in (0, 0.5, 1)
        ]

    def predesign(self, situation: Situation) -> Chromosomes:
        """One search over the whole restoration, as far as it is known."""
        quickest = self.greedy_seeds(situation, 1)[0]
        finish = Window(self.prices, situation, 1).finish_min(quickest)
        last_min = max(finish[finish < BLOCKED_MIN].max(initial=0), situation.busy_min.max())
        steps = math.ceil(_HORIZON_RESERVE * last_min / self.feeder.step_min)
        steps = max(min(steps, _MOST_HORIZON_STEPS), self.feeder.window_steps)
        window = Window(self.prices, situation, steps)
        return self.search(window, *self.greedy_seeds(situation, steps))

    def keep(self, routes: Routes, situation: Situation) -> None:
        self._routes = [[situation.jobs[job].name for job in route] for route in routes]

    def kept_routes(self, situation: Situation) -> Routes:
        """What is left of the last routes. A new damage goes to the end of one."""
        assert self._routes is not None
        place = {job.name: index for index, job in enumerate(situation.jobs)}
        routes = [[place[name] for name in route if name in place] for route in self._routes]
        return completed(routes, situation, np.ones(len(place)))

    def switch(self, situation: Situation, allowed: Bools) -> tuple[Bools, list[Island]]:
        """The present step's switches, searched alone, because no route can change its lines."""
        out = situation.under_repair | {job.line: math.inf for job in situation.jobs}
        none = np.zeros((len(situation.crews), 0))
        present = replace(
            situation, jobs=(), under_repair=out, reach_min=none, between_min=none[:0]
        )
        window = Window(self.prices, present, 1)
        idle: Routes = [[] for _ in situation.crews]
        seeds = Chromosomes.of(idle, allowed[None]), Chromosomes.of(idle, self.all_allowed(1))
        best = self.search(window, *seeds)
        return best.allowed[0, 0], self.prices.islands(window.states(best)[0])
