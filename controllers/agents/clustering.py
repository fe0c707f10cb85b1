"""Cuts the feeder into subtrees, one for each agent."""

import numpy as np

from controllers.model.grid import Grid
from feeders.arrays import Floats, Ints
from feeders.case import Case

# Beyond this, more clusters are added in place of larger ones, which keeps an iteration's cost
# linear in the feeder's size.
MOST_BUSES_WANTED = 50
# An AC area's work is a fixed part and the cube of its ports, which balance near this many.
_MOST_PORTS = 70
_PLAIN_NODE = 0.1  # the weight of a node with nothing on it, which is eliminated once


def _parents(grid: Grid) -> dict[int, int]:
    """Of each planned bus, from the sources outwards; -1 at a source."""
    parent: dict[int, int] = {}
    starts = grid.link_start[: len(grid.nodes)].tolist()
    for bus, start in zip(grid.node_bus.tolist(), starts, strict=True):
        parent.setdefault(bus, int(grid.node_bus[start]) if start >= 0 else -1)
    return parent


def cluster_buses(grid: Grid, wanted: int | None = None) -> Ints:
    """Algorithm 1 of Roofegari nejad and Sun: about √N clusters of about √N buses.

    Each planned bus's cluster, counted from the sources; -1 for the other buses.
    """
    parent = _parents(grid)
    size = len(parent) / wanted if wanted else min(len(parent) ** 0.5, MOST_BUSES_WANTED)
    return _cut_forest(parent, np.ones(len(grid.network.buses)), size)


def cut_into_areas(case: Case, wanted: int | None = None) -> tuple[Ints, list[int]]:
    """Each bus's area, and each area's parent. Areas have about equal numbers of ports."""
    network, forest = case.network, case.circuit.forest
    node_bus, parent = network.node_bus.tolist(), dict[int, int]()
    hosts = {each.source.buses[0]: each.generator.buses[0] for each in case.formers}
    for node, start in zip(forest.order, forest.feeding_node[forest.order].tolist(), strict=True):
        if node_bus[node] not in hosts:
            is_fed = start >= 0 and node_bus[start] not in hosts
            parent.setdefault(node_bus[node], node_bus[start] if is_fed else -1)
    weights = np.full(len(network.nodes) + 1, _PLAIN_NODE)
    ported = (*network.switches, *network.loads, *network.capacitors, *network.generators)
    weights[[node for each in ported for end in each.terminals for node in end]] = 1
    by_bus = np.bincount(network.node_bus, weights[:-1]).astype(float)
    size = by_bus.sum() / wanted if wanted else min(2.5 * by_bus.sum() ** 0.5, _MOST_PORTS)
    area = np.maximum(_cut_forest(parent, by_bus, size), 0)
    area[list(hosts)] = area[list(hosts.values())]  # a forming source goes with its unit
    parents = dict[int, int]()
    for bus, above in parent.items():
        parents.setdefault(int(area[bus]), int(area[above]) if above >= 0 else 0)
    return area, [parents[each] for each in range(len(parents))]


def _cut_forest(parent: dict[int, int], weights: Floats, size: float) -> Ints:
    """Subtrees of about this weight. `parent` has each bus after its parent, and -1 for a root."""
    heads, weight = set(), weights.tolist()
    hanging: dict[int, list[tuple[float, int]]] = {bus: [] for bus in parent}
    for bus in reversed(parent):
        subtrees = sorted(hanging[bus])
        total = weight[bus] + sum(count for count, _ in subtrees)
        # Where branches meet, the largest is cut off if it is nearer the size than their sum.
        while subtrees and total - size > abs(size - subtrees[-1][0]):
            count, child = subtrees.pop()
            heads.add(child)
            total -= count
        if total >= size or parent[bus] < 0:
            heads.add(bus)
        else:
            hanging[parent[bus]].append((total, bus))

    cluster = np.full(len(weights), -1)
    numbers = iter(range(len(heads)))
    for bus, above in parent.items():
        cluster[bus] = next(numbers) if bus in heads else cluster[above]
    return cluster


def cut_subsystems(grid: Grid, count: int) -> Ints:
    """Remark 1 of Fu and others: each planned bus's subsystem; -1 for the other buses.

    The parts are subtrees of the normal network, so one line joins each to the next, and the
    smallest is as large as it can be. A bus weighs as much as the variables that it brings.
    """
    parent = _parents(grid)
    # A further source hangs where its tie or breaker meets the feeder.
    fed = set(parent.values())
    for link in range(len(grid.nodes), len(grid.link_end)):
        ends = grid.node_bus[[grid.link_start[link], grid.link_end[link]]].tolist()
        for bus, other in (ends, ends[::-1]):
            if parent[bus] < 0 and bus not in fed and (parent[other] >= 0 or other in fed):
                del parent[bus]
                parent[bus] = other
    size = len(grid.network.buses)
    weight = 3 * np.bincount(grid.node_bus, None, size) + np.bincount(grid.loads.bus, None, size)

    def heads(least: int) -> list[int]:
        """Cuts off every subtree as soon as it weighs enough."""
        below, found = weight.tolist(), []
        for bus in reversed(parent):
            if below[bus] >= least:
                found.append(bus)
            elif parent[bus] >= 0:
                below[parent[bus]] += below[bus]
        return found

    low, high = 1, int(weight.sum())
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if len(heads(middle)) >= count else (low, middle - 1)
    cut = set(heads(low)[: count - 1])
    subsystem, numbers = np.full(size, -1), iter(range(1, count))
    for bus, above in parent.items():
        subsystem[bus] = next(numbers) if bus in cut else subsystem[above] if above >= 0 else 0
    planned = subsystem >= 0
    subsystem[planned] = np.unique(subsystem[planned], return_inverse=True)[1]
    return subsystem
