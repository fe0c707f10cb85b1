"""The consensus on one island's border values: (31) to (35) of Shen and others.

For each value that a zone shares it keeps one number, the target z − u of that zone's penalty.
"""

from collections.abc import Sequence

import numpy as np

from controllers.model.radiality import Wiring
from controllers.sequence.hierarchical.anderson import Anderson
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.zone import Offer
from feeders.arrays import Floats, Ints

_SMALLEST_FLOW_PU = 0.05
_VOLTAGE_WEIGHT = 300.0  # a whole flow moves the squared voltage by about its inverse root
# (35), with μ and τ, which the paper does not give.
_LOPSIDED, _TUNING_STEP = 0.1, 1.0
_PRIMAL_WEIGHT = 20.0  # in (35), since the primal tolerance is that much the tighter
_TUNE_EVERY = 10
_TUNING_SLOWDOWN = 0.5  # each change costs Anderson its memory, so changes grow rarer
_TUNING_RANGE = 64.0


class BorderConsensus:
    """An entry is one controller's copy of one shared variable. They are sorted by controller."""

    def __init__(
        self,
        island: IslandTree,
        wiring: Wiring,
        holders: Ints,
        ports: Ints,
        start: Floats,
        offers: Sequence[Offer],
        rho: float,
    ) -> None:
        """`ports` names each link's P, Q and U, and `start` has a first guess for every name."""
        self.island, grid = island, wiring.grid
        held, first = set(), {}
        live, numbers = np.array(island.zones), np.unique(holders[island.zones]).tolist()
        self.zones: dict[int, Ints] = {each: live[holders[live] == each] for each in numbers}
        self.closed: dict[int, list[int]] = {each: [] for each in self.zones}
        for column, parent, child in island.arcs:
            links = grid.links_of[grid.switches[wiring.arcs[column].switch]]
            sides = set(holders[[parent, child]].tolist())
            for side in sides:
                self.closed[side] += ports[links, 0].tolist()
            if len(sides) == 1:
                continue
            conductors = sum(len(wiring.arcs[c].pairs) for c, _, fed in island.arcs if fed == child)
            flow = sum(offers[zone].demand_pu for zone in island.behind(child)) / conductors
            flow *= 1 if wiring.node_zone[grid.link_end[links[0]]] == child else -1
            size = max(abs(flow), _SMALLEST_FLOW_PU)
            for p, q, u in ports[links].tolist():
                first[p], first[q] = (flow.real, 1 / size), (flow.imag, 1 / size)
                first[u] = start[u], _VOLTAGE_WEIGHT * size
                held |= {(side, name) for side in sides for name in (p, q, u)}
        entries = sorted(held)
        owners, self.ids = np.array(entries, dtype=int).reshape(-1, 2).T
        self.target, self.weights = np.reshape([first[name] for _, name in entries], (-1, 2)).T
        self._variable = np.unique(self.ids, return_inverse=True)[1]
        self._holder = np.searchsorted(list(self.zones), owners)
        edges = np.searchsorted(self._holder, np.arange(len(self.zones) + 1)).tolist()
        self.spans = {zone: slice(*edges[i : i + 2]) for i, zone in enumerate(self.zones)}
        self._first_rho = rho
        self.rho = np.full(len(self.zones), rho)
        self._prices: Floats = np.zeros(len(entries))
        self._x: Floats = self._prices
        self._mean: Floats = self._prices
        self.restart()

    def restart(self) -> None:
        """Forget the past iterations, but not where they have led: the zones' problem changed."""
        self._anderson, self._age = Anderson(), 0
        self._next_tuning = float(_TUNE_EVERY)
        self.residuals = np.full(2, np.inf)

    def update(self, x: Floats, tune: bool) -> None:
        """The consensus (31), the multipliers (32) and the residuals (33), from the zones' x."""
        rho, target = self.rho[self._holder], self.target
        share = rho / np.bincount(self._variable, rho)[self._variable]
        mean, mean_target = (
            np.bincount(self._variable, share * each)[self._variable] for each in (x, target)
        )
        self._x, self._mean, self._prices = x, mean.astype(float), rho * self.weights * (x - target)
        apart, drift = mean - x, mean - mean_target
        dual = self.weights * (rho * drift) ** 2
        self.residuals = np.array([np.abs(apart).max(initial=0), np.sqrt(dual.sum())])

        step, self._age = apart + drift, self._age + 1
        if tune and self._age >= self._next_tuning:
            self._next_tuning += max(_TUNE_EVERY, _TUNING_SLOWDOWN * self._age)
            tuned = self._tuned(self.weights * (_PRIMAL_WEIGHT * apart) ** 2, dual)
            if (tuned != self.rho).any():
                z = mean + drift
                self.target = z + (target + step - z) * rho / tuned[self._holder]
                self.rho, self._anderson = tuned, Anderson()
                return
        self.target = self._anderson.next(target + step, step * np.sqrt(rho * self.weights))

    def _tuned(self, primal_squares: Floats, dual_squares: Floats) -> Floats:
        """(35), for each zone from its own residuals."""
        primal, dual = (
            np.sqrt(np.bincount(self._holder, each, len(self.rho)))
            for each in (primal_squares, dual_squares)
        )
        direction = 1 * (dual < _LOPSIDED * primal) - (primal < _LOPSIDED * dual)
        tuned: Floats = self.rho * (1 + _TUNING_STEP) ** direction
        return tuned.clip(self._first_rho / _TUNING_RANGE, self._first_rho * _TUNING_RANGE)

    @property
    def unsettled_cost(self) -> float:
        """What the zones' costs would rise by if the last of their disagreement were removed."""
        return float(self._prices @ (self._x - self._mean))
