"""What the coordinator takes one step to cost, for each state of the switches."""

import math
from collections.abc import Iterable, Sequence

from controllers.sequence.hierarchical.islands import IslandTree, Tracer
from controllers.sequence.hierarchical.search.estimates import Estimates
from controllers.sequence.hierarchical.zone import Offer
from controllers.sequence.schedule import Schedule, arc_zones

_LAST_RESORT = 1e3  # the fine on firm load that an estimate sheds: only the zones can rule it out


class StepCosts:
    """Against a blackout. An island that the zones have agreed on has a *quote*: its true excess.

    The `loose` cost takes a state that sheds firm load as a way to a better one, at a mild fine.
    """

    def __init__(
        self, schedule: Schedule, offers: Sequence[Offer], estimates: Estimates, loss_price: float
    ) -> None:
        self._tracer, self._estimates, self._loss_price = Tracer(schedule), estimates, loss_price
        self._gains = [each.gain for each in offers]
        arcs = arc_zones(schedule.wiring)
        self._exporting = sum(1 << column for column, _, child in arcs if offers[child].can_export)
        may_live = ~schedule.dead_buses[schedule.wiring.zone_bus]
        self.least = -sum(max(g, 0) for g, may in zip(self._gains, may_live, strict=True) if may)
        self.islands: dict[int, tuple[IslandTree, ...] | None] = {}
        self.quotes: dict[IslandTree, float] = {}  # infinite where it cannot be run
        self._costs: dict[int, tuple[float, float]] = {}
        self._island_gains: dict[IslandTree, float] = {}

    def quote(self, quotes: dict[IslandTree, float]) -> None:
        self.quotes |= quotes
        self._costs.clear()

    def loose(self, state: int) -> float:
        return self._costs[state][0]

    def strict(self, state: int) -> float:
        return self._costs[state][1]

    def learn(self, states: Iterable[int]) -> None:
        """Ask the zones about all these states at once."""
        new = [each for each in dict.fromkeys(states) if each not in self._costs]
        for state in new:
            if state not in self.islands:
                self.islands[state] = self._tracer.islands(state)
        self._estimates.collect(each for state in new for each in self.islands[state] or ())
        for state in new:
            islands = self.islands[state]
            parts = [(math.inf, math.inf)] if islands is None else list(map(self._cost, islands))
            self._costs[state] = sum(each[0] for each in parts), sum(each[1] for each in parts)

    def _cost(self, island: IslandTree) -> tuple[float, float]:
        if (gain := self._island_gains.get(island)) is None:
            zones = {island.root, *[child for _, _, child in island.arcs]}
            gain = self._island_gains[island] = sum([self._gains[zone] for zone in zones])
        if (quote := self.quotes.get(island, math.inf)) < math.inf:
            return quote - gain, quote - gain
        unserved, firm_pu, losses_pu = self._estimates.known[island]
        cost = unserved + self._loss_price * losses_pu - gain
        strict = math.inf if self._is_barred(island) else cost + _LAST_RESORT * firm_pu
        return cost + firm_pu, strict

    def _is_barred(self, island: IslandTree) -> bool:
        """Feeding more zones cures nothing, unless one of them can give power back."""
        return any(
            each.root == island.root
            and not each.columns & ~island.columns
            and not island.columns & ~each.columns & self._exporting
            for each, quote in self.quotes.items()
            if quote == math.inf
        )
