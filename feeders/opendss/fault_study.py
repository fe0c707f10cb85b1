"""The current of a bolted fault, by OpenDSS's fault study: loads as admittances, and each bus's
open-circuit voltages behind its short-circuit matrix.

The study runs bus by bus, with `ZscRefresh`. `Solve mode=faultstudy` takes seconds for every bus
of a large feeder, and crashes the default engine on some that have generators.
"""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats
from feeders.errors import EngineError
from feeders.network.network import Network
from feeders.opendss.commands import disable
from feeders.opendss.engine import Engine


class FaultCurrents(NamedTuple):
    """In amperes, by node. Infinite where there is no such fault, or none was asked for."""

    to_ground: Floats
    between_phases: Floats  # the least, of the faults to the bus's other phases


def fault_currents(engine: Engine, network: Network, wanted: Bools, live: Bools) -> FaultCurrents:
    """Of the solved circuit that the engine holds, at the `wanted` nodes.

    Generators are left out: they may be off, and what they feed into a fault passes no device
    between it and the source.
    """
    units = (each.name for each in network.generators if each.name not in network.lone_devices)
    engine.run([*disable(units), "Set controlmode=off loadmodel=admittance", "Solve"])
    at_bus: dict[str, dict[int, complex]] = {
        network.buses[bus].name: {} for bus in network.node_bus[wanted]
    }
    for name, open_volts in zip(engine.nodes(), engine.voltages().tolist(), strict=True):
        if (bus := name.rpartition(".")[0]) in at_bus:
            at_bus[bus][network.node_index[name]] = open_volts

    found = FaultCurrents(*np.full((2, len(network.nodes)), np.inf))
    for (bus, own), ohms in zip(at_bus.items(), engine.short_circuit_ohms([*at_bus]), strict=True):
        nodes, volts = list(own), list(own.values())
        if len(ohms) != len(nodes) or not np.isfinite([*volts, *ohms.flat]).all():
            raise EngineError(f"it has no result at Bus.{bus}")
        phases = [place for place, node in enumerate(nodes) if live[node]]
        for one in phases:
            found.to_ground[nodes[one]] = abs(volts[one] / ohms[one, one])
            for other in (each for each in phases if each != one):
                loop = ohms[one, one] + ohms[other, other] - ohms[one, other] - ohms[other, one]
                amps = abs((volts[one] - volts[other]) / loop)
                found.between_phases[nodes[one]] = min(amps, found.between_phases[nodes[one]])
    return found
