"""Sub-problem II, (31) of Shen and others: the cheapest binaries within (11) to (19).

For a binary x² = x, so the cost is linear. It is given for each step, and for x, w, and y of the
closings and of the openings. Both ways to solve it are exact.
"""

import numpy as np

from controllers.model.program import Builder, sparse
from controllers.sequence.hierarchical.islands import Tracer, bits
from controllers.sequence.hierarchical.published.model import add_operations
from controllers.sequence.schedule import Schedule
from controllers.solvers.central import required
from controllers.solvers.highs import Highs
from controllers.solvers.lazy_rows import LazyRule
from feeders.arrays import Floats

_MOST_LISTED_SWITCHES = 14
_WHOLE = 1e-6


class ByMilp:
    def __init__(self, schedule: Schedule) -> None:
        builder, at, given = (
            Builder(schedule.steps),
            schedule.wiring.switch_bus,
            len(schedule.forced),
        )
        switching = schedule.add_states(builder)  # (13) to (17)
        w = switching.closed
        y = add_operations(builder, schedule, at, w)
        total = sparse([(0, each, 1.0) for each in range(2 * len(at))], (1, 2 * len(at)))
        builder.rows(
            schedule.wiring.zone_bus[:1], [(total, y[given:])], upper=schedule.most_operations
        )
        builder.rows(at, [(1, y[:, : len(at)]), (1, y[:, len(at) :])], upper=1)
        builder.equations(at, [(1, w[:given])], schedule.forced)  # (18)
        builder.rows(at, [(1, w[given:])], schedule.held_closed, ~schedule.held_open)
        program, self._binaries = builder.build(), np.hstack([switching.live, w, y])
        self._highs = Highs(program, LazyRule(broken=_WHOLE), {"mip_rel_gap": 0})
        self._highs.take_in(np.arange(len(program.rows.lower)))
        self._last: Floats | None = None

    def cheapest(self, cost: Floats, seconds: float) -> Floats:
        """The relaxation starts from its last basis, and its optimum is mostly whole already."""
        highs, variables = self._highs, self._highs.program.variables
        variables.cost[self._binaries] = cost / np.abs(cost).max()
        highs.price(variables.cost)
        found = highs.relax(seconds)
        if found.x is None or np.abs(found.x - found.x.round())[variables.integer].max() > _WHOLE:
            found = highs.branch(variables.integer, seconds, self._last)
        if found.x is not None or self._last is None:  # else the time is up
            self._last = required(found, "sequence").round()
        return self._last[self._binaries]


class ByListing:
    """A shortest path through all radial states. With few switches it is fifty times as fast."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, tracer, self._given = schedule, Tracer(schedule), len(schedule.forced)
        self._free = np.flatnonzero(~(schedule.held_open | schedule.held_closed))
        flips = [1 << each for each in self._free.tolist()]
        found = {bits(schedule.isolated): None}
        for _ in range(schedule.steps - self._given):
            near = {state ^ flip for state in found for flip in flips} - found.keys()
            found |= {each: None for each in sorted(near) if tracer.islands(each) is not None}
        number = {state: place for place, state in enumerate(found)}
        # For each state and move, where it comes from. The last state is none, and never reached.
        self._before = np.array([[number.get(s ^ f, -1) for f in (0, *flips)] for s in found])
        zones, switches = len(schedule.wiring.zone_bus), len(schedule.isolated)

        def flags(state: int) -> list[bool]:
            live = {zone for each in tracer.islands(state) or () for zone in each.zones}
            return [z in live for z in range(zones)] + [state >> n & 1 > 0 for n in range(switches)]

        self._flags = np.array([flags(each) for each in found], dtype=float)
        self._forced = [flags(bits(each)) for each in schedule.forced]
        # The y that each move sets; the last is that of no move.
        self._y = np.full(self._before.shape, -1)
        self._y[:, 1:] = self._free + switches * (self._flags[:, zones + self._free] == 0)

    def cheapest(self, cost: Floats, seconds: float) -> Floats:
        count, width = self._flags.shape
        totals, choices = np.append(0, np.full(count, np.inf)), []
        for step in cost[self._given :]:
            ways = totals[self._before] + np.append(step[width:], 0)[self._y]
            choices.append(choice := ways.argmin(axis=1))
            totals[:-1] = ways[np.arange(count), choice] + self._flags @ step[:width]
        path = [int(totals.argmin())]
        for choice in reversed(choices):
            path.append(self._before[path[-1], choice[path[-1]]])
        flags = np.array([*self._forced, *self._flags[path[-2::-1]]], dtype=float)
        normal = self._schedule.wiring.normally_closed
        moves = np.diff(np.vstack([normal, flags[:, width - len(normal) :]]), axis=0)
        return np.hstack([flags, moves > 0, moves < 0])


def central_controller(schedule: Schedule) -> ByMilp | ByListing:
    free = ~(schedule.held_open | schedule.held_closed)
    is_small = free.sum() <= _MOST_LISTED_SWITCHES and schedule.most_operations == 1
    return ByListing(schedule) if is_small else ByMilp(schedule)
