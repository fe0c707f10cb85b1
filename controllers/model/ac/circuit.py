"""An area's lines, transformers and sources as one admittance matrix, in per unit.

Only its *ports* stay unknowns: the nodes with a device, a switch, a regulator or a neighbour.
Every other voltage, and every current, is a fixed linear function of theirs (Kron's reduction).
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controllers.model.ac.area import Area
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.elements import Branch, Element

BASE_KVA = 1000.0  # of one phase
_LEAK_PU = 1e-12  # to the ground, so that a node with nothing on it has a voltage


class _Stack(NamedTuple):
    """Branches with equally many conductors."""

    places: Ints
    nodes: Ints  # branches × conductors; the ground is the last node
    admittance_pu: Complexes


class _Tapped(NamedTuple):
    tap: int
    step_pu: float
    on_winding: Bools  # of each conductor
    conductors: slice
    onto: Complexes  # from the ports' voltages to the conductors'
    admittance_pu: Complexes  # at the neutral tap


class AreaCircuit:
    def __init__(self, area: Area) -> None:
        self.area, nodes = area, area.nodes
        self._local = {node: place for place, node in enumerate(nodes.ids.tolist())}
        self._local[-1] = len(nodes.ids)
        self._kv = np.append(nodes.base_kv, 0)
        conductors = [self.places(_conductors(each)) for each in area.branches]
        self.conductor_node: Ints = np.array([n for each in conductors for n in each], dtype=int)
        self.first_conductor: Ints = np.cumsum([0, *map(len, conductors)])
        stacks = list(self._stacks(conductors))

        regulated = {each.name for group in area.regulators for each in group}
        is_tapped = np.array([each.name in regulated for each in area.branches], dtype=bool)
        varies = is_tapped | (area.switch_numbers >= 0)
        devices = (*area.sources, *area.loads, *area.capacitors, *area.generators)
        is_port = np.append(~nodes.is_own, False)
        is_port[self.places(node for each in devices for node in _conductors(each))] = True
        is_port[self.places(area.contacts.node.tolist())] = True
        is_port[self.conductor_node[varies.repeat(np.diff(self.first_conductor))]] = True
        self.ports: Ints = np.flatnonzero(is_port[:-1])
        self._fixed, self.expand = self._reduced(stacks, ~varies)

        # From the ports' voltages to the current in each conductor, in per unit of its node.
        self.currents = np.zeros((len(self.conductor_node), len(self.ports)), dtype=complex)
        for places, at, admittance in stacks:
            rows = self.first_conductor[places, None] + np.arange(at.shape[1])
            self.currents[rows] = admittance @ self.expand[at]
        self.base_amps: Floats = BASE_KVA / np.append(nodes.base_kv, np.inf)[self.conductor_node]

        self._switches = [
            (int(area.switch_numbers[place]), self._stamp(place))
            for place in np.flatnonzero(area.switch_numbers >= 0).tolist()
        ]
        self._tapped = list(self._tapped_branches())
        self.taps: Floats = np.zeros(len(area.regulators))
        self._add_sources()

    def places(self, nodes: Iterable[int]) -> list[int]:
        return [self._local[node] for node in nodes]

    def _span(self, place: int) -> slice:
        return slice(*self.first_conductor[place : place + 2])

    def _stacks(self, conductors: Sequence[list[int]]) -> Iterator[_Stack]:
        widths = np.diff(self.first_conductor)
        for width in np.unique(widths):
            places = np.flatnonzero(widths == width)
            at = np.array([conductors[each] for each in places.tolist()])
            siemens = np.array([self.area.branches[each].admittance_s for each in places])
            yield _Stack(places, at, self._per_unit(siemens, at))

    def _per_unit(self, siemens: Complexes, at: Ints) -> Complexes:
        kv = self._kv[at]
        return np.asarray(siemens * kv[..., :, None] * kv[..., None, :] * (1000 / BASE_KVA))

    def _reduced(self, stacks: list[_Stack], is_fixed: Bools) -> tuple[Complexes, Complexes]:
        """The admittance between the ports, and the map from their voltages to every node's."""
        count, ports = len(self._kv), self.ports
        whole = np.eye(count, dtype=complex) * _LEAK_PU
        for places, at, admittance in stacks:
            kept = is_fixed[places]
            np.add.at(whole, (at[kept, :, None], at[kept, None, :]), admittance[kept])
        inner = np.delete(np.arange(count - 1), ports)
        expand = np.zeros((count, len(ports)), dtype=complex)
        expand[ports, np.arange(len(ports))] = 1
        expand[inner] = -np.linalg.solve(whole[np.ix_(inner, inner)], whole[np.ix_(inner, ports)])
        return np.asarray(whole[ports] @ expand), expand

    def _stamp(self, place: int) -> Complexes:
        span = self._span(place)
        return np.asarray(self.expand[self.conductor_node[span]].T @ self.currents[span])

    def _tapped_branches(self) -> Iterator[_Tapped]:
        places = {each.name: place for place, each in enumerate(self.area.branches)}
        for tap, group in enumerate(self.area.regulators):
            for regulator in group:
                branch: Branch = self.area.branches[places[regulator.name]]
                span = self._span(places[regulator.name])
                winding = np.repeat(range(len(branch.terminals)), list(map(len, branch.terminals)))
                at = self.conductor_node[span]
                admittance = self._per_unit(branch.admittance_s, at)
                on_winding = winding == regulator.winding - 1
                yield _Tapped(tap, regulator.step_pu, on_winding, span, self.expand[at], admittance)

    def _add_sources(self) -> None:
        """Each source as a current beside its admittance, after Norton."""
        self.source_current = np.zeros(len(self.ports), dtype=complex)
        self.source_admittance = np.zeros_like(self._fixed)
        for source in self.area.sources:
            at = np.array(self.places(source.terminals[0]))
            onto, admittance = self.expand[at], np.linalg.inv(source.impedance_ohm)
            self.source_admittance += onto.T @ self._per_unit(admittance, at) @ onto
            kiloamps = admittance @ source.voltage_kv
            self.source_current += onto.T @ (kiloamps * self._kv[at] * 1000 / BASE_KVA)

    def set_taps(self, taps: Floats) -> None:
        self.taps = taps.copy()
        for each in self._tapped:
            turns = self._turns(each)[:, None]
            self.currents[each.conductors] = turns * each.admittance_pu @ (turns * each.onto)

    def _turns(self, tapped: _Tapped) -> Floats:
        return np.asarray(1 / (1 + tapped.on_winding * tapped.step_pu * self.taps[tapped.tap]))

    def admittance(self, closed: Bools) -> Complexes:
        """Between the ports, with these of the feeder's switches closed."""
        total = self._fixed + self.source_admittance
        for number, stamp in self._switches:
            if closed[number]:
                total += stamp
        for each in self._tapped:
            total += each.onto.T @ self.currents[each.conductors]
        return total

    def tap_slopes(self, voltages: Complexes) -> tuple[Complexes, Complexes]:
        """How each tap moves the currents at fixed voltages: in conductors, and out of ports."""
        in_conductors = np.zeros((len(self.currents), len(self.taps)), dtype=complex)
        at_ports = np.zeros((len(self.ports), len(self.taps)), dtype=complex)
        for each in self._tapped:
            turns, at = self._turns(each), each.onto @ voltages
            slopes = -each.step_pu * each.on_winding * turns**2
            change = slopes * (each.admittance_pu @ (turns * at))
            change += turns * (each.admittance_pu @ (slopes * at))
            in_conductors[each.conductors, each.tap] = change
            at_ports[:, each.tap] += each.onto.T @ change
        return in_conductors, at_ports


def _conductors(element: Element) -> list[int]:
    return [node for end in element.terminals for node in end]
