"""Faster consensus: the Peaceman–Rachford step under Halpern's anchor, with restarts.

It has the fixed points, the subproblems and the messages of plain ADMM. An agent keeps one vector,
`target` = z − u. The multiplier u never travels alone, so a stale message cannot make it drift.
"""

from typing import NamedTuple

import numpy as np

from controllers.agents.areas import Area, penalty_weights
from controllers.model.program import Variables
from controllers.pickup.nc_admm.consensus import ConsensusAgent, ConsensusSettings
from feeders.arrays import Floats

_RHO_RANGE = (0.1, 1000.0)  # as multiples of the first ρ


class Restart(NamedTuple):
    rho: float


class DeadlockError(Exception):
    """The agents stay apart at any price: what they have fixed leaves no common solution."""


class HalpernAgent(ConsensusAgent):
    """`stale` says that an inbox may hold old values."""

    def __init__(self, area: Area, settings: ConsensusSettings, stale: bool) -> None:
        super().__init__(area, settings)
        self.x = self.z = self.z_before = self._offer = self.target = self.variables.start
        self._multiplier: Floats = np.zeros(len(self.tracked))
        self._drift: Floats = self._multiplier
        self._private = np.delete(np.arange(len(self.tracked)), self.shared)
        self._anchor = self._mean_anchor = self.target
        self._age = 0
        self._stale = stale
        self._heard: Floats = np.full(len(self.inbox_places), np.nan)
        self._inbox = self._heard

    def penalty_weights(self, variables: Variables) -> Floats:
        return penalty_weights(variables)

    def cost(self) -> Floats:
        return self.variables.cost

    def solve(self, order: Restart | None, measured: bool) -> Floats:
        if order is not None:
            self.restart(order.rho)
        self.x = self.subproblem.solve(self.target, exact=measured)
        self._offer = 2 * self.x - self.target
        outbox: Floats = self._offer[self.shared]
        return outbox

    def begin_phase(self, rho: float) -> None:
        self._before_phase = self.z, self._multiplier, self._drift, self._heard, self.rho
        self.restart(rho)

    def undo_phase(self) -> None:
        """A deadlock leaves huge multipliers, which would take long to wear off."""
        self.z, self._multiplier, self._drift, self._heard, self.rho = self._before_phase

    def restart(self, rho: float) -> None:
        """Begin anew, from a plain ADMM step and with this ρ."""
        scale, agreed = self.rho / rho, self.z[self.inbox_places]
        self._multiplier, self._drift = self._multiplier * scale, self._drift * scale
        self._heard = agreed + (self._heard - agreed) * scale
        self.rho = rho
        self.subproblem.price(self.cost() / rho)
        self._anchor = self.target = self.z - self._multiplier
        self._mean_anchor = self.z - self._drift
        self._age = 0

    def update(self, inbox: Floats, measured: bool) -> Floats | None:
        if self._stale:
            # A message holds a multiplier over ρ, so an old one follows each change of ρ.
            self._heard = np.where(inbox == self._inbox, self._heard, inbox)
            self._inbox, inbox = inbox, self._heard
        self.z_before, self.z = self.z, self.mean(self._offer, inbox)
        gap = self.z - self.x
        squares = self.residuals(gap) if measured else None
        self.advance(gap)
        return squares

    def advance(self, gap: Floats) -> None:
        """A doubled step, drawn back towards the last restart."""
        self._age += 1
        reflected = self.target + 2 * gap
        self.target = reflected + (self._anchor - reflected) / (self._age + 1)

    def residuals(self, gap: Floats) -> Floats:
        """(22), for a doubled step: the gap is the sum of a disagreement and a common drift."""
        # The mean of all holders' targets follows from z alone, so it needs no message.
        mean_target = self.z_before + (self._mean_anchor - self.z_before) / (self._age + 1)
        self._drift, self._multiplier = (self.z - mean_target) / 2, self.x - self.target
        self._drift[self._private] = gap[self._private]
        apart = gap - self._drift
        drifting = self.weights @ self._drift**2
        return np.array([apart @ apart, self.rho**2 * drifting, self.weights @ gap**2])


class Restarts:
    """Says when the iteration starts anew, and balances ρ between the two residuals."""

    def __init__(self, rho: float, strictness: float) -> None:
        """`strictness` is the dual tolerance over the primal one."""
        self._strictness = strictness
        self._rho, self._bounds = rho, (rho * _RHO_RANGE[0], rho * _RHO_RANGE[1])
        self._first = self._last = np.inf
        self._age = self._total = 0

    def __call__(self, norms: Floats) -> Restart | None:
        primal, dual, residual = norms * [self._strictness, 1, 1]
        self._age += 1
        self._total += 1
        if self._age == 1:
            self._first = residual
        has_gained = residual < 0.2 * self._first
        has_stalled = self._last < residual < 0.8 * self._first
        is_lopsided = self._age >= 3 and max(primal, dual) > 10 * min(primal, dual)
        is_old = self._age > 0.3 * self._total + 3
        self._last = residual
        if not (has_gained or has_stalled or is_lopsided or is_old):
            return None
        if self._rho >= self._bounds[1] and primal > 5 * dual:
            raise DeadlockError
        self._age, self._last = 0, np.inf
        change = np.clip((primal / max(dual, 1e-12)) ** 0.3, 0.5, 2)
        self._rho = float(np.clip(self._rho * change, *self._bounds))
        return Restart(self._rho)
