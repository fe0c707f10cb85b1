"""Sub-problem I, (30) of Shen and others: one zone in one state of its switches.

    minimise  cost · x + ½ Σ weight (x − target)²  over the zone's own rows

The equations leave only the decisions and the border values to DAQP. The losses' segments would
bring two variables for every branch back, so the power lost is a constant of each solve, which is
repeated until that constant fits the flows. Its price enters as the parabola itself.
"""

from copy import copy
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


class Way(Enum):
    """The ways to make capacitors and taps whole."""

    WITH_ROOM = auto()  # not whole yet, but half a tap clear of the voltage limits
    SUITABLY = auto()
    DOWN = auto()
    UP = auto()
    AS_MEASURED = auto()  # as in the AC solution that the model is fitted to


class ZoneDispatch:
    def __init__(self, model: ZoneModel, shared: Ints, weights: Floats, closed: Ints) -> None:
        """`closed` has the P of each conductor of a switch that conducts."""
        self.model, self._shared, self._weights = model, shared, weights
        variables, rows = model.program.variables, model.program.rows
        is_equation = rows.defines >= 0
        self._limits = rows.matrix[~is_equation]
        self._least, self._most = rows.lower[~is_equation], rows.upper[~is_equation]
        self._room = (abs(self._limits) @ model.room_u) * rows.lazy[~is_equation]
        self._keeps_room = False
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
        self._rho = 0.0
        self._solver: DenseQp | None = None
        self._slopes: dict[bytes, Floats] = {}  # of this solver, by the limits that bind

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

    def slopes(self) -> Floats:
        """How the last solve's values follow their targets, while the same limits bind."""
        assert self._solver is not None
        key = self._solver.binds.tobytes()
        if key not in self._slopes:
            self._slopes[key] = self._new_slopes(self._solver)
        return self._slopes[key]

    def _new_slopes(self, qp: DenseQp) -> Floats:
        model, count = self.model, len(self._shared)
        targets = np.eye(self._tracked.shape[0], count)
        moves = qp.slopes(-qp.pull[:, :count], np.zeros((self._rows.shape[0], count)))
        # The flows that move change the losses, which move the flows again.
        flows = model.square_flows @ self.x
        segment = on_segments(flows, model.widths, model.segments)[1]
        steepness = np.sign(flows) * model.widths * (2 * segment + 1)
        x = np.zeros((len(self.x), count))
        x[model.squares] = steepness[:, None] * (qp.tracked[count:] @ moves)
        x[self._flows.defined] = self._flows.follow(x)
        tracked = self._tracked @ x
        moves = qp.slopes(qp.pull @ (tracked - targets), self._rows @ x)
        return np.asarray(tracked[:count] + qp.tracked[:count] @ moves)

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
        excess = np.maximum(values - self._most, self._least - values)
        return np.asarray(excess + self._room if self._keeps_room else excess)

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
        is_open, self._slopes = self._lower < self._upper, {}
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
        self._rows, room = self._limits[given], self._room[given] * self._keeps_room
        low, high = self._least[given] + room, self._most[given] - room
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

    def rounded(self, rank: int | None, way: Way) -> "ZoneDispatch":
        """A copy, with the capacitors or taps of one rank held at whole values, or those of all."""
        variables, ranks, new = self.model.program.variables, self.model.ranks, copy(self)
        new._lower, new._upper = self._lower.copy(), self._upper.copy()
        new._watched, new._keeps_room = self._watched.copy(), way is Way.WITH_ROOM
        if new._keeps_room != self._keeps_room:
            new._solver = None
        if new._keeps_room:
            return new
        is_due = ranks >= 0 if rank is None else ranks == rank
        for device in np.flatnonzero(is_due & (variables.lower < variables.upper)).tolist():
            value, start = self.x[device], variables.start[device]
            down, up, whole = np.floor(value), np.ceil(value), np.round(value)
            if way is Way.AS_MEASURED:
                whole = start
            elif way is not Way.SUITABLY and abs(value - whole) > _BROKEN:
                whole = down if way is Way.DOWN else up
            elif rank and abs(value - whole) > _WHOLE:
                # A limit has pushed the tap off its start, so go on that way if the zone can.
                options = (up, down) if value > start else (down, up)
                whole = min(options, key=partial(self._strain, new.x, device))
            new.x, new._solver = self._moved(new.x, device, whole), None
            new._lower[device] = new._upper[device] = whole
        return new

    def is_like(self, other: "ZoneDispatch") -> bool:
        """Whether both have the same capacitors and taps, and no room binds only one of them."""
        if self._keeps_room != other._keeps_room:
            roomy = self if self._keeps_room else other
            if (roomy._excess(self.x)[self._room > 0] > -_BROKEN).any():
                return False
        return bool((np.abs(self.x - other.x)[self.model.ranks >= 0] <= _BROKEN).all())

    def _moved(self, x: Floats, device: int, value: float) -> Floats:
        x = x.copy()
        x[device] = value
        return self._flows.complete(x)

    def _strain(self, x: Floats, device: int, value: float) -> float:
        return float(self._excess(self._moved(x, device, value)).max(initial=_BROKEN))
