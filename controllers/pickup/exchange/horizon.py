"""A switching and a dispatch for every step, planned from the last step backwards.

The last step has every load that is ever on, so the switching is searched for it. Each earlier
step then chooses among the loads that the next one serves, and so none is ever shed again.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from controllers.model.ac.limits import PER_RATING
from controllers.pickup.exchange.area.agent import AreaAgent, Demand
from controllers.pickup.exchange.area.decisions import Scale
from controllers.pickup.exchange.diagram import Diagram, Switching
from controllers.pickup.exchange.dispatch import FINE, KEPT_PU, Dispatch, SupplyLimits
from controllers.pickup.exchange.moves import Stakes
from controllers.pickup.exchange.rounding import make_whole
from controllers.pickup.exchange.search import Rules, Search, SingleLoadSearch, Trial
from controllers.pickup.plain import isolating_operations
from feeders.case import Case

_SUPPLY_TOLERANCE_KW = 0.005  # half of the replay's
TRIALS_PER_AUCTION = 12  # a whole auction costs about as much as so many trials


class Stage(NamedTuple):
    """One step, as the agents remember it."""

    switching: Switching
    ticket: int


class Horizon:
    def __init__(self, case: Case, dispatch: Dispatch, scale: Scale, demands: list[Demand]) -> None:
        self._case, self._dispatch, self._scale = case, dispatch, scale
        self.diagram = diagram = Diagram(case)
        self._most_operations = case.scenario.limits.operations_per_step
        self._switches_only = not case.may_shed.all()
        load_kw, weighted_kw = np.zeros((2, diagram.blocks))
        for each in demands:
            np.add.at(load_kw, diagram.zone_block[each.zones], each.kw)
            np.add.at(weighted_kw, diagram.zone_block[each.zones], each.weighted_kw)
        self._stakes = Stakes(load_kw, weighted_kw * scale.per_weighted_kw, scale.per_weighted_kw)
        self.stages: list[Stage] = []
        self._ruled_out: list[Switching] = []
        self.has_ended, self.trials = True, 0  # whether each search ended by itself, and how many

    def search(self, enough: int, most: int) -> None:
        self._effort = enough, most
        self._begin(self._case.steps - 1, None)
        search = self._searched(self.diagram.plain, self._is_allowed, enough)
        if self._switches_only and search.leaves_load_off:
            search = self._with_a_second_start(search, enough // 2)
        best = _rounded(search, enough)
        way = self._way_to(best.switching) or [best.switching] * self._case.steps
        self.stages = [Stage(each, best.ticket) for each in way]

    def needs_a_new_search(self) -> bool:
        """With switches only, no dispatch may mend what a correction has shown to be broken."""
        for step, stage in enumerate(self.stages if self._switches_only else ()):
            self._dispatch.switch(*self.diagram.states(stage.switching))
            self._dispatch.recall(stage.ticket)
            self._begin(step, None)
            if not make_whole(self._dispatch, self._dispatch.relax(FINE)).keeps_limits:
                return True
        return False

    def rule_out(self) -> None:
        """The last step's ties, with the blocks that they feed."""
        self._ruled_out.append(self.stages[-1].switching)

    def _is_allowed(self, switching: Switching) -> bool:
        return bool(self._way_to(switching)) and not any(
            self.diagram.ties(each) == self.diagram.ties(switching)
            and each.feeding.keys() <= switching.feeding.keys()
            for each in self._ruled_out
        )

    def _searched(
        self, start: Switching, allows: Callable[[Switching], bool], enough: int
    ) -> Search:
        rules = Rules(allows, self._switches_only, self._switches_only or bool(self._ruled_out))
        search = Search(self.diagram, self._dispatch, self._stakes, rules)
        self.has_ended &= search.run(start, enough, self._effort[1])
        self.trials += len(search.trials)
        return search

    def _with_a_second_start(self, first: Search, enough: int) -> Search:
        """With switches only, a tie that picks up too much looks poor until a part is cut off, so
        the search passes it by. One that may shed single loads does not."""
        rules = Rules(self._is_allowed, False, False)
        singly = SingleLoadSearch(self.diagram, self._dispatch, self._stakes, rules)
        self._dispatch.recall(first.best.ticket)
        singly.run(self.diagram.plain, enough, self._effort[1])
        self.trials += len(singly.trials)
        if singly.best.rank <= first.best.rank:
            return first
        self._dispatch.recall(singly.best.ticket)
        second = self._searched(singly.best.switching, self._is_allowed, enough)
        return max(first, second, key=lambda each: each.best.rank)

    def _part_of(self, later: Switching) -> Switching:
        """With switches only, an earlier step sheds by leaving blocks of the next one dead."""
        enough = self._effort[0] // 4
        search = self._searched(later, lambda e: e.feeding.items() <= later.feeding.items(), enough)
        best = _rounded(search, enough)
        self._dispatch.switch(*self.diagram.states(best.switching))
        self._dispatch.recall(best.ticket)
        return best.switching

    def backwards(self, is_first: bool) -> Iterator[bool]:
        """Dispatches each step and leaves the agents at it. Yields whether it is new."""
        dispatch, later = self._dispatch, None
        for step in reversed(range(self._case.steps)):
            switching, ticket = self.stages[step]
            if later and is_first:
                ticket = later.ticket
                switching = switching if self._most_operations else later.switching
            is_new = not (later and switching == later.switching and self._is_like_the_next(step))
            if is_new:
                dispatch.switch(*self.diagram.states(switching))
                dispatch.recall(ticket)
                self._begin(step, later.ticket if later else None)
                if later and is_first and self._switches_only:
                    switching = self._part_of(switching)
                elif later or not is_first:
                    make_whole(dispatch, dispatch.relax(FINE))
                if not self._most_operations:
                    switching = without_idle_ties(self.diagram, dispatch, switching)
                dispatch.power_flow()
                later = Stage(switching, dispatch.remember())
            assert later is not None
            self.stages[step] = later
            yield is_new

    def _way_to(self, goal: Switching) -> list[Switching]:
        """The switching at each step; none if the scenario allows too few operations."""
        way, steps = [goal], self._case.steps
        if most := self._most_operations:
            way = self.diagram.in_steps(goal, most - isolating_operations(self._case), most)
        return way + [goal] * (steps - len(way)) if 0 < len(way) <= steps else []

    def _begin(self, step: int, later: int | None) -> None:
        self._dispatch.set_supply(supply_limits(self._case, self._scale, step))
        self._dispatch.tree.ask(AreaAgent.begin_step, step, later)

    def _is_like_the_next(self, step: int) -> bool:
        supply = self._case.scenario.supply
        return all(not each or each[step] == each[step + 1] for each in (supply.kw, supply.kvar))


def _rounded(search: Search, trials: int) -> Trial:
    return search.rounded(2 + trials // TRIALS_PER_AUCTION)


def supply_limits(case: Case, scale: Scale, step: int) -> SupplyLimits:
    supply, per_kw = case.scenario.supply, PER_RATING * scale.per_kva / 1000
    limits = [
        (1, supply.kw and supply.kw[step]),
        (1j, supply.kvar and supply.kvar[step]),
        (-1, None if supply.reverse_kw else 0),
        (-1j, None if supply.reverse_kvar else 0),
    ]
    given = np.array([each for each in limits if each[1] is not None], dtype=complex)
    axes, bounds = given.reshape(-1, 2).T * per_kw
    # On a large feeder, the replay's tolerance in kW is finer than that on an excess.
    stricter = max(KEPT_PU - _SUPPLY_TOLERANCE_KW * per_kw, 0)
    return SupplyLimits(axes, bounds.real - stricter)


def without_idle_ties(diagram: Diagram, dispatch: Dispatch, switching: Switching) -> Switching:
    """A tie closes at the first step at which it carries anything."""
    used = {
        block
        for each in dispatch.prices(of_last_auction=False)
        for block in diagram.zone_block[each.zones[each.is_used]].tolist()
    }
    used = {each for block in used for each in diagram.way_up(switching, block, diagram.root)}
    idle = (gang for block, (gang, _) in switching.feeding.items() if block not in used)
    ties = {each for each in idle if each >= 0 and not diagram.gangs[each].normally_closed}
    fewer = diagram.settled(switching.closed - ties)
    if diagram.operations(fewer.closed) >= diagram.operations(switching.closed):
        return switching
    ticket = dispatch.remember()
    dispatch.switch(*diagram.states(fewer))
    if make_whole(dispatch, dispatch.relax(FINE)).keeps_limits:
        return fewer
    dispatch.switch(*diagram.states(switching))
    dispatch.recall(ticket)
    return switching
