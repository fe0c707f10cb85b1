"""From a relaxed dispatch to whole loads, stages and taps.

1. Auction whole settings, near their relaxed values. If load is shed, relax the rest again.
2. Each agent takes its loads to the nearest whole values.
3. Solve the power flow. End if it keeps the limits and bears the last auction out.
4. Auction whole loads. Let the settings move too only if that loses more than one load.
5. Keep the broken limits as cuts, so that this choice is not made again. Move, and go to 3.

The one fallback: once a few choices in a row have broken a limit, no load may be added until the
limits are kept. If that sheds much, or any load that fractional settings served, begin again.
"""

import numpy as np

from controllers.pickup.exchange.area.agent import AreaAgent
from controllers.pickup.exchange.area.decisions import NEGLIGIBLE, Freedom
from controllers.pickup.exchange.auction import Clearing
from controllers.pickup.exchange.dispatch import FINE, Dispatch, State

_MOST_AUCTIONS, _FREE_AUCTIONS = 20, 3
_MUCH = 20.0  # of a score: where the fallback has lost this, load is added again
_LITTLE = 0.01  # less than the smallest load, and more than many tap steps
_NEARBY = 2  # the steps by which a setting may move in one auction


def make_whole(dispatch: Dispatch, relaxed: float, floor: float = -np.inf) -> State:
    """`relaxed` is the present score. The agents end at the best whole dispatch that they found.

    They give up once no auction promises the floor.
    """
    dispatch.tree.ask(AreaAgent.be_strict, True)
    try:
        return _best_whole(dispatch, relaxed, floor)
    finally:
        dispatch.forget_cuts()
        dispatch.tree.ask(AreaAgent.be_strict, False)


def _best_whole(dispatch: Dispatch, relaxed: float, floor: float) -> State:
    tree = dispatch.tree
    if any(tree.ask(AreaAgent.make_whole, False)):
        state = dispatch.survey()
        lot, gap = dispatch.lot(state), _gap(state, relaxed)
        prices = dispatch.hold_auction(state, lot, Freedom(_NEARBY), gap).prices
        dispatch.record("round", state, dispatch.auction.whole(lot, prices, gap, False).gain)
        tree.ask(AreaAgent.move)
        if _sheds(state, relaxed):
            dispatch.relax(FINE, freedom=Freedom(steps=0))
    tree.ask(AreaAgent.make_whole, True)

    best, promised, may_add, first = None, relaxed, True, 0
    for number in range(_MOST_AUCTIONS):
        state = dispatch.survey(is_whole=True)
        dispatch.record("round", state, promised - state.score)
        if best is None or state.rank > best[0].rank:
            best = state, dispatch.remember()
        # Where fractional settings serve everyone, even one small load is worth another try.
        bearable = (_MUCH if not may_add else np.inf) if _sheds(state, relaxed) else _LITTLE
        is_poor = best[0] is state and state.keeps_limits and state.score < relaxed - bearable
        if is_poor and number:
            promised, may_add, first = relaxed, True, number
        is_borne_out = best[0].score >= promised - _gap(state, relaxed)
        if best[0].keeps_limits and (is_borne_out or not may_add or dispatch.out_of_time):
            break
        may_add &= number < first + _FREE_AUCTIONS
        clearing = _auction(dispatch, state, relaxed, promised, may_add)
        is_futile = clearing.is_idle or (
            clearing.keeps_limits and state.score + clearing.gain < floor
        )
        if is_futile and (state.keeps_limits or clearing.keeps_limits or not may_add):
            break
        if clearing.keeps_limits:
            promised = state.score + clearing.gain
        may_add &= clearing.keeps_limits
        if number:
            dispatch.narrow(clearing.used[-1])
        dispatch.keep_cuts(state)
        tree.ask(AreaAgent.move)
    assert best is not None
    dispatch.recall(best[1])
    return best[0]


def _auction(
    dispatch: Dispatch, state: State, relaxed: float, promised: float, may_add: bool
) -> Clearing:
    auction, lot, gap = dispatch.auction, dispatch.lot(state), _gap(state, relaxed)
    prices = dispatch.hold_auction(state, lot, Freedom(0, may_add), gap).prices
    clearing = auction.whole(lot, prices, gap, True, enough=promised - state.score - 2 * gap)
    one_load = min(auction.largest_load, state.best_score - relaxed)
    expected = min(relaxed - one_load, promised) - 2 * gap
    if dispatch.has_settings and state.score + clearing.gain < expected:
        prices = dispatch.hold_auction(state, lot, Freedom(_NEARBY, may_add), gap).prices
        clearing = auction.whole(lot, prices, gap, True)
    return clearing


def _sheds(state: State, relaxed: float) -> bool:
    return state.best_score - relaxed > _LITTLE


def _gap(state: State, relaxed: float) -> float:
    """How closely to decide. Where little is shed, even a small load must not be lost in it."""
    return float(np.clip((state.best_score - relaxed) / 50, NEGLIGIBLE, FINE))
