"""The one way to HiGHS: linear and mixed-integer programmes, with lazy rows."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, cast

import highspy
import numpy as np
import scipy.sparse as sp

from controllers.model.program import Program
from controllers.solvers.condensing import Condensation, whole
from controllers.solvers.lazy_rows import LazyRule
from feeders.arrays import Bools, Floats, Ints, Sparse

Near = tuple[Floats, Floats]  # a point and weights, for a cost of weights · |x − point|
Options = Mapping[str, float | str]  # HiGHS's own

# A MILP starts anew for each round of rows, so the room is more than a band of squared voltage.
_WHOLE_BAND = LazyRule(broken=1e-5, room=0.22)
_HOT_SHARE = 0.05  # of the time limit, before a hot start gives way to a cold one
_Ending = highspy.HighsModelStatus
_LIMITS = (_Ending.kTimeLimit, _Ending.kSolutionLimit)
_ANSWERS = (_Ending.kOptimal, _Ending.kInfeasible, _Ending.kObjectiveBound)


class Status(StrEnum):
    OPTIMAL = "optimal"  # within the gap that was asked for
    TIME_LIMIT = "time limit"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, eq=False)
class Solution:
    status: Status
    x: Floats | None = None
    bound: float = -np.inf  # on the cost, with the programme's constant


def solve(
    program: Program,
    *,
    gap: float,
    seconds: float,
    integer: Bools | None = None,
    near: Near | None = None,
    guess: Floats | None = None,
    start: Floats | None = None,
    options: Options | None = None,
) -> Solution:
    """Minimise the cost, plus that of `near`.

    Lazy rows join as they come close to binding, first at `guess` and then at each solution.
    The search begins from `start`. If that is feasible, no time limit ends without a solution.
    """
    deadline, variables = time.monotonic() + seconds, program.variables
    integer = variables.integer if integer is None else integer
    guess = start if guess is None else guess
    if guess is None and integer.any() and program.rows.lazy.any():
        guess = solve(program, gap=gap, seconds=seconds, integer=np.zeros_like(integer)).x
    highs = Highs(program, _WHOLE_BAND, {"mip_rel_gap": gap, **(options or {})})
    excess = program.excess(variables.start if guess is None else guess)
    highs.take_in(np.flatnonzero(~program.rows.lazy | (excess > -_WHOLE_BAND.room)))
    if near is not None:
        highs.prefer(*near)
    integer = integer & (variables.lower < variables.upper)
    if not integer.any():
        found = highs.relax(deadline - time.monotonic())
    else:
        found = highs.branch(integer, deadline - time.monotonic(), start)
        while found.x is not None and highs.take_in_broken(found.x):
            found = highs.branch(integer, deadline - time.monotonic(), start)
    if found.x is not None:
        return replace(found, x=np.where(integer, found.x.round(), found.x))
    if found.status is Status.TIME_LIMIT and start is not None:
        held = np.clip(np.where(integer, start.round(), start), variables.lower, variables.upper)
        if program.excess(held).max(initial=0) <= _WHOLE_BAND.broken:
            return replace(found, x=held)
    return found


class Highs:
    """A programme kept in HiGHS, so that each solve starts from the last basis.

    Its methods take the programme's variables. HiGHS holds only those that `small` keeps.
    """

    def __init__(
        self, program: Program, rule: LazyRule, options: Options, small: Condensation | None = None
    ) -> None:
        self.program, self._rule, self._small = program, rule, small or whole(program)
        self._highs = cast(Any, highspy.Highs())  # its stubs insist on exact dtypes
        self._highs.silent()
        self.configure(options)
        self._all = np.arange(len(self._small.kept), dtype=np.int32)
        self._highs.addVars(len(self._all), *self._small.bounds)
        self.price(program.variables.cost)
        self._is_in = self._small.is_used_up.copy()

    def configure(self, options: Options) -> None:
        for option, value in options.items():
            self._highs.setOptionValue(option, value)

    def price(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(self._all), self._all, cost[self._small.kept])

    def set_bounds(self, which: Ints, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(which), self._columns(which), lower, upper)

    def add_penalty(self, which: Ints, widths: Floats) -> None:
        """Draw these variables towards a point, by a convex and piecewise-linear cost.

        `widths` are those of its pieces, from the point outwards.
        """
        count, total = len(which), 2 * len(which) * len(widths)
        self._pieces = self._highs.getNumCol() + np.arange(total, dtype=np.int32)
        self._penalty_rows = self._highs.getNumRow() + np.arange(count)
        self._highs.addVars(total, np.zeros(total), np.tile(widths, 2 * count))
        pieces = sp.kron(sp.eye_array(count), np.ones((1, len(widths))))
        picked = self._small.expand[which]
        self._add_rows(sp.hstack([picked, -pieces, pieces], format="csr"), *np.zeros((2, count)))

    def set_slopes(self, slopes: Floats) -> None:
        """Of the penalty: above and below the point × variables × pieces."""
        self._highs.changeColsCost(len(self._pieces), self._pieces, slopes.ravel())

    def set_point(self, point: Floats) -> None:
        for row, value in zip(self._penalty_rows.tolist(), point.tolist(), strict=True):
            self._highs.changeRowBounds(row, value, value)

    def prefer(self, point: Floats, weights: Floats) -> float:
        """Add weights · |x − point| to the cost. Returns the constant part of that."""
        kept, variables = self._small.kept, self.program.variables
        side = (point <= variables.lower) * 1.0 - (point >= variables.upper)
        self.price(variables.cost + weights * side)
        moved = kept[((variables.lower < point) & (point < variables.upper) & (weights > 0))[kept]]
        self.add_penalty(moved, np.array([np.inf]))
        self.set_slopes(np.tile(weights[moved], 2))
        self.set_point(point[moved])
        self._highs.changeObjectiveOffset(constant := -float((weights * side * point)[kept].sum()))
        return constant

    def relax(self, seconds: float = np.inf, recheck: bool = False) -> Solution:
        """The optimum with no variable whole. With `recheck`, "infeasible" needs a cold start."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            is_hot = self._highs.getBasis().valid
            ending = self._run(min(left, _HOT_SHARE * seconds) if is_hot else left)
            if is_hot and ending not in _ANSWERS[: 1 if recheck else None]:
                self._highs.clearSolver()  # a long chain of hot starts can lose accuracy and stall
                ending = self._run(deadline - time.monotonic())
            if ending != _Ending.kOptimal:
                return Solution(Status.TIME_LIMIT if ending in _LIMITS else Status.INFEASIBLE)
            if not self.take_in_broken(x := self._read()):
                return Solution(Status.OPTIMAL, x, self.value + self.program.constant)
        return Solution(Status.TIME_LIMIT)

    def branch(
        self, integer: Bools, seconds: float = np.inf, start: Floats | None = None
    ) -> Solution:
        """The mixed-integer optimum over the rows taken in so far. The last basis is kept."""
        if seconds <= 0:
            return Solution(Status.TIME_LIMIT)
        highs, columns = self._highs, self._columns(np.flatnonzero(integer))
        basis = highs.getBasis()
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        highs.clearSolver()
        if start is not None:
            highs.setSolution(len(columns), columns, start[integer])
        self.configure({"time_limit": float(seconds)})
        highs.run()
        ending, info = highs.getModelStatus(), highs.getInfo()
        x = self._read() if info.primal_solution_status == highspy.kSolutionStatusFeasible else None
        found = Solution(Status.INFEASIBLE)
        if ending in (_Ending.kOptimal, *_LIMITS):
            status = Status.TIME_LIMIT if ending in _LIMITS else Status.OPTIMAL
            found = Solution(status, x, info.mip_dual_bound + self.program.constant)
        highs.changeColsIntegrality(len(columns), columns, np.zeros(len(columns), dtype=np.uint8))
        if basis.valid:
            highs.setBasis(basis)
        return found

    def reduced_costs(self, which: Ints) -> Floats:
        """At the last solution of `relax`."""
        return np.array(self._found.col_dual)[self._columns(which)]

    def take_in_broken(self, x: Floats) -> bool:
        joining = self._rule.joining(self.program.excess(x), self._is_in)
        if joining.size:
            self.take_in(joining)
        return bool(joining.size)

    def take_in(self, which: Ints) -> None:
        """Give HiGHS these rows of the programme. It begins with none."""
        rows, which = self.program.rows, which[~self._is_in[which]]
        self._is_in[which] = True
        matrix = rows.matrix[which]
        shift = matrix @ self._small.offset
        lower, upper = rows.lower[which] - shift, rows.upper[which] - shift
        self._add_rows(matrix @ self._small.expand, lower, upper)

    def _add_rows(self, matrix: Sparse, lower: Floats, upper: Floats) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._highs.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data)

    def _columns(self, which: Ints) -> Ints:
        return np.searchsorted(self._small.kept, which).astype(np.int32)

    def _run(self, seconds: float) -> Any:
        """For a linear programme, HiGHS's clock runs on from solve to solve."""
        self.configure({"time_limit": self._highs.getRunTime() + max(seconds, 0)})
        self._highs.run()
        return self._highs.getModelStatus()

    def _read(self) -> Floats:
        self._found = self._highs.getSolution()
        self.value: float = self._highs.getObjectiveValue()  # with the penalty, and no constant
        kept = np.array(self._found.col_value[: len(self._small.kept)])
        return np.asarray(self._small.expand @ kept + self._small.offset)
