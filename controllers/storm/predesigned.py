"""The baseline of Section V-A of Fu and others: the crews are routed once.

They keep their routes, wait at a blocked road, and take a new damage last. Switches and dispatch
still follow the lines as they really come back, so the two strategies differ only in the routes.
"""

from controllers.storm.bilevel import Bilevel
from controllers.storm.controller import Decision
from feeders.arrays import Bools
from feeders.storm.situation import Situation


class PreDesigned(Bilevel):
    name = "pre-designed"
    _allowed: Bools | None = None

    def decide(self, situation: Situation) -> Decision:
        if self._allowed is None:
            designed = self.predesign(situation)
            routes, self._allowed = designed.routes(0), designed.allowed[0, 0]
        else:
            routes = self.kept_routes(situation)
        self.keep(routes, situation)
        self._allowed, islands = self.switch(situation, self._allowed)
        return Decision(routes, islands, is_complete=self.coordination.prices_agreed)
