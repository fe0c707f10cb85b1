"""The base of a user's own agent."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controllers.agents.areas import Area
from controllers.model.program import Program
from controllers.solvers.subproblem import Condensed, undefined
from cosim.studies.own_controller import LinearModel
from feeders.arrays import Bools, Floats, Ints
from feeders.errors import InputError


class Agent:
    """One area's agent. Write `send` and `receive`; docs/agents.md has the rest."""

    areas: int | None = None  # about so many; by default the root of the number of buses
    tolerance: float = 1e-3
    max_iterations: int = 20_000  # for one plan

    # Given before each `start`. Every array has one entry for each of the area's variables.
    number: int
    replays: int
    model: LinearModel
    shared: dict[int, Ints]
    owned: Bools
    kinds: NDArray[np.str_]
    weights: Floats
    x: Floats  # the agent's answer; at first, a guess
    _solver: "LocalSolver"

    def start(self) -> None:
        """Called before the first plan, and again each time that the model has been corrected."""

    def send(self) -> Mapping[int, ArrayLike]:
        """The first half of an iteration: compute, and return a message for each neighbour."""
        raise NotImplementedError

    def receive(self, inbox: dict[int, Floats]) -> tuple[float, float]:
        """The second half. Returns this agent's primal and dual residual."""
        raise NotImplementedError

    def agreed(self) -> bool:
        """Called when the residuals are within the tolerance. True asks for more iterations."""
        return False

    def solve(self, target: Floats, rho: float) -> Floats:
        """Minimise cost · x + ρ/2 Σ weights (x − target)² over this area's `model`."""
        return self._solver.solve(self.model, self.weights, np.asarray(target, dtype=float), rho)


class LocalSolver:
    """Keeps an area's condensed programme, until the agent changes a bound or a weight."""

    def __init__(self, area: Area) -> None:
        self._program, self._is_free = area.program, np.zeros(len(area.ids), dtype=bool)
        self._is_free[undefined(area.program)] = True
        self._made_for, self._priced = b"", b""
        self._condensed: Condensed | None = None

    def solve(self, model: LinearModel, weights: Floats, target: Floats, rho: float) -> Floats:
        if not rho > 0 or target.shape != weights.shape or not np.isfinite(target).all():
            cause = f"give a ρ above zero, and a target of {len(weights)} finite values"
            raise InputError(cause, where="Agent.solve")
        is_tracked = (weights > 0) | (model.cost != 0)
        parts = model.lower, model.upper, model.row_lower, model.row_upper, weights, is_tracked
        if (key := b"".join(each.tobytes() for each in parts)) != self._made_for:
            self._condense(model, weights, np.flatnonzero(is_tracked))
            self._made_for, self._priced = key, b""
        assert self._condensed is not None
        if (cost := model.cost[self._tracked] / rho).tobytes() != self._priced:
            self._condensed.price(cost)
            self._priced = cost.tobytes()
        self._condensed.solve(target[self._tracked], exact=True)
        return self._condensed.values()

    def _condense(self, model: LinearModel, weights: Floats, tracked: Ints) -> None:
        if not (weights[self._is_free] > 0).all():
            raise InputError("a weight that was above zero must stay so", where="Agent.solve")
        variables = replace(
            self._program.variables, cost=model.cost, lower=model.lower, upper=model.upper
        )
        rows = replace(self._program.rows, lower=model.row_lower, upper=model.row_upper)
        self._tracked, program = tracked, Program(variables, rows)
        self._condensed = Condensed(program, tracked, weights[tracked], self._condensed)
