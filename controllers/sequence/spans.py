"""The switchable branches between zones: the switches that must move together."""

from dataclasses import dataclass

import numpy as np

from controllers.model.radiality import Arc, Wiring
from controllers.sequence.schedule import arc_zones


@dataclass(frozen=True)
class Span:
    """A branch: one switch, or one-phase switches that join the same zones side by side."""

    switches: tuple[int, ...]  # positions in `Grid.switches`
    links: list[int]
    ends: tuple[int, int]  # zones
    can_feed: tuple[bool, bool]  # every phase of the second zone, and of the first


def spans(wiring: Wiring) -> list[Span]:
    grid = wiring.grid
    ways = {
        (arc.switch, *zones[1:]): arc
        for arc, zones in zip(wiring.arcs, arc_zones(wiring), strict=True)
    }

    def can_feed(switches: list[int], parent: int, child: int) -> bool:
        arcs: list[Arc] = [ways[key] for s in switches if (key := (s, parent, child)) in ways]
        fed = sorted(zone_phase for arc in arcs for _, zone_phase in arc.pairs)
        needed = set(np.flatnonzero(wiring.zone_of_phase == child).tolist()) - wiring.self_fed
        return len(arcs) == len(switches) and fed == sorted(needed)

    groups: dict[tuple[int, int, bool, int], list[int]] = {}
    for switch, index in enumerate(grid.switches):
        link = grid.links_of[index][0]
        one, other = sorted(wiring.node_zone[[grid.link_start[link], grid.link_end[link]]].tolist())
        is_whole = can_feed([switch], one, other) or can_feed([switch], other, one)
        key = one, other, bool(wiring.normally_closed[switch]), switch if is_whole else -1
        if one != other:
            groups.setdefault(key, []).append(switch)
    return [
        Span(
            tuple(group),
            [link for switch in group for link in grid.links_of[grid.switches[switch]]],
            (one, other),
            (can_feed(group, one, other), can_feed(group, other, one)),
        )
        for (one, other, _, _), group in groups.items()
    ]
