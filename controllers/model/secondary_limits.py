"""Brings a limit that was broken inside a lumped secondary into the model, as one linear row."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from controllers.model.grid import Grid
from feeders.arrays import Complexes, Floats, Sparse
from feeders.case import Case
from feeders.network.elements import Load
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

_MARGIN = 1e-3  # of the limit


@dataclass(frozen=True, eq=False)
class Cut:
    """The limit as a share of itself, linear around the replayed step."""

    step: int
    node: int  # the grid node that feeds the secondary
    per_share: Sparse
    per_generator_p: Sparse
    per_generator_q: Sparse
    per_u: float
    most: float


def broken_secondary_limits(
    case: Case, grid: Grid, step: int, setting: Setting, state: AcState
) -> dict[tuple[int, str], Cut]:
    network, secondaries = grid.network, grid.secondaries
    cuts = {}
    amps, conductors = state.heaviest_current
    nodes = network.conductor_nodes[conductors]
    for index in secondaries.branches:
        limit = case.limit_amps[index]
        if amps[index] > limit * (1 + 1e-5):
            branch = network.branches[index]
            conductor = conductors[index]
            current = state.currents_a[conductor]
            weights = secondaries.current_weights(conductor) * 1000 * amps[index] / current / limit
            excess = amps[index] / limit - 1
            cuts[step, branch.name] = _cut(
                grid, step, setting, state, nodes[index], weights, excess, 0
            )

    low, high = case.voltage_band_pu
    volts = state.magnitudes_pu
    outside = np.where(case.checked_nodes & state.live, np.maximum(low - volts, volts - high), 0)
    for node in secondaries.nodes[outside[secondaries.nodes] > 1e-6].tolist():
        sign = 1 if volts[node] > high[node] else -1
        weights = np.zeros(secondaries.size, dtype=complex)
        weights[node] = sign * volts[node] / state.voltages_kv[node]
        cut = _cut(grid, step, setting, state, node, weights, outside[node], sign)
        cuts[step, network.nodes[node]] = cut
    return cuts


def _cut(
    grid: Grid,
    step: int,
    setting: Setting,
    state: AcState,
    node: int,
    weights: Complexes,
    excess: float,
    per_primary_pu: float,
) -> Cut:
    """`weights` give the limited quantity from node voltages; it must fall by `excess`."""
    network, secondaries = grid.network, grid.secondaries
    head = int(grid.index[abs(secondaries.spread[[node]]).argmax()])
    by_load, by_generator = (
        secondaries.response(weights, each.legs, state.voltages_kv)
        * (each.bus == grid.node_bus[head])
        for each in (grid.loads, grid.generators)
    )
    per_share = (by_load * grid.load_pu.conj()).real * grid.base_kva
    per_p, per_q = -by_generator.real * grid.base_kva, -by_generator.imag * grid.base_kva
    shares, outputs = setting.load_shares(network), setting.generator_kva(network) / grid.base_kva
    from_generators = per_p @ outputs.real + per_q @ outputs.imag

    # A device's current goes with its voltage to the power of (exponent − 1).
    volts = state.magnitudes_pu[grid.nodes[head]]
    per_volt = per_primary_pu - from_generators / volts
    for index in np.flatnonzero(per_share * shares):
        exponent = _exponent(network.loads[index], state)
        per_volt += per_share[index] * shares[index] * (exponent - 1) / volts
    per_u = per_volt / (2 * volts)
    now = per_share @ shares + from_generators + per_u * volts**2
    most = now - excess - _MARGIN
    return Cut(step, head, _row(per_share), _row(per_p), _row(per_q), per_u, most)


def _exponent(load: Load, state: AcState) -> float:
    """How the load's apparent power follows its voltage."""
    legs = state.leg_voltages_pu(load)
    if min(legs) < load.model_band_pu[0] or max(legs) > load.model_band_pu[1]:
        return 2.0
    of_kw, of_kvar = (sum(a * b for a, b in terms) for terms in (load.kw_terms, load.kvar_terms))
    return (of_kw * load.kw**2 + of_kvar * load.kvar**2) / (load.kw**2 + load.kvar**2)


def _row(values: Floats) -> Sparse:
    return sp.csr_array(np.where(np.abs(values) > 1e-9, values, 0)[None])
