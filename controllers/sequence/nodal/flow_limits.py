"""Turns a low voltage or an overload in AC into lower limits: (3) and (5) of López and others."""

from collections.abc import Sequence

import networkx as nx
import numpy as np

from controllers.model.radiality import Wiring
from controllers.sequence.spans import Span
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.network.state import AcState

_MARGIN = 0.01  # of the flow, since neither voltage nor current is quite linear in it
_AFTER_COLLAPSE = 0.6
_LEAST_KEPT = 0.3  # in one round, so that one far-off measurement cannot shut a branch


class FlowLimits:
    """In pu. They begin as the switches' ratings at unity power factor, and only ever fall."""

    def __init__(self, case: Case, wiring: Wiring, spans: Sequence[Span]) -> None:
        self.case, self.wiring, self.spans = case, wiring, spans
        grid = wiring.grid
        ratings = case.limit_amps[grid.link_branch] * grid.base_kv[grid.link_end] / grid.base_kva
        # From each branch's first node to its second, and back.
        self.branches: Floats = np.reshape([[ratings[s.links].sum()] * 2 for s in spans], (-1, 2))
        self.sources: Floats = np.full(len(wiring.zone_bus), np.inf)  # by zone
        self._is_tie = [not wiring.normally_closed[each.switches[0]] for each in spans]

    def tighten(
        self,
        flows: Sequence[tuple[int, float]],
        supplied: Floats,
        states: Sequence[AcState],
        too_low: Bools,
    ) -> None:
        """Learn from the last step, which carries the most. `too_low` marks its nodes.

        The limit goes on the tie that brought the load. Where no tie did, it goes on whatever
        feeds the zone. `flows` and `supplied` are the branches' and the sources' own figures.
        """
        tree = nx.DiGraph()
        tree.add_nodes_from(range(len(self.sources)))
        for number, (span, (direction, _)) in enumerate(zip(self.spans, flows, strict=True)):
            if direction:
                tree.add_edge(*span.ends[::direction], number=number)
        ties = {child: n for _, child, n in tree.edges(data="number") if self._is_tie[n]}

        def limit(number: int, share: float) -> None:
            flow = flows[number][1]
            place = number, int(flow < 0)
            self.branches[place] = min(self.branches[place], abs(flow) * _kept(share))

        if states[-1].failure:
            for number in ties.values():
                limit(number, _AFTER_COLLAPSE)
            return
        room = self._room(states, too_low)
        # Only an island's worst zone counts, since its cure may cure the others.
        for island in nx.weakly_connected_components(tree):
            if not island & room.keys():
                continue
            zone = min(island & room.keys(), key=lambda each: room[each][1])
            of_ties, of_all = room[zone]
            blamed = (nx.ancestors(tree, zone) | {zone}) & ties.keys() or island & ties.keys()
            if blamed:
                limit(max((ties[each] for each in blamed), key=lambda n: abs(flows[n][1])), of_ties)
            elif supplied[zone] > 0:
                self.sources[zone] = min(self.sources[zone], supplied[zone] * _kept(of_all))
            else:
                for *_, number in tree.in_edges(zone, data="number"):
                    limit(number, of_all)

    def _room(self, states: Sequence[AcState], too_low: Bools) -> dict[int, Floats]:
        """For each zone with a broken limit, the share that fits: of the ties' load, and of all."""
        case, grid, network, now = self.case, self.wiring.grid, self.case.network, states[-1]
        unloaded = np.abs(grid.no_load_pu[grid.source_links]).max()
        ties = [each.name for each in network.switches if not each.normally_closed]
        before = next((s for s in reversed(states) if not any(s.closed[n] for n in ties)), now)
        earlier_volts = np.where(before.live, before.magnitudes_pu, unloaded)
        volts, low = now.magnitudes_pu, case.voltage_band_pu[0]
        amps, earlier_amps = now.heaviest_current[0], before.heaviest_current[0]
        broken = [
            (network.node_bus[node], volts[node], low[node], [earlier_volts[node], unloaded])
            for node in np.flatnonzero(too_low)
        ] + [
            (network.branches[i].buses[-1], amps[i], case.limit_amps[i], [earlier_amps[i], 0.0])
            for i in np.flatnonzero(amps > case.limit_amps * (1 + 1e-5))
        ]
        zones = case.circuit.bus_zone[self.wiring.zone_bus].tolist()
        room: dict[int, Floats] = {}
        for bus, value, bound, starts in broken:
            if case.circuit.bus_zone[bus] in zones:
                zone = zones.index(case.circuit.bus_zone[bus])
                caused = np.maximum(np.abs(np.subtract(starts, value)), 1e-9)
                room[zone] = np.minimum(room.get(zone, 1.0), 1 - abs(value - bound) / caused)
        return room


def _kept(share: float) -> float:
    return max(share - _MARGIN, _LEAST_KEPT)
