"""The conventional scheme of Zhao and others' Section V-C: each distribution system is one block.

As in the paper, the block is as small as it can be, with the system's generators at their highest
output. The transmission operator alone decides when it comes on.
"""

import numpy as np

from controllers.agents.context import Context
from controllers.agents.team import Agents
from controllers.base import settings_for
from controllers.transmission.controller import Agreement, Lines, TransmissionController
from controllers.transmission.models.grid import Blocks
from controllers.transmission.operators import (
    SLIGHT,
    TARGET_SIZE,
    DistributionOperator,
    TransmissionOperator,
)
from feeders.arrays import Floats, Ints
from feeders.scenario.schema import Schema
from feeders.transmission.system import System

_OFFER_SIZE = 2 * TARGET_SIZE + 2


class _Block(DistributionOperator):
    def offer(self) -> Floats:
        """Its boundary power when off and when on, its weighted load, and whether it is on."""
        is_on, point = bool(self.model.served.any()), np.array([0, self.own[1]])
        self.decide(point, np.array([10 * SLIGHT, SLIGHT]), np.array([-10 * SLIGHT, SLIGHT]))
        off = on = self.x
        if not is_on:
            flow = self.model.flow
            lower, upper = self.variables.lower.copy(), self.variables.upper.copy()
            for idle in (flow.shares, flow.generator_p, flow.generator_q):
                lower[idle] = upper[idle] = 0
            self.solver.restrict(lower, upper)
            self.solver.penalise(SLIGHT, SLIGHT)
            off = self.solver.whole(0 * point).x
        self._states, boundary = (off, on), self.formulation.boundary
        return np.array([*off[boundary], *on[boundary], self.objective(), is_on])

    def obey(self, inbox: Floats) -> None:
        is_on = bool(inbox[0])
        self.adopt(self._states[is_on])
        if not is_on:
            for idle in (self.model.flow.generator_p, self.model.flow.generator_q):
                self.variables.lower[idle] = self.variables.upper[idle] = 0
        self.solver.penalise(self.ceiling, self.ceiling)


class _Dispatcher(TransmissionOperator):
    def hear_offers(self, inbox: Floats) -> None:
        offers = inbox.reshape(-1, _OFFER_SIZE)
        off, on = offers[:, :TARGET_SIZE], offers[:, TARGET_SIZE : 2 * TARGET_SIZE]
        self.model.blocks = Blocks(off.ravel(), on.ravel(), offers[:, -2], offers[:, -1])

    def switch_on(self) -> Floats:
        free = np.zeros(len(self.own))
        self.decide(free, free, free)
        return self.x[self._blocks]

    def objective(self) -> float:
        """Without the blocks, which their own operators count."""
        blocks = self._blocks
        return super().objective() + float(self.variables.cost[blocks] @ self.x[blocks])

    @property
    def _blocks(self) -> Ints:
        return self.formulation.pickups[-len(self.model.data.substations) :]


class Conventional(TransmissionController):
    grid: Agents[_Dispatcher]
    feeders: Agents[_Block]
    transmission_operator = _Dispatcher
    distribution_operator = _Block

    def __init__(self, system: System, context: Context) -> None:
        settings_for("conventional", Schema, system.case)  # it has none
        super().__init__(system, context)
        self.lines = Lines(self.driver, _OFFER_SIZE, 1, reliable=True)

    def prepare(self, shed_only: bool) -> None:
        """A block is worked out afresh each time, and the grid's model is built around it."""
        self.feeders.broadcast(_Block.prepare, self.time_is_free, False)
        offers = self.lines.up(self.feeders.broadcast(_Block.offer))
        self.grid.ask(_Dispatcher.hear_offers, offers)
        self.grid.ask(_Dispatcher.prepare, self.time_is_free, shed_only)

    def agree(self) -> Agreement:
        orders = self.lines.down(self.grid.ask(_Dispatcher.switch_on))
        self.feeders.scatter(_Block.obey, orders)
        return Agreement(True)
