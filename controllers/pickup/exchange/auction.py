"""The coordinator's side of an auction: it accepts the agents' bids, and prices the limits.

Its programme has a row for each scarce limit and a column for each bid. It holds no bus, no
impedance and no voltage.
"""

from typing import NamedTuple

import numpy as np

from controllers.agents.tree import AgentTree
from controllers.pickup.exchange.area.agent import AreaAgent
from controllers.pickup.exchange.area.decisions import Freedom
from controllers.solvers.dense import DenseSolver
from feeders.arrays import Bools, Floats

_MOST_ROUNDS = 8
_ROWS_AT_ONCE = 16
_ROUNDING = 1e-5  # HiGHS's own, in the units of a room
_MOST_SINGLE_LOADS = 40  # in a whole auction, beside those that the relaxed one accepted


class Lot(NamedTuple):
    """What is for sale. The last entry of each array is for the size of all moves together."""

    room: Floats
    penalties: Floats  # for each unit taken beyond the room
    prices: Floats  # a first guess


class Clearing(NamedTuple):
    gain: float  # less the penalties for the limits
    regret: float  # no clearing of these moves gains more than this beyond it
    prices: Floats
    used: Floats  # of each room
    is_idle: bool  # whether it accepted nothing
    keeps_limits: bool


class Auction:
    def __init__(self, tree: AgentTree[AreaAgent]) -> None:
        self._tree, self._solver = tree, DenseSolver()
        self.most_bids = self.most_limits = self.whole_count = 0

    def relaxed(self, lot: Lot, tolerance: float, floor: float, freedom: Freedom) -> Clearing:
        """Any part of a bid may be accepted. It ends early if the gain cannot reach the floor."""
        self._is_in = lot.prices > 0
        self._is_in[np.argsort(lot.room)[:_ROWS_AT_ONCE]] = True
        offers = self._tree.ask(AreaAgent.bid, lot.prices, freedom)
        for _ in range(_MOST_ROUNDS):
            columns = np.concatenate([each.columns for each in offers], axis=1)
            accepted, clearing = self._clear(lot, columns, np.ones(columns.shape[1]))
            parts = _split(accepted, [each.columns.shape[1] for each in offers])
            offers = self._tree.ask_each(AreaAgent.revise_bids, parts, clearing.prices)
            regret = sum(each.regret for each in offers)
            if regret <= tolerance or clearing.gain + regret < floor:
                break
        self._left = lot.room - clearing.used
        return clearing._replace(regret=regret)

    def whole(
        self, lot: Lot, prices: Floats, gap: float, with_loads: bool, enough: float = np.inf
    ) -> Clearing:
        """After a relaxed auction. Settings, and perhaps loads, are accepted in whole steps.

        None is, if the other bids gain enough.
        """
        each_agent = max(3 * _MOST_SINGLE_LOADS // len(self._tree), 4) if with_loads else None
        offers = self._tree.ask(AreaAgent.bid_whole, prices, each_agent)
        columns, steps, is_whole, net = (
            np.concatenate(e, axis=-1) for e in zip(*offers, strict=True)
        )
        heard = np.argsort(-net, kind="stable")[: np.isinf(net).sum() + _MOST_SINGLE_LOADS]
        columns, most, is_whole = columns[:, heard], steps[heard], is_whole[heard]
        largest = np.abs(columns[:, is_whole]).max(axis=1, initial=0)
        self.largest_load = float(largest[-1])
        taken, clearing = self._clear(lot, columns, most * ~is_whole)
        if clearing.gain < enough and is_whole.any():
            self._is_in, self.whole_count = self._left < 2 * largest[:-1], self.whole_count + 1
            mixed = self._clear(lot, columns, most, is_whole, gap)
            taken, clearing = max((taken, clearing), mixed, key=lambda each: each[1].gain)
        accepted = np.zeros(len(steps))
        accepted[heard] = taken
        parts = _split(accepted / steps, [len(each.steps) for each in offers])
        self._tree.ask_each(AreaAgent.hear_accepted, parts)
        return clearing

    def _clear(
        self, lot: Lot, columns: Floats, most: Floats, is_whole: Bools | None = None, gap: float = 0
    ) -> tuple[Floats, Clearing]:
        """A limit joins the programme once a clearing has broken it."""
        effects, gains, is_in = columns[:-1], columns[-1], self._is_in
        while True:
            found = self._solver.maximise(
                gains, most, effects[is_in], lot.room[is_in], lot.penalties[is_in], is_whole, gap
            )
            used = effects @ found.x
            excess = used - lot.room
            broken = np.flatnonzero((excess > _ROUNDING) & ~is_in)
            if not broken.size:
                break
            is_in[broken[np.argsort(-excess[broken])[:_ROWS_AT_ONCE]]] = True
        self.most_bids = max(self.most_bids, len(gains))
        self.most_limits = max(self.most_limits, int(is_in.sum()))
        prices = np.zeros(len(used))
        prices[is_in] = found.prices
        penalty = float(lot.penalties[:-1] @ np.maximum(excess[:-1] - _ROUNDING, 0))
        gain, is_idle = float(gains @ found.x) - penalty, not found.x.any()
        return found.x, Clearing(gain, 0.0, prices, used, is_idle, not penalty)


def _split(values: Floats, counts: list[int]) -> list[Floats]:
    ends = np.cumsum(counts).tolist()
    return [values[end - count : end] for end, count in zip(ends, counts, strict=True)]
