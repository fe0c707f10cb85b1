"""Rounds a programme that is too large for branch and bound, by a chain of linear programmes."""

import numpy as np

from controllers.model.program import Program, Role
from controllers.solvers.condensing import condense
from controllers.solvers.highs import Highs, Near, Solution, Status
from controllers.solvers.lazy_rows import LazyRule
from feeders.arrays import Floats, Ints

_WHOLE_WITHIN = 1e-5
_LAZY = LazyRule(broken=1e-6, room=-1e-6, most=300, spread=True)
_BOUND_SHARE, _BOUND_GAP = 0.25, 2e-3  # of the time limit; and relative
_FILLINGS = 8  # how often the room that a dropped load leaves is offered to the others
_TOLERABLE_LOSS = 1e-4  # of the cost; beyond it the other way of rounding is tried too


class _StoppedError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


def dive(program: Program, bus_cluster: Ints, near: Near, seconds: float) -> Solution:
    """Among equal plans it keeps weights · |x − point| small.

    `seconds` is the time limit of each solve.
    """
    relaxation = _Relaxation(program, bus_cluster, seconds)
    bound = -np.inf
    try:
        bound = relaxation.bound()
        relaxation.prefer(near)
        for role in (Role.TOPOLOGY, Role.SETTING):
            relaxation.round_one_by_one(np.flatnonzero(program.variables.role == role))
        relaxation.round_down(np.flatnonzero(program.variables.role == Role.PICKUP))
    except _StoppedError as stop:
        return Solution(stop.status, None, bound)
    x = relaxation.x
    return Solution(Status.OPTIMAL, np.where(program.variables.integer, np.round(x), x), bound)


def proven_bound(program: Program, bus_cluster: Ints, seconds: float) -> float:
    """The bound that a dive begins with, without its rounding. Minus infinity if there is none."""
    try:
        return _Relaxation(program, bus_cluster, seconds).bound()
    except _StoppedError:
        return -np.inf


class _Relaxation:
    def __init__(self, program: Program, bus_cluster: Ints, seconds: float) -> None:
        self._program, self._seconds, self.x = program, seconds, program.variables.start
        # Past the cost of serving nothing, a rounding has failed.
        self._cut_off = 1 + float(np.maximum(program.variables.cost, 0).sum())
        options = {"objective_bound": self._cut_off, "mip_rel_gap": _BOUND_GAP}
        self._highs = Highs(program, _LAZY, options, condense(program, bus_cluster))
        self._highs.take_in(np.flatnonzero(~program.rows.lazy))

    def solve(self) -> float:
        """The least cost, or infinity."""
        found = self._highs.relax(self._seconds)
        if found.status is Status.TIME_LIMIT:
            raise _StoppedError(found.status)
        if found.x is None:
            return np.inf
        self.x = found.x
        return self._program.cost_of(found.x)

    def require(self) -> None:
        if self.solve() == np.inf:
            raise _StoppedError(Status.INFEASIBLE)

    def bound(self) -> float:
        """With the switching whole, since half-live zones would dodge half their losses."""
        self.require()
        is_switching = self._program.variables.role == Role.TOPOLOGY
        proven = self._highs.branch(is_switching, _BOUND_SHARE * self._seconds).bound
        return max(proven, self._program.cost_of(self.x))

    def prefer(self, near: Near) -> None:
        self._highs.configure({"objective_bound": self._cut_off + self._highs.prefer(*near)})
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
        self._highs.set_bounds(columns, variables.lower[columns], variables.upper[columns])
        self.round_one_by_one(columns)

    def _fractions(self, columns: Ints) -> Ints:
        return np.extract(np.abs(self.x - np.round(self.x))[columns] > _WHOLE_WITHIN, columns)

    def _fix(self, columns: Ints, values: Floats) -> float:
        self._highs.set_bounds(columns, values, values)
        return self.solve()
