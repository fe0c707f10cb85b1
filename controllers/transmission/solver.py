"""One operator's programme, kept in HiGHS so that each solve starts from the last basis.

Its boundary powers are drawn towards a point by a convex, piecewise-linear penalty. With one steep
piece they are as good as fixed, and yet an impossible point gets a price in place of a refusal.
"""

from typing import NamedTuple

import numpy as np

from controllers.model.program import Program
from controllers.solvers.highs import Highs, Solution
from controllers.solvers.lazy_rows import LazyRule
from feeders.arrays import Floats, Ints
from feeders.errors import NoPlanError

_LAZY = LazyRule(broken=1e-7, room=0.02)
_WHOLE = 1e-6
_GAP = 1e-4
_OPTIONS = {
    "mip_rel_gap": _GAP,
    "mip_max_nodes": 200,  # in place of a time limit, so that a plan does not depend on the machine
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
}


class InfeasibleError(NoPlanError):
    """An operator cannot meet its own limits, whatever crosses its boundary."""


class Optimum(NamedTuple):
    x: Floats
    value: float  # the cost with the penalty, and without the programme's constant
    slopes: Floats  # of the value, as the point moves


class Solver(Highs):
    def __init__(self, owner: str, program: Program, boundary: Ints, widths: Floats) -> None:
        """`widths` are those of the penalty's pieces, from the point outwards."""
        super().__init__(program, _LAZY, _OPTIONS)
        self.owner, self._shape = owner, (len(boundary), len(widths))
        self._lower, self._upper = program.variables.lower, program.variables.upper
        self.add_penalty(boundary, widths)
        self.take_in(np.flatnonzero(~program.rows.lazy))

    def penalise(self, above: Floats | float, below: Floats | float) -> None:
        """The slopes of each boundary power's pieces, on either side of the point."""
        slopes = [np.broadcast_to(each, self._shape) for each in (above, below)]
        self.set_slopes(np.array(slopes, dtype=float))

    def restrict(self, lower: Floats, upper: Floats) -> None:
        self._lower, self._upper = lower, upper
        self.set_bounds(self._all, lower, upper)

    def relaxed(self, point: Floats) -> Optimum:
        """The optimum where whole decisions may take any value within their bounds."""
        self.set_point(point)
        x = self._required(self.relax(recheck=True))
        return Optimum(x, self.value, np.take(self._found.row_dual, self._penalty_rows))

    def whole(self, point: Floats, guess: Floats | None = None) -> Optimum:
        """The mixed-integer optimum. The search starts from the decisions of `guess`."""
        lower, upper = self._lower, self._upper
        integer = self.program.variables.integer & (lower < upper)
        bound = self.relaxed(point)
        if (np.abs(bound.x - bound.x.round())[integer] < _WHOLE).all():
            return bound._replace(x=np.where(integer, bound.x.round(), bound.x))
        while True:
            x = self._required(self.branch(integer, start=guess))
            value, rows_in = self.value, self._is_in.sum()
            self.take_in_broken(x)
            self.restrict(np.where(integer, x.round(), lower), np.where(integer, x.round(), upper))
            try:
                found = self.relaxed(point)
                if self._is_in.sum() == rows_in or found.value - value <= _GAP * abs(value):
                    return found
                guess = found.x
            except InfeasibleError:
                if self._is_in.sum() == rows_in:  # it is within the MILP's wider tolerance
                    return Optimum(x, value, bound.slopes)
            finally:
                self.restrict(lower, upper)

    def _required(self, found: Solution) -> Floats:
        if found.x is None:
            raise InfeasibleError(f"{self.owner} cannot meet its own limits on the linear model.")
        return found.x
