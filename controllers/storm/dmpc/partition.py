"""Remark 1 of Fu and others: subsystems of like size, with few lines between them."""

import numpy as np

from controllers.model.grid import Grid
from feeders.arrays import Ints


def cut_subsystems(grid: Grid, count: int) -> Ints:
    """Each planned bus's subsystem; -1 for the other buses.

    The parts are subtrees of the normal network, so one line joins each to the next, and the
    smallest is as large as it can be. A bus weighs as much as the variables that it brings.
    """
    parent: dict[int, int] = {}
    starts = grid.link_start[: len(grid.nodes)].tolist()
    for bus, start in zip(grid.node_bus.tolist(), starts, strict=True):
        parent.setdefault(bus, int(grid.node_bus[start]) if start >= 0 else -1)
    # A further source hangs where its tie or breaker meets the feeder.
    fed = set(parent.values())
    for link in range(len(grid.nodes), len(grid.link_end)):
        ends = grid.node_bus[[grid.link_start[link], grid.link_end[link]]].tolist()
        for bus, other in (ends, ends[::-1]):
            if parent[bus] < 0 and bus not in fed and (parent[other] >= 0 or other in fed):
                del parent[bus]
                parent[bus] = other
    size = len(grid.network.buses)
    weight = 3 * np.bincount(grid.node_bus, minlength=size) + np.bincount(
        grid.loads.bus, None, size
    )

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
