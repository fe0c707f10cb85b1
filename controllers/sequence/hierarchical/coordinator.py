"""The coordinator's integer problem, in place of (31) of Shen and others.

Over binaries, (31) prices each switch by its last multiplier and fines any change. This problem
keeps the prices of every island that the zones have agreed on, and so needs no fine. An island
that has not been tried is taken at its best: no losses, and no limit that binds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controllers.model.program import Builder, Role, sparse
from controllers.sequence.hierarchical.islands import IslandTree, islands_of
from controllers.sequence.hierarchical.zone import Offer
from controllers.sequence.schedule import Schedule, arc_zones
from controllers.solvers import highs
from feeders.arrays import Bools, Floats


class Quote(NamedTuple):
    """What an island costs for a step beyond its zones' best. Infinite if it cannot be run."""

    excess: float
    reliefs: Floats  # for each of its arcs, the most that cutting it can save


@dataclass(frozen=True, eq=False)
class Candidate:
    closed: Bools  # steps × switches
    islands: list[tuple[IslandTree, ...]]  # for each step
    least_cost: float  # with no excess, and against a blackout

    @property
    def distinct_islands(self) -> list[IslandTree]:
        return list(dict.fromkeys(island for step in self.islands for island in step))


class Coordinator:
    """It knows how the zones are joined, and what they have told it. It holds no line or load."""

    def __init__(self, schedule: Schedule, offers: Sequence[Offer], operation_cost: float) -> None:
        self.schedule, self.offers, self.operation_cost = schedule, offers, operation_cost
        self.quotes: dict[IslandTree, Quote] = {}
        self._arcs = arc_zones(schedule.wiring)

    def cost_of(self, candidate: Candidate) -> float:
        excess = sum(self.quotes[island].excess for step in candidate.islands for island in step)
        return candidate.least_cost + excess

    def choose(self, seconds: float) -> tuple[Candidate | None, float, highs.Status]:
        """The sequence that looks cheapest, and its cost as far as that is known."""
        schedule, wiring = self.schedule, self.schedule.wiring
        builder = Builder(schedule.steps)
        switching = schedule.add_states(builder)
        moved = schedule.add_operations(builder, switching)
        excess = builder.variables(Role.SHARE, wiring.zone_bus, 0, cost=1)  # at each source's zone
        for island, quote in self.quotes.items():
            slopes, least = self._cut(island, quote)
            own = float(np.isfinite(quote.excess)), excess[:, [island.root]]
            builder.rows(wiring.zone_bus[:1], [own, (slopes, switching.feeds)], lower=least)
        program = builder.build()
        gains = np.array([offer.gain for offer in self.offers])
        program.variables.cost[moved] = self.operation_cost
        program.variables.cost[switching.live] = -gains
        found = highs.solve(program, gap=1e-7, seconds=seconds)
        if found.x is None:
            return None, np.inf, found.status
        closed, live, feeds = (
            found.x[each] > 0.5 for each in (switching.closed, switching.live, switching.feeds)
        )
        islands = [islands_of(wiring, *step) for step in zip(live, feeds, strict=True)]
        least = self.operation_cost * schedule.operations(closed) - (live @ gains).sum()
        return Candidate(closed, islands, float(least)), program.cost_of(found.x), found.status

    def _cut(self, island: IslandTree, quote: Quote) -> tuple[Floats, float]:
        """excess + slopes · feeds ≥ least.

        Feeding more zones costs no less, unless one of them can give power back.
        """
        is_barred = not np.isfinite(quote.excess)
        excess = 1.0 if is_barred else max(quote.excess, 0.0)
        reliefs = np.ones(len(island.arcs)) if is_barred else quote.reliefs.clip(0, excess)
        entries = [(0, arc[0], -relief) for arc, relief in zip(island.arcs, reliefs, strict=True)]
        entries += [
            (0, column, excess)
            for column, parent, child in self._arcs
            if parent in island.graph and child not in island.graph
            if self.offers[child].can_export
        ]
        return sparse(entries, (1, len(self._arcs))), excess - float(reliefs.sum())
