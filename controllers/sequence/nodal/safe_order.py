"""Puts the way to a final topology into a safe order: isolate, open, close."""

from collections.abc import Sequence

import numpy as np

from controllers.sequence.schedule import Schedule
from controllers.sequence.spans import Span
from feeders.arrays import Bools, Floats
from feeders.network import topology


def live_zones(schedule: Schedule, spans: Sequence[Span], closed: Bools) -> Bools:
    wiring = schedule.wiring
    joined = (each.ends for each in spans if closed[list(each.switches)].any())
    labels = topology.components(len(wiring.zone_bus), joined)
    sources = wiring.node_zone[wiring.grid.source_links]
    return np.isin(labels, labels[sources[~schedule.dead_buses[wiring.zone_bus[sources]]]])


def safe_order(schedule: Schedule, spans: Sequence[Span], wanted: Bools, costs: Floats) -> Bools:
    """The switches' states at each step. `costs` has the cost of each dead zone.

    While switches open, what is live is part of the old network; while they close, part of the
    new one. So no step can make a loop. Switches between zones that stay dead are left alone.
    """
    states, closed = list(schedule.forced), schedule.isolated
    final = live_zones(schedule, spans, wanted)
    moves = [
        list(each.switches)
        for each in spans
        if final[list(each.ends)].any() and wanted[each.switches[0]] != closed[each.switches[0]]
    ]

    def after(switches: list[int]) -> Bools:
        return closed ^ np.isin(np.arange(len(closed)), switches)

    def preference(switches: list[int]) -> tuple[bool, float]:
        return closed[switches[0]], float(costs @ live_zones(schedule, spans, after(switches)))

    def is_done() -> bool:
        """The closings that are left would reach only zones that cost nothing while dead."""
        waiting = final & ~live_zones(schedule, spans, closed)
        return not costs[waiting].any() and not any(closed[each[0]] for each in moves)

    operations = 0
    while moves and not is_done():
        move = max(moves, key=preference)
        moves.remove(move)
        # The phases of one branch move together, since a zone cannot run on some of them.
        closed = after(move)
        if 0 < operations <= schedule.most_operations - len(move):
            states[-1], operations = closed, operations + len(move)
        else:
            states, operations = [*states, closed], len(move)
    return np.array(states + [closed] * (schedule.steps - len(states)), dtype=bool)
