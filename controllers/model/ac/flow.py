"""One area's part in a power flow that no one solves whole.

An iteration of Newton's method is one pass up the tree of areas and one pass down. Going up, an
area adds its children's equivalents to its own circuit, eliminates every node that no area above
it touches, and sends the equivalent of the rest. Going down, it is told its border's voltages and
solves for its own. The transposed pass gives the slope of any quantity to every device at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrs

from controllers.model.ac.area import Area
from controllers.model.ac.circuit import BASE_KVA, AreaCircuit
from controllers.model.ac.devices import Devices
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.elements import Source


class Border(NamedTuple):
    """The nodes that a subtree of areas shares with the others."""

    ids: Ints
    # The owner counts the neighbours' conductors at a node, and each neighbour takes off its own.
    # At zero all have been heard, and the node can be eliminated.
    pending: Ints


class _Layout:
    """The order of an area's unknowns: those that it eliminates, and then its border.

    Its matrices are transposed: a row for each real unknown, and a complex column for each node's
    current. The last row is the right-hand side.
    """

    def __init__(self, own: Border, children: list[Border], across: Complexes) -> None:
        parts = [own, *children]
        ids, inverse = np.unique(np.concatenate([e.ids for e in parts]), return_inverse=True)
        pending = np.bincount(inverse, np.concatenate([each.pending for each in parts]))
        order = np.argsort(pending != 0, kind="stable")
        self.size, self.inner = len(ids), int((pending == 0).sum())
        self.border = Border(ids[order[self.inner :]], pending[order[self.inner :]].astype(int))
        cuts = np.cumsum([len(each.ids) for each in parts])[:-1]
        self.own, *self.children = np.split(np.argsort(order)[inverse], cuts)
        self.own_cells, *self.child_cells = map(self._cells, (self.own, *self.children))

        leg, port = np.nonzero(across)
        one, other = np.nonzero(leg[:, None] == leg)
        row, column = self.own[port[one]], self.own[port[other]]
        self.leg_cells = np.concatenate([(2 * row + part) * self.size + column for part in (0, 1)])
        self.leg_entries = np.concatenate([leg[one], leg[one] + len(across)])
        self.leg_signs = np.tile(across[leg[one], port[one]] * across[leg[one], port[other]], 2)

    def _cells(self, places: Ints) -> Ints:
        rows = np.append((2 * places[:, None] + [0, 1]).ravel(), 2 * self.size)
        return np.asarray(rows[:, None] * self.size + places)


class AreaFlow:
    def __init__(self, area: Area) -> None:
        self.area = area
        self.circuit = circuit = AreaCircuit(area)
        self.devices = Devices(circuit)
        self.voltages: Complexes = np.zeros(len(circuit.ports), dtype=complex)
        self.levels: Complexes = np.zeros(len(self.devices.zone), dtype=complex)
        self._zone = area.nodes.zone[circuit.ports]
        self._is_own = area.nodes.is_own[circuit.ports]
        self._is_grid = np.ones(len(circuit.ports))
        self._is_grid[[p for each in area.formers for p in self.source_ports(each.source)]] = 0

        # Each conductor that joins this area to a neighbour: its port, switch and count.
        contacts, node = area.contacts, circuit.conductor_node
        switch = area.switch_numbers.repeat(np.diff(circuit.first_conductor))
        is_away = np.append(~area.nodes.is_own, False)[node]
        theirs = np.array(circuit.places(contacts.node[contacts.is_foreign].tolist()), dtype=int)
        self._joint_port = np.searchsorted(circuit.ports, np.append(theirs, node[is_away]))
        self._joint_switch = np.append(contacts.switch[contacts.is_foreign], switch[is_away])
        self._joint_count = np.repeat([1, -1], [len(theirs), is_away.sum()])
        self._switches = np.union1d(contacts.switch, area.switch_numbers)
        self._layouts: dict[bytes, _Layout] = {}
        self._switching = b""
        self._matrix: Complexes | None = None

    def switch(self, children: list[Border], closed: Bools, live: Bools) -> Border:
        """`closed` has each of the feeder's switches, and then True; `live` has each zone."""
        is_joined = closed[self._joint_switch]
        key = b"".join(
            [is_joined.tobytes(), *(b"|" + a.tobytes() + b.tobytes() for a, b in children)]
        )
        if key not in self._layouts:
            ids = self.area.nodes.ids[self.circuit.ports]
            pending = np.bincount(self._joint_port, self._joint_count * is_joined, len(ids))
            self._layouts[key] = _Layout(Border(ids, pending), children, self.devices.across)
        self._layout, self._closed, self._is_live = self._layouts[key], closed, live[self._zone]
        switching = key + closed[self._switches].tobytes() + self._is_live.tobytes()
        if switching != self._switching:
            self._switching, self._matrix = switching, None
        return self._layout.border

    def set(self, levels: Complexes, taps: Floats) -> None:
        self.levels = levels
        if len(taps) and (taps != self.circuit.taps).any():
            self.circuit.set_taps(taps)
            self._matrix = None

    def _linear_part(self) -> Complexes:
        circuit, layout = self.circuit, self._layout
        # A dead node is tied to the ground, since nothing else decides its voltage.
        admittance = circuit.admittance(self._closed) + np.diag(self._is_own & ~self._is_live)
        own = np.empty((2 * len(admittance) + 1, len(admittance)), dtype=complex)
        own[:-1:2], own[1::2] = admittance.T, 1j * admittance.T
        own[-1] = circuit.source_current * self._is_live
        matrix = np.zeros((2 * layout.size + 1, layout.size), dtype=complex)
        matrix.ravel()[layout.own_cells] = own
        return matrix

    def reduce(self, children: list[Complexes]) -> Complexes:
        """The equivalent of this area and those below it, linear around the present voltages."""
        layout, devices = self._layout, self.devices
        if self._matrix is None:
            self._matrix = self._linear_part()
        matrix = self._matrix.copy()
        cells = matrix.ravel()
        self._across = across = devices.across @ self.voltages
        level = self.levels[devices.of_leg]
        admittance, slope = devices.admittances(across)
        slope *= level
        # A leg's current moves by direct × dv + mirrored × conj(dv).
        direct, mirrored = admittance * level + slope, slope * across / (across.conj() + 1e-30)
        entries = np.concatenate([direct + mirrored, 1j * (direct - mirrored)])
        np.add.at(cells, layout.leg_cells, entries[layout.leg_entries] * layout.leg_signs)
        matrix[-1, layout.own] += (2 * slope * across) @ devices.across
        for places, equivalent in zip(layout.child_cells, children, strict=True):
            cells[places] += equivalent

        real, inner = matrix.view(float), 2 * layout.inner
        self._inward = real[:inner, inner:]
        self._solved = np.zeros((0, len(real) - inner))
        if inner:
            *self._factors, self._solved, _ = dgesv(real[:inner, :inner].T, real[inner:, :inner].T)
        return np.asarray(real[inner:, inner:] - self._solved.T @ self._inward).view(complex)

    def expand(self, border: Complexes) -> tuple[list[Complexes], float]:
        """Its children's border voltages, and the largest change across any of its devices."""
        inner = self._solved[:, -1] - self._solved[:, :-1] @ border.view(float)
        voltages = np.concatenate([inner.view(complex), border])
        self.voltages = voltages[self._layout.own]
        change = np.abs(self.devices.across @ self.voltages - self._across).max(initial=0)
        return [voltages[places] for places in self._layout.children], float(change)

    def reduce_gradients(self, children: list[Complexes], gradients: Complexes) -> Complexes:
        """A gradient g says that its quantity moves by Re(conj(g) · dV) over this area's ports."""
        layout = self._layout
        total = np.zeros((len(gradients), layout.size), dtype=complex)
        total[:, layout.own] = gradients
        for places, theirs in zip(layout.children, children, strict=True):
            total[:, places] += theirs
        real, inner = total.view(float), 2 * layout.inner
        self._gradients = real[:, :inner]
        return np.asarray(real[:, inner:] - self._gradients @ self._solved[:, :-1]).view(complex)

    def expand_gradients(self, border: Complexes) -> list[Complexes]:
        """Finds `responses`: each quantity's gradient to a current that is fed into each port."""
        inner = self._gradients - border.view(float) @ self._inward.T
        if inner.size:
            inner = np.ascontiguousarray(dgetrs(*self._factors, inner.T, trans=1)[0].T)
        responses = np.concatenate([inner.view(complex), border], axis=1)
        self.responses: Complexes = responses[:, self._layout.own]
        return [responses.take(places, axis=1) for places in self._layout.children]

    def level_slopes(self) -> Complexes:
        """Each quantity moves by Re(slope × change) for a change in each device's level."""
        across = self.devices.across @ self.voltages
        currents = self.devices.admittances(across)[0] * across
        return self.devices.by_device(self.responses.conj() @ self.devices.across.T * -currents)

    def draw_slopes(self, weights: Floats, kva: complex) -> Floats:
        """How a weighted sum of the quantities moves with a draw of this kVA at each port."""
        currents = np.conj(kva / BASE_KVA / (self.voltages + 1e-30)) * self._is_live
        return np.asarray(-((weights @ self.responses).conj() * currents).real)

    def source_ports(self, source: Source) -> list[int]:
        return list(self.circuit.ports.searchsorted(self.circuit.places(source.terminals[0])))

    @property
    def given_kva(self) -> Complexes:
        """By the sources, at each port."""
        return np.asarray(self.voltages * self._source_currents().conj() * BASE_KVA)

    def given_gradients(self, axes: Complexes) -> Complexes:
        """Of Re(conj(axes) · given_kva), for each row of axes."""
        pulled = (axes.conj() * self.voltages) @ self.circuit.source_admittance.conj()
        return np.asarray((axes * self._source_currents() - pulled) * BASE_KVA)

    @property
    def source_kva(self) -> complex:
        """From the grid."""
        return complex(self.given_kva @ self._is_grid)

    def source_gradients(self, axes: Complexes) -> Complexes:
        """Of Re(conj(axis) × source_kva), for each axis."""
        return self.given_gradients(np.outer(axes, self._is_grid))

    def _source_currents(self) -> Complexes:
        circuit = self.circuit
        currents = circuit.source_current - circuit.source_admittance @ self.voltages
        return np.asarray(currents * self._is_live)
