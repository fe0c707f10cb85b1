"""Collects the zones' curves for any islands, in passes from the leaves to the sources.

Islands that differ by one exchange share most of their subtrees, so each subtree is asked for once.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from controllers.agents.tree import AgentTree
from controllers.sequence.hierarchical.curves import FIRM_SHED, LOST, UNSERVED
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.zone import CurveRequest, ZoneController
from feeders.arrays import Floats

_Subtree = tuple[int, int, tuple[int, ...]]  # a zone, the switch that feeds it, and its subtrees


class Estimate(NamedTuple):
    unserved: float
    firm_shed_pu: float
    losses_pu: float


class Estimates:
    def __init__(
        self, zones: AgentTree[ZoneController], holders: Sequence[int], switches: Sequence[int]
    ) -> None:
        """`holders` has each zone's controller, and `switches` each arc's switch."""
        self._zones, self._holders, self._switches = zones, holders, switches
        self.known: dict[IslandTree, Estimate] = {}
        self._numbers: dict[_Subtree, int] = {}
        self._subtrees: list[_Subtree] = []
        self._curves: dict[int, Floats] = {}

    def collect(self, islands: Iterable[IslandTree]) -> None:
        first = len(self._subtrees)
        tops = {each: self._number(each) for each in islands if each not in self.known}
        heights: dict[int, int] = {}
        waves: dict[int, list[list[int]]] = {}
        for number, (zone, _, below) in enumerate(self._subtrees[first:], start=first):
            height = heights[number] = 1 + max([heights.get(each, 0) for each in below], default=0)
            if height not in waves:
                waves[height] = [[] for _ in range(len(self._zones))]
            waves[height][self._holders[zone]].append(number)
        for wave in waves.values():
            requests = [list(map(self._request, numbers)) for numbers in wave]
            answers = self._zones.ask_each(ZoneController.curves, requests)
            for numbers, curves in zip(wave, answers, strict=True):
                self._curves.update(zip(numbers, curves, strict=True))
        for island, top in tops.items():
            self.known[island] = Estimate(
                *self._curves[top][[UNSERVED, FIRM_SHED, LOST], 0].tolist()
            )

    def _request(self, number: int) -> CurveRequest:
        zone, feeder, below = self._subtrees[number]
        return zone, feeder, [(self._subtrees[each][1], self._curves[each]) for each in below]

    def _number(self, island: IslandTree) -> int:
        """Where a zone's phases come over several switches, the first stands for them all."""
        feeds = {island.root: (-1, -1)}
        for column, parent, child in island.arcs:
            if child not in feeds:
                feeds[child] = self._switches[column], parent
        below: dict[int, tuple[int, ...]] = {}
        for zone, (switch, parent) in reversed(feeds.items()):
            subtree = zone, switch, below.get(zone, ())
            number = self._numbers.setdefault(subtree, len(self._subtrees))
            if number == len(self._subtrees):
                self._subtrees.append(subtree)
            below[parent] = (*below.get(parent, ()), number)
        return number
