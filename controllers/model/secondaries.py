"""Lumps each secondary network at the primary side of its transformer."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from controllers.model.program import sparse
from feeders.arrays import Bools, Complexes, Sparse
from feeders.errors import InputError
from feeders.network import topology
from feeders.network.elements import BranchKind, Device
from feeders.opendss.circuit import Circuit


def planned_buses(circuit: Circuit) -> Bools:
    """The primary, and each secondary that holds a switch or a source or feeds a primary."""
    network, forest = circuit.network, circuit.forest
    primary = network.bus_is_primary
    low = (each for each in network.branches if not primary[list(each.buses)].any())
    group = topology.joined_buses(network, low)
    kept = [bus for each in (*network.switches, *network.sources) for bus in each.buses]
    # A winding cannot be lumped apart from two others that are planned.
    units = (each.buses for each in network.branches if len(each.buses) > 2)
    kept += [bus for buses in units if primary[list(set(buses))].sum() > 1 for bus in buses]
    feeding = forest.feeding_node[network.node_is_primary]
    kept += network.node_bus[feeding[feeding >= 0]].tolist()
    return primary | np.isin(group, group[kept])


class Secondaries:
    """The linear circuit behind the planned nodes. Voltages are in kV and currents in kA."""

    def __init__(self, circuit: Circuit, planned: Bools) -> None:
        self.network = network = circuit.network
        self.size = len(network.nodes) + 1  # the ground comes last
        in_plan = planned[network.node_bus]
        self.nodes = np.flatnonzero(circuit.forest.reached & ~in_plan)
        self.heads = np.flatnonzero(circuit.forest.reached & in_plan)
        self.branches = [
            index for index, b in enumerate(network.branches) if not planned[list(b.buses)].all()
        ]
        self._currents = self._current_matrix()
        at_node = sp.csr_array(
            (
                np.ones(len(network.conductor_nodes)),
                (network.conductor_nodes % self.size, np.arange(len(network.conductor_nodes))),
            ),
            shape=(self.size, len(network.conductor_nodes)),
        )
        self._admittance = (at_node @ self._currents)[self.nodes]

    def _current_matrix(self) -> Sparse:
        """From node voltages to the current in each conductor of the lumped branches."""
        network = self.network
        rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0, complex)]
        for branch in map(network.branches.__getitem__, self.branches):
            span = network.conductor_spans[branch.name]
            nodes = network.conductor_nodes[span] % self.size
            rows.append(np.arange(span.start, span.stop).repeat(len(nodes)))
            columns.append(np.tile(nodes, len(nodes)))
            values.append(branch.admittance_s.ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        shape = (len(network.conductor_nodes), self.size)
        return sp.csr_array((np.concatenate(values), places), shape=shape)

    @cached_property
    def _factors(self) -> Sparse:
        inner = self._admittance[:, self.nodes]
        # A trace of grounding makes a floating delta solvable.
        return splu((inner + sp.diags_array(inner.diagonal() * 1e-10)).tocsc())

    def _solve(self, currents: Complexes, transposed: bool = False) -> Complexes:
        if not self.nodes.size:
            return currents
        return np.asarray(self._factors.solve(currents.astype(complex), "T" if transposed else "N"))

    @cached_property
    def spread(self) -> Sparse:
        """From the planned nodes' voltages to every node's voltage at no load."""
        network = self.network
        inner = self._admittance[:, self.nodes].tocoo()
        group = topology.components(len(self.nodes), zip(inner.row, inner.col, strict=True))
        coupling = self._admittance[:, self.heads].tocoo()
        entries: list[tuple[Any, Any, complex]] = [(head, head, 1.0) for head in self.heads]
        # A secondary has one head on each phase, so one solve serves a phase of all of them.
        for phase in np.unique(network.node_phase[self.heads]).tolist():
            on_phase = network.node_phase[self.heads] == phase
            ratios = self._solve(-(coupling.tocsr() @ on_phase.astype(float)))
            head_of: dict[int, int] = {}
            for row, column in zip(coupling.row, coupling.col, strict=True):
                head = self.heads[column]
                if on_phase[column] and head_of.setdefault(group[row], head) != head:
                    raise self._meshed(self.nodes[row])
            entries += [
                (node, head_of[label], ratio)
                for node, label, ratio in zip(self.nodes, group, ratios, strict=True)
                if label in head_of and abs(ratio) > 1e-9
            ]
        return sparse(entries, (self.size, self.size))

    def _meshed(self, node: int) -> InputError:
        name = next(
            branch.name
            for branch in self.network.branches
            if branch.kind is BranchKind.TRANSFORMER
            and any(node in end for end in branch.terminals)
        )
        return InputError(
            "it feeds a meshed secondary that has a second supply, which cannot be planned", name
        )

    def leg_matrix(self, devices: Sequence[Device]) -> tuple[Sparse, Sparse]:
        """From node voltages to those across each leg; and each leg's part of its device."""
        legs = [(i, leg) for i, device in enumerate(devices) for leg in device.legs]
        across = [
            (row, node % self.size, sign)
            for row, (_, leg) in enumerate(legs)
            for node, sign in zip(leg, (1.0, -1.0), strict=True)
        ]
        parts = [(row, i, 1 / len(devices[i].legs)) for row, (i, _) in enumerate(legs)]
        return sparse(across, (len(legs), self.size)), sparse(parts, (len(legs), len(devices)))

    def flow(
        self, heads_kv: Complexes, legs: tuple[Sparse, Sparse], drawn_kva: Complexes
    ) -> tuple[Complexes, Complexes]:
        """Every node's voltage and each lumped conductor's current, with constant load currents."""
        across, parts = legs
        voltages = self.spread @ heads_kv
        currents = (parts @ drawn_kva / 1000 * inverse(across @ voltages)).conj()
        voltages[self.nodes] -= self._solve((across.T @ currents)[self.nodes])
        return voltages, self._currents @ voltages

    def current_weights(self, conductor: int) -> Complexes:
        """A conductor's current as a weighted sum of node voltages."""
        return np.asarray(self._currents[[conductor]].toarray()[0])

    def response(
        self, weights: Complexes, legs: tuple[Sparse, Sparse], voltages_kv: Complexes
    ) -> Complexes:
        """How a weighted sum of voltages moves with the conjugate of each device's kVA."""
        across, parts = legs
        adjoint = np.zeros(self.size, dtype=complex)
        adjoint[self.nodes] = self._solve(weights[self.nodes], transposed=True)
        return np.asarray(
            parts.T @ (-(across @ adjoint) * inverse(across @ voltages_kv).conj()) / 1000
        )


def inverse(values: Complexes) -> Complexes:
    """Zero where the value is."""
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=np.abs(values) > 1e-9))
