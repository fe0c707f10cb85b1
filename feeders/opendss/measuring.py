"""Measures the state of the circuit that an engine has solved."""

from collections.abc import Sequence

import numpy as np

from feeders.network.network import Network
from feeders.network.state import AcState
from feeders.opendss.engine import Engine, OpenConductors, numbers
from feeders.opendss.solving import Solution


def measure(engine: Engine, network: Network, solution: Solution) -> AcState:
    banks = [each.name for each in network.capacitors if each.is_switched]
    nodes, volts, amps, opened, (ratios, stages) = engine.meters(
        [] if solution.failure else list(network.conductor_spans),
        [*(each.name for each in network.switches), *banks],
        ([each.name for each in network.regulators], "taps"),
        (banks, "states"),
    )
    voltages_pu = np.zeros(len(network.nodes), dtype=complex)
    currents = np.zeros(len(network.conductor_nodes), dtype=complex)
    if not solution.failure:
        voltages_pu[list(map(network.node_index.__getitem__, nodes))] = volts
        voltages_pu /= 1000 * network.node_base_kv
        currents = network.power_scale * amps.astype(complex)
    return AcState(
        network,
        solution.failure,
        voltages_pu,
        currents,
        closed={
            each.name: _conducts(
                opened, each.name, network.is_phase[list(each.terminals[0])].tolist()
            )
            for each in network.switches
        },
        taps={
            each.name: round((numbers(answer)[each.winding - 1] - 1) / each.step_pu)
            for each, answer in zip(network.regulators, ratios, strict=True)
        },
        capacitor_stages={
            name: 0 if name in opened else round(sum(numbers(states)))
            for name, states in zip(banks, stages, strict=True)
        },
        solved_by=solution.commands,
        tolerance=solution.tolerance,
    )


def _conducts(opened: OpenConductors, name: str, is_phase: Sequence[bool]) -> bool:
    """Whether any phase is closed at both ends."""
    if name not in opened:
        return True
    conductors = zip(is_phase, *opened[name], strict=False)
    return any(counts and not any(ends) for counts, *ends in conductors)
