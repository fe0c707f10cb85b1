"""The order in which agents round their devices: capacitors, then taps from the sources outwards.

So each regulator makes up for the rounding of those before it.
"""

from collections.abc import Mapping

import numpy as np

from feeders.arrays import Ints
from feeders.network import topology
from feeders.network.network import Network


def rounding_tiers(network: Network, closed: Mapping[str, bool]) -> tuple[Ints, Ints]:
    """For each bus and each regulator, how many regulators its supply has passed."""
    forest = topology.reach(network, topology.source_nodes(network), closed)
    regulator = {network.branch_index[e.name]: i for i, e in enumerate(network.regulators)}
    of_node, of_regulator = [0] * len(network.nodes), np.zeros(len(regulator), dtype=int)
    for node in forest.order:
        if (branch := int(forest.feeding_branch[node])) >= 0:
            of_node[node] = of_node[forest.feeding_node[node]] + (branch in regulator)
            if branch in regulator:
                of_regulator[regulator[branch]] = of_node[node]
    of_bus = np.zeros(len(network.buses), dtype=int)
    np.maximum.at(of_bus, network.node_bus, of_node)
    return of_bus, of_regulator
