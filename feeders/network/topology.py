"""Zones, and how each node is reached from a source."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from feeders.arrays import Bools, Floats, Ints
from feeders.network.elements import Branch, BranchKind
from feeders.network.network import Network


def components(size: int, pairs: Iterable[tuple[int, int]] | Ints) -> Ints:
    """A label for each of `size` items, shared by those that the pairs join."""
    ends = np.array(pairs if isinstance(pairs, np.ndarray) else list(pairs), int).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
    labels: Ints = connected_components(graph, directed=False)[1]
    return labels


def joined_buses(network: Network, branches: Iterable[Branch]) -> Ints:
    pairs = ((each.buses[0], other) for each in branches for other in each.buses[1:])
    return components(len(network.buses), pairs)


def connected_buses(network: Network, closed: Mapping[str, bool], roots: Iterable[int]) -> Bools:
    """The buses that closed switches join to the root buses, on any phase."""
    pairs, branches = network.bus_pairs
    labels = components(len(network.buses), pairs[_are_closed(network, closed)[branches]])
    is_joined = np.zeros(len(labels), dtype=bool)
    is_joined[labels[list(roots)]] = True
    return is_joined[labels]


def _are_closed(network: Network, closed: Mapping[str, bool]) -> Bools:
    mask, index = np.ones(len(network.branches), dtype=bool), network.branch_index
    mask[[index[name] for name, on in closed.items() if not on and name in index]] = False
    return mask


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


def reach(
    network: Network,
    roots: Iterable[int],
    closed: Mapping[str, bool] | None,
    avoided: Bools | None = None,
) -> Reach:
    """Follow the conductors from the root nodes, through the closed switches.

    Switches are passed as late as possible and ties last, so a loop with a tie in it closes at a
    tie, and any other at a switch wherever one could be. With `closed=None` every switch is
    passed, and the forest is the normal configuration. Lines in parallel count as one.
    """
    is_phase = network.is_phase if avoided is None else network.is_phase & ~np.append(avoided, True)
    may_enter, is_closed = is_phase.tolist(), _are_closed(network, closed or {}).tolist()
    branches, conductors = network.branches, network.node_conductors
    feeding_branch, feeding_node = [-1] * len(conductors), [-1] * len(conductors)
    order: list[int] = []
    closures: list[Closure] = []
    reached: set[int] = set()
    passed: set[tuple[int, ...]] = set()
    queues: tuple[deque[tuple[int, int, int, int]], ...] = deque(), deque(), deque()

    def arrive(node: int) -> None:
        reached.add(node)
        order.append(node)
        for index, end, position in conductors[node]:
            if is_closed[index]:
                branch = branches[index]
                delay = branch.is_switch + (not branch.normally_closed)
                queues[delay].append((node, index, end, position))

    for root in dict.fromkeys(roots):
        if may_enter[root]:
            arrive(root)
    while queue := queues[0] or queues[1] or queues[2]:
        node, index, end, position = queue.popleft()
        branch, bank = branches[index], network.bank(index)
        key: tuple[int, ...]
        if branch.kind is BranchKind.LINE and len(bank) == 1:
            far, parallel = branch.terminals[1 - end][position], network.parallel(index)
            key = (index, position) if len(parallel) == 1 else (-1, min(node, far), max(node, far))
            beyond = {far: index}
        else:
            key = (bank[0], 0)
            if key in passed:
                continue
            supply, beyond = _sides(network, index, end)
            if not reached.issuperset(supply):
                continue
            node = supply[0]
        if key in passed:
            continue
        passed.add(key)
        for target, through in beyond.items():
            if target in reached:
                closures.append(Closure(through, node, target))
            elif may_enter[target]:
                feeding_branch[target], feeding_node[target] = through, node
                arrive(target)
    return Reach(order, np.array(feeding_branch), np.array(feeding_node), closures)


def fed_terminal(network: Network, forest: Reach, name: str) -> int | None:
    """The terminal by which supply leaves a branch; None if the branch feeds nothing."""
    if (index := network.branch_index.get(name)) is None:
        return None
    bank = network.bank(index) + network.parallel(index)
    for end, nodes in enumerate(network.branches[index].terminals):
        if any(node >= 0 and forest.feeding_branch[node] in bank for node in nodes):
            return end
    return None


def is_fed_backwards(network: Network, normal: Reach, forest: Reach, name: str) -> bool:
    ends = {fed_terminal(network, each, name) for each in (normal, forest)}
    return len(ends) == 2 and None not in ends


def normal_states(network: Network) -> dict[str, bool]:
    return {each.name: each.normally_closed for each in network.switches}


def dark_nodes(network: Network, normal: Reach) -> Bools:
    """The phases that have no supply though their bus has: behind an open conductor, or where a
    tie has more phases than the bus that it ends at."""
    roots = [source.buses[0] for source in network.sources]
    is_fed = connected_buses(network, normal_states(network), roots)
    ties = [each for each in network.switches if not each.normally_closed]
    at_ties, at_all = (
        np.bincount(np.array(nodes, dtype=int) + 1, minlength=len(network.nodes) + 1)[1:]
        for nodes in (
            [n for e in ties for end in e.terminals for n in end],
            network.conductor_nodes,
        )
    )
    is_dead_end = (at_all == 1) & (at_ties == 1)
    is_used = np.bincount(network.node_bus, ~is_dead_end, len(network.buses)) > 0
    is_dark: Bools = is_fed[network.node_bus] | is_dead_end & is_used[network.node_bus]
    return is_dark & network.is_phase[:-1] & ~normal.reached


def loop_of(forest: Reach, closure: Closure) -> list[int]:
    """The branches of the loop that a closure completes, its own first."""
    ways = []
    for node in (closure.start, closure.node):
        way = {}
        while forest.feeding_branch[node] >= 0:
            way[node], node = int(forest.feeding_branch[node]), int(forest.feeding_node[node])
        ways.append(way)
    apart = [i for way, other in (ways, ways[::-1]) for n, i in way.items() if n not in other]
    return list(dict.fromkeys([closure.branch, *apart]))


def _sides(network: Network, index: int, end: int) -> tuple[list[int], dict[int, int]]:
    """The nodes that a transformer's bank needs on this side; and each other node's branch."""
    entered = network.branches[index]
    # Lines come first, so that the common phase of an open delta is the jumper's.
    members = sorted(network.bank(index), key=lambda each: network.branches[each].kind)
    nodes = [(n, i) for i in members for each in network.branches[i].conducting for n in each]
    near = list(entered.conducting[end])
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
