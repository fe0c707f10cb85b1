"""Overcurrent devices, and the part of the feeder that each protects."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from feeders.network.network import Network
from feeders.network.topology import Reach

_SAME_LEVEL = 0.1  # of a base voltage


@dataclass(frozen=True)
class Protector:
    """A recloser, an overcurrent relay or a fuse that has settings."""

    name: str
    element: str  # whose current it measures
    terminal: int  # from 0
    phase_pickup_a: float | None
    ground_pickup_a: float | None


def protected_nodes(
    network: Network, forest: Reach, protectors: Sequence[Protector]
) -> dict[Protector, list[int]]:
    """Each device's zone: the nodes that it feeds, as far as the next device or voltage level."""
    elements, base_kv = network.elements, network.node_base_kv.tolist()
    on: dict[str, list[Protector]] = {}
    measured_at: dict[Protector, tuple[int, ...]] = {}
    for each in protectors:
        on.setdefault(each.element, []).append(each)
        measured_at[each] = elements[network.element_index[each.element]].terminals[each.terminal]
    sources = {node: each.name for each in network.sources for node in each.terminals[0]}
    branches, parents = forest.feeding_branch.tolist(), forest.feeding_node.tolist()

    zones: dict[Protector, list[int]] = {each: [] for each in protectors}
    guards: dict[int, list[Protector]] = {}
    for node in forest.order:
        index = branches[node]
        own = on.get(network.branches[index].name if index >= 0 else sources[node], [])
        above = guards.get(parents[node], [])
        guards[node] = [
            each
            for each in own or above
            if abs(base_kv[max(measured_at[each])] / base_kv[node] - 1) < _SAME_LEVEL
        ]
        # A device at the far end of a line leaves the line itself to the one before it.
        is_far = own and all(node in measured_at[each] for each in own)
        is_level = index >= 0 and abs(base_kv[parents[node]] / base_kv[node] - 1) < _SAME_LEVEL
        for each in guards[node] + (above if is_far and is_level else []):
            zones[each].append(node)
    return zones


def far_ends(network: Network, forest: Reach, zone: Sequence[int]) -> list[int]:
    """Fault current falls along a line, so it is least at a bus from which none leads on with
    all its phases."""
    bus_of = network.node_bus
    phases = Counter(bus_of[list(zone)].tolist())
    onwards = Counter(
        (int(bus_of[forest.feeding_node[node]]), index)
        for node in zone
        if (index := int(forest.feeding_branch[node])) >= 0
        and network.branches[index].name.startswith("Line.")
    )
    passed = {bus for (bus, _), count in onwards.items() if count == phases[bus]}
    return [node for node in zone if bus_of[node] not in passed]
