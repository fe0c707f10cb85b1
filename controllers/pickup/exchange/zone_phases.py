"""Which switches can feed a block of zones on every phase."""

from collections.abc import Iterable

import numpy as np

from controllers.model.ac.area import fed_nodes
from feeders.arrays import Ints
from feeders.case import Case
from feeders.network import topology
from feeders.network.elements import Branch, BranchKind
from feeders.network.network import Network


class ZonePhases:
    """A zone phase is the nodes that are live or dead together."""

    def __init__(self, case: Case, bus_block: Ints) -> None:
        network, forest = case.network, case.circuit.forest
        self._node_block, self._is_fed = (
            bus_block[network.node_bus],
            np.append(fed_nodes(case), False),
        )
        pairs, is_output = list[tuple[int, int]](), np.zeros(len(network.nodes), dtype=bool)
        for index, branch in enumerate(network.branches):
            if branch.is_switch and not (
                branch.normally_closed and len(set(bus_block[list(branch.buses)])) == 1
            ):
                continue
            if branch.kind is BranchKind.LINE or _is_reversible(network, branch):
                pairs += zip(*branch.conducting[:2], strict=True)
            else:
                nodes = [node for end in branch.terminals for node in end if node >= 0]
                is_output[[node for node in nodes if forest.feeding_branch[node] == index]] = True
        is_fed = self._is_fed.tolist()
        self._of = topology.components(
            len(is_output), (p for p in pairs if is_fed[p[0]] and is_fed[p[1]])
        )
        self._outputs = set(self._of[is_output].tolist())
        self._needs: dict[int, set[int]] = {}
        for node in np.unique(self._of, return_index=True)[1].tolist():
            if is_fed[node] and self._of[node] not in self._outputs:
                self._needs.setdefault(int(self._node_block[node]), set()).add(int(self._of[node]))

    def fed_by(self, switches: Iterable[Branch], block: int) -> list[int]:
        return [
            int(self._of[one if self._node_block[one] == block else other])
            for each in switches
            for one, other in zip(*each.conducting, strict=True)
            if self._is_fed[one] and self._is_fed[other]
        ]

    def can_feed(self, switches: Iterable[Branch], block: int) -> bool:
        """On every phase, and not backwards through a winding that mixes the phases."""
        fed = set(self.fed_by(switches, block))
        return bool(fed) and fed == self._needs.get(block)


def _is_reversible(network: Network, transformer: Branch) -> bool:
    """Whether each phase on one side goes with one on the other, as in a regulator."""
    if len(transformer.terminals) != 2:
        return False
    one, other = (network.is_phase[list(end)].tolist() for end in transformer.terminals)
    base_kv = [network.buses[bus].base_kv for bus in transformer.buses]
    neutrals = np.abs(transformer.admittance_s.diagonal()).reshape(2, -1)
    is_wye = (neutrals[:, -1] > 1e-3 * neutrals[:, 0]).all() and not one[-1]
    return one == other and bool(is_wye or abs(base_kv[0] / base_kv[1] - 1) < 0.1)
