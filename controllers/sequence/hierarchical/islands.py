"""The zones that one source feeds. What they cost depends on no other switch, and on no step."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controllers.sequence.schedule import Schedule, arc_zones
from feeders.arrays import Bools

Feed = tuple[int, int, int]  # an arc's column, and its parent and child zone


@dataclass(frozen=True)
class IslandTree:
    root: int  # the zone of its source
    columns: int  # a bit for each of its arcs
    arcs: tuple[Feed, ...] = field(compare=False)  # from the source outwards

    @cached_property
    def zones(self) -> list[int]:
        return sorted(self.behind(self.root))

    def behind(self, zone: int) -> set[int]:
        """The zone, and all that it feeds."""
        zones = {zone}
        for _, parent, child in self.arcs:
            if parent in zones:
                zones.add(child)
        return zones


def bits(flags: Bools) -> int:
    return sum(1 << place for place in np.flatnonzero(flags).tolist())


class Tracer:
    """(13) to (17) for one state of the switches, which has a bit for each that is closed."""

    def __init__(self, schedule: Schedule) -> None:
        wiring, grid = schedule.wiring, schedule.wiring.grid
        zones = range(len(wiring.zone_bus))
        self._phases = [bits(wiring.zone_of_phase == zone) for zone in zones]
        self._self_fed = [each & sum(1 << n for n in wiring.self_fed) for each in self._phases]
        sources = np.unique(wiring.node_zone[grid.source_links])
        self._roots = sources[~schedule.dead_buses[wiring.zone_bus[sources]]].tolist()
        self._beside = [0] * len(zones)
        for switch, index in enumerate(grid.switches):
            for ends in (grid.link_start, grid.link_end):
                self._beside[wiring.node_zone[ends[grid.links_of[index][0]]]] |= 1 << switch
        self._out: list[list[tuple[int, int, int, Feed]]] = [[] for _ in zones]
        for arc, feed in zip(wiring.arcs, arc_zones(wiring), strict=True):
            needs, gives = (sum({1 << n for n in side}) for side in zip(*arc.pairs, strict=True))
            self._out[feed[1]].append((1 << arc.switch, needs, gives, feed))

    def islands(self, closed: int) -> tuple[IslandTree, ...] | None:
        """None where the switches close a loop, or leave a phase of a live zone dark."""
        fed, unused, islands = self._self_fed.copy(), closed, []
        for root in self._roots:
            queue, arcs, columns = [root], [], 0
            for zone in queue:
                for switch, needs, gives, feed in self._out[zone]:
                    if switch & unused and not needs & ~fed[zone]:
                        if gives & fed[feed[2]]:
                            return None
                        fed[feed[2]] |= gives
                        unused, columns = unused ^ switch, columns | 1 << feed[0]
                        queue.append(feed[2])
                        arcs.append(feed)
            if any(
                self._beside[zone] & unused or fed[zone] != self._phases[zone] for zone in queue
            ):
                return None
            islands.append(IslandTree(root, columns, tuple(arcs)))
        return tuple(islands)
