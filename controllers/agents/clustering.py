"""Cuts the feeder into subtrees, one for each agent."""

import numpy as np

from controllers.model.grid import Grid
from feeders.arrays import Ints

# Beyond this, more clusters are added in place of larger ones, which keeps an iteration's cost
# linear in the feeder's size.
MOST_BUSES_WANTED = 50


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

    heads = set()
    hanging: dict[int, list[tuple[int, int]]] = {bus: [] for bus in parent}
    for bus in reversed(parent):
        subtrees = sorted(hanging[bus])
        total = 1 + sum(count for count, _ in subtrees)
        # Where branches meet, the largest is cut off if it is nearer the size than their sum.
        while subtrees and total - size > abs(size - subtrees[-1][0]):
            count, child = subtrees.pop()
            heads.add(child)
            total -= count
        if total >= size or parent[bus] < 0:
            heads.add(bus)
        else:
            hanging[parent[bus]].append((total, bus))

    cluster = np.full(len(grid.network.buses), -1)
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
