"""Puts the elements of a compiled circuit together as a network."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from feeders.network import topology
from feeders.network.elements import GROUND, BranchKind, Element, primary_buses
from feeders.network.network import Network
from feeders.opendss.commands import edit, operate, quoted
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.reading.network.branches import read_branches, read_regulators
from feeders.opendss.reading.network.devices import (
    read_capacitors,
    read_generators,
    read_generators_and_stores,
    read_loads,
    read_sources,
    read_stages_on,
)
from feeders.opendss.reading.network.inventory import Inventory
from feeders.opendss.reading.preparation import Prepared

_MOST_NEUTRAL_PU = 0.6


def read_network(
    engine: DssExtensions,
    prepared: Prepared,
    positions: dict[str, tuple[float, float]],
    extra_switches: Collection[str],
    counts_energy: bool = False,
) -> Network:
    """Read the circuit that the engine holds, and add to the notes.

    This closes its ties, resets its taps and turns its capacitors on.
    """
    inventory = Inventory(engine, prepared, positions, extra_switches)
    regulators, stages_on = tuple(read_regulators(inventory)), read_stages_on(inventory)
    changes = [each for name in inventory.ties for each in operate(name, close=True)]
    changes += [edit(each.name, f"wdg={each.winding} tap=1") for each in regulators]
    for name, states in stages_on.items():
        changes += [f"Close {quoted(name)} 1", edit(name, f"states=[{'1 ' * len(states)}]")]
    engine.run(changes)
    engine.build_admittances()
    sources = tuple(read_sources(inventory))
    primary = primary_buses(inventory.buses, sources).tolist()
    network = Network(
        buses=inventory.buses,
        nodes=tuple(inventory.node_index),
        node_bus=np.array(
            [inventory.bus_index[n.rpartition(".")[0]] for n in inventory.node_index]
        ),
        branches=tuple(read_branches(inventory, primary, extra_switches)),
        sources=sources,
        loads=tuple(read_loads(inventory)),
        capacitors=tuple(read_capacitors(inventory, stages_on)),
        generators=tuple(
            read_generators_and_stores(inventory) if counts_energy else read_generators(inventory)
        ),
        regulators=regulators,
        unmodelled=tuple(Element(**inventory.placed(name)) for name in inventory.unmodelled),
        out_of_service=inventory.out_of_service,
        power_scale=inventory.scale,
    )
    if misnumbered := _misnumbered(network, prepared.voltages_pu):
        network = replace(network, misnumbered=misnumbered)
    # The jumper of an open delta is often drawn as a switch, but it opens only with its bank.
    switches = (network.branch_index[each.name] for each in network.switches)
    jumpers = [index for index in switches if len(network.bank(index)) > 1]
    if not jumpers:
        return network
    branches = list(network.branches)
    for index in jumpers:
        branches[index] = replace(branches[index], is_switch=False)
    return replace(network, branches=tuple(branches))


def _misnumbered(network: Network, voltages_pu: dict[str, float]) -> frozenset[int]:
    """Star points on nodes 1 to 3, and the nodes above 3 that carry a phase to another bus."""
    stars = {
        each.terminals[1][0]
        for each in network.capacitors
        if len(each.legs) > 1 and len(each.terminals) > 1 and len(set(each.terminals[1])) == 1
    }
    is_hot = np.array([voltages_pu.get(name, 0) > _MOST_NEUTRAL_PU for name in network.nodes])
    found = {n for n in stars if n != GROUND and network.is_phase[n] and not is_hot[n]}
    if (is_high := ~network.is_phase[:-1]).any():
        series = [each for each in network.branches if len(set(each.buses)) > 1]
        lines = (each.terminals for each in series if each.kind is BranchKind.LINE)
        pairs = [pair for ends in lines for pair in zip(*ends, strict=True) if GROUND not in pair]
        wire = topology.components(len(network.nodes), pairs)
        leaves = [n for each in (*series, *network.sources) for end in each.terminals for n in end]
        is_wired = np.isin(np.arange(len(wire)), leaves)
        found.update(np.flatnonzero(is_high & np.isin(wire, wire[is_hot & is_wired])).tolist())
    return frozenset(found)
