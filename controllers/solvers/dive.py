"""Rounds a programme that is too large for branch and bound, by a chain of linear programmes.

HiGHS is called directly here, because each solve must start from the last one's basis.
"""

import time
from typing import Any, cast

import highspy
import numpy as np
import scipy.sparse as sp

from controllers.model.program import Program, Role
from controllers.solvers.condensing import Condensation, condense
from controllers.solvers.highs import Outcome, Status
from feeders.arrays import Floats, Ints

_WHOLE_WITHIN = 1e-5
_BROKEN = 1e-6
_MOST_ROWS_AT_ONCE = 300
_HOT_SHARE = 0.05  # of the time limit, before a solve starts again with presolve
_FAR_PU = 100.0  # bounds a free variable, without which infeasibility is slow to prove
_BOUND_SHARE, _BOUND_GAP = 0.25, 2e-3  # of the time limit; and relative
_FILLINGS = 8  # how often the room that a dropped load leaves is offered to the others
_TOLERABLE_LOSS = 1e-4  # of the cost; beyond it the other way of rounding is tried too
_Status = highspy.HighsModelStatus
_ANSWERS = (_Status.kOptimal, _Status.kInfeasible, _Status.kObjectiveBound)


class _StoppedError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


def dive(
    program: Program, bus_cluster: Ints, near: tuple[Floats, Floats], seconds: float
) -> Outcome:
    """Among equal plans it keeps weights · |x − point| small.

    `seconds` is the time limit of each solve.
    """
    relaxation = _Relaxation(program, condense(program, bus_cluster), seconds)
    bound = -np.inf
    try:
        relaxation.require()
        bound = relaxation.bound()
        relaxation.prefer(*near)
        for role in (Role.TOPOLOGY, Role.SETTING):
            relaxation.round_one_by_one(np.flatnonzero(program.variables.role == role))
        relaxation.round_down(np.flatnonzero(program.variables.role == Role.PICKUP))
    except _StoppedError as stop:
        return Outcome(stop.status, None, bound)
    x = relaxation.x
    return Outcome(Status.OPTIMAL, np.where(program.variables.integer, np.round(x), x), bound)


def proven_bound(program: Program, bus_cluster: Ints, seconds: float) -> float:
    """The bound that a dive begins with, without its rounding. Minus infinity if there is none."""
    relaxation = _Relaxation(program, condense(program, bus_cluster), seconds)
    try:
        relaxation.require()
    except _StoppedError:
        return -np.inf
    return relaxation.bound()


class _Relaxation:
    """Its methods take the whole programme's variables; HiGHS holds only those that are kept."""

    def __init__(self, program: Program, small: Condensation, seconds: float) -> None:
        self._program, self._small, self._seconds = program, small, seconds
        variables = program.variables.take(small.kept)
        self.x = program.variables.start
        self._highs = cast(Any, highspy.Highs())  # its stubs take no general float array
        self._highs.silent()
        box = np.clip([variables.lower, variables.upper], -_FAR_PU, _FAR_PU)
        self._highs.addVars(len(variables), *box)
        self._set_costs(np.arange(len(variables)), variables.cost)
        # Past the cost of serving nothing, a rounding has failed.
        self._highs.setOptionValue("objective_bound", 1 + np.maximum(variables.cost, 0).sum())
        self._working = small.is_used_up.copy()
        self._take_in(np.flatnonzero(~program.rows.lazy & ~small.is_used_up))

    def solve(self) -> float:
        """The least cost, or infinity. Lazy rows join as they are broken."""
        deadline = time.monotonic() + self._seconds
        while True:
            status = self._run(min(deadline, time.monotonic() + _HOT_SHARE * self._seconds))
            if status not in _ANSWERS:  # a hot start can lose accuracy and stall
                self._highs.clearSolver()
                status = self._run(deadline)
            if status == _Status.kTimeLimit:
                raise _StoppedError(Status.TIME_LIMIT)
            if status != _Status.kOptimal:
                return np.inf
            kept = np.array(self._highs.getSolution().col_value)[: len(self._small.kept)]
            x = self._small.expand @ kept + self._small.offset
            excess = np.where(self._working, 0, self._program.excess(x))
            broken = np.flatnonzero(excess > _BROKEN)
            if not broken.size:
                self.x = x
                return self._program.cost_of(x)
            # Neighbours break alike, so a spread of them cuts more than the very worst do.
            ranked = broken[np.argsort(-excess[broken])]
            self._take_in(ranked[:: 1 + len(ranked) // _MOST_ROWS_AT_ONCE])

    def _run(self, deadline: float) -> Any:
        left = max(deadline - time.monotonic(), 0)
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + left)
        self._highs.run()
        return self._highs.getModelStatus()

    def require(self) -> None:
        if self.solve() == np.inf:
            raise _StoppedError(Status.INFEASIBLE)

    def bound(self) -> float:
        """With the switching whole, since half-live zones would dodge half their losses."""
        whole, roles = cast(Any, highspy.Highs()), self._program.variables.role[self._small.kept]
        whole.silent()
        whole.passModel(self._highs.getLp())
        places = np.flatnonzero(roles == Role.TOPOLOGY).astype(np.int32)
        whole.changeColsIntegrality(len(places), places, np.ones(len(places), dtype=np.uint8))
        whole.setOptionValue("time_limit", _BOUND_SHARE * self._seconds)
        whole.setOptionValue("mip_rel_gap", _BOUND_GAP)
        whole.run()
        proven, relaxed = whole.getInfo().mip_dual_bound, self._program.cost_of(self.x)
        return float(max(proven + self._program.constant, relaxed) if proven < np.inf else relaxed)

    def prefer(self, point: Floats, weights: Floats) -> None:
        kept = self._small.kept
        variables, point, weights = self._program.variables.take(kept), point[kept], weights[kept]
        side = (point <= variables.lower) * 1.0 - (point >= variables.upper)
        is_between = (variables.lower < point) & (point < variables.upper)
        self._set_costs(np.arange(len(point)), variables.cost + weights * side)
        # x − above + below = point
        moved = np.flatnonzero(is_between & (weights > 0))
        count, unit = len(moved), sp.eye_array(len(moved))
        self._highs.addVars(2 * count, np.zeros(2 * count), np.full(2 * count, np.inf))
        self._set_costs(len(point) + np.arange(2 * count), np.tile(weights[moved], 2))
        picks = sp.eye_array(len(point), format="csr")[moved]
        self._add_rows(sp.hstack([picks, -unit, unit], format="csr"), point[moved], point[moved])
        self.require()

    def round_one_by_one(self, columns: Ints) -> None:
        """The nearest to a whole value first; each goes whichever way costs less."""
        while (fractions := self._fractions(columns)).size:
            x, before = self.x, self._program.cost_of(self.x)
            column = fractions[[np.abs(x - np.round(x))[fractions].argmin()]]
            nearest = np.round(x[column])
            if (cost := self._fix(column, nearest)) - before > _TOLERABLE_LOSS * abs(before):
                other = self._fix(column, nearest + np.sign(x[column] - nearest))
                if other >= cost and self._fix(column, nearest) == np.inf:
                    raise _StoppedError(Status.INFEASIBLE)
        self._fix(columns, np.round(self.x[columns]))

    def round_down(self, columns: Ints) -> None:
        for _ in range(_FILLINGS):
            if (fractions := self._fractions(columns)).size:
                decided = np.union1d(fractions, columns[self.x[columns] > 0.5])
                self._round_down(decided)
        self._round_down(columns)

    def _round_down(self, columns: Ints) -> None:
        if self._fix(columns, np.floor(self.x[columns] + _WHOLE_WITHIN)) < np.inf:
            return
        # Dropping them all at once lifts a voltage too far, so other loads must be free to follow.
        variables = self._program.variables
        self._bound(columns, variables.lower[columns], variables.upper[columns])
        self.round_one_by_one(columns)

    def _fractions(self, columns: Ints) -> Ints:
        return np.extract(np.abs(self.x - np.round(self.x))[columns] > _WHOLE_WITHIN, columns)

    def _fix(self, columns: Ints, values: Floats) -> float:
        self._bound(columns, values, values)
        return self.solve()

    def _bound(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        places = np.searchsorted(self._small.kept, columns).astype(np.int32)
        self._highs.changeColsBounds(len(places), places, lower, upper)

    def _set_costs(self, columns: Ints, costs: Floats) -> None:
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), costs)

    def _take_in(self, which: Ints) -> None:
        rows = self._program.rows
        self._working[which] = True
        matrix = rows.matrix[which]
        shift = matrix @ self._small.offset
        lower, upper = rows.lower[which] - shift, rows.upper[which] - shift
        self._add_rows(matrix @ self._small.expand, lower, upper)

    def _add_rows(self, matrix: sp.csr_array, lower: Floats, upper: Floats) -> None:
        starts, columns = matrix.indptr[:-1], matrix.indices
        self._highs.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data)
