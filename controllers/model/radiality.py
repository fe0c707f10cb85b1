"""Switch states, energisation and radiality, phase by phase.

These are (12) and (13) of Roofegari nejad and Sun, stated over the phases of each zone in place of
buses. A zone is live only if each such *zone phase* has exactly one parent, so a one-phase tie
cannot restore a three-phase area.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from controllers.model.grid import Grid
from controllers.model.program import Builder, Role, sparse
from feeders.arrays import Bools, Floats, Ints, Sparse
from feeders.network import topology

if TYPE_CHECKING:  # imported late, since the default controller has no use for it
    import networkx as nx

_SUPPLY = -1  # the root of the graph of zone phases


class Arc(NamedTuple):
    """A switch, feeding in one direction."""

    switch: int  # position in `Grid.switches`
    is_normal: bool
    pairs: tuple[tuple[int, int], ...]  # the parent and child zone phase of each conductor


class Wiring:
    """The ways in which zones can feed each other. It depends on no fault and no load."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.link_switch = np.full(len(grid.link_end), -1)
        for position, index in enumerate(grid.switches):
            self.link_switch[grid.links_of[index]] = position
        self.switch_names = [grid.network.branches[index].name for index in grid.switches]
        self.switch_bus = np.array([grid.branch_bus(name) for name in self.switch_names], dtype=int)
        self.is_locked: Bools = np.isin(self.switch_names, list(grid.circuit.locked_lines))
        self.normally_closed: Bools = np.array(
            [grid.network.branches[index].normally_closed for index in grid.switches], dtype=bool
        )

        zones = grid.circuit.bus_zone[grid.node_bus]
        _, heads, self.node_zone = np.unique(zones, return_index=True, return_inverse=True)
        self.zone_bus: Ints = grid.node_bus[heads]

        # A winding that mixes phases is never fed backwards, so its outputs start new zone phases.
        inputs = grid.ratio.tocsr()
        plain = np.flatnonzero((np.diff(inputs.indptr) == 1) & (self.link_switch < 0))
        pairs = zip(inputs.indices[inputs.indptr[plain]], grid.link_end[plain], strict=True)
        self.node_zone_phase = topology.components(len(grid.nodes), pairs)
        of_node = self.node_zone_phase.tolist()
        self.zone_of_phase = self.node_zone[np.unique(self.node_zone_phase, return_index=True)[1]]
        fixed = np.flatnonzero((np.diff(inputs.indptr) != 1) & (self.link_switch < 0))
        self._fixed_edges = [
            (of_node[start] if start >= 0 else _SUPPLY, of_node[end])
            for start, end in zip(grid.link_start[fixed], grid.link_end[fixed], strict=True)
        ]
        self.self_fed = {child for _, child in self._fixed_edges}
        self.arcs = self._possible_arcs()

    def _possible_arcs(self) -> list[Arc]:
        import networkx as nx

        grid, zone_phase, arcs = self.grid, self.node_zone_phase.tolist(), []
        for position, index in enumerate(grid.switches):
            if self.is_locked[position] and not self.normally_closed[position]:
                continue
            links = grid.links_of[index]
            pairs = [(zone_phase[grid.link_start[k]], zone_phase[grid.link_end[k]]) for k in links]
            is_normal = bool(self.normally_closed[position]) and links[0] < len(grid.nodes)
            arcs.append(Arc(position, is_normal, tuple(pairs)))
            arcs.append(Arc(position, False, tuple((child, parent) for parent, child in pairs)))
        arcs = [arc for arc in arcs if not any(child in self.self_fed for _, child in arc.pairs)]
        while True:
            dominator = nx.immediate_dominators(self.graph(arcs), _SUPPLY)
            into: dict[int, list[set[int]]] = {}
            for arc in arcs:
                children = {child for _, child in arc.pairs}
                for child in children:
                    into.setdefault(child, []).append(children)
            kept = [
                a for a in arcs if _has_supply(a, dominator) and self._can_be_completed(a, into)
            ]
            if len(kept) == len(arcs):
                return arcs
            arcs = kept

    def _can_be_completed(self, arc: Arc, into: dict[int, list[set[int]]]) -> bool:
        """Whether other switches could feed the phases of the zone that this one does not."""
        children = {child for _, child in arc.pairs}
        zone = np.flatnonzero(self.zone_of_phase == self.zone_of_phase[arc.pairs[0][1]])
        others = set(zone.tolist()) - children - self.self_fed
        return all(any(not fed & children for fed in into.get(each, ())) for each in others)

    def graph(self, arcs: list[Arc]) -> "nx.DiGraph":
        import networkx as nx

        return nx.DiGraph([*self._fixed_edges, *(pair for arc in arcs for pair in arc.pairs)])

    def loopable_zone_phases(self) -> list[set[int]]:
        """The groups of zone phases that could feed each other in a ring, with no source."""
        import networkx as nx

        groups = []
        for group in nx.strongly_connected_components(self.graph(self.arcs)):
            conductors = {
                (arc.switch, frozenset(pair))
                for arc in self.arcs
                for pair in arc.pairs
                if group.issuperset(pair)
            }
            if len(conductors) >= len(group) > 1:
                groups.append(group)
        return groups


def _has_supply(arc: Arc, dominator: dict[int, int]) -> bool:
    """Whether each parent can be fed by some way that avoids its child."""
    for parent, child in arc.pairs:
        while parent != _SUPPLY:
            if parent == child or parent not in dominator:
                return False
            parent = dominator[parent]
    return True


@dataclass(frozen=True, eq=False)
class Switching:
    """The variables' indices, each steps × elements."""

    closed: Ints
    live: Ints  # of each zone
    feeds: Ints  # of each arc
    conducts: Sparse  # from `feeds` to whether each switch joins two live zones


def add_switching(
    builder: Builder, wiring: Wiring, dead_buses: Bools, held_open: Bools, closing_cost: Floats
) -> Switching:
    """`dead_buses` and `held_open` may have a row for each step."""
    grid, arcs = wiring.grid, wiring.arcs
    may_live = ~dead_buses[..., wiring.zone_bus]
    has_source = np.isin(np.arange(len(wiring.zone_bus)), wiring.node_zone[grid.source_links])
    live = builder.variables(
        Role.TOPOLOGY, wiring.zone_bus, may_live & has_source, may_live, start=1
    )
    closed = builder.variables(
        Role.TOPOLOGY,
        wiring.switch_bus,
        wiring.is_locked & wiring.normally_closed & ~held_open,
        ~held_open & (wiring.normally_closed | ~wiring.is_locked),
        cost=closing_cost,
        start=wiring.normally_closed,
    )
    arc_switch = np.array([arc.switch for arc in arcs], dtype=int)
    arc_bus = wiring.switch_bus[arc_switch]
    is_normal = np.array([arc.is_normal for arc in arcs], dtype=bool)
    feeds = builder.variables(
        Role.TOPOLOGY, arc_bus, 0, ~held_open[..., arc_switch], start=is_normal
    )
    conducts = sparse([(s, a, 1.0) for a, s in enumerate(arc_switch)], (closed.shape[1], len(arcs)))

    # (13b): a switch feeds only if closed, and if closed beside a live zone it must feed.
    builder.rows(wiring.switch_bus, [(conducts, feeds), (-1, closed)], upper=0)
    first_links = [grid.links_of[index][0] for index in grid.switches]
    for ends in (grid.link_start, grid.link_end):
        beside = live[:, wiring.node_zone[ends[first_links]]]
        builder.rows(wiring.switch_bus, [(1, closed), (1, beside), (-conducts, feeds)], upper=1)
    parent_zone = wiring.zone_of_phase[[arc.pairs[0][0] for arc in arcs]]
    builder.rows(arc_bus, [(1, feeds), (-1, live[:, parent_zone])], upper=0)
    _one_parent_for_each_live_zone_phase(builder, wiring, feeds, live)
    for group in wiring.loopable_zone_phases():
        _no_ring_without_a_source(builder, wiring, sorted(group), feeds)
    return Switching(closed, live, feeds, conducts)


def _one_parent_for_each_live_zone_phase(
    builder: Builder, wiring: Wiring, feeds: Ints, live: Ints
) -> None:
    """(13c). The phases of a zone that have the same possible parents share one row."""
    parents: dict[int, list[int]] = {
        zone_phase: [] for zone_phase in range(len(wiring.zone_of_phase))
    }
    for column, arc in enumerate(wiring.arcs):
        for _, child in arc.pairs:
            parents[child].append(column)
    rows = sorted(
        {
            (wiring.zone_of_phase[s], tuple(a))
            for s, a in parents.items()
            if s not in wiring.self_fed
        }
    )
    zones = np.array([zone for zone, _ in rows], dtype=int)
    entries = [(row, column, 1.0) for row, (_, columns) in enumerate(rows) for column in columns]
    into = sparse(entries, (len(rows), len(wiring.arcs)))
    builder.equations(wiring.zone_bus[zones], [(into, feeds), (-1, live[:, zones])], 0)


def _no_ring_without_a_source(
    builder: Builder, wiring: Wiring, zone_phases: list[int], feeds: Ints
) -> None:
    """(13) alone lets PV feed a ring. A child lies deeper than its parent, which no ring can."""
    place = {zone_phase: position for position, zone_phase in enumerate(zone_phases)}
    depth = builder.variables(
        Role.SHARE, wiring.zone_bus[wiring.zone_of_phase[zone_phases]], 0, 1, start=0.5
    )
    column, switch, parent, child = np.array(
        [
            (column, arc.switch, place[parent], place[child])
            for column, arc in enumerate(wiring.arcs)
            for parent, child in arc.pairs
            if parent in place and child in place
        ]
    ).T
    least = 1 / len(zone_phases)
    terms = [(1, depth[:, child]), (-1, depth[:, parent]), (-1 - least, feeds[:, column])]
    builder.rows(wiring.switch_bus[switch], terms, lower=-1)
