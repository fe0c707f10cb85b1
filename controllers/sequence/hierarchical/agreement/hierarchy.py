"""The exchange between the coordinator and the zone controllers: Section 4.3 of Shen and others."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np

from controllers.agents.bus import Route
from controllers.agents.driver import Driver
from controllers.agents.team import Agents
from controllers.agents.tree import AgentTree
from controllers.sequence.hierarchical.agreement.consensus import BorderConsensus
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.zone import Task, ZoneController, answer_size
from feeders.arrays import Floats

# The largest disagreement on a border value in pu, and the norm of that on the prices. Rounding
# starts from agreed prices, and their last digits take long and change nothing.
_TOLERANCES = {"search": (5e-5, 2e-3), "round": (5e-5, 1e-2)}
_FIRM_SHED_PU = 1e-4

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
        if not islands:
            return {}
        held = {each: self.agreements[each].zones for each in islands}
        numbers = [[self._numbers[i] for i in held if n in held[i]] for n in self.zones.numbers]
        answers = list(map(iter, self.star.ask_each(method, numbers, *common, **keywords)))
        return {each: {n: next(answers[n]) for n in holders} for each, holders in held.items()}

    def is_unsettled(self, island: IslandTree) -> bool:
        """Whether the last iterations ended before its zones had agreed."""
        return any(each.island == island for each in self._active)

    def agree(
        self, islands: Sequence[IslandTree], phase: str, most: int
    ) -> dict[IslandTree, float]:
        """Iterate on all the islands at once. Returns what each costs beyond its zones' best.

        That is infinite where the zones did not agree, or had to shed firm load.
        """
        self._failed, tolerance = set(), _TOLERANCES[phase]
        self._activate([self.agreements[each] for each in islands])
        if self._active:
            self.driver.iterate(partial(self._sweep, tolerance), phase, tolerance, most)
        costs = dict.fromkeys(islands, np.inf)
        agreed = [e for e in islands if e not in self._failed and not self.is_unsettled(e)]
        for island, reports in self.ask(ZoneController.report, agreed).items():
            excess, firm_shed_pu = np.sum(list(reports.values()), axis=0).tolist()
            if firm_shed_pu <= _FIRM_SHED_PU:
                costs[island] = excess + self.agreements[island].unsettled_cost
        return costs

    def _activate(self, agreements: list[BorderConsensus]) -> None:
        """One message each way for each zone, with a part for each of its islands."""
        self._active, count = agreements, self.driver.size
        self._shapes: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        places: list[list[int]] = [[] for _ in range(count)]
        size = 0
        for each in agreements:
            zones = len(each.spans)
            for position, (zone, span) in enumerate(each.spans.items()):
                values = range(size + zones + span.start, size + zones + span.stop)
                self._shapes[zone].append((self._numbers[each.island], len(values)))
                places[zone] += [size + position, *values]
            size += zones + len(each.target)
        self._busy = busy = [zone for zone in range(count) if places[zone]]
        sizes = [sum(answer_size(values) for _, values in each) for each in self._shapes]
        down = [Route(count, zone, np.array(places[zone])) for zone in busy]
        up = [Route(zone, count, np.arange(sizes[zone])) for zone in busy]
        # A Newton move needs the answer to the very target that was sent, so none may be lost.
        self._down = self.driver.bus(down, [0] * count + [size], reliable=True)
        self._up = self.driver.bus(up, [*sizes, 0], reliable=True)
        self._firsts = np.cumsum(sizes) - sizes

    def _sweep(self, tolerance: tuple[float, float], order: None, measured: bool) -> list[Floats]:
        orders = np.concatenate([part for e in self._active for part in (e.rho, e.target)])
        inboxes = self._down.deliver([orders])
        requests = [(inboxes[zone], self._shapes[zone]) for zone in self._busy]
        outboxes = self.zones.only(self._busy).scatter(ZoneController.solve, requests)
        heard, firsts = self._up.deliver(outboxes)[-1], self._firsts.tolist()

        worst, unsettled = np.zeros(2), []
        for each in self._active:
            answers = []
            for zone, span in each.spans.items():
                first, values = firsts[zone], span.stop - span.start
                firsts[zone] += answer_size(values)
                answers.append(np.split(heard[first : firsts[zone]], [1, 1 + values]))
            solved, x, slopes = map(np.concatenate, zip(*answers, strict=True))
            if not solved.all():
                self._failed.add(each.island)
                continue
            each.update(x, slopes, self._tuning)
            worst = np.maximum(worst, each.residuals)
            if (each.residuals > tolerance).any():
                unsettled.append(each)
        if len(unsettled) < len(self._active):
            self._activate(unsettled)
        return [worst**2]
