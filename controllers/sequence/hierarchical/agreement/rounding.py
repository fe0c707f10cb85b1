"""The coordinator's side of making capacitors and taps whole. The zones pick the values."""

import math
from collections.abc import Mapping, Sequence
from copy import copy

from controllers.sequence.hierarchical.agreement.consensus import BorderConsensus
from controllers.sequence.hierarchical.agreement.hierarchy import Hierarchy
from controllers.sequence.hierarchical.dispatch import Way
from controllers.sequence.hierarchical.islands import IslandTree
from controllers.sequence.hierarchical.zone import Offer, ZoneController

Costs = Mapping[IslandTree, float]

_WAYS = (Way.SUITABLY, Way.DOWN, Way.UP)
_LAST_WAYS = (Way.AS_MEASURED, Way.SUITABLY)  # the second leaves whole values as they are
_NEGLIGIBLE = 3e-4  # of what an island's load is worth
# Where no dispatch makes up for a tap, prices rise for ever. A way that costs nothing agrees soon.
_ITERATIONS_FOR_A_FIRST, _ITERATIONS_FOR_A_BETTER = 150, 40


class Rounding:
    def __init__(
        self, hierarchy: Hierarchy, offers: Sequence[Offer], ranks: Sequence[int], most: int
    ) -> None:
        self._hierarchy, self._offers, self._ranks = hierarchy, offers, ranks
        self._most = most
        self.cut_short: set[IslandTree] = set()  # where a way ran out of iterations

    def round(self, relaxed: Costs, measured: Sequence[IslandTree]) -> Costs:
        """The costs with whole devices; infinite where the zones found no such dispatch.

        The model is exact only at the settings that AC has `measured`, so they stay if they can.
        """
        costs = dict(relaxed)
        if len(self._ranks) > 1 and self._ranks[0] == 0:
            # To save a little loss, capacitors would use up the room that whole taps need.
            self._cheapest(relaxed, None, [Way.WITH_ROOM])
        for rank in self._ranks:
            costs |= self._cheapest({e: c for e, c in costs.items() if c < math.inf}, rank, _WAYS)
        if self._ranks:
            rounded = {each: costs[each] for each in costs if each in measured}
            costs |= self._cheapest(rounded, None, _LAST_WAYS)
        return costs

    def _cheapest(self, before: Costs, rank: int | None, ways: Sequence[Way]) -> Costs:
        """For each island the first way that costs next to nothing, or else the cheapest."""
        hierarchy, agreements = self._hierarchy, self._hierarchy.agreements
        starts = {each: agreements[each] for each in before}
        best: dict[IslandTree, tuple[float, Way | None, BorderConsensus]]
        best = {each: (math.inf, None, starts[each]) for each in before}
        islands = list(before)
        known = {each: {(0,) * len(starts[each].zones): before[each]} for each in before}
        for way in ways:
            # Ways often come to the same values, which each zone tells by giving the same number.
            numbers = hierarchy.ask(ZoneController.round, islands, rank, way)
            values = {each: tuple(numbers[each].values()) for each in islands}
            for island in islands:
                agreements[island] = copy(starts[island])
                agreements[island].restart()
            new = [each for each in islands if values[each] not in known[each]]
            has_one = all(best[each][0] < math.inf for each in new)
            most = _ITERATIONS_FOR_A_BETTER if has_one else _ITERATIONS_FOR_A_FIRST
            costs = hierarchy.agree(new, "round", min(most, self._most))
            self.cut_short |= set(filter(hierarchy.is_unsettled, new))
            for island in islands:
                cost = known[island].setdefault(values[island], costs.get(island, math.inf))
                if cost < best[island][0]:
                    best[island] = cost, way, agreements[island]
            islands = [each for each in islands if best[each][0] > before[each] + self._slack(each)]
        for chosen in (*ways, None):
            hierarchy.ask(ZoneController.choose, [e for e in best if best[e][1] is chosen], chosen)
        agreements |= {each: agreement for each, (_, _, agreement) in best.items()}
        return {each: cost for each, (cost, _, _) in best.items()}

    def _slack(self, island: IslandTree) -> float:
        return _NEGLIGIBLE * sum(abs(self._offers[zone].gain) for zone in island.zones)
