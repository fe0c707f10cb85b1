"""The node and branch agents of López and others.

A node and a branch share three values: the power into the node, whether the branch feeds the
node (β of the paper), and whether the node feeds the branch. The node keeps the target y − u and
sends x + u, so the multipliers of (23) to (26) never travel and a lost message cannot skew them.
"""

import math
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats

# The iterations that a node averages over, in turn. A long feeder's circles take the long ones.
_WINDOWS = (16, 24, 36, 54, 81, 122)
# A branch that keeps flipping grows ever less willing to close, so that every cycle ends.
_FIRST_RELUCTANCE = 0.01


class Supply(NamedTuple):
    """A source, a generator or a load that can be shed."""

    price: float
    most: float
    least: float = 0.0


class NodeData(NamedTuple):
    demand: float
    dead_cost: float
    supplies: tuple[Supply, ...]
    is_source: bool
    is_faulted: bool


class BranchData(NamedTuple):
    """The pairs are for feeding the second node from the first, and the first from the second."""

    can_feed: tuple[bool, bool]
    limits: tuple[float, float]  # on the power, from the first node to the second and back
    closing_cost: float  # negative where it is closed already


def balance(data: NodeData, offered: float, branches: int, rho: float) -> tuple[float, list[float]]:
    """(13) to (15): how far every branch's flow leaves its target, and what each supply gives.

    Supplies join from the cheapest, while they cost less than drawing more from the branches.
    """
    supplies, lacking = data.supplies, data.demand - offered
    lacking -= sum(each.least for each in supplies)
    given = [0.0] * len(supplies)
    for index in sorted(range(len(supplies)), key=supplies.__getitem__):
        price, most, least = supplies[index]
        more = min(max(lacking - branches * price / rho, 0.0), most - least)
        given[index], lacking = least + more, lacking - more
    return lacking / max(branches, 1), given


class NodeAgent:
    def __init__(self, data: NodeData, start: list[float], price: float, rho: float) -> None:
        """`start` has the shared values before the fault, and `price` is that of energy."""
        self.data, self._start, self._price = data, start, price
        self.restart(rho)

    def revise(self, data: NodeData) -> None:
        self.data = data

    def restart(self, rho: float) -> None:
        self._rho, self._x, self._y = rho, list(self._start), list(self._start)
        self._target = list(self._start)
        self._target[::3] = [each - self._price / rho for each in self._start[::3]]
        self._sum, self._age, self._window = [0.0] * (2 * len(self._start) // 3), 0, _WINDOWS[0]
        self.is_live, self.given = False, [0.0] * len(self.data.supplies)

    def send(self, rho: float) -> Floats:
        """The x-update, (12) to (18), by trying the node dead and live."""
        if rho != self._rho:
            shrink, self._rho = self._rho / rho, rho
            pairs = zip(self._target, self._y, strict=True)
            self._target = [y + (t - y) * shrink for t, y in pairs]
        data, target = self.data, self._target
        flows, parents, children = target[::3], target[1::3], target[2::3]
        self._x = x = [0.0] * len(target)
        self.is_live = False
        if not data.is_faulted and (flows or data.is_source):
            shift, given = balance(data, sum(flows), len(flows), rho)
            # Setting a binary whose target is t costs ρ (½ − t) more than leaving it at zero.
            feeding = [min(0.5 - each, 0.0) for each in children]
            parent = -1
            binaries = sum(feeding)
            if not data.is_source:
                rises = [0.5 - t - lost for t, lost in zip(parents, feeding, strict=True)]
                parent = rises.index(min(rises))
                binaries += rises[parent]
            live = rho * (binaries + len(flows) * shift**2 / 2)
            live += sum(
                each.price * power for each, power in zip(data.supplies, given, strict=True)
            )
            dead = data.dead_cost + rho * sum(each**2 for each in flows) / 2
            if data.is_source or live < dead:
                self.is_live, self.given = True, given
                x[::3] = [each + shift for each in flows]
                x[2::3] = [float(each < 0) for each in feeding]
                if parent >= 0:
                    x[3 * parent + 1 : 3 * parent + 3] = 1.0, 0.0
        return np.array([2 * each - t for each, t in zip(x, target, strict=True)])

    def hear(self, inbox: Floats) -> Floats:
        """(23) to (26), and its part of (27)."""
        y, before = inbox.tolist(), self._y
        self._target = [t + new - x for t, new, x in zip(self._target, y, self._x, strict=True)]
        self._y = y
        self._average()
        return np.array([math.dist(y, self._x) ** 2, math.dist(y, before) ** 2])

    def _average(self) -> None:
        """Flows and prices circle their solution, so now and then go to the circle's middle."""
        count, flows = len(self._y) // 3, self._y[::3]
        prices = [self._rho * (y - t) for y, t in zip(flows, self._target[::3], strict=True)]
        self._sum = [total + each for total, each in zip(self._sum, flows + prices, strict=True)]
        self._age += 1
        if self._age >= self._window:
            sums = zip(self._sum[:count], self._sum[count:], strict=True)
            self._target[::3] = [(flow - price / self._rho) / self._age for flow, price in sums]
            self._sum, self._age = [0.0] * len(self._sum), 0
            self._window = _WINDOWS[(_WINDOWS.index(self._window) + 1) % len(_WINDOWS)]

    def decision(self) -> list[float] | None:
        return self.given if self.is_live else None

    def parents(self) -> list[bool]:
        """Of the branches that last said that they feed it, it takes the first and opens the rest.

        So even agents that stopped before they agreed make no loop.
        """
        offers = [each > 0.5 and not self.data.is_source for each in self._y[1::3]]
        return [offer and not any(offers[:place]) for place, offer in enumerate(offers)]


class BranchAgent:
    def __init__(self, data: BranchData) -> None:
        self.data = data
        self.direction, self.flow, self._reluctance = 0, 0.0, 0.0

    def revise(self, data: BranchData) -> None:
        self.data, self._reluctance = data, 0.0

    def answer(self, inbox: Floats, rho: float, is_late: bool) -> Floats:
        """The y-update, (19) to (22), by trying the branch open and closed either way."""
        into_first, first_fed, first_feeds, into_second, second_fed, second_feeds = inbox.tolist()
        data, wanted = self.data, (into_second - into_first) / 2
        flow = min(max(wanted, -data.limits[1]), data.limits[0])
        closing = data.closing_cost / rho + (flow - wanted) ** 2 - wanted**2 + 1
        closing += self._reluctance
        options = (
            (0.0, 0),
            (closing - first_feeds - second_fed if data.can_feed[0] else math.inf, 1),
            (closing - second_feeds - first_fed if data.can_feed[1] else math.inf, -1),
        )
        before, self.direction = self.direction, min(options)[1]
        if is_late and before and not self.direction:
            self._reluctance = max(2 * self._reluctance, _FIRST_RELUCTANCE)
        self.flow = flow = flow if self.direction else 0.0
        forward, backward = self.direction == 1, self.direction == -1
        return np.array([-flow, backward, forward, flow, forward, backward])

    def decision(self) -> tuple[int, float]:
        return self.direction, self.flow
