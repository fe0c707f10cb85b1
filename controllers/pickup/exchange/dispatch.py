"""The best loads and settings for one switching, by successive auctions.

An iteration is a power flow, the slopes of the limits that are scarce, an auction of the room in
those limits, and the moves that it accepted.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from controllers.agents.context import Residual
from controllers.agents.driver import Driver
from controllers.agents.tree import AgentTree
from controllers.pickup.exchange.area.agent import PER_PU, AreaAgent, Prices
from controllers.pickup.exchange.area.decisions import NEGLIGIBLE, Freedom
from controllers.pickup.exchange.auction import Auction, Clearing, Lot
from feeders.arrays import Bools, Complexes, Floats
from feeders.case import VOLTAGE_TOLERANCE_PU
from feeders.errors import NoPlanError

FINE = 0.2  # of a score
KEPT_PU = VOLTAGE_TOLERANCE_PU / 2  # a limit with no more excess than this is kept
_MARGIN_PU = 1e-5
# Newton's error is about a tenth of the square of its last step.
_ROUGH_STEP_PU, _EXACT_STEP_PU = 2e-2, 3e-4
_MOST_NEWTON_STEPS, _MOST_HALVINGS = 12, 6
_ANY = Freedom()
_MOST_ITERATIONS = 20
_MOST_NEW_LIMITS = 60
_BREAKING = 10.0  # the penalty for an excess of 0.001 pu, in multiples of all the load
_STRAYING = 0.3  # the penalty for a move beyond the trust radius: less than any load gains

Key = tuple[int, int]  # of a limit: its agent and its number there; agent -1 for the supply


class SupplyLimits(NamedTuple):
    """Re(conj(axis) × the sources' kVA) ≤ bound, in the units of an excess."""

    axes: Complexes
    bounds: Floats


class State(NamedTuple):
    """The sum of the agents' surveys."""

    score: float
    best_score: float
    keys: list[Key]
    excess_pu: Floats  # of those limits, and then of the cuts

    @property
    def worst_pu(self) -> float:
        return float(self.excess_pu[: len(self.keys)].max(initial=0))

    @property
    def keeps_limits(self) -> bool:
        return self.worst_pu <= KEPT_PU

    @property
    def rank(self) -> tuple[float, float]:
        """Keeping the limits comes first."""
        return -max(self.worst_pu, KEPT_PU), self.score


class Dispatch:
    def __init__(
        self, driver: Driver, tree: AgentTree[AreaAgent], all_load: float, has_settings: bool
    ) -> None:
        self._driver, self.tree, self.auction = driver, tree, Auction(tree)
        self._penalty, self.has_settings = _BREAKING * all_load, has_settings
        self.supply = SupplyLimits(np.zeros(0, dtype=complex), np.zeros(0))
        self.margin_pu = _MARGIN_PU
        self._prices: dict[Key, float] = {}  # of the limits that are followed
        self._row_prices: Floats = np.zeros(0)
        self._cut_constants: Floats = np.zeros(0)
        self._radius = np.inf
        self._memory: dict[int, tuple[dict[Key, float], float]] = {}
        self._tickets = count()

    def switch(self, closed: Bools, live: Bools) -> None:
        self.tree.gather(AreaAgent.switch, closed, live)
        self._radius = np.inf

    @property
    def out_of_time(self) -> bool:
        return self._driver.out_of_time

    def set_supply(self, supply: SupplyLimits) -> None:
        self.supply, self._radius = supply, np.inf

    def remember(self) -> int:
        ticket = next(self._tickets)
        self._memory[ticket] = self._prices, self._radius
        self.tree.ask(AreaAgent.remember, ticket)
        return ticket

    def recall(self, ticket: int) -> None:
        self._prices, self._radius = self._memory[ticket]
        self.tree.ask(AreaAgent.recall, ticket)

    def power_flow(self, last_step_pu: float = _EXACT_STEP_PU) -> bool:
        """Whether Newton's method converges. Its first steps may grow, as dead nodes come alive."""
        before = np.inf
        for number in range(_MOST_NEWTON_STEPS):
            self.tree.gather(AreaAgent.reduce)
            step = np.max(self.tree.spread(AreaAgent.expand, np.zeros(0, dtype=complex)))
            if step < last_step_pu:
                return True
            if number > 3 and not step < before:
                break
            before = step
        return False

    def relax(self, tolerance: float, floor: float = -np.inf, freedom: Freedom = _ANY) -> float:
        """The best score where any part of a load or a step may be taken, less any penalty.

        It ends early, with an estimate, once that is below the floor.
        """
        promised = before = moved = np.nan
        for _ in range(_MOST_ITERATIONS):
            state = self.survey(_ROUGH_STEP_PU * min(tolerance, 1))
            if state.keeps_limits and state.best_score - state.score <= NEGLIGIBLE:
                self.record("relax", state, 0)
                self._prices, self._row_prices = dict.fromkeys(self._prices, 0.0), np.zeros(0)
                return state.score
            lot = self.lot(state)
            if _merit(state, lot.prices) < (promised + before) / 2:
                lot.room[-1] = self.narrow(moved)
            clearing = self.hold_auction(state, lot, freedom, tolerance, floor - state.score)
            self.tree.ask(AreaAgent.move)
            is_stuck = abs(state.score + clearing.gain - promised) < abs(promised) / 100
            promised, before = state.score + clearing.gain, _merit(state, clearing.prices)
            self.record("relax", state, promised - before)
            moved, repair = clearing.used[-1], state.score - before
            if promised + clearing.regret < floor or self.out_of_time:
                break
            if is_stuck and not clearing.keeps_limits:  # no dispatch keeps them
                break
            is_near = repair <= 5 * tolerance and state.worst_pu <= _ROUGH_STEP_PU * tolerance
            if promised - before <= tolerance and (is_near or moved <= tolerance):
                break
        return promised

    def narrow(self, moved: float) -> float:
        """The trust radius, after a move of this size went farther than its slopes held."""
        self._radius = min(self._radius, moved) / 2
        return self._radius

    def prices(self, of_last_auction: bool = True) -> list[Prices]:
        return self.tree.ask(AreaAgent.prices, self._row_prices if of_last_auction else np.zeros(0))

    def survey(self, last_step_pu: float = _EXACT_STEP_PU, is_whole: bool = False) -> State:
        for _ in range(_MOST_HALVINGS):
            if self.power_flow(last_step_pu):
                break
            self.tree.ask(AreaAgent.retreat)
            if is_whole:
                self.tree.ask(AreaAgent.make_whole, True)
        else:
            raise NoPlanError("The agents' power flow has no solution.")
        asked: list[list[int]] = [[] for _ in range(len(self.tree))]
        for agent, limit in self._prices:
            if agent >= 0:
                asked[agent].append(limit)
        surveys = self.tree.ask_each(AreaAgent.survey, [np.array(e, dtype=int) for e in asked])
        score, best_score = sum(e.score for e in surveys), sum(e.best_score for e in surveys)
        source_kva = sum(each.source_kva for each in surveys)
        named = {
            (agent, limit): excess
            for agent, each in enumerate(surveys)
            for limit, excess in zip(each.limits.tolist(), each.excess_pu.tolist(), strict=True)
            if excess > -np.inf
        }
        new = sorted((key for key in named if key not in self._prices), key=lambda key: -named[key])
        keys = [key for key in named if key in self._prices]
        keys += new[: _MOST_NEW_LIMITS + sum(price > 0 for price in self._prices.values())]
        excess: list[Floats] = [
            (self.supply.axes.conj() * source_kva).real - self.supply.bounds,
            np.array([named[key] for key in keys]),
            (self._cut_constants + sum(each.cut_levels for each in surveys)) / PER_PU,
        ]
        keys = [(-1, row) for row in range(len(self.supply.axes))] + keys
        return State(score, best_score, keys, np.concatenate(excess))

    def lot(self, state: State) -> Lot:
        """Has the agents find the slopes of the limits."""
        owners, limits = np.array(state.keys[len(self.supply.axes) :], dtype=int).reshape(-1, 2).T
        self.tree.gather(AreaAgent.reduce_gradients, self.supply.axes, owners, limits)
        self.tree.spread(AreaAgent.expand_gradients, np.zeros((len(state.keys), 0), dtype=complex))
        # Moves aim a margin inside each limit, but one that is kept need not give way for that.
        excess, margin = state.excess_pu, self.margin_pu
        if_kept = np.maximum(-excess - margin, np.minimum(KEPT_PU - excess, KEPT_PU) / 2)
        room = np.where(excess <= KEPT_PU, if_kept, -excess - np.minimum(excess, margin))
        prices = np.zeros(len(excess) + 1)
        prices[: len(state.keys)] = [self._prices.get(key, 0) for key in state.keys]
        penalties = np.append(np.full(len(excess), self._penalty), _STRAYING)
        return Lot(np.append(PER_PU * room, self._radius), penalties, prices)

    def hold_auction(
        self, state: State, lot: Lot, freedom: Freedom, tolerance: float, floor: float = -np.inf
    ) -> Clearing:
        clearing = self.auction.relaxed(lot, tolerance / 2, floor, freedom)
        self._row_prices = clearing.prices
        now = dict(zip(state.keys, clearing.prices.tolist(), strict=False))
        # A limit that has had a price is likely to have one again.
        priced = {key: price for key, price in now.items() if price > 0}
        earlier = [key for key in self._prices if key not in priced][:_MOST_NEW_LIMITS]
        self._prices = priced | dict.fromkeys(earlier, 0.0)
        return clearing

    def keep_cuts(self, state: State) -> None:
        """Later auctions also keep this state's broken limits, with their present slopes."""
        broken = np.flatnonzero(state.excess_pu[: len(state.keys)] > KEPT_PU)
        broken = broken[np.argsort(-state.excess_pu[broken])[: _MOST_NEW_LIMITS // 4]]
        now = sum(self.tree.ask(AreaAgent.keep_cuts, broken))
        self._cut_constants = np.append(self._cut_constants, PER_PU * state.excess_pu[broken] - now)

    def forget_cuts(self) -> None:
        self._cut_constants = np.zeros(0)
        self.tree.ask(AreaAgent.forget_cuts)

    def record(self, phase: str, state: State, gain: float) -> None:
        effort = self._driver.effort
        effort.iterations += 1
        effort.residuals.append(
            Residual(effort.iterations, phase, state.worst_pu, abs(gain) / 1000)
        )
        self._driver.context.progress(f"{phase}, iteration {effort.iterations}")


def _merit(state: State, prices: Floats) -> float:
    """The score, less what mending the broken limits would cost at these prices."""
    return float(state.score - PER_PU * prices[:-1] @ np.maximum(state.excess_pu, 0))
