"""The uncorrected linear model, solved for the intact feeder."""

import numpy as np
from scipy.sparse.linalg import spsolve

from controllers.model.grid import Grid
from feeders.arrays import Floats


def voltage_errors_pu(grid: Grid) -> Floats:
    """Linear less AC at each live node of the grid, with AC's taps, capacitors and generation."""
    state, network, count = grid.circuit.intact, grid.network, len(grid.nodes)
    live = state.live[grid.nodes]
    taken = live * (
        grid.loads.split @ grid.load_pu
        + grid.capacitors.split @ (grid.capacitor_pu * state.capacitor_shares)
        + grid.generators.split @ state.drawn_kva(network.generators) / grid.base_kva
    )
    flows = spsolve((grid.arrive - grid.draw)[:, :count].tocsc().astype(complex), taken)
    taps = np.array([state.taps[each.name] for each in network.regulators])
    rises = grid.source_u + grid.tap_gain @ taps - 2 * (grid.drop[:, :count] @ flows).real
    u = spsolve((grid.arrive.T - grid.ratio).tocsr()[:count].tocsc(), rises[:count])
    errors: Floats = np.sqrt(np.maximum(u, 0)) - state.magnitudes_pu[grid.nodes]
    return np.extract(live & network.node_is_primary[grid.nodes], errors)
