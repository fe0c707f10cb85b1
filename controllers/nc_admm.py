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
_LOOSE = K.get("loose", 10)  # times the tolerance, until the polish


class Restart(NamedTuple):
    rho: float


class DrivingAgent(ConsensusAgent):
    def __init__(self, area: Area, settings: ConsensusSettings, seed: tuple[int, ...]) -> None:
        super().__init__(area, settings)
        self.rounding = Rounding(self.variables, self.owned, seed)
        self._apply()

    def revise(self, area: Area) -> None:
        super().revise(area)
        if hasattr(self, "rounding"):
            self.rounding.variables = self.variables

    def solve(self, order: Restart | None, measured: bool) -> Floats:
        if order is not None:
            self.restart(order.rho)
        return super().solve(order, measured)

    def advance(self, gap: Floats) -> None:
        """Halpern's iteration: a doubled step, drawn back towards the last restart."""
        self._age += 1
        self._plain = self.target, gap
        reflected = self.target + 2 * gap
        self.target = reflected + (self._anchor - reflected) / (self._age + 1)

    def residuals(self, gap: Floats) -> Floats:
        moved, repriced = self.z - self._z_at_restart, self.x - self.target - self._u_at_restart
        return np.append(
            super().residuals(gap), [self.weights @ moved**2, self.weights @ repriced**2]
        )

    def restart(self, rho: float) -> None:
        assert self.subproblem is not None
        multiplier = self.z - self.target
        if self._age:
            before, gap = self._plain
            multiplier = self.z - before - gap
        multiplier *= self.rho / rho
        self.rho = rho
        self.subproblem.price((self.variables.cost - self.rounding.pull) / rho)
        self._anchor = self.target = self.z - multiplier
        self._z_at_restart, self._u_at_restart, self._age = self.z, multiplier, 0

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

    def announce_locks(self) -> Floats:
        return np.where(self.owned, self.rounding.locked, np.nan)[self.shared]

    def hear_locks(self, inbox: Floats) -> None:
        told = ~np.isnan(inbox)
        self.rounding.locked[self.inbox_places[told]] = inbox[told]
        self._apply()

    def _apply(self) -> None:
        assert self.subproblem is not None
        self._age = getattr(self, "_age", 0)
        self.subproblem.restrict(*self.rounding.bounds)


class Restarts:
    """Says when Halpern's iteration starts anew, and balances ρ between movement and prices."""

    def __init__(self, rho: float, bounds: tuple[float, float]) -> None:
        self.rho, self._bounds = rho, bounds
        self._first = self._last = np.inf
        self._age = self._total = 0

    def __call__(self, norms: Floats) -> Restart | None:
        _, residual, moved, repriced = norms
        self._age += 1
        self._total += 1
        if self._age == 1:
            self._first = residual
        has_stalled = self._last < residual < 0.8 * self._first
        self._last = residual
        if not (
            residual < K.get("suf", 0.2) * self._first
            or has_stalled
            or (
                self._age >= K.get("da", 4)
                and max(moved, repriced) > K.get("dr", 1e9) * min(moved, repriced)
            )
            or self._age > K.get("lng", 0.3) * self._total + 3
        ):
            return None
        self._age, self._last = 0, np.inf
        if moved > 0 and repriced > 0:
            change = np.clip(
                (repriced / moved) ** K.get("ad", 0.3), 1 / K.get("cl", 2), K.get("cl", 2)
            )
            self.rho = float(np.clip(self.rho * change, *self._bounds))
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
        for first in (self._first_open, self._first_open, Role.TOPOLOGY):
            try:
                if self._relax_drive_polish(first):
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

    def _relax_drive_polish(self, first: Role) -> bool:
        self.driver.tell("release", first)
        self._is_relaxing = True
        if not self._settle("relax", _LOOSE, 5 * _ITERATIONS_PER_REVIEW):
            return False
        self._is_relaxing = False
        for role in _STAGES[_STAGES.index(first) :]:
            if not self._drive(role):
                return False
        return self._settle("polish", 1, 2 * _ITERATIONS_PER_REVIEW)

    def _drive(self, role: Role) -> bool:
        for number in range(_MOST_REVIEWS):
            n = sum(self.driver.tell("fractions", role))
            if K.get("v"):
                print(
                    "   ",
                    role.name,
                    number,
                    n,
                    self.effort.iterations,
                    "%.2f %.1e %.1e" % (self._rho, *self.effort.residuals[-1][2:]),
                )
            if not n and role is Role.PICKUP:
                self._settle("drive", 1, _ITERATIONS_PER_REVIEW)
                n = sum(self.driver.tell("fractions", role))
            if not n:
                self.driver.tell("lock", role)
                if role is Role.TOPOLOGY:
                    self.driver.exchange(self.post, ("announce_locks",), ("hear_locks",))
                return True
            self.driver.tell("review", role, number)
            self._settle("drive", _LOOSE, _ITERATIONS_PER_REVIEW)
            # A review needs the agents to agree; it does not need them to be optimal.
            if self._is_spent or self.effort.residuals[-1].primal > 3 * _LOOSE * self.tolerance:
                return False
        return False

    def _settle(self, phase: str, looseness: float, most: int) -> bool:
        most = max(min(most, self._budget_ends - self.effort.iterations), 1)
        self._rho = self.settings.rho if K.get("reset", 1) else self._rho
        restarts = Restarts(
            self._rho, (self.settings.rho * K.get("rlo", 0.1), self.settings.rho * 1000)
        )
        self.driver.tell("restart", self._rho)
        tolerance = looseness * self.tolerance
        converged = self.driver.iterate(self.sweep, phase, tolerance, most, restarts, MEASURE_EVERY)
        self._rho = restarts.rho
        return converged

    @property
    def _is_spent(self) -> bool:
        return self.driver.out_of_time or self.effort.iterations >= self._budget_ends
