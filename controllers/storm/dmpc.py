"""The real-time strategy of Fu and others: new routes and switch states at every step."""

import numpy as np

from controllers.storm.bilevel import Bilevel
from controllers.storm.controller import Decision
from controllers.storm.window import Chromosomes, Window
from feeders.arrays import Bools
from feeders.storm.situation import Situation


class Dmpc(Bilevel):
    name = "dmpc"
    _allowed: Bools | None = None

    def decide(self, situation: Situation) -> Decision:
        steps = self.feeder.window_steps
        # Remark 2: start from the pre-designed plan, and later from the last plan, moved on.
        if self._allowed is None:
            designed = self.predesign(situation)
            routes, allowed = designed.routes(0), designed.allowed[0, :steps]
        else:
            routes = self.kept_routes(situation)
            allowed = np.vstack([self._allowed[1:], self._allowed[-1:]])
        window = Window(self.prices, situation, steps)
        warm = Chromosomes.of(routes, allowed)
        best = self.search(window, warm, *self.greedy_seeds(situation, steps))
        best.allowed[0, 0], islands = self.switch(situation, best.allowed[0, 0])
        self._allowed = best.allowed[0]
        self.keep(best.routes(0), situation)
        return Decision(best.routes(0), islands, window.cost(best), self.coordination.prices_agreed)
