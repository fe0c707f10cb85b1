"""Sub-problem I, (30) of Shen and others: one zone in one state of its switches.

    minimise  cost · x + ½ Σ weight (x − target)²  over the zone's own rows

The equations leave only the decisions and the border values to DAQP. The losses' segments would
bring two variables for every branch back, so the power lost is a constant of each solve, which is
repeated until that constant fits the flows. Its price enters as the parabola itself.
"""

from enum import Enum, auto
from functools import partial

import daqp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.sparse.linalg import splu

from controllers.model.program import Role
from controllers.sequence.hierarchical.zone_model import ZoneModel
from controllers.sequence.losses import on_segments
from feeders.arrays import Floats, Ints, Sparse

_BROKEN = 1e-6
_HOPELESS = 5e-5  # a row that stays so broken though DAQP knows it is one that no decision moves
_SETTLED_LOSSES_PU = 2e-6
_MOST_LOSS_PASSES = 4
_MOST_ROWS_AT_ONCE = 12
_NO_LIMIT = 1e30
# Among equal dispatches, devices stay where they start. Far below any price that matters.
_MOVE_PENALTY = 1e-4
_WHOLE = 0.05
_IMMOVABLE = 1e-9


class RoundingWay(Enum):
    """The ways to round capacitors and taps, in the order in which they are tried."""

    SUITABLY = auto()
    DOWN = auto()
    UP = auto()


class NoDispatchError(Exception):
    """The zone cannot meet its own limits in this state, whatever its neighbours do."""


class ZoneDispatch:
    def __init__(self, model: ZoneModel, shared: Ints, weights: Floats) -> None:
        self.model, self._shared, self._weights = model, shared, weights
        variables, rows = model.program.variables, model.program.rows
        is_equation = rows.defines >= 0
        self._equations, self._values = rows.matrix[is_equation], rows.lower[is_equation]
        self._limits = rows.matrix[~is_equation]
        self._least, self._most = rows.lower[~is_equation], rows.upper[~is_equation]
        self._watched = np.zeros(len(self._least), dtype=bool)
        self._lower, self._upper = self._bounds()
        self._defined = self._unknowns(rows.defines[is_equation])
        self._factors = splu(self._equations[:, self._defined].tocsc())
        picked = sp.eye_array(len(variables), format="csr")[shared]
        self._tracked = sp.vstack([picked, model.square_flows], format="csr")
        self._squares: Floats = np.zeros(len(model.squares))
        self.x: Floats = np.clip(variables.start, self._lower, self._upper)
        self._relaxed, self._rho = self.x, 0.0
        self._solver: daqp.Model | None = None

    def _bounds(self) -> tuple[Floats, Floats]:
        """An open switch carries nothing, and a closed one has no gap."""
        model, variables = self.model, self.model.program.variables
        conducts = np.isin(model.ports[:, 0], self._shared)
        gaps = model.ports[conducts, 2]
        unheard = np.setdiff1d(np.flatnonzero(~model.owned), self._shared)
        zero = np.concatenate([model.ports[~conducts, :2].ravel(), gaps[gaps >= 0], model.squares])
        lower, upper = variables.lower.copy(), variables.upper.copy()
        lower[unheard] = upper[unheard] = variables.start[unheard]
        lower[zero] = upper[zero] = 0
        return lower, upper

    def _unknowns(self, defined: Ints) -> Ints:
        """Fed otherwise than normally, a zone's equations give other variables than normally."""
        is_pinned = self._lower[defined] == self._upper[defined]
        if not is_pinned.any():
            return defined
        spare = np.setdiff1d(np.flatnonzero(np.isneginf(self._lower)), defined)
        factors = splu(self._equations[:, defined].tocsc())
        effects = factors.solve(self._equations[:, spare].toarray())[is_pinned]
        if np.linalg.matrix_rank(effects) < is_pinned.sum():
            raise NoDispatchError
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
        for _ in range(2):
            if self._solver is None:
                self._set_up()
            assert self._solver is not None
            self.x = x = self._completed(0.0)
            if not self._free.size:
                return
            apart = self._tracked @ x
            apart[: len(target)] -= target
            shift = np.concatenate([self._no_shift, self._rows @ x])
            self._solver.update(
                f=self._linear + self._pull @ apart,
                bupper=self._high - shift,
                blower=self._low - shift,
            )
            decisions, _, status, _ = self._solver.solve()
            if status > 0:
                self.x = self._completed(decisions * self._scale)
                return
            self._solver = None  # a long chain of warm starts can lose accuracy
        raise NoDispatchError

    def _completed(self, decisions: Floats | float) -> Floats:
        x = self._held.copy()
        x[self._free], x[self.model.squares] = decisions, self._squares
        x[self._defined] = self._factors.solve(self._values - self._equations @ x)
        return x

    def _excess(self, x: Floats) -> Floats:
        values = self._limits @ x
        return np.asarray(np.maximum(values - self._most, self._least - values))

    def _watch_broken_rows(self) -> bool:
        """Few limits ever bind, so DAQP is told only of those that have been broken."""
        excess = self._excess(self.x)
        if excess[self._watched].max(initial=0) > _HOPELESS:
            raise NoDispatchError
        excess[self._watched] = 0
        if excess.max(initial=0) < _BROKEN:
            return False
        worst = np.argsort(-excess)[:_MOST_ROWS_AT_ONCE]
        self._watched[worst[excess[worst] > 0]], self._solver = True, None
        return True

    def _set_up(self) -> None:
        model, variables = self.model, self.model.program.variables
        is_open = self._lower < self._upper
        self._held = np.where(is_open, 0.0, self._lower)
        self._free = free = np.setdiff1d(np.flatnonzero(is_open), self._defined)
        response = -self._factors.solve(self._equations[:, free].toarray())

        def condensed(matrix: Sparse) -> Floats:
            return np.asarray(matrix[:, free].toarray() + matrix[:, self._defined] @ response)

        tracked = condensed(self._tracked)
        weights = np.append(self._rho * self._weights, 2 * variables.cost[model.squares].clip(0))
        move_penalty = self._move_penalty()[free]
        # Scaled to a unit diagonal, because the weights span many orders of magnitude.
        self._scale = scale = (weights @ tracked**2 + move_penalty) ** -0.5
        self._pull = (tracked * scale).T * weights
        self._linear = (self._cost[free] - move_penalty * variables.start[free]) * scale

        rows = condensed(self._limits[self._watched]) * scale
        can_move = np.abs(rows).max(axis=1, initial=0) > _IMMOVABLE
        given = np.flatnonzero(self._watched)[can_move]
        self._rows, self._no_shift = self._limits[given], np.zeros(len(free))
        self._low = np.append(self._lower[free] / scale, self._least[given]).clip(min=-_NO_LIMIT)
        self._high = np.append(self._upper[free] / scale, self._most[given]).clip(max=_NO_LIMIT)
        solver, sense = daqp.Model(), np.zeros(len(self._low), dtype=np.intc)
        hessian = self._pull @ (tracked * scale) + np.diag(move_penalty * scale**2)
        rows = np.ascontiguousarray(rows[can_move])
        if (
            free.size
            and solver.setup(hessian, self._linear, rows, self._high, self._low, sense)[0] < 0
        ):
            raise NoDispatchError
        self._solver = solver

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
        x[device], x[self._defined] = value, 0
        x[self._defined] = self._factors.solve(self._values - self._equations @ x)
        return x

    def _strain(self, x: Floats, device: int, value: float) -> float:
        return float(self._excess(self._moved(x, device, value)).max(initial=_BROKEN))
