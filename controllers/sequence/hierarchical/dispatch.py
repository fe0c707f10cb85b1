"""Sub-problem I, (30) of Shen and others: one zone in one state of its switches.

    minimise  cost · x + ½ Σ weight (x − target)²  over the zone's own rows

The equations leave only the decisions and the border values to DAQP. The losses' segments would
bring two variables for every branch back, so the power lost is a constant of each solve, which is
repeated until that constant fits the flows. Its price enters as the parabola itself.
"""

from enum import Enum, auto
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from controllers.model.program import Role
from controllers.sequence.hierarchical.zone_model import ZoneModel
from controllers.sequence.losses import on_segments
from controllers.solvers.condensing import Elimination
from controllers.solvers.lazy_rows import LazyRule
from controllers.solvers.subproblem import DenseQp, LocallyInfeasibleError
from feeders.arrays import Floats, Ints, Sparse

_BROKEN = 1e-6
_HOPELESS = 5e-5  # a row that stays so broken though DAQP knows it is one that no decision moves
_SETTLED_LOSSES_PU = 2e-6
_MOST_LOSS_PASSES = 4
_LAZY = LazyRule(_BROKEN, most=12)
# Among equal dispatches, devices stay where they start. Far below any price that matters.
_MOVE_PENALTY = 1e-4
_WHOLE = 0.05
_IMMOVABLE = 1e-9


class RoundingWay(Enum):
    """The ways to round capacitors and taps, in the order in which they are tried."""

    SUITABLY = auto()
    DOWN = auto()
    UP = auto()


class ZoneDispatch:
    def __init__(self, model: ZoneModel, shared: Ints, weights: Floats, closed: Ints) -> None:
        """`closed` has the P of each conductor of a switch that conducts."""
        self.model, self._shared, self._weights = model, shared, weights
        variables, rows = model.program.variables, model.program.rows
        is_equation = rows.defines >= 0
        self._limits = rows.matrix[~is_equation]
        self._least, self._most = rows.lower[~is_equation], rows.upper[~is_equation]
        self._watched = np.zeros(len(self._least), dtype=bool)
        self._lower, self._upper = self._bounds(closed)
        eliminating = partial(Elimination, rows.matrix[is_equation], rows.lower[is_equation])
        normal = eliminating(rows.defines[is_equation])
        defined = self._unknowns(normal)
        self._flows = normal if defined is normal.defined else eliminating(defined)
        picked = sp.eye_array(len(variables), format="csr")[shared]
        self._tracked = sp.vstack([picked, model.square_flows], format="csr")
        self._squares: Floats = np.zeros(len(model.squares))
        self.x: Floats = np.clip(variables.start, self._lower, self._upper)
        self._relaxed, self._rho = self.x, 0.0
        self._solver: DenseQp | None = None

    def _bounds(self, closed: Ints) -> tuple[Floats, Floats]:
        """An open switch carries nothing, and a closed one has no gap."""
        model, variables = self.model, self.model.program.variables
        conducts = np.isin(model.ports[:, 0], closed)
        gaps = model.ports[conducts, 2]
        unheard = np.setdiff1d(np.flatnonzero(~model.owned), self._shared)
        zero = np.concatenate([model.ports[~conducts, :2].ravel(), gaps[gaps >= 0], model.squares])
        lower, upper = variables.lower.copy(), variables.upper.copy()
        lower[unheard] = upper[unheard] = variables.start[unheard]
        lower[zero] = upper[zero] = 0
        return lower, upper

    def _unknowns(self, normal: Elimination) -> Ints:
        """Fed otherwise than normally, a zone's equations give other variables than normally."""
        defined = normal.defined
        is_pinned = self._lower[defined] == self._upper[defined]
        if not is_pinned.any():
            return defined
        spare = np.setdiff1d(np.flatnonzero(np.isneginf(self._lower)), defined)
        effects = normal.slopes(spare)[is_pinned]
        if np.linalg.matrix_rank(effects) < is_pinned.sum():
            raise LocallyInfeasibleError
        pivots = qr(effects, mode="r", pivoting=True)[1][: is_pinned.sum()]
        return np.concatenate([defined[~is_pinned], spare[pivots]])

    def solve(self, target: Floats, rho: float) -> Floats:
        """The zone's own values of the shared variables."""
        model, passes = self.model, 0
        if rho != self._rho:
            self._rho, self._solver = rho, None
        while True:
            self._optimise(target)
            tracked = self._tracked @ self.x
            squares = on_segments(tracked[len(target) :], model.widths, model.segments)[0]
            moved = np.abs(squares - self._squares) @ model.square_losses_pu
            self._squares, passes = squares, passes + 1
            is_settled = moved < _SETTLED_LOSSES_PU or passes >= _MOST_LOSS_PASSES
            if is_settled and not self._watch_broken_rows():
                shared: Floats = tracked[: len(target)]
                return shared

    def _optimise(self, target: Floats) -> None:
        qp = self._solver or self._set_up()
        x = self._completed(0.0)
        apart = self._tracked @ x
        apart[: len(target)] -= target
        decisions = qp.solve(self._linear + qp.pull @ apart, self._rows @ x)
        self.x = self._completed(decisions * qp.scale)

    def _completed(self, decisions: Floats | float) -> Floats:
        x = self._held.copy()
        x[self._free], x[self.model.squares] = decisions, self._squares
        return self._flows.complete(x)

    def _excess(self, x: Floats) -> Floats:
        values = self._limits @ x
        return np.asarray(np.maximum(values - self._most, self._least - values))

    def _watch_broken_rows(self) -> bool:
        """Few limits ever bind, so DAQP is told only of those that have been broken."""
        excess = self._excess(self.x)
        if excess[self._watched].max(initial=0) > _HOPELESS:
            raise LocallyInfeasibleError
        joining = _LAZY.joining(excess, self._watched)
        if joining.size:
            self._watched[joining], self._solver = True, None
        return bool(joining.size)

    def _set_up(self) -> DenseQp:
        model, variables = self.model, self.model.program.variables
        is_open = self._lower < self._upper
        self._held = np.where(is_open, 0.0, self._lower)
        self._free = free = np.setdiff1d(np.flatnonzero(is_open), self._flows.defined)
        response = self._flows.slopes(free)

        def condensed(matrix: Sparse) -> Floats:
            return np.asarray(matrix[:, free].toarray() + matrix[:, self._flows.defined] @ response)

        weights = np.append(self._rho * self._weights, 2 * variables.cost[model.squares].clip(0))
        move_penalty = self._move_penalty()[free]
        self._solver = qp = DenseQp(condensed(self._tracked), weights, move_penalty)
        self._linear = (self._cost[free] - move_penalty * variables.start[free]) * qp.scale

        rows = condensed(self._limits[self._watched]) * qp.scale
        can_move = np.abs(rows).max(axis=1, initial=0) > _IMMOVABLE
        given = np.flatnonzero(self._watched)[can_move]
        self._rows, low, high = self._limits[given], self._least[given], self._most[given]
        qp.limit(self._lower[free], self._upper[free], rows[can_move], low, high)
        return qp

    @property
    def _cost(self) -> Floats:
        """A firm load can be shed too, at a fine, so that an overloaded state has a solution."""
        return self.model.program.variables.cost - self.model.firm_pu

    def _move_penalty(self) -> Floats:
        variables = self.model.program.variables
        size = np.maximum(variables.size, 1e-4)
        factor = np.where(variables.role == Role.POWER, 1 / size, size)
        factor[self.model.ranks > 0] = 1
        return np.where(np.isfinite(variables.lower), _MOVE_PENALTY * factor, _MOVE_PENALTY**2)

    def round(self, rank: int, way: RoundingWay) -> bool:
        """Hold the capacitors or taps of one rank at whole values. Returns whether any moved.

        `DOWN` and `UP` round the same values again, after an earlier way has failed.
        """
        variables = self.model.program.variables
        if way is RoundingWay.SUITABLY:
            self._relaxed = self.x
        x, moved = self._relaxed, False
        is_due = (self.model.ranks == rank) & (variables.lower < variables.upper)
        for device in np.flatnonzero(is_due).tolist():
            value = self._relaxed[device]
            down, up, whole = np.floor(value), np.ceil(value), np.round(value)
            if way is not RoundingWay.SUITABLY and abs(value - whole) > _BROKEN:
                whole = down if way is RoundingWay.DOWN else up
            elif rank and abs(value - whole) > _WHOLE:
                # A limit has pushed the tap off its start, so go on that way if the zone can.
                options = (up, down) if value > variables.start[device] else (down, up)
                whole = min(options, key=partial(self._strain, x, device))
            x, moved = self._moved(x, device, whole), moved or abs(value - whole) > _BROKEN
            self._lower[device] = self._upper[device] = whole
            self._solver = None
        self.x = x
        return bool(moved)

    def _moved(self, x: Floats, device: int, value: float) -> Floats:
        x = x.copy()
        x[device] = value
        return self._flows.complete(x)

    def _strain(self, x: Floats, device: int, value: float) -> float:
        return float(self._excess(self._moved(x, device, value)).max(initial=_BROKEN))
