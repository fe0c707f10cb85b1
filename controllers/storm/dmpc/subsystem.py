"""A subsystem agent: (5) to (10) of Fu and others.

With γ_b = 2 γ_c, the two squares of (6) are one square about the mean of both sides' last values.
An agent sends x + λ / γ_b in place of x. Both sides' multipliers cancel in that mean, so (8a) is
unchanged, and a message that is lost cannot make them drift apart.
"""

from collections.abc import Hashable
from typing import ClassVar, NamedTuple

import numpy as np

from controllers.agents.areas import Area
from controllers.model.program import Role, Variables
from controllers.solvers.subproblem import Condensed, LocallyInfeasibleError, undefined
from feeders.arrays import Bools, Floats, Ints

# The ratio of a multiplier's two steps is 0 where both sides give way, ½ where one does, and 1
# where neither does. Near 1, (8c) divides by next to nothing.
STEEPEST_RATIO = 0.6
_ON_FROM = 0.9  # a bank that is only partly wanted may be too much for an island


class Border(NamedTuple):
    """The interconnecting variables, neighbour after neighbour, among an area's own."""

    variables: Ints
    sizes: dict[int, int]


def border(area: Area) -> Border:
    is_free = area.program.variables.role != Role.TOPOLOGY
    shared = {other: each[is_free[each]] for other, each in area.shared_with.items()}
    sizes = {other: len(each) for other, each in shared.items() if len(each)}
    return Border(np.concatenate([[], *shared.values()]).astype(int), sizes)


def _stiffness(variables: Variables) -> Floats:
    """Of an agent's own decisions, against γ_b.

    They are held lightly at their last values, which makes its programme strictly convex.
    """
    role, is_tap = variables.role, variables.upper - variables.lower > 1
    size = np.maximum(variables.size, 1e-3)
    return np.select(
        [role == Role.VOLTAGE, role == Role.SHARE, role == Role.SETTING],
        [0.3, 0.02 * size, np.where(is_tap, 1e-6, 0.1 * size)],
        0.1,
    )


class Subsystem:
    """It sees its own area and its inbox, and nothing else."""

    own_weight: ClassVar[float] = 1.0

    def __init__(self, penalty: float, aitken: bool) -> None:
        self.penalty, self.aitken = penalty, aitken
        self._problems: dict[Hashable, tuple[Area, Condensed]] = {}

    def settle(self, part: tuple[Area, Ints]) -> None:
        """Start cold, in an area with new variables. With it comes each variable's zone."""
        area, zones = part
        self._problems.clear()
        variables, shared = area.program.variables, border(area).variables
        self._zones, self._tracked = zones, np.union1d(undefined(area.program), shared)
        self._border = np.searchsorted(self._tracked, shared)
        tracked = variables.take(self._tracked)
        borders = np.bincount(self._border, minlength=len(tracked))
        self._own = self.penalty * self.own_weight * _stiffness(tracked) * (borders == 0)
        self._weights: Floats = self._own + self.penalty * borders
        self._x, self._scale = tracked.start.copy(), 1.0
        self._remembered, self._mean = self._x, self._x[self._border]
        self._is_bank = (tracked.role == Role.SETTING) & (tracked.lower == 0) & (tracked.upper == 1)
        self._multipliers: Floats = np.zeros(len(shared))  # λ / γ_b

    def learn(self, area: Area, key: Hashable) -> None:
        """The same variables, with other profiles or corrections. A dispatch starts with this."""
        self._applied = self._remembered
        earlier = next((each for _, each in reversed(self._problems.values())), None)
        self._problems[key] = area, Condensed(area.program, self._tracked, self._weights, earlier)

    def begin(self, topology: Floats, key: Hashable) -> None:
        """Steps 2 and 3: take a chromosome's integers, and start from the last solution."""
        self._area, self._problem = self._problems[key]
        self._variables = variables = self._area.program.variables.take(self._tracked)
        self._lower, self._upper = variables.lower.copy(), variables.upper.copy()
        self._fix(variables.role == Role.TOPOLOGY, topology)
        self._rescale(1.0)

    def _fix(self, which: Bools, values: Floats) -> None:
        self._lower[which] = self._upper[which] = values
        self._problem.restrict(self._lower, self._upper)

    def _rescale(self, scale: float) -> None:
        """Multiplies γ by dividing the cost, which keeps the solver's factors."""
        self._multipliers = self._multipliers * self._scale / scale
        self._scale = scale
        self._problem.price(self._variables.cost / scale)
        self._history: list[Floats] = []

    def start_afresh(self) -> None:
        """After a dispatch that had no solution, whose multipliers grew without bound."""
        self._multipliers = np.zeros_like(self._multipliers)
        self._rescale(1.0)

    def round_capacitors(self) -> None:
        self._fix(self._is_bank, 1.0 * (self._x[self._is_bank] >= _ON_FROM))

    def round_taps(self, ids: Ints) -> None:
        which = np.isin(self._area.ids[self._tracked], ids)
        self._fix(which, np.round(self._x[which]))

    def remember_settings(self) -> None:
        self._remembered = self._x

    def hold_settings(self, banks: Ints) -> None:
        """Fix taps and capacitors as last applied, or at first as in the intact feeder.

        Of the capacitors, only `banks` may be on.
        """
        variables, values = self._variables, np.round(self._applied)
        values[self._is_bank & ~np.isin(self._area.ids[self._tracked], banks)] = 0
        settings = variables.role == Role.SETTING
        self._fix(settings, np.clip(values, variables.lower, variables.upper)[settings])

    def solve(self, scale: float | None, exact: bool) -> Floats:
        """(7)."""
        if scale is not None:
            self._rescale(scale)
        pull = self.penalty * (self._mean - self._multipliers)
        target = (
            np.bincount(self._border, pull, len(self._x)) + self._own * self._x
        ) / self._weights
        self._before = self._x
        try:
            self._x, self._is_feasible = self._problem.solve(target, exact), True
        except LocallyInfeasibleError:
            self._is_feasible = False
        self._offer: Floats = self._x[self._border] + self._multipliers
        return self._offer

    def update(self, inbox: Floats, measured: bool) -> Floats | None:
        """(8a), which is (10) too. With Aitken's step, (8b) and every second time (8c)."""
        mean, mean_before = (self._offer + inbox) / 2, self._mean
        self._history = [*(self._history or [self._multipliers]), self._offer - mean]
        first, self._multipliers = self._history[0], self._history[-1]
        # Both solves of (8b) take the border values of the iteration before, so φ is one function.
        if len(self._history) == 2 + self.aitken:
            self._multipliers = aitken(*self._history) if self.aitken else self._multipliers
            self._mean, self._history = mean, []
        if not self._is_feasible:
            return np.full(2, np.nan)
        return self.residuals(self._multipliers - first, mean - mean_before) if measured else None

    def residuals(self, step: Floats, mean_step: Floats) -> Floats:
        """The squares of the mismatch and of the movement, from the steps of λ / γ_b and means."""
        moved = np.concatenate([self.penalty * mean_step, self._own * (self._x - self._before)])
        return np.array([2 * step @ step, self._scale**2 * moved @ moved])

    def cost(self) -> float:
        return float(self._variables.cost @ self._x)

    def served(self, zones: int) -> Floats:
        """The outage cost of the load that it serves in each zone."""
        outage_cost = -self._area.program.variables.cost * self._problem.values()
        return np.bincount(self._zones, outage_cost, zones).astype(float)

    def decisions(self) -> tuple[Ints, Floats]:
        owned = self._area.owned
        return self._area.ids[owned], self._problem.values()[owned]


def aitken(first: Floats, second: Floats, third: Floats) -> Floats:
    """(8c), for each multiplier whose steps shrink; the others keep the plain step."""
    early, late = second - first, third - second
    shrinks = np.abs(late) < STEEPEST_RATIO * np.abs(early)
    return third - np.divide(late**2, late - early, out=np.zeros_like(late), where=shrinks)
