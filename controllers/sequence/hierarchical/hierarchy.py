"""The exchange between the coordinator and the zone controllers: Section 4.3 of Shen and others."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from controllers.agents.bus import Route
from controllers.agents.driver import Driver
from controllers.agents.team import Agents
from controllers.agents.tree import AgentTree
from controllers.sequence.hierarchical.consensus import BorderConsensus
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.zone import Task, ZoneController
from feeders.arrays import Floats

# Where many dispatches cost nearly the same, the last digits take long and change little. So after
# this many iterations a wider tolerance will do, which is still within the planning margins.
_PATIENCE = 200
_CLOSE_ENOUGH = (3e-4, 2e-2)

_Answer = TypeVar("_Answer")
_Common = ParamSpec("_Common")


class Hierarchy:
    """The zone controllers are the team. The coordinator stands after them on each bus."""

    def __init__(self, driver: Driver, zones: Agents[ZoneController], tuning: bool) -> None:
        self.driver, self.zones, self._tuning = driver, zones, tuning
        self.star = AgentTree(driver, zones, [0] * driver.size)  # for orders, and their answers
        self.agreements: dict[IslandTree, BorderConsensus] = {}
        self._numbers: dict[IslandTree, int] = {}
        self._active: list[BorderConsensus] = []
        self._failed: set[IslandTree] = set()

    def begin(self, agreements: Sequence[BorderConsensus], versions: Sequence[int]) -> None:
        tasks: list[list[Task]] = [[] for _ in range(self.driver.size)]
        for each, version in zip(agreements, versions, strict=True):
            number = self._numbers.setdefault(each.island, len(self._numbers))
            self.agreements[each.island] = each
            each.restart()
            for zone, span in each.spans.items():
                own = each.zones[zone], np.array(each.closed[zone], dtype=int)
                tasks[zone].append(Task(number, version, *own, each.ids[span], each.weights[span]))
        self.star.ask_each(ZoneController.begin, tasks)

    def ask(
        self,
        method: Callable[Concatenate[ZoneController, Sequence[int], _Common], list[_Answer]],
        islands: Sequence[IslandTree],
        /,
        *common: _Common.args,
        **keywords: _Common.kwargs,
    ) -> dict[IslandTree, dict[int, _Answer]]:
        """For each island, the answer of each of its zone controllers."""
        held = {each: self.agreements[each].zones for each in islands}
        numbers = [[self._numbers[i] for i in held if n in held[i]] for n in self.zones.numbers]
        answers = list(map(iter, self.star.ask_each(method, numbers, *common, **keywords)))
        return {each: {n: next(answers[n]) for n in holders} for each, holders in held.items()}

    def is_unsettled(self, island: IslandTree) -> bool:
        """Whether the last iterations ended before its zones had agreed."""
        return any(each.island == island for each in self._active)

    def agree(
        self, islands: Sequence[IslandTree], phase: str, tolerance: tuple[float, float], most: int
    ) -> set[IslandTree]:
        """Iterate on all the islands at once. Returns those on which the zones did not agree."""
        self._failed = set()
        self._activate([self.agreements[each] for each in islands])
        patience = min(_PATIENCE, most)
        for wanted, count in ((tolerance, patience), (_CLOSE_ENOUGH, most - patience)):
            if self._active and count:
                self.driver.iterate(partial(self._sweep, wanted), phase, wanted, count)
        return self._failed | {each.island for each in self._active}

    def _activate(self, agreements: list[BorderConsensus]) -> None:
        """One message each way for each zone. For each island it holds a flag, and the values."""
        self._active, count = agreements, self.driver.size
        self._shapes: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        self._places: list[list[int]] = [[] for _ in range(count)]
        size = 0
        for each in agreements:
            zones = len(each.spans)
            for position, (zone, span) in enumerate(each.spans.items()):
                values = range(size + zones + span.start, size + zones + span.stop)
                self._shapes[zone].append((self._numbers[each.island], 1 + len(values)))
                self._places[zone] += [size + position, *values]
            size += zones + len(each.target)
        busy = [(zone, np.array(each)) for zone, each in enumerate(self._places) if each]
        down = [Route(count, zone, places) for zone, places in busy]
        up = [Route(zone, count, np.arange(len(places))) for zone, places in busy]
        # An extrapolation needs the answer to the very target that was sent, so none may be lost.
        self._down = self.driver.bus(down, [0] * count + [size], reliable=True)
        self._up = self.driver.bus(up, [*map(len, self._places), 0], reliable=True)
        self._order = np.argsort([place for each in self._places for place in each])

    def _sweep(self, tolerance: tuple[float, float], order: None, measured: bool) -> list[Floats]:
        orders = np.concatenate([part for e in self._active for part in (e.rho, e.target)])
        inboxes = self._down.deliver([orders])
        busy = [zone for zone, shapes in enumerate(self._shapes) if shapes]
        requests = [(inboxes[zone], self._shapes[zone]) for zone in busy]
        outboxes = self.zones.only(busy).scatter(ZoneController.solve, requests)
        heard = self._up.deliver(outboxes)[-1][self._order]

        worst, unsettled = np.zeros(2), []
        for each in self._active:
            solved, x, heard = np.split(heard, np.cumsum([len(each.rho), len(each.target)]))
            if not solved.all():
                self._failed.add(each.island)
                continue
            each.update(x, self._tuning)
            worst = np.maximum(worst, each.residuals)
            if (each.residuals > tolerance).any():
                unsettled.append(each)
        if len(unsettled) < len(self._active):
            self._activate(unsettled)
        return [worst**2]
