"""LinDistFlow as the papers have it: no losses, loads at their rated power, and no correction."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from controllers.model.grid import Grid
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.state import AcState


class LinearFlow(NamedTuple):
    volts_pu: Floats  # at each node of the grid; 0 where it is dead
    power_pu: Complexes  # of each link
    drawn_kva: Complexes  # by each load, and then each generator


def linear_flow(grid: Grid, state: AcState, fed: Bools, shares: Floats) -> LinearFlow | None:
    """With AC's switches, taps, capacitors and generation. None unless the fed nodes are radial."""
    network, is_fed = grid.network, fed[grid.nodes]
    opened = [network.branch_index[name] for name, closed in state.closed.items() if not closed]
    conducts = is_fed[grid.link_end] & np.append(is_fed, True)[grid.link_start]
    nodes = np.flatnonzero(is_fed)
    links = np.flatnonzero(conducts & ~np.isin(grid.link_branch, opened))
    return _solved(grid, state, nodes, links, shares) if len(links) == len(nodes) else None


def _solved(grid: Grid, state: AcState, nodes: Ints, links: Ints, shares: Floats) -> LinearFlow:
    network = grid.network
    generated_kva = state.drawn_kva(network.generators)
    taken = state.live[grid.nodes] * (
        grid.loads.split @ (grid.load_pu * shares)
        + grid.capacitors.split @ (grid.capacitor_pu * state.capacitor_shares)
        + grid.generators.split @ generated_kva / grid.base_kva
    )
    power, u = np.zeros(len(grid.link_end), dtype=complex), np.zeros(len(grid.nodes))
    if nodes.size:
        through = (grid.arrive - grid.draw)[nodes][:, links]
        power[links] = spsolve(through.tocsc().astype(complex), taken[nodes])
        taps = np.array([state.taps[each.name] for each in network.regulators])
        rises = grid.source_u + grid.tap_gain @ taps - 2 * (grid.drop @ power).real
        across = (grid.arrive.T - grid.ratio).tocsr()[links][:, nodes]
        u[nodes] = spsolve(across.tocsc(), rises[links])
    drawn_kva = np.concatenate([shares * grid.load_pu * grid.base_kva, generated_kva])
    return LinearFlow(np.sqrt(np.maximum(u, 0)), power, drawn_kva)


def unfolded(grid: Grid, flow: LinearFlow) -> tuple[Floats, Floats]:
    """Every node's voltage and every branch's heaviest current, in the lumped secondaries too."""
    network = grid.network
    (load_legs, load_parts), (unit_legs, unit_parts) = grid.loads.legs, grid.generators.legs
    legs = sp.vstack([load_legs, unit_legs]), sp.block_diag([load_parts, unit_parts])
    kv, ka = grid.secondaries.flow(grid.voltages_kv(flow.volts_pu), legs, flow.drawn_kva)
    amps = 1000 * np.abs(ka)
    rated_kv = flow.volts_pu[grid.rated_node] * grid.base_kv[grid.rated_node]
    kva = np.abs(grid.rated_flow @ flow.power_pu) * grid.base_kva
    amps[grid.rated_conductor] = np.divide(
        kva, rated_kv, out=np.zeros_like(kva), where=rated_kv > 0
    )
    return np.abs(kv[:-1]) / network.node_base_kv, network.heaviest(amps)[0]


def voltage_errors_pu(grid: Grid) -> Floats:
    """Linear less AC in the intact feeder, at each live primary node. A loop is cut at its tie."""
    state, network = grid.circuit.intact, grid.network
    live = state.live[grid.nodes]
    tree = np.arange(len(grid.nodes))
    flow = _solved(grid, state, tree, tree, np.ones(len(network.loads)))
    errors: Floats = flow.volts_pu - state.magnitudes_pu[grid.nodes]
    return np.extract(live & network.node_is_primary[grid.nodes], errors)
