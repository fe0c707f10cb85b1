"""The search among switchings. Prices say which change to try, and the agents try it.

It always goes on from the best switching that has an untried move, so it first climbs, and then
looks round the best that it has found.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from controllers.pickup.exchange.area.decisions import NEGLIGIBLE
from controllers.pickup.exchange.diagram import Diagram, Switching
from controllers.pickup.exchange.dispatch import FINE, KEPT_PU, Dispatch
from controllers.pickup.exchange.moves import NONE, Walk, promising_walks
from controllers.pickup.exchange.rounding import make_whole
from feeders.arrays import Floats
from feeders.errors import NoPlanError

_ROUGH = 1.0  # of a score: how closely a trial is solved
# A switching waits its turn by this much for each one searched from that scored about the same.
_HANDICAP, _ALIKE = 5.0, 0.6


@dataclass(eq=False)
class Trial:
    switching: Switching
    cost: float  # of its operations
    served: float  # the score of its dispatch
    ticket: int  # of the agents' state
    walks: Iterator[Walk] | None = None
    is_exhausted: bool = False
    handicap: float = 0.0

    @property
    def score(self) -> float:
        return self.served - self.cost


class Stakes(NamedTuple):
    load_kw: Floats  # of each block
    worth: Floats  # the score of each block's load
    operation: float


class Search:
    def __init__(
        self,
        diagram: Diagram,
        dispatch: Dispatch,
        stakes: Stakes,
        is_allowed: Callable[[Switching], bool],
    ) -> None:
        self._diagram, self._dispatch, self._stakes = diagram, dispatch, stakes
        self._is_allowed = is_allowed
        self._all_worth = float(stakes.worth[diagram.reachable()].sum())
        self.trials: dict[frozenset[int], Trial] = {}
        self._queue: list[tuple[float, int, Trial]] = []
        self._order = count()
        self._searched_from: list[float] = []

    @property
    def best(self) -> Trial:
        return max(self.trials.values(), key=lambda each: each.score)

    def run(self, enough: int, most: int) -> bool:
        """Whether no move from the best switching is left untried.

        After `enough` trials, it ends as soon as that is so.
        """
        self._try(self._diagram.plain, -np.inf)
        while self._queue and len(self.trials) < most and not self._dispatch.out_of_time:
            trial, best = heapq.heappop(self._queue)[-1], self.best
            if len(self.trials) >= enough and best.is_exhausted:
                break
            if trial.walks is None and trial is not best and self._crowding(trial) > trial.handicap:
                trial.handicap = self._crowding(trial)
            elif trial.walks is None:
                self._searched_from.append(trial.served)
                trial.walks = iter(self._walks(trial))
            elif (walk := next(trial.walks, None)) is not None:
                self._walk(trial, walk)
            else:
                trial.is_exhausted = True
                continue
            self._enqueue(trial)
        return self.best.is_exhausted

    def rounded(self, enough: int) -> Trial:
        """The best switching with whole decisions, found in about so many whole auctions."""
        dispatch, done = self._dispatch, list[float]()
        last_auction = dispatch.auction.whole_count + enough
        best, best_rank = self.best, (-np.inf, -np.inf)
        for trial in sorted(self.trials.values(), key=lambda each: -each.score):
            holds = best_rank[0] >= -KEPT_PU
            floor = best.score + trial.cost if holds else -np.inf
            is_spent = dispatch.auction.whole_count >= last_auction or dispatch.out_of_time
            if trial.served <= floor + NEGLIGIBLE or (is_spent and done):
                break
            if holds and any(abs(trial.served - each) < FINE / 10 for each in done):
                continue
            done.append(trial.served)
            self._enter(trial)
            if (relaxed := dispatch.relax(FINE, floor)) > floor:
                kept, served = make_whole(dispatch, relaxed, floor).rank
                if (kept, served - trial.cost) > best_rank:
                    best = Trial(trial.switching, trial.cost, served, dispatch.remember())
                    best_rank = kept, best.score
        return best

    def _enter(self, trial: Trial) -> None:
        self._dispatch.switch(*self._diagram.states(trial.switching))
        self._dispatch.recall(trial.ticket)

    def _cost(self, switching: Switching) -> float:
        return self._stakes.operation * self._diagram.operations(switching.closed)

    def _enqueue(self, trial: Trial) -> None:
        heapq.heappush(self._queue, (trial.handicap - trial.score, next(self._order), trial))

    def _crowding(self, trial: Trial) -> float:
        """Switchings that serve the same mostly differ where it does not matter."""
        return _HANDICAP * sum(abs(each - trial.served) < _ALIKE for each in self._searched_from)

    def _lead(self, switching: Switching) -> float:
        """The most by which it, or any switching with further operations, could beat the best."""
        live = self._stakes.worth[list(switching.feeding)].sum()
        most = max(live, self._all_worth - self._stakes.operation)
        return float(most - self._cost(switching) - self.best.score)

    def _try(self, switching: Switching, floor: float) -> Trial:
        dispatch, cost = self._dispatch, self._cost(switching)
        dispatch.switch(*self._diagram.states(switching))
        served = dispatch.relax(_ROUGH, floor + cost)
        self.trials[switching.closed] = trial = Trial(switching, cost, served, dispatch.remember())
        self._enqueue(trial)
        return trial

    def _walks(self, trial: Trial) -> list[Walk]:
        if self._lead(trial.switching) + 2 * self._stakes.operation <= 0:  # a move may undo two
            return []
        self._enter(trial)
        trial.served, trial.ticket = self._dispatch.relax(FINE), self._dispatch.remember()
        reports, holds = self._dispatch.prices(), trial.served > -_ROUGH
        return promising_walks(self._diagram, trial.switching, reports, self._stakes.load_kw, holds)

    def _walk(self, origin: Trial, walk: Walk) -> None:
        """Ties are all tried. An open point moves on for as long as that loses nothing."""
        best, is_under_way = origin, False
        for move in walk:
            closed = (origin.switching.closed | {move.close}) - {move.open, NONE}
            switching = self._diagram.settled(closed)
            if move.is_exchange and len(switching.feeding) < len(origin.switching.feeding):
                break  # it would feed a block backwards that cannot be
            if switching.closed not in self.trials:
                if self._lead(switching) <= NEGLIGIBLE or not self._is_allowed(switching):
                    continue
                if not is_under_way:
                    self._dispatch.recall(origin.ticket)
                try:
                    self._try(switching, best.score)
                except NoPlanError:
                    break
                is_under_way = move.is_exchange
            trial = self.trials[switching.closed]
            if move.is_exchange and trial.served < best.served - _ROUGH:
                break
            best = max(best, trial, key=lambda each: each.score)
