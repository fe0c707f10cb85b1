"""The coordinator's choice of a sequence, in place of (31) of Shen and others.

Over binaries, (31) fines any change, so costs hardly steer it. This search builds sequences one
move at a time, keeps the few cheapest of each length, and then tries other orders of the best.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, combinations, compress, islice, permutations
from operator import xor

import numpy as np

from controllers.sequence.hierarchical.islands import IslandTree, bits
from controllers.sequence.hierarchical.search.costs import StepCosts
from controllers.sequence.schedule import Schedule
from controllers.sequence.spans import spans
from feeders.arrays import Bools

Order = tuple[int, ...]  # the bit of each switch that moves after the forced steps
_Priced = tuple[float, Order]

_BEAM = 4
_PATIENCE = 4  # further operations that may gain nothing: two exchanges


@dataclass(frozen=True, eq=False)
class Candidate:
    order: Order
    closed: Bools  # steps × switches
    islands: list[tuple[IslandTree, ...]]  # for each step
    cost: float  # against a blackout

    @property
    def distinct_islands(self) -> list[IslandTree]:
        return list(dict.fromkeys(island for step in self.islands for island in step))


class Coordinator:
    """It knows how the zones are joined, and what they have told it. It holds no line or load."""

    def __init__(self, schedule: Schedule, costs: StepCosts, operation_cost: float) -> None:
        self._schedule, self._costs, self._operation_cost = schedule, costs, operation_cost
        self._forced, self._start = list(map(bits, schedule.forced)), bits(schedule.isolated)
        self._steps = schedule.steps - len(self._forced)
        self._spans = [
            (tuple(1 << switch for switch in each.switches), *each.ends)
            for each in spans(schedule.wiring)
            if not (schedule.held_open | schedule.held_closed)[list(each.switches)].any()
        ]
        self._arc_switch = [1 << arc.switch for arc in schedule.wiring.arcs]

    def choose(self, is_late: Callable[[], bool]) -> tuple[Candidate | None, bool]:
        """The sequence that looks cheapest, and whether the search ran to its end."""
        self._costs.learn([*self._forced, self._start])
        beams: dict[int, dict[int, _Priced]] = {0: {self._start: (self._loose(()), ())}}
        kept: list[_Priced] = []
        least, gained_at, is_whole = math.inf, 0, True
        while beams and (length := min(beams)) <= gained_at + _PATIENCE:
            beam = self._cheapest(beams.pop(length).values(), _BEAM)
            kept += beam
            if (cost := min(beam)[0]) < least:
                least, gained_at = cost, length
            if not (is_whole := not is_late()):
                kept += [each for found in beams.values() for each in found.values()]
                break
            longer = [each for _, order in beam for each in self._extended(order)]
            self._costs.learn(state for order in longer for state in self._states(order)[length:])
            for order in longer:
                if (cost := self._loose(order)) < math.inf:
                    found, state = beams.setdefault(len(order), {}), self._states(order)[-1]
                    found[state] = min(found.get(state, (math.inf, ())), (cost, order))
        orders = [order for _, order in kept]
        orders += [self._reordered(order) for _, order in self._cheapest(kept, 2 * _BEAM)]
        return self.candidate(min(orders, key=self._strict)), is_whole

    def _cheapest(self, priced: Iterable[_Priced], count: int) -> list[_Priced]:
        """So many of all, and so many of those that end in a state that can be run."""
        ranked, costs = sorted(priced), self._costs
        lasts = (self._states(order)[-1] for _, order in ranked)
        is_sound = (costs.strict(each) - costs.loose(each) < 1e-6 for each in lasts)
        return sorted({*ranked[:count], *islice(compress(ranked, is_sound), count)})

    def candidate(self, order: Order) -> Candidate | None:
        """At the costs as they are known now. None if it cannot be run."""
        self._costs.learn([*self._forced, *self._states(order)])
        cost, states = self._packed(order, self._costs.strict)
        cost += sum(map(self._costs.strict, self._forced))
        if cost == math.inf:
            return None
        states, switches = [*self._forced, *states], range(len(self._schedule.held_open))
        closed = np.array([[state >> n & 1 for n in switches] for state in states], dtype=bool)
        return Candidate(order, closed, [self._costs.islands[each] or () for each in states], cost)

    def _states(self, order: Order) -> list[int]:
        return list(accumulate(order, xor, initial=self._start))

    def _loose(self, order: Order) -> float:
        return self._packed(order, self._costs.loose)[0]

    def _strict(self, order: Order) -> float:
        return self._packed(order, self._costs.strict)[0]

    def _packed(self, order: Order, cost_of: Callable[[int], float]) -> tuple[float, list[int]]:
        """(12): the cheapest way to share the operations out among the steps, and its states."""
        states, most = self._states(order), self._schedule.most_operations
        # For each number of operations done: the cheapest way in each number of steps.
        ways: list[dict[int, tuple[float, list[int]]]] = [{0: (0.0, [])}]
        for state in states[1:]:
            here: dict[int, tuple[float, list[int]]] = {}
            for before in ways[-most:]:
                for steps, (cost, passed) in before.items():
                    if steps < self._steps:
                        way = cost + cost_of(state), [*passed, state]
                        here[steps + 1] = min(here.get(steps + 1, way), way)
            ways.append(here)
        best: tuple[float, list[int]] = math.inf, []
        for steps, (cost, passed) in ways[-1].items():
            if idle := self._steps - steps:
                cost += idle * cost_of(states[-1])
            best = min(
                best, (cost + len(order) * self._operation_cost, passed + states[-1:] * idle)
            )
        return best

    def _extended(self, order: Order) -> Iterator[Order]:
        """By one move, unless even the best state that there can be would not pay for it."""
        state, most = self._states(order)[-1], self._schedule.most_operations
        room = self._steps * most - len(order)
        most_gain = math.ceil(room / most) * (self._costs.loose(state) - self._costs.least)
        if room > 0 and most_gain > self._operation_cost:
            for move in self._moves(state):
                if len(move) <= room and most_gain > len(move) * self._operation_cost:
                    yield order + move

    def _moves(self, state: int) -> Iterator[Order]:
        """Open a branch, close one to a dark zone, or do one and then the other."""
        paths: dict[int, int] = {}  # the switches between each live zone and its source
        for island in self._costs.islands[state] or ():
            paths[island.root] = 0
            for column, parent, child in island.arcs:
                paths[child] = paths.get(child, 0) | paths[parent] | self._arc_switch[column]
        closed = [(move, one in paths) for move, one, _ in self._spans if state & move[0]]
        yield from (move for move, is_live in closed if is_live)
        for closing, one, other in self._spans:
            if state & closing[0]:
                continue
            if one in paths and other in paths:
                loop = paths[one] ^ paths[other]
                yield from (move + closing for move, _ in closed if move[0] & loop)
            elif one in paths or other in paths:
                yield closing
                yield from (move + closing for move, is_live in closed if not is_live)

    def _reordered(self, order: Order) -> Order:
        """Moves one operation at a time to a better place, and drops two that undo each other.

        A switch that opens while it is still dark, say, interrupts nobody.
        """
        while True:
            orders = [order]
            for one, other in combinations(range(len(order)), 2):
                if order[one] == order[other]:
                    orders.append(order[:one] + order[one + 1 : other] + order[other + 1 :])
            for old, new in permutations(range(len(order)), 2):
                rest = order[:old] + order[old + 1 :]
                orders.append((*rest[:new], order[old], *rest[new:]))
            self._costs.learn(state for each in orders for state in self._states(each))
            if (best := min(orders, key=self._strict)) == order:
                return order
            order = best
