"""A switching and a dispatch for every step, planned forwards.

1. Rehearse each step, and auction the stored energy over all of them.
2. Take the steps in turn. Each gets its budgets, a search of the switching, and whole decisions.
3. Where loads stay restored and a step sheds one, take it back from the steps before. If that is
   much, bar it from them, and go to 2. Otherwise solve them again without it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controllers.agents.tree import AgentTree
from controllers.pickup.exchange.area.agent import AreaAgent
from controllers.pickup.exchange.area.decisions import NEGLIGIBLE, Scale
from controllers.pickup.exchange.diagram import Diagram, Switching
from controllers.pickup.exchange.dispatch import Dispatch
from controllers.pickup.exchange.horizon import (
    TRIALS_PER_AUCTION,
    supply_limits,
    without_idle_ties,
)
from controllers.pickup.exchange.moves import Stakes
from controllers.pickup.exchange.search import Rules, Search
from controllers.pickup.exchange.timed.agent import Budgets, TimedAgent
from controllers.pickup.exchange.timed.outlook import Ahead, Outlook
from controllers.pickup.plain import isolating_operations
from feeders.arrays import Bools
from feeders.case import Case

_MOST_PASSES, _MOST_TRIMS = 3, 8
_LITTLE = 0.005  # of all the worth served: to take back less does not pay for another pass
_ROUGH = 2.0  # of a score: how closely a step is rehearsed
# An island's trials differ by their tolerance alone, which must not move its open points.
_LEAST_GAIN = 2.0
_INERTIA = 5.0  # of a score: the least gain for which a switching changes while the faults do not


class Stage(NamedTuple):
    """One step, as the agents remember it."""

    closed: Bools  # each switch, and then True
    live: Bools  # each zone
    ticket: int
    budgets: list[Budgets]


class Rolling:
    def __init__(
        self, case: Case, dispatch: Dispatch, tree: AgentTree[TimedAgent], scale: Scale
    ) -> None:
        assert case.timeline is not None
        self._case, self._dispatch, self._tree, self._scale = case, dispatch, tree, scale
        self._hours, self._periods = case.timeline.hours, list(map(case.at, range(case.steps)))
        self._diagrams = {each: Diagram(each) for each in dict.fromkeys(self._periods)}
        self._most_operations = case.scenario.limits.operations_per_step
        self._is_counted = np.array([e.name not in case.breakers for e in case.network.switches])
        self._switches_only = not case.may_shed.all()
        self._holdings = tree.ask(TimedAgent.holdings)
        self._outlook: Outlook | None = None
        self._found: dict[int, Switching] = {}  # by an earlier search of the same step
        self.stages: list[Stage] = []
        self.has_ended, self.trials, self.passes = True, 0, 0
        isolating_operations(case)

    def plan(self, enough: int, most: int) -> None:
        self._effort, home = (enough, most), self._dispatch.remember()
        if any(each.stores for each in self._holdings):
            stays = self._case.scenario.loads.stay_restored
            ahead = list(self._rehearsal())
            self._outlook = Outlook(self._holdings, ahead, self._hours, stays, self._scale.per_kva)
            self._dispatch.recall(home)
        while self.passes < _MOST_PASSES:
            self.passes += 1
            served, taken_back = self._forwards()
            if taken_back <= _LITTLE * served or self._dispatch.out_of_time:
                break
        if taken_back:
            self.trim()

    def trim(self) -> None:
        """Dispatches again each step that no longer keeps its limits. No load is added."""
        self.has_ended &= any(not self._trimmed() for _ in range(_MOST_TRIMS))

    def revisit(self, step: int) -> None:
        """Puts the agents back at a step of the last plan."""
        stage = self.stages[step]
        self._enter(step, stage.budgets)
        self._dispatch.switch(stage.closed, stage.live)
        self._dispatch.recall(stage.ticket)

    def _is_first_of_its_period(self, step: int) -> bool:
        return step == 0 or self._periods[step] is not self._periods[step - 1]

    def _enter(self, step: int, budgets: list[Budgets], is_rehearsal: bool = False) -> None:
        self._tree.ask_each(TimedAgent.enter, budgets, step, is_rehearsal)
        self._dispatch.set_supply(supply_limits(self._case, self._scale, step))
        self._tree.ask(AreaAgent.begin_step, step, None)

    def _rehearsal(self) -> Iterator[Ahead]:
        """Each store is spread evenly over the steps that have the same faults."""
        dispatch = self._dispatch
        for step, period in enumerate(self._periods):
            diagram, hours = self._diagrams[period], self._hours * self._periods.count(period)
            even = [
                np.array(
                    [e.output_kw((e.capacity_kwh - e.reserve_kwh) / hours) for e in own.stores]
                )
                for own in self._holdings
            ]
            self._enter(step, [Budgets(kw, 0 * kw, 1) for kw in even], is_rehearsal=True)
            if self._is_first_of_its_period(step):
                search = self._search(diagram, Rules(lambda _: True, False, False, 0, _LEAST_GAIN))
                self._run(search, diagram.plain, self._effort[0] // (3 * len(self._diagrams)))
                self._found[step] = search.best.switching
                dispatch.switch(*diagram.states(search.best.switching))
                dispatch.recall(search.best.ticket)
            dispatch.relax(_ROUGH)
            room = dispatch.lot(dispatch.survey()).room[:-1]
            yield Ahead(room, self._tree.ask(TimedAgent.bid_ahead))

    def _forwards(self) -> tuple[float, float]:
        """The worth that was served, and that which was taken back."""
        tree, served, taken_back = self._tree, 0.0, 0.0
        if self.stages:
            self._dispatch.recall(self.stages[0].ticket)
        self.stages = []
        for step in range(self._case.steps):
            budgets = [Budgets(np.zeros(0), np.zeros(0), 1)] * len(tree)
            if self._outlook:
                budgets = self._outlook.budgets(step, tree.ask(TimedAgent.standing, step))
            self._enter(step, budgets)
            self.stages.append(self._dispatched(step, budgets))
            worth, lost = np.sum(tree.ask(TimedAgent.close_step), axis=0)
            if lost:
                tree.ask(TimedAgent.cap_earlier_steps)
            served, taken_back = served + worth, taken_back + lost
        return served, taken_back

    def _trimmed(self) -> float:
        """Solves each step without what was taken back. Returns what more had to be."""
        tree, taken_back = self._tree, 0.0
        tree.ask(TimedAgent.cap_at_what_is_served)
        for step, stage in enumerate(self.stages):
            self.revisit(step)
            if not self._dispatch.survey().keeps_limits or any(tree.ask(AreaAgent.forced)):
                self.stages[step] = self._dispatched(step, stage.budgets)
            taken_back += sum(lost for _, lost in tree.ask(TimedAgent.close_step))
        return taken_back

    def _dispatched(self, step: int, budgets: list[Budgets]) -> Stage:
        diagram, dispatch = self._diagrams[self._periods[step]], self._dispatch
        switching = self._found[step] = self._best(step, diagram)
        if not self._most_operations:
            switching = without_idle_ties(diagram, dispatch, switching)
        dispatch.power_flow()
        return Stage(*diagram.states(switching), dispatch.remember(), budgets)

    def _best(self, step: int, diagram: Diagram) -> Switching:
        """Leaves the agents at its whole dispatch."""
        is_new, enough = self._is_first_of_its_period(step), self._effort[0]
        start = self._found.get(step, diagram.plain) if is_new else self._found[step - 1]
        if self._most_operations and step:
            start = diagram.with_closed(self.stages[step - 1].closed)
        elif self._most_operations:
            start = diagram.plain
        must_search = self._switches_only or bool(self._most_operations)
        inertia = 0 if is_new or must_search else _INERTIA
        rules = Rules(
            lambda each: self._is_within_reach(step, diagram.states(each)[0]),
            self._switches_only,
            self._switches_only,
            inertia,
            0 if must_search else _LEAST_GAIN,
        )
        search, share = self._search(diagram, rules), enough // self._case.steps
        if is_new and step not in self._found:
            share = enough // len(self._diagrams)
        if must_search or (is_new and step not in self._found):
            self._run(search, start, share)
        else:
            # An open point moves on only as far as this step's share of the trials allows.
            search.run(start, 0, 1 if step in self._found and not is_new else share)
            self.trials += len(search.trials)
            if search.best.served < -NEGLIGIBLE and not self._dispatch.survey().keeps_limits:
                self._run(search, start, share)
        best = search.rounded(1 + share // TRIALS_PER_AUCTION)
        self._dispatch.switch(*diagram.states(best.switching))
        self._dispatch.recall(best.ticket)
        return best.switching

    def _search(self, diagram: Diagram, rules: Rules) -> Search:
        load_kw, worth = np.zeros((2, diagram.blocks))
        for zones, kw, own in self._tree.ask(TimedAgent.stakes):
            np.add.at(load_kw, diagram.zone_block[zones], kw)
            np.add.at(worth, diagram.zone_block[zones], own)
        stakes = Stakes(load_kw, worth, self._scale.per_weighted_kw)
        return Search(diagram, self._dispatch, stakes, rules)

    def _run(self, search: Search, start: Switching, enough: int) -> None:
        self.has_ended &= search.run(start, enough, self._effort[1])
        self.trials += len(search.trials)

    def _is_within_reach(self, step: int, closed: Bools) -> bool:
        """Of the step before, with the operations that the scenario allows."""
        if not self._most_operations:
            return True
        normal = np.array([each.normally_closed for each in self._case.network.switches])
        before = self.stages[step - 1].closed[:-1] if step else normal
        moved = (closed[:-1] != before) & self._is_counted
        return bool(moved.sum() <= self._most_operations)
