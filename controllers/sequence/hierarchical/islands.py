"""The zones that one source feeds. What they cost depends on no other switch, and on no step."""

from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from controllers.model.radiality import Wiring
from controllers.sequence.schedule import arc_zones
from feeders.arrays import Bools


@dataclass(frozen=True)
class IslandTree:
    root: int  # the zone of its source
    arcs: tuple[tuple[int, int, int], ...]  # each one's column, and its parent and child zone

    @cached_property
    def graph(self) -> nx.DiGraph:
        graph = nx.DiGraph((parent, child) for _, parent, child in self.arcs)
        graph.add_node(self.root)
        return graph

    @cached_property
    def zones(self) -> list[int]:
        return sorted(self.graph)

    def behind(self, zone: int) -> list[int]:
        """The zone, and all that it feeds."""
        return [zone, *nx.descendants(self.graph, zone)]


def islands_of(wiring: Wiring, live: Bools, feeds: Bools) -> tuple[IslandTree, ...]:
    arcs = [arc for arc in arc_zones(wiring) if feeds[arc[0]]]
    graph = nx.Graph(arc[1:] for arc in arcs)
    graph.add_nodes_from(np.flatnonzero(live).tolist())
    sources = set(wiring.node_zone[wiring.grid.source_links].tolist())
    return tuple(
        IslandTree(min(zones & sources), tuple(arc for arc in arcs if arc[1] in zones))
        for zones in sorted(nx.connected_components(graph), key=min)
    )
