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

from controllers.pickup.exchange.area.agent import AreaAgent
from controllers.pickup.exchange.area.decisions import FORCED, NEGLIGIBLE, OPERATION
from controllers.pickup.exchange.diagram import Diagram, Switching
from controllers.pickup.exchange.dispatch import FINE, KEPT_PU, Dispatch
from controllers.pickup.exchange.moves import Leads, Stakes, Walk
from controllers.pickup.exchange.rounding import make_whole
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
    forced: float = 0.0  # the worth of the loads that it sheds and may not; infinite if ruled out

    @property
    def score(self) -> float:
        return self.served - self.cost

    @property
    def rank(self) -> tuple[float, float]:
        return -max(self.forced, NEGLIGIBLE), self.score


class Rules(NamedTuple):
    allows: Callable[[Switching], bool]
    switches_only: bool  # whether some loads may not be shed
    picks_up_singly: bool
    inertia: float = 0.0  # a cost on every switching but the first
    least_gain: float = 0.0  # for which an open point moves; after enough trials, at each move


class Search:
    def __init__(self, diagram: Diagram, dispatch: Dispatch, stakes: Stakes, rules: Rules) -> None:
        self._diagram, self._dispatch, self._stakes, self._rules = diagram, dispatch, stakes, rules
        self._all_worth = float(stakes.worth[diagram.reachable()].sum())
        costs = [stakes.per_kw * each.cost_kw + OPERATION for each in diagram.gangs] or [0]
        self._cheapest, self._dearest = min(costs), max(costs)
        self.trials: dict[frozenset[int], Trial] = {}
        self._queue: list[tuple[float, int, Trial]] = []
        self._order = count()
        self._searched_from: list[float] = []

    @property
    def best(self) -> Trial:
        return max(self.trials.values(), key=lambda each: each.rank)

    @property
    def leaves_load_off(self) -> bool:
        return self.best.forced > NEGLIGIBLE or not self._is_whole(self.best.switching)

    def run(self, start: Switching, enough: int, most: int) -> bool:
        """Whether no move from the best switching is left untried.

        After `enough` trials it goes on only from the best, until that is so.
        """
        self._start, self._enough = start, enough
        self._try(start, -np.inf)
        while self._queue and len(self.trials) < most and not self._dispatch.out_of_time:
            trial, best = heapq.heappop(self._queue)[-1], self.best
            if len(self.trials) >= enough:
                self._enqueue(trial)
                if (trial := best).is_exhausted:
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
        for trial in sorted(self.trials.values(), key=lambda each: each.rank, reverse=True):
            holds = best_rank[0] >= -KEPT_PU
            floor = best.score + trial.cost if holds else -np.inf
            is_spent = dispatch.auction.whole_count >= last_auction or dispatch.out_of_time
            is_lesser = trial.served <= floor + NEGLIGIBLE or trial.forced > NEGLIGIBLE
            if (holds and is_lesser) or (is_spent and done):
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
        cost_kw, diagram = self._diagram.cost_kw(switching.closed), self._diagram
        cost = self._stakes.per_kw * cost_kw + OPERATION * diagram.operations(switching.closed)
        cost += self._rules.least_gain * len(diagram.opened(switching))
        return cost + self._rules.inertia * (switching.closed != self._start.closed)

    def _enqueue(self, trial: Trial) -> None:
        heapq.heappush(self._queue, (trial.handicap - trial.score, next(self._order), trial))

    def _crowding(self, trial: Trial) -> float:
        """Switchings that serve the same mostly differ where it does not matter."""
        return _HANDICAP * sum(abs(each - trial.served) < _ALIKE for each in self._searched_from)

    def _lead(self, switching: Switching) -> float:
        """The most by which it, or any switching with further operations, could beat the best."""
        live = self._stakes.worth[list(switching.feeding)].sum()
        most, best = max(live, self._all_worth - self._cheapest), self.best
        if self._rules.switches_only and live <= best.score:
            most = self._all_worth  # to pick up a block can undo an opening
        return np.inf if best.forced > NEGLIGIBLE else most - self._cost(switching) - best.score

    def _is_whole(self, switching: Switching) -> bool:
        return bool(
            self._stakes.worth[list(switching.feeding)].sum() >= self._all_worth - NEGLIGIBLE
        )

    def _try(self, switching: Switching, floor: float) -> None:
        dispatch, cost = self._dispatch, self._cost(switching)
        dispatch.switch(*self._diagram.states(switching))
        served = self._relax(switching, _ROUGH, floor + cost)
        trial = Trial(switching, cost, served, dispatch.remember(), forced=self._forced(switching))
        self.trials[switching.closed] = trial
        self._enqueue(trial)

    def _relax(self, switching: Switching, tolerance: float, floor: float = -np.inf) -> float:
        return self._dispatch.relax(tolerance, floor)

    def _forced(self, switching: Switching) -> float:
        if not self._rules.allows(switching):
            return np.inf
        return sum(self._dispatch.tree.ask(AreaAgent.forced)) if self._rules.switches_only else 0

    def _walks(self, trial: Trial) -> list[Walk]:
        # A move can undo two operations where an open point has moved. Otherwise it adds one.
        has_moved = self._diagram.operations(trial.switching.closed) > len(
            self._diagram.ties(trial.switching)
        )
        saving = (
            2 * self._dearest if has_moved else -self._cheapest * self._is_whole(trial.switching)
        )
        if trial is not self.best and self._lead(trial.switching) + saving <= 0:
            return []
        self._enter(trial)
        trial.served = self._relax(trial.switching, FINE)
        trial.ticket = self._dispatch.remember()
        trial.forced = self._forced(trial.switching)
        leads = Leads(self._diagram, trial.switching, self._dispatch.prices(), self._stakes)
        walks = [leads.closings(self._rules.picks_up_singly), *leads.exchanges()]
        if NEGLIGIBLE < trial.forced < np.inf:
            return [leads.relieving_cuts(trial.forced), *walks[1:], walks[0]]
        return walks + leads.idle_cuts(everywhere=trial.served < -_ROUGH or trial.forced == np.inf)

    def _walk(self, origin: Trial, walk: Walk) -> None:
        """An open point moves on for as long as that loses nothing. Other moves are all tried."""
        best, is_under_way = origin, False
        for move in walk:
            closed = origin.switching.closed.union(move.close).difference(move.open)
            switching = self._diagram.settled(closed)
            if move.is_exchange and len(switching.feeding) < len(origin.switching.feeding):
                break  # it would feed a block backwards that cannot be
            if switching.closed not in self.trials:
                if self._lead(switching) <= NEGLIGIBLE or not self._rules.allows(switching):
                    continue
                if not is_under_way:
                    self._dispatch.recall(origin.ticket)
                try:
                    self._try(switching, best.score)
                except NoPlanError:
                    break
                is_under_way = move.is_exchange
            trial = self.trials[switching.closed]
            wanted = self._rules.least_gain * (len(self.trials) > self._enough)
            if move.is_exchange and trial.served < best.served - _ROUGH + wanted:
                break
            if move.is_exchange and trial.forced <= NEGLIGIBLE < origin.forced:
                break  # it holds now, and so no further open point can serve more
            best = max(best, trial, key=lambda each: each.score)


class SingleLoadSearch(Search):
    """For a scenario with switches only: the search as if any single load could be shed."""

    def _relax(self, switching: Switching, tolerance: float, floor: float = -np.inf) -> float:
        """The agents charge extra for such a load, and that is paid back."""
        live = float(self._stakes.worth[list(switching.feeding)].sum())
        served = self._dispatch.relax(tolerance, floor - (FORCED - 1) * max(live - floor, 0))
        return served + (FORCED - 1) * sum(self._dispatch.tree.ask(AreaAgent.forced))
