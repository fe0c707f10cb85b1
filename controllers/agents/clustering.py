"""Algorithm 1 of Roofegari nejad and Sun: about √N clusters of about √N buses."""

import numpy as np

from controllers.model.grid import Grid
from feeders.arrays import Ints

# Beyond this, more clusters are added in place of larger ones, which keeps an iteration's cost
# linear in the feeder's size.
MOST_BUSES_WANTED = 50


def cluster_buses(grid: Grid, wanted: int | None = None) -> Ints:
    """Each planned bus's cluster, counted from the sources; -1 for the other buses."""
    parent: dict[int, int] = {}
    starts = grid.link_start[: len(grid.nodes)].tolist()
    for bus, start in zip(grid.node_bus.tolist(), starts, strict=True):
        parent.setdefault(bus, int(grid.node_bus[start]) if start >= 0 else -1)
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
