"""An agent's quadratic programme as the paper states it, through cvxpy and SCS.

Nothing is eliminated and no row is left out. It is slow, and is there to be read and to check
the fast path against.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from controllers.model.program import Program
from controllers.solvers.subproblem import LocallyInfeasibleError, Subproblem
from feeders.arrays import Floats, Ints

_ACCURACY = 1e-7


class Reference:
    def __init__(
        self, program: Program, tracked: Ints, weights: Floats, earlier: Subproblem | None = None
    ) -> None:
        self._program, self._tracked, self._weights = program, tracked, weights
        variables = program.variables
        self._lower, self._upper = variables.lower.copy(), variables.upper.copy()
        self._limits = np.array([program.rows.lower, program.rows.upper])
        self._x = cp.Variable(len(variables))
        self._cost = cp.Parameter(len(tracked), value=variables.cost[tracked])
        self._target = cp.Parameter(len(tracked))
        self._problem: cp.Problem | None = None

    def restrict(self, lower: Floats, upper: Floats) -> None:
        self._lower[self._tracked], self._upper[self._tracked], self._problem = lower, upper, None

    def keep_margins(self, times: float) -> None:
        rows = self._program.rows
        if rows.rounding_margin is not None:
            self._limits = np.array([rows.lower, rows.upper]) + times * rows.rounding_margin
            self._problem = None

    def price(self, cost: Floats) -> None:
        self._cost.value = cost

    def solve(self, target: Floats, exact: bool) -> Floats:
        if self._problem is None:
            x, rows = self._x, self._program.rows
            distance = cp.multiply(np.sqrt(self._weights), x[self._tracked] - self._target)
            self._problem = cp.Problem(
                cp.Minimize(self._cost @ x[self._tracked] + cp.sum_squares(distance) / 2),
                _within(rows.matrix @ x, *self._limits) + _within(x, self._lower, self._upper),
            )
        self._target.value = target
        self._problem.solve(solver=cp.SCS, warm_start=True, eps_abs=_ACCURACY, eps_rel=_ACCURACY)
        if self._x.value is None:
            raise LocallyInfeasibleError(f"an area's programme is {self._problem.status}")
        return self.values()[self._tracked]

    def values(self) -> Floats:
        return np.asarray(self._x.value)


def _within(expression: Any, lower: Floats, upper: Floats) -> list[Any]:
    is_fixed = lower == upper
    constraints = []
    if (places := np.flatnonzero(is_fixed)).size:
        constraints.append(expression[places] == lower[places])
    if (places := np.flatnonzero(np.isfinite(lower) & ~is_fixed)).size:
        constraints.append(expression[places] >= lower[places])
    if (places := np.flatnonzero(np.isfinite(upper) & ~is_fixed)).size:
        constraints.append(expression[places] <= upper[places])
    return constraints
