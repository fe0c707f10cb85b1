"""The consensus on one island's border values: (31) to (35) of Shen and others.

For each value that a zone shares it keeps one number, the target z − u of that zone's penalty.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from controllers.model.radiality import Wiring
from controllers.sequence.hierarchical.agreement.newton import Newton, Point
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.zone import Offer
from feeders.arrays import Floats, Ints, Sparse

_SMALLEST_FLOW_PU = 0.05
_VOLTAGE_WEIGHT = 300.0  # a whole flow moves the squared voltage by about its inverse root
# (35), with μ and τ, which the paper does not give.
_LOPSIDED, _TUNING_STEP = 0.1, 1.0
_PRIMAL_WEIGHT = 20.0  # in (35), since the primal tolerance is that much the tighter
_TUNE_EVERY = 10  # iterations, since a zone must set up its QP anew for each ρ
_TUNING_RANGE = 64.0


def _pairs(labels: Ints) -> Sparse:
    """A one for every two entries with the same label."""
    members = sp.eye_array(labels.max(initial=0) + 1, format="csr")[labels]
    return sp.csr_array(members @ members.T).sorted_indices()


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
        self._holder: Ints = np.asarray(np.searchsorted(numbers, owners))
        edges = np.searchsorted(self._holder, np.arange(len(self.zones) + 1)).tolist()
        self.spans = {zone: slice(*edges[i : i + 2]) for i, zone in enumerate(self.zones)}
        self._copies, self._blocks = _pairs(self._variable), _pairs(self._holder)
        self._first_rho = rho
        self._weigh(np.full(len(self.zones), rho))
        self._prices: Floats = np.zeros(len(entries))
        self._apart: Floats = self._prices
        self.restart()

    def restart(self) -> None:
        """Forget the past iterations, but not where they have led: the zones' problem changed."""
        self._newton, self._untuned = Newton(), 0
        self.residuals = np.full(2, np.inf)

    def _weigh(self, rho: Floats) -> None:
        """(31) averages the copies of a variable, each weighted by its zone's ρ."""
        self.rho, own = rho, rho[self._holder]
        self._mean = self._copies @ sp.diags_array(own / (self._copies @ own))
        self._mirror = 2 * self._mean - sp.eye_array(len(own))
        self._metric = np.sqrt(own * self.weights)

    def update(self, x: Floats, slopes: Floats, tune: bool) -> None:
        """The consensus (31), the multipliers (32) and the residuals (33), from the zones' x.

        `slopes` has each zone's matrix of how its x follows its targets, row after row.
        """
        rho, target, newton = self.rho[self._holder], self.target, self._newton
        self._prices, self._apart = rho * self.weights * (x - target), self._mean @ x - x
        drift = self._mean @ (x - target)
        dual = self.weights * (rho * drift) ** 2
        self.residuals = np.array([np.abs(self._apart).max(initial=0), np.sqrt(dual.sum())])
        if not len(x):
            return
        self._untuned += 1
        if newton.judge(target, self._apart + drift):
            if tune and self._untuned >= _TUNE_EVERY:
                self._untuned = 0
                self._weigh(self._tuned(self.weights * (_PRIMAL_WEIGHT * self._apart) ** 2, dual))
                target = x - self._prices / self._metric**2  # which gives the same x and prices
            response = self._blocks.copy()
            response.data = slopes
            step = self._mirror @ x - self._mean @ target
            newton.good = Point(target, step, self._mirror @ response - self._mean, self._metric)
        self.target = newton.next()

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
        return float(-self._prices @ self._apart)
