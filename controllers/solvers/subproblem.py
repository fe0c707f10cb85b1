"""An agent's quadratic programme, (21a) of Roofegari nejad and Sun, on the fast path.

    minimise  cost · x + ½ Σ weight (x − target)²  over the area's own rows

Within an area every flow and voltage is a linear function of the decisions and of the values at
its borders, so only those stay variables. Only the target changes from one solve to the next, so
DAQP starts from its last active set.
"""

from typing import Protocol

import daqp
import numpy as np
import scipy.sparse as sp

from controllers.model.program import Program
from controllers.solvers.condensing import Elimination
from controllers.solvers.lazy_rows import LazyRule
from feeders.arrays import Bools, Floats, Ints
from feeders.errors import NoPlanError

_LAZY = LazyRule(broken=1e-6, room=2e-3, most=12)
_DAQP_INFINITY = 1e30
_GIVE = 1e-10  # of a row that binds, since such rows may depend on each other


class LocallyInfeasibleError(NoPlanError):
    """An area cannot meet its own limits, whatever its neighbours do."""


class Subproblem(Protocol):
    """`tracked` variables have a weight and a target. They include all that no row defines."""

    def __init__(
        self, program: Program, tracked: Ints, weights: Floats, earlier: "Subproblem | None" = None
    ) -> None:
        """`earlier` is the same area before its figures were corrected."""

    def restrict(self, lower: Floats, upper: Floats) -> None:
        """New bounds for the tracked variables."""

    def keep_margins(self, times: float) -> None:
        """Keep this many rounding margins clear of each row's limits."""

    def price(self, cost: Floats) -> None:
        """A new cost for the tracked variables."""

    def solve(self, target: Floats, exact: bool) -> Floats:
        """The tracked variables' optimum. Unless `exact`, it may break a row that never bound."""

    def values(self) -> Floats:
        """Every variable, at the last optimum."""


def _infeasible(status: int) -> LocallyInfeasibleError:
    detail = "" if status == -1 else f" (DAQP status {status})"
    return LocallyInfeasibleError(
        f"A cluster cannot meet its own limits on the linear model{detail}."
    )


def undefined(program: Program) -> Ints:
    defines = program.rows.defines
    return np.setdiff1d(np.arange(len(program.variables)), defines[defines >= 0])


class DenseQp:
    """Minimise linear · d + ½ Σ weights (tracked @ d)² + ½ Σ own d², again and again, in DAQP.

    The weights span many orders of magnitude, so it is scaled to a unit diagonal. Its solution,
    rows and linear term are all over the scaled decisions, d / `scale`.
    """

    def __init__(self, tracked: Floats, weights: Floats, own: Floats | float = 0.0) -> None:
        self.scale: Floats = (weights @ tracked**2 + own) ** -0.5
        self.tracked = tracked * self.scale
        self.pull = self.tracked.T * weights  # from an offset of `tracked` to the linear term
        self._hessian = self.pull @ self.tracked + np.diag(own * self.scale**2)
        self._model: daqp.Model | None = None
        self.binds: Bools = np.zeros(
            0, dtype=bool
        )  # each bound and then each row, when last solved

    def limit(self, lower: Floats, upper: Floats, rows: Floats, low: Floats, high: Floats) -> None:
        """Bounds on d, and low ≤ rows ≤ high."""
        self._rows = np.ascontiguousarray(rows)
        self._least = np.append(lower / self.scale, low).clip(min=-_DAQP_INFINITY)
        self._most = np.append(upper / self.scale, high).clip(max=_DAQP_INFINITY)

    def solve(self, linear: Floats, shift: Floats | None = None) -> Floats:
        """`shift` is added to the rows."""
        if not linear.size:
            return linear
        changes = {"f": linear}
        if shift is not None:
            shift = np.append(np.zeros(len(linear)), shift)
            changes |= {"bupper": self._most - shift, "blower": self._least - shift}
        for _ in range(2):
            self._model = self._model or self._set_up(linear)
            self._model.update(**changes)
            solution: Floats
            solution, _, status, info = self._model.solve()
            if status > 0:
                self.binds = info["lam"] != 0
                return solution
            self._model = None  # a long chain of warm starts can lose accuracy
        raise _infeasible(status)

    def slopes(self, linear: Floats, shift: Floats) -> Floats:
        """How the last solution follows each column of changes, while the same limits bind."""
        moves = np.zeros_like(linear)
        if linear.size:
            is_free, binds = ~self.binds[: len(linear)], self.binds[len(linear) :]
            rows, hessian = self._rows[binds][:, is_free], self._hessian[is_free][:, is_free]
            system = np.block([[hessian, rows.T], [rows, -_GIVE * np.eye(len(rows))]])
            changes = np.vstack([linear[is_free], shift[binds]])
            moves[is_free] = np.linalg.solve(system, -changes)[: len(hessian)]
        return moves

    def _set_up(self, linear: Floats) -> daqp.Model:
        model, sense = daqp.Model(), np.zeros(len(self._most), dtype=np.intc)
        status, _ = model.setup(self._hessian, linear, self._rows, self._most, self._least, sense)
        if status < 0:
            raise _infeasible(status)
        return model


class Condensed:
    def __init__(
        self, program: Program, tracked: Ints, weights: Floats, earlier: Subproblem | None = None
    ) -> None:
        variables, rows = program.variables, program.rows
        self._tracked, self._weights = tracked, weights
        free = undefined(program)
        self._free_among_tracked = np.searchsorted(tracked, free)

        # x = expand @ decisions + offset
        is_definition = rows.defines >= 0
        defined, definitions = rows.defines[is_definition], rows.matrix[is_definition]
        self._expand = np.zeros((len(variables), len(free)))
        self._expand[free, np.arange(len(free))] = 1
        self._offset = np.zeros(len(variables))
        if defined.size:
            flows = Elimination(definitions, rows.lower[is_definition], defined)
            self._expand[defined], self._offset[defined] = flows.slopes(free), flows.offset

        bounded = defined[
            np.isfinite(variables.lower[defined]) | np.isfinite(variables.upper[defined])
        ]
        identity = sp.eye_array(len(variables), format="csr")
        self._rows = sp.vstack([rows.matrix[~is_definition], identity[bounded]], format="csr")
        self._row_lower = np.concatenate([rows.lower[~is_definition], variables.lower[bounded]])
        self._row_upper = np.concatenate([rows.upper[~is_definition], variables.upper[bounded]])
        self._limits = np.array([self._row_lower, self._row_upper])
        self._rounding_margin = np.zeros_like(self._limits)
        if rows.rounding_margin is not None:
            self._rounding_margin[:, : (~is_definition).sum()] = rows.rounding_margin[
                :, ~is_definition
            ]
        self._working = np.concatenate([~rows.lazy[~is_definition], np.ones(len(bounded), bool)])
        if isinstance(earlier, Condensed) and len(earlier._working) == len(self._working):
            self._working |= earlier._working

        self._lower, self._upper = variables.lower[free], variables.upper[free]
        self._cost = variables.cost.copy()
        self._solution: Floats = np.zeros(0)
        self._qp: DenseQp | None = None

    def restrict(self, lower: Floats, upper: Floats) -> None:
        lower, upper = lower[self._free_among_tracked], upper[self._free_among_tracked]
        if (lower != self._lower).any() or (upper != self._upper).any():
            self._lower, self._upper, self._qp = lower, upper, None

    def keep_margins(self, times: float) -> None:
        self._row_lower, self._row_upper = self._limits + times * self._rounding_margin
        self._qp = None

    def price(self, cost: Floats) -> None:
        self._cost[self._tracked] = cost
        if self._qp is not None:
            self._update_linear_term(self._qp)

    def solve(self, target: Floats, exact: bool) -> Floats:
        while True:
            qp = self._qp or self._set_up()
            self._solution = qp.solve(self._linear - np.dot(qp.pull, target))
            if not exact or not self._take_in_broken_rows():
                x: Floats = np.dot(qp.tracked, self._solution) + self._tracked_offset
                return x

    def values(self) -> Floats:
        return np.asarray(self._to_all @ self._solution + self._all_offset)

    def _take_in_broken_rows(self) -> bool:
        values = self._rows @ self.values()
        excess = np.maximum(values - self._row_upper, self._row_lower - values)
        joining = _LAZY.joining(excess, self._working)
        if joining.size:
            self._working[joining], self._qp = True, None
        return bool(joining.size)

    def _set_up(self) -> DenseQp:
        matrix, low, high, lower, upper = self._presolved()
        is_open = lower < upper
        fixed = np.where(is_open, 0.0, lower)
        self._all_offset = self._offset + self._expand @ fixed
        self._tracked_offset = self._all_offset[self._tracked]
        self._qp = qp = DenseQp(self._expand[self._tracked][:, is_open], self._weights)
        self._to_all = self._expand[:, is_open] * qp.scale
        self._solution = np.zeros(len(qp.scale))
        rows, shift = matrix[:, is_open] * qp.scale, matrix @ fixed
        qp.limit(lower[is_open], upper[is_open], rows, low - shift, high - shift)
        self._update_linear_term(qp)
        return qp

    def _update_linear_term(self, qp: DenseQp) -> None:
        self._linear = self._cost @ self._to_all + qp.pull @ self._tracked_offset

    def _presolved(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The working rows over the decisions, with each row on one open decision made a bound."""
        rows = self._rows[self._working]
        matrix, shift = rows @ self._expand, rows @ self._offset
        low, high = self._row_lower[self._working] - shift, self._row_upper[self._working] - shift
        lower, upper = self._lower.copy(), self._upper.copy()
        while True:
            is_open = lower < upper
            sizes = np.abs(matrix) * is_open
            # A row that hardly moves, such as a stiff source's voltage, counts as a constant.
            entries = (sizes > 1e-11) & (sizes.max(axis=1, keepdims=True, initial=0) > 1e-5)
            counts = entries.sum(axis=1)
            simple = counts <= 1
            if not simple.any():
                return matrix, low, high, lower, upper
            settled = matrix @ np.where(is_open, 0.0, lower)
            row, column = np.nonzero(entries & simple[:, None])
            ends = (np.array([low[row], high[row]]) - settled[row]) / matrix[row, column]
            np.maximum.at(lower, column, ends.min(axis=0))
            np.minimum.at(upper, column, ends.max(axis=0))
            missed = np.maximum(settled - high, low - settled)[counts == 0]
            if (lower > upper + 1e-5).any() or (missed > 1e-4).any():
                raise _infeasible(-1)
            upper = np.where(upper < lower + 1e-9, lower, upper)
            matrix, low, high = matrix[~simple], low[~simple], high[~simple]
