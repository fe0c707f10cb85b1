"""Turns a low voltage or an overload in AC into lower flow limits, (3) of López and others."""

from collections.abc import Sequence

import networkx as nx
import numpy as np

from controllers.radiality import Wiring
from controllers.sequence.nodal_network import Span
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.state import AcState

_MARGIN = 0.01  # of the flow, since neither voltage nor current is quite linear in it
_AFTER_COLLAPSE = 0.6
_LEAST_KEPT = 0.3  # in one round, so that one far-off measurement cannot shut a branch


def tightened_limits(
    case: Case,
    wiring: Wiring,
    spans: Sequence[Span],
    flows: Sequence[tuple[int, float]],
    states: Sequence[AcState],
    too_low: Bools,
) -> Floats:
    """Limits for each branch and direction, from the last step. `too_low` marks its nodes.

    The limit goes on the tie that brought the load, and keeps the share of its flow that the
    broken limit has room for, measured from the step before the first tie closed.
    """
    tree = nx.DiGraph()
    tree.add_nodes_from(range(len(wiring.zone_bus)))
    for number, (span, (direction, _)) in enumerate(zip(spans, flows, strict=True)):
        if direction:
            tree.add_edge(*span.ends[::direction], span=number)
    ties = [edge for edge in tree.edges if not wiring.normally_closed[spans[tree.edges[edge]["span"]].switches[0]]]
    ties_closed = [sum(s.closed[n] for n, was in zip(wiring.switch_names, wiring.normally_closed, strict=True) if not was) for s in states]
    before = states[max(ties_closed.count(0) - 1, 0)] if ties else None

    kept: dict[tuple[int, int], float] = {}
    if states[-1].failure:
        kept = dict.fromkeys(ties, _AFTER_COLLAPSE)
    else:
        undirected = tree.to_undirected(as_view=True)
        for zone, (with_ties, alone) in _room(case, wiring, before, states[-1], too_low).items():
            path = nx.ancestors(tree, zone) | {zone}
            near = nx.node_connected_component(undirected, zone)
            blamed = [e for e in ties if e[1] in path] or [e for e in ties if e[1] in near]
            for edge in blamed or tree.in_edges(zone) or tree.out_edges(zone):
                kept[edge] = min(kept.get(edge, 1.0), with_ties if blamed else alone)

    limits = np.full((len(spans), 2), np.inf)
    for edge, share in kept.items():
        number = tree.edges[edge]["span"]
        flow = flows[number][1]
        limits[number, int(flow < 0)] = abs(flow) * max(share - _MARGIN, _LEAST_KEPT)
    return limits


def _room(
    case: Case, wiring: Wiring, before: AcState | None, now: AcState, too_low: Bools
) -> dict[int, Floats]:
    """For each zone with a broken limit, the share that fits: of the ties' load, and of all load."""
    network, volts = case.network, now.magnitudes_pu
    zone_of = dict(zip(case.circuit.bus_zone[wiring.zone_bus].tolist(), range(len(wiring.zone_bus)), strict=True))
    unloaded = np.abs(wiring.grid.no_load_pu[wiring.grid.source_links]).max()
    earlier_volts, earlier_amps = np.full(len(volts), unloaded), np.zeros(len(network.branches))
    if before is not None and not before.failure:
        earlier_volts = np.where(before.live, before.magnitudes_pu, unloaded)
        earlier_amps = before.heaviest_current[0]
    amps, low = now.heaviest_current[0], case.voltage_band_pu[0]
    broken = [
        (network.node_bus[node], volts[node], low[node], [earlier_volts[node], unloaded])
        for node in np.flatnonzero(too_low)
    ] + [
        (network.branches[i].buses[-1], amps[i], case.limit_amps[i], [earlier_amps[i], 0.0])
        for i in np.flatnonzero(amps > case.limit_amps * (1 + 1e-5))
    ]
    room: dict[int, Floats] = {}
    for bus, value, limit, starts in broken:
        zone = zone_of.get(int(case.circuit.bus_zone[bus]))
        if zone is not None:
            shares = 1 - abs(value - limit) / np.maximum(np.abs(np.subtract(starts, value)), 1e-9)
            room[zone] = np.minimum(room.get(zone, 1.0), shares)
    return room
