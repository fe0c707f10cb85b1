"""Non-convex ADMM: relax, drive and polish, Algorithm 2 of Roofegari nejad and Sun.

docs/nc-admm.md gives the departures from the paper, and the reason for each.
"""

from typing import NamedTuple

import numpy as np

from controllers.areas import Area
from controllers.base import Context, settings_for
from controllers.consensus import (
    MEASURE_EVERY,
    ConsensusAgent,
    ConsensusController,
    ConsensusSettings,
    K,
)
from controllers.drive import Rounding
from controllers.program import Role
from controllers.subproblem import LocallyInfeasibleError
from feeders.arrays import Floats
from feeders.case import Case

_STAGES = (Role.TOPOLOGY, Role.SETTING, Role.PICKUP)
_MOST_REVIEWS = 12
_ITERATIONS_PER_REVIEW = K.get("ipr", 400)
# The primal and dual tolerance, as multiples of the paper's.
_ROUGHLY = (K.get("lp", 10), K.get("ld", 10))
_IN_AGREEMENT = (K.get("ap", 0.8), K.get("adu", 20))
_FULLY = (1, 1)


class Restart(NamedTuple):
    rho: float


class DrivingAgent(ConsensusAgent):
    def __init__(self, area: Area, settings: ConsensusSettings, seed: tuple[int, ...]) -> None:
        super().__init__(area, settings)
        self.rounding = Rounding(self.variables, self.owned, seed)
        self._multiplier = self._drift = np.zeros(len(self.tracked))
        self._private = np.delete(np.arange(len(self.tracked)), self.shared)
        self._home: Floats | None = None
        self.restart(self.rho)

    def revise(self, area: Area) -> None:
        super().revise(area)
        self.rounding.variables = self.variables

    def solve(self, order: Restart | None, measured: bool) -> Floats:
        if order is not None:
            self.restart(order.rho)
        return super().solve(order, measured)

    def restart(self, rho: float) -> None:
        """Begin Halpern's iteration anew, from a plain ADMM step and with this ρ."""
        self._multiplier = self._multiplier * (self.rho / rho)
        self._drift = self._drift * (self.rho / rho)
        self.rho = rho
        self.subproblem.price((self.variables.cost - self.rounding.pull) / rho)
        self._anchor = self.target = self.z - self._multiplier
        self._mean_anchor = self.z - self._drift
        self._age = 0

    def consensus(self, mean: Floats) -> Floats:
        if self._home is not None:
            own = self._private
            mean[own] += (self._home - mean[own]) * (K.get("sg", 0.1) / (K.get("sg", 0.1) + self.rho))
        return mean

    def advance(self, gap: Floats) -> None:
        """Halpern's iteration: a doubled step, drawn back towards the last restart."""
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
        if K.get('dbg') and abs(apart).max()>2e-4 and self._age>150: i=abs(apart).argmax(); print(self.variables.role[i],self.variables.bus[i],self.variables.step[i],apart[i],self.x[i])
        drifting = self.weights @ self._drift**2
        return np.array([apart @ apart, self.rho**2 * drifting, self.weights @ gap**2, self.weights @ apart**2])

    def fractions(self, role: Role) -> int:
        return self.rounding.fractions(role, self.x)

    def review(self, role: Role, number: int) -> None:
        self.rounding.review(role, number, self.x)
        self._apply()

    def lock(self, role: Role) -> None:
        self.rounding.lock(role, self.x)
        self._apply()

    def release(self, role: Role) -> None:
        self.rounding.release(role)
        self._apply()

    def cushion(self, times: float) -> None:
        self.subproblem.cushion(times)
        self._home = None if times else self.x[self._private]

    def announce_locks(self) -> Floats:
        return np.where(self.owned, self.rounding.locked, np.nan)[self.shared]

    def hear_locks(self, inbox: Floats) -> None:
        told = ~np.isnan(inbox)
        self.rounding.locked[self.inbox_places[told]] = inbox[told]
        self._apply()

    def _apply(self) -> None:
        self.subproblem.restrict(*self.rounding.bounds)


class Restarts:
    """Says when Halpern's iteration starts anew, and balances ρ between movement and prices."""

    def __init__(self, rho: float, bounds: tuple[float, float]) -> None:
        self.rho, self._bounds = rho, bounds
        self._first = self._last = np.inf
        self._age = self._total = 0

    def __call__(self, norms: Floats) -> Restart | None:
        primal, dual, residual, pw = norms
        if K.get("w"): primal = pw * self.rho ** K.get("wr", 1)
        primal *= self.balance
        self._age += 1
        self._total += 1
        if self._age == 1:
            self._first = residual
        has_stalled = self._last < residual < 0.8 * self._first
        self._last = residual
        is_lopsided = self._age >= K.get("da", 3) and max(primal, dual) > K.get("dr", 10) * min(primal, dual)
        is_old = self._age > K.get("lng", 0.3) * self._total + 3
        if not (residual < K.get("suf", 0.2) * self._first or has_stalled or is_lopsided or is_old):
            return None
        self._age, self._last = 0, np.inf
        change = np.clip((primal / max(dual, 1e-12)) ** K.get("ad", 0.3), 1 / K.get("cl", 2), K.get("cl", 2))
        self.rho = float(np.clip(self.rho * change, *self._bounds))
        if K.get('t') and self.phase=='polish': print('      %d rho %.2f p %.1e d %.1e r %.1e'%(self._total*5,self.rho,primal,dual,residual))
        return Restart(self.rho)


class NcAdmm(ConsensusController):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("nc-admm", ConsensusSettings, case))
        self._rho = self.settings.rho
        self._first_open = Role.TOPOLOGY
        self._budget_ends = 0

    def make_agents(self, areas: list[Area]) -> None:
        seed = self.driver.context.seed
        self.driver.hire(DrivingAgent, [(a, self.settings, (seed, i)) for i, a in enumerate(areas)])

    def agree(self) -> bool:
        self._budget_ends = self.effort.iterations + self.settings.max_iterations
        # A corrected model keeps the switching that was agreed, unless that leaves no plan.
        for first, cushions in ((self._first_open, 1), (self._first_open, 3), (Role.TOPOLOGY, 2)):
            try:
                if self._relax_drive_polish(first, cushions * K.get('cu', 1)):
                    self._first_open = Role.SETTING
                    return True
            except LocallyInfeasibleError as e:
                if K.get("v"):
                    print(e)
                if first is Role.TOPOLOGY and self._is_relaxing:
                    raise
            if self._is_spent:
                break
        self._first_open = Role.TOPOLOGY
        return False

    def _relax_drive_polish(self, first: Role, cushions: float) -> bool:
        self.driver.tell("release", first)
        self.driver.tell("cushion", cushions)
        self._is_relaxing = True
        if K.get('v'): print('start', self.effort.iterations)
        if not self._settle("relax", _ROUGHLY, 5 * _ITERATIONS_PER_REVIEW):
            return False
        self._is_relaxing = False
        for role in _STAGES[_STAGES.index(first) :]:
            if not self._drive(role):
                return False
        self.driver.tell("cushion", 0)
        return self._settle("polish", _FULLY, 2 * _ITERATIONS_PER_REVIEW)

    def _drive(self, role: Role) -> bool:
        for number in range(_MOST_REVIEWS):
            if K.get("v"): print("   ", role.name, number, self._fractions(role), self.effort.iterations, "%.2f %.1e %.1e" % (self._rho, *self.effort.residuals[-1][2:]))
            if not self._fractions(role):
                self.driver.tell("lock", role)
                if role is Role.TOPOLOGY:
                    self.driver.exchange(self.post, ("announce_locks",), ("hear_locks",))
                return True
            self.driver.tell("review", role, number)
            self._settle("drive", _ROUGHLY, _ITERATIONS_PER_REVIEW)
            if self._is_spent or self.effort.residuals[-1].primal > 30 * self.tolerance:
                return False
        return False

    def _fractions(self, role: Role) -> int:
        return sum(self.driver.tell("fractions", role))

    def _settle(self, phase: str, looseness: tuple[float, float], most: int) -> bool:
        most = max(min(most, self._budget_ends - self.effort.iterations), 1)
        primal, dual = (each * self.tolerance for each in looseness)
        self._rho = self.settings.rho * (dual / primal) ** K.get("r0", 0.5)
        restarts = Restarts(self._rho, (self.settings.rho * K.get("rlo", 0.1), self.settings.rho * 1000))
        restarts.phase = phase
        restarts.balance = dual / primal
        self.driver.tell("restart", self._rho)
        converged = self.driver.iterate(self.sweep, phase, (primal, dual), most, restarts, MEASURE_EVERY)
        self._rho = restarts.rho
        return converged

    @property
    def _is_spent(self) -> bool:
        return self.driver.out_of_time or self.effort.iterations >= self._budget_ends
