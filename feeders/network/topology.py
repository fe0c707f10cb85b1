"""Zones, and how each node is reached from a source."""

import heapq
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feeders.arrays import Bools, Floats, Ints
from feeders.network.elements import Branch, BranchKind, Network


def components(size: int, pairs: Iterable[tuple[int, int]]) -> Ints:
    """A label for each of `size` items, shared by those that the pairs join."""
    ends = np.array(list(pairs), dtype=int).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    labels: Ints = connected_components(graph, directed=False)[1]
    return labels


def joined_buses(network: Network, branches: Iterable[Branch]) -> Ints:
    pairs = ((each.buses[0], other) for each in branches for other in each.buses[1:])
    return components(len(network.buses), pairs)


def connected_buses(network: Network, closed: Mapping[str, bool], roots: Iterable[int]) -> Bools:
    """The buses that closed switches join to the root buses, on any phase."""
    labels = joined_buses(network, (b for b in network.branches if closed.get(b.name, True)))
    return np.isin(labels, labels[list(roots)])


class Closure(NamedTuple):
    """A conductor that reaches a node which already has a supply."""

    branch: int
    start: int  # the node that it comes from
    node: int


@dataclass(frozen=True, eq=False)
class Reach:
    """A spanning forest, node by node."""

    order: list[int]  # the nodes reached, each after those that feed it
    feeding_branch: Ints  # for each node; -1 at a root, and where it is not reached
    feeding_node: Ints  # the node before it; for a transformer, the first of its supply side
    closures: list[Closure]

    @property
    def reached(self) -> Bools:
        mask = np.zeros(len(self.feeding_branch), dtype=bool)
        mask[self.order] = True
        return mask


def reach(network: Network, roots: Iterable[int], closed: Mapping[str, bool] | None) -> Reach:
    """Follow the conductors from the root nodes, through the closed switches.

    With `closed=None` every switch is passed, but as late as possible and ties last, so that the
    forest is the normal configuration and each closure is a switch wherever one could be.
    """
    is_phase = network.is_phase.tolist()
    ends: list[list[tuple[int, int, int]]] = [[] for _ in network.nodes]
    for index, branch in enumerate(network.branches):
        if closed is None or closed.get(branch.name, True):
            for end, nodes in enumerate(branch.terminals):
                for position, node in enumerate(nodes):
                    if is_phase[node]:
                        ends[node].append((index, end, position))

    feeding_branch, feeding_node = np.full((2, len(network.nodes)), -1)
    order: list[int] = []
    closures: list[Closure] = []
    reached: set[int] = set()
    passed: set[tuple[int, int]] = set()
    queue: list[tuple[int, int, int, int, int, int]] = []
    ticket = count()

    def arrive(node: int) -> None:
        reached.add(node)
        order.append(node)
        for index, end, position in ends[node]:
            branch = network.branches[index]
            delay = branch.is_switch + (not branch.normally_closed)
            heapq.heappush(queue, (delay, next(ticket), node, index, end, position))

    for root in dict.fromkeys(roots):
        if is_phase[root]:
            arrive(root)
    while queue:
        _, _, node, index, end, position = heapq.heappop(queue)
        branch, bank = network.branches[index], network.bank(index)
        if branch.kind is BranchKind.LINE and len(bank) == 1:
            key, beyond = (index, position), {branch.terminals[1 - end][position]: index}
        else:
            supply, beyond = _sides(network, index, end)
            if not reached.issuperset(supply):
                continue
            key, node = (bank[0], 0), supply[0]
        if key in passed:
            continue
        passed.add(key)
        for target in filter(is_phase.__getitem__, beyond):
            if target in reached:
                closures.append(Closure(beyond[target], node, target))
            else:
                feeding_branch[target], feeding_node[target] = beyond[target], node
                arrive(target)
    return Reach(order, feeding_branch, feeding_node, closures)


def _sides(network: Network, index: int, end: int) -> tuple[list[int], dict[int, int]]:
    """The nodes that a transformer's bank needs on this side; and each other node's branch."""
    entered = network.branches[index]
    # Lines come first, so that the common phase of an open delta is the jumper's.
    members = sorted(network.bank(index), key=lambda each: network.branches[each].kind)
    nodes = [(n, i) for i in members for each in network.branches[i].terminals for n in each]
    near = list(entered.terminals[end])
    if len(members) > 1:
        near += [n for n, _ in nodes if n >= 0 and network.node_bus[n] == entered.buses[end]]
    beyond: dict[int, int] = {}
    for node, member in nodes:
        if node not in near:
            beyond.setdefault(node, member)
    return [node for node in near if network.is_phase[node]], beyond


def source_nodes(network: Network) -> list[int]:
    return [node for source in network.sources for node in source.terminals[0]]


def zones(network: Network, forest: Reach) -> Ints:
    """Each bus's zone: what stays joined with all switches open. Counted from the sources."""
    labels = joined_buses(network, (each for each in network.branches if not each.is_switch))
    in_order = [*labels[network.node_bus[forest.order]].tolist(), *labels.tolist()]
    number = {label: index for index, label in enumerate(dict.fromkeys(in_order))}
    return np.array([number[label] for label in labels.tolist()])


def distances(network: Network, forest: Reach) -> tuple[Floats, str]:
    """Each bus's distance from its source in the normal configuration, and the unit."""
    along = np.full(len(network.nodes), np.nan)
    for node in forest.order:
        index, start = forest.feeding_branch[node], forest.feeding_node[node]
        along[node] = 0
        if index >= 0:
            branch = network.branches[index]
            along[node] = along[start] + (0 if branch.is_switch else branch.length)
    by_bus = np.full(len(network.buses), np.nan)
    np.fmin.at(by_bus, network.node_bus, along)
    lines = [each for each in network.branches if not each.is_switch]
    in_km = sum(each.length for each in lines if each.has_unit)
    return by_bus, "km" if in_km >= 0.95 * sum(each.length for each in lines) else "length units"
