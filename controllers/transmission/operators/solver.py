"""One operator's programme, kept in HiGHS so that each solve starts from the last basis.

Its boundary powers are drawn towards a point by a convex, piecewise-linear penalty. With one steep
piece they are as good as fixed, and yet an impossible point gets a price in place of a refusal.
"""

from dataclasses import dataclass
from typing import Any, cast

import highspy
import numpy as np
import scipy.sparse as sp

from controllers.model.program import Program
from feeders.arrays import Bools, Floats, Ints
from feeders.errors import NoPlanError

_BROKEN = 1e-7
_NEARLY_BINDING = 0.02
_WHOLE = 1e-6
_GAP = 1e-4
_MOST_NODES = 200  # in place of a time limit, so that a plan does not depend on the machine
_HAS_SOLUTION = 2  # HiGHS's kSolutionStatusFeasible


class InfeasibleError(NoPlanError):
    """An operator cannot meet its own limits, whatever crosses its boundary."""


@dataclass(frozen=True, eq=False)
class Solution:
    x: Floats
    value: float  # the cost with the penalty, and without the programme's constant
    slopes: Floats  # of the value, as the point moves


class Solver:
    def __init__(self, owner: str, program: Program, boundary: Ints, widths: Floats) -> None:
        """`widths` are those of the penalty's pieces, from the point outwards."""
        self.owner, self.program = owner, program
        self._size, self._count, self._pieces = len(program.variables), len(boundary), len(widths)
        self._columns = np.arange(self._size, dtype=np.int32)
        self._outer = self._size + np.arange(2 * self._count * self._pieces, dtype=np.int32)
        self._highs = cast(Any, highspy.Highs())  # its stubs insist on exact dtypes
        for option, value in {
            "output_flag": False,
            "mip_rel_gap": _GAP,
            "mip_max_nodes": _MOST_NODES,
            "mip_heuristic_run_feasibility_jump": False,
            "mip_allow_restart": False,
        }.items():
            self._highs.setOptionValue(option, value)
        self._lower, self._upper = program.variables.lower, program.variables.upper
        self._highs.addVars(self._size, self._lower, self._upper)
        self._highs.addVars(len(self._outer), 0.0 * self._outer, np.tile(widths, 2 * self._count))
        pieces = sp.kron(sp.eye_array(self._count), np.ones((1, self._pieces)))
        picked = sp.eye_array(self._size, format="csr")[boundary]
        zeros = np.zeros(self._count)
        self._add_rows(sp.hstack([picked, -pieces, pieces], format="csr"), zeros, zeros)
        self._waiting = np.ones(len(program.rows.lazy), dtype=bool)
        self._take_in(~program.rows.lazy)
        self.price(program.variables.cost)

    def price(self, cost: Floats) -> None:
        self._highs.changeColsCost(self._size, self._columns, cost)

    def penalise(self, above: Floats | float, below: Floats | float) -> None:
        """The slopes of each boundary power's pieces, on either side of the point."""
        shape = (self._count, self._pieces)
        slopes = np.array([np.broadcast_to(each, shape) for each in (above, below)], dtype=float)
        self._highs.changeColsCost(len(self._outer), self._outer, slopes.ravel())

    def restrict(self, lower: Floats, upper: Floats) -> None:
        self._lower, self._upper = lower, upper
        self._highs.changeColsBounds(self._size, self._columns, lower, upper)

    def relaxed(self, point: Floats) -> Solution:
        """The optimum where whole decisions may take any value within their bounds."""
        for row, value in enumerate(point.tolist()):
            self._highs.changeRowBounds(row, value, value)
        while True:
            self._highs.run()
            if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                self._highs.clearSolver()  # a long chain of warm starts can lose accuracy
                self._highs.run()
            if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                raise self._infeasible()
            found = self._highs.getSolution()
            x = np.array(found.col_value[: self._size])
            if not self._take_in_broken_rows(x):
                slopes = np.array(found.row_dual[: self._count])
                return Solution(x, self._highs.getObjectiveValue(), slopes)

    def whole(self, point: Floats, guess: Floats | None = None) -> Solution:
        """The mixed-integer optimum. The search starts from the decisions of `guess`."""
        lower, upper = self._lower, self._upper
        integer = self.program.variables.integer & (lower < upper)
        bound = self.relaxed(point)
        if (np.abs(bound.x - bound.x.round())[integer] < _WHOLE).all():
            return Solution(np.where(integer, bound.x.round(), bound.x), bound.value, bound.slopes)
        while True:
            x, value = self._branch(integer, guess)
            waiting = self._waiting.sum()
            self._take_in_broken_rows(x)
            self.restrict(np.where(integer, x.round(), lower), np.where(integer, x.round(), upper))
            try:
                found = self.relaxed(point)
                if self._waiting.sum() == waiting or found.value - value <= _GAP * abs(value):
                    return found
                guess = found.x
            except InfeasibleError:
                if self._waiting.sum() == waiting:  # it is within the MILP's wider tolerance
                    return Solution(x, value, bound.slopes)
            finally:
                self.restrict(lower, upper)

    def _branch(self, integer: Bools, guess: Floats | None) -> tuple[Floats, float]:
        highs, columns = self._highs, self._columns[integer]
        basis = highs.getBasis()
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        highs.clearSolver()
        if guess is not None:
            highs.setSolution(len(columns), columns, guess[integer])
        highs.run()
        has_solution = highs.getInfo().primal_solution_status == _HAS_SOLUTION
        x, value = np.array(highs.getSolution().col_value[: self._size]), highs.getObjectiveValue()
        highs.changeColsIntegrality(len(columns), columns, np.zeros(len(columns), dtype=np.uint8))
        highs.setBasis(basis)
        if not has_solution:
            raise self._infeasible()
        return x, value

    def _infeasible(self) -> InfeasibleError:
        return InfeasibleError(f"{self.owner} cannot meet its own limits on the linear model.")

    def _take_in_broken_rows(self, x: Floats) -> bool:
        excess = self.program.excess(x)
        if not (self._waiting & (excess > _BROKEN)).any():
            return False
        self._take_in(self._waiting & (excess > -_NEARLY_BINDING))
        return True

    def _take_in(self, which: Bools) -> None:
        rows = self.program.rows
        self._waiting &= ~which
        self._add_rows(rows.matrix[which], rows.lower[which], rows.upper[which])

    def _add_rows(self, matrix: sp.csr_array, lower: Floats, upper: Floats) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._highs.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data)
