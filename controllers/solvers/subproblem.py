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
from scipy.sparse.linalg import splu

from controllers.model.program import Program
from feeders.arrays import Floats, Ints
from feeders.errors import NoPlanError

_BROKEN = 1e-6
_NEARLY_BINDING = 2e-3
_MOST_ROWS_AT_ONCE = 12
_DAQP_INFINITY = 1e30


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
            factors = splu(definitions[:, defined].tocsc())
            self._expand[defined] = -factors.solve(definitions[:, free].toarray())
            self._offset[defined] = factors.solve(rows.lower[is_definition])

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
        self._model: daqp.Model | None = None

    def restrict(self, lower: Floats, upper: Floats) -> None:
        lower, upper = lower[self._free_among_tracked], upper[self._free_among_tracked]
        if (lower != self._lower).any() or (upper != self._upper).any():
            self._lower, self._upper, self._model = lower, upper, None

    def keep_margins(self, times: float) -> None:
        self._row_lower, self._row_upper = self._limits + times * self._rounding_margin
        self._model = None

    def price(self, cost: Floats) -> None:
        self._cost[self._tracked] = cost
        if self._model is not None:
            self._update_linear_term()

    def solve(self, target: Floats, exact: bool) -> Floats:
        while True:
            if self._model is None:
                self._set_up()
            self._optimise(target)
            if not exact or not self._take_in_broken_rows():
                x: Floats = np.dot(self._to_tracked, self._solution) + self._tracked_offset
                return x

    def values(self) -> Floats:
        return np.asarray(self._to_all @ self._solution + self._all_offset)

    def _optimise(self, target: Floats) -> None:
        if not self._solution.size:
            return
        linear = self._linear - np.dot(self._pull, target)
        for _ in range(2):
            assert self._model is not None
            self._model.update(f=linear)
            self._solution, _, status, _ = self._model.solve()
            if status > 0:
                return
            self._set_up()  # a long chain of warm starts can lose accuracy
        raise _infeasible(status)

    def _take_in_broken_rows(self) -> bool:
        values = self._rows @ self.values()
        excess = np.maximum(values - self._row_upper, self._row_lower - values)
        excess[self._working] = -np.inf
        if not excess.size or excess.max() < _BROKEN:
            return False
        worst = np.argsort(-excess)[:_MOST_ROWS_AT_ONCE]
        self._working[worst[excess[worst] > -_NEARLY_BINDING]] = True
        self._model = None
        return True

    def _set_up(self) -> None:
        matrix, low, high, lower, upper = self._presolved()
        is_open = lower < upper
        fixed = np.where(is_open, 0.0, lower)
        self._all_offset = self._offset + self._expand @ fixed
        self._tracked_offset = self._all_offset[self._tracked]
        to_tracked = self._expand[self._tracked][:, is_open]
        # Scaled to a unit diagonal, because the weights span many orders of magnitude.
        scale = (self._weights @ to_tracked**2) ** -0.5
        self._to_all = self._expand[:, is_open] * scale
        self._to_tracked = to_tracked * scale
        self._pull = self._to_tracked.T * self._weights
        self._update_linear_term()

        self._solution = np.zeros(len(scale))
        self._model = daqp.Model()
        if scale.size:
            most = np.concatenate([upper[is_open] / scale, high - matrix @ fixed])
            least = np.concatenate([lower[is_open] / scale, low - matrix @ fixed])
            status, _ = self._model.setup(
                self._pull @ self._to_tracked,
                self._linear,
                np.ascontiguousarray(matrix[:, is_open] * scale),
                np.minimum(most, _DAQP_INFINITY),
                np.maximum(least, -_DAQP_INFINITY),
                np.zeros(len(most), dtype=np.intc),
            )
            if status < 0:
                self._model = None
                raise _infeasible(status)

    def _update_linear_term(self) -> None:
        self._linear = self._cost @ self._to_all + self._pull @ self._tracked_offset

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
