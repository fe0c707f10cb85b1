"""One agent's side of an auction for the limits that are scarce.

The agent bundles its moves into a few *bids*, each with a gain and an effect on every such limit.
After each clearing it bundles them anew, by what each move would gain at the limits' prices.
"""

from typing import NamedTuple

import numpy as np

from controllers.pickup.exchange.area.decisions import Decisions, Freedom, Moves
from feeders.arrays import Bools, Complexes, Floats, Ints

# Moves share a bid if their net gains, over their sizes, lie between the same two of these.
_EDGES = 4e-3 * 4.0 ** np.arange(5)
_EDGES = np.concatenate([-_EDGES[::-1], [0], _EDGES])
_CLASSES = len(_EDGES) + 1
_ALONE = 2**40


class Offer(NamedTuple):
    """A column for each bid: its effect on each limit, its size, and last its gain."""

    columns: Floats
    regret: float = 0.0  # what the agent would gain at the prices, beyond what was accepted


class WholeOffer(NamedTuple):
    columns: Floats  # of one step
    steps: Floats
    is_whole: Bools
    net_gains: Floats  # at the prices; infinite for a bid that must be heard


class Bids:
    def __init__(self, decisions: Decisions, slopes: Complexes, freedom: Freedom) -> None:
        """`slopes` go from each level to each limit."""
        self.moves: Moves = decisions.moves(freedom)
        moves = self.moves
        effects = (slopes[:, moves.level] * moves.change).real
        self._columns = np.concatenate([effects, [moves.size, moves.gain]])
        self._is_whole = decisions.is_whole[moves.decision]
        self._alone = (
            decisions.bids_alone[moves.decision] * (1 + np.arange(len(moves.gain))) * _ALONE
        )
        self._is_load = moves.decision < decisions.loads.stop
        self._kind = 2 * self._is_load + self._is_whole
        self._first_class = 2 * decisions.phase[moves.decision] + (moves.length > 0)
        self.accepted: Floats = np.zeros(len(moves.gain))

    def _net_gains(self, prices: Floats) -> Floats:
        return np.asarray(self._columns[-1] - prices @ self._columns[:-1])

    def open(self, prices: Floats) -> Offer:
        return Offer(self._bundled(self._first_class, self._net_gains(prices)))

    def revise(self, accepted: Floats, prices: Floats) -> Offer:
        """The new bids can be combined into what was accepted, so no round loses anything."""
        self.accept(accepted)
        net = self._net_gains(prices)
        regret = np.maximum(net, 0).sum() - net @ self.accepted
        states = np.where(accepted % 1, np.arange(2, len(accepted) + 2), accepted).astype(int)
        return Offer(self._bundled(states[self._bid], net), float(regret))

    def accept(self, accepted: Floats) -> None:
        self.accepted = accepted[self._bid]

    def _bundled(self, classes: Ints, net_gains: Floats) -> Floats:
        by_gain = _EDGES.searchsorted(net_gains / (self.moves.size + 1e-12))
        return self._summed((classes * _CLASSES + by_gain) * 4 + self._kind + self._alone)

    def _summed(self, labels: Ints) -> Floats:
        numbers: dict[int, int] = {}
        self._bid = np.array([numbers.setdefault(e, len(numbers)) for e in labels.tolist()], int)
        return np.asarray(self._columns @ (self._bid[:, None] == np.arange(len(numbers))))

    def offer_whole(self, prices: Floats, most_loads: int | None) -> WholeOffer:
        """Each setting bids in whole steps. So do the loads that were accepted, and so many of
        those that came nearest; with None, loads stay in their bids."""
        net, is_whole = (
            self._net_gains(prices),
            self._is_whole & (~self._is_load | bool(most_loads)),
        )
        net = np.where((self.accepted > 0) | ~(is_whole & self._is_load), np.inf, net)
        heard = np.sort(np.argsort(-net, kind="stable")[: np.isinf(net).sum() + (most_loads or 0)])
        self.moves = Moves._make(each[heard] for each in self.moves)
        self._columns, is_whole = self._columns[:, heard], is_whole[heard]
        self._columns[-2, is_whole & self._is_load[heard]] = 0  # so few need no trust radius
        columns = self._summed(np.where(is_whole, -1 - heard, self._bid[heard]))
        first = np.unique(self._bid, return_index=True)[1]
        steps = np.where(is_whole, np.abs(self.moves.length).round(), 1)[first]
        return WholeOffer(columns / steps, steps, is_whole[first], net[heard][first])
