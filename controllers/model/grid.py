"""The coefficients of three-phase LinDistFlow for one feeder, in per unit.

Power reaches each node through a *link*: one conductor of a line, one output of a transformer, or
one phase of a source. A tie's conductors are further links, called chords. With S the complex
power that each link delivers and U each node's squared voltage,

    S into a node = draw S + what the node's devices take
    U at a link's end = ratio U + source_u + tap_gain taps − 2 Re(drop S)

Both follow from OpenDSS's own admittance matrices and no-load voltage angles, so every winding
connection is read the same way.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from controllers.model.program import sparse
from controllers.model.secondaries import Secondaries, inverse, planned_buses
from controllers.model.transformers import Coupling
from feeders.arrays import Bools, Complexes, Floats, Ints, Sparse
from feeders.errors import InputError, listed
from feeders.network import topology
from feeders.network.elements import GROUND, BranchKind, Device
from feeders.network.network import require_modelled
from feeders.opendss.circuit import Circuit

Entries = list[tuple[int, int, complex]]

_TIE_SIZE_PU = 0.3


class Grid:
    """Node i of the grid is fed by link i. The chords follow."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.network = network = circuit.network
        forest = circuit.forest
        planned = planned_buses(circuit)
        _refuse_what_is_not_modelled(circuit, planned)
        self.secondaries = Secondaries(circuit, planned)
        total_kw = sum(abs(load.kw) for load in network.loads)
        self.base_kva = float(f"{max(total_kw / 3, 1):.1g}")  # for one phase

        # The network's index of each grid node, and back.
        self.nodes = np.array([n for n in forest.order if planned[network.node_bus[n]]])
        self.index = np.full(len(network.nodes) + 1, -1)
        self.index[self.nodes] = np.arange(len(self.nodes))
        self.node_bus: Ints = network.node_bus[self.nodes]
        self.base_kv: Floats = network.node_base_kv[self.nodes]

        chords = np.array([c for c in forest.closures if self.index[c.node] >= 0], dtype=int)
        branch, start, end = chords.reshape(-1, 3).T
        self.link_branch = np.concatenate([forest.feeding_branch[self.nodes], branch])
        self.link_start = self.index[np.concatenate([forest.feeding_node[self.nodes], start])]
        self.link_end = self.index[np.concatenate([self.nodes, end])]
        self.link_bus: Ints = self.node_bus[self.link_end]
        self.source_links = np.flatnonzero(self.link_branch < 0)
        self.links_of: dict[int, list[int]] = {}
        for link, index in enumerate(self.link_branch.tolist()):
            if index >= 0:
                self.links_of.setdefault(index, []).append(link)

        equations = _Equations(self)
        nodes, links = len(self.nodes), len(self.link_end)
        self.no_load_pu: Complexes = equations.no_load_pu
        self.source_u: Floats = equations.source_u
        self.arrive: Sparse = sparse(
            [(n, k, 1.0) for k, n in enumerate(self.link_end)], (nodes, links)
        )
        self.draw: Sparse = sparse(equations.draw, (nodes, links))
        self.ratio: Sparse = sparse(equations.ratio, (links, nodes))
        self.drop: Sparse = sparse(equations.drop, (links, links))
        self.tap_gain: Sparse = sparse(equations.tap_gain, (links, len(network.regulators)))
        # From the power into each conductor, as AC measures it, to the links' flows.
        self.metered: Sparse = sparse(equations.metered, (links, len(network.conductor_nodes)))
        # The conductors that have a rating, and the flow in each.
        self.rated_branch, self.rated_conductor = np.array(equations.rated, int).reshape(-1, 2).T
        self.rated_flow: Sparse = sparse(equations.rated_flow, (len(equations.rated), links))
        self.rated_node = self.index[network.conductor_nodes[self.rated_conductor]]

        self.loads = Attachment(self, network.loads)
        self.generators = Attachment(self, network.generators)
        self.capacitors = Attachment(self, network.capacitors)

    @cached_property
    def angles(self) -> Complexes:
        return np.asarray(np.exp(1j * np.angle(self.no_load_pu)))

    @cached_property
    def load_pu(self) -> Complexes:
        kva = [complex(load.kw, load.kvar) for load in self.network.loads]
        return np.array(np.divide(kva, self.base_kva), dtype=complex)

    @cached_property
    def capacitor_pu(self) -> Complexes:
        """What each bank draws at base voltage."""
        kvar = np.array([each.kvar for each in self.network.capacitors])
        return np.asarray(-1j * kvar * self.capacitors.rated_voltage_pu**2 / self.base_kva)

    @cached_property
    def stage_pu(self) -> Complexes:
        """What a stage of each bank draws: the mean of those that are on intact, or of all."""
        before = self.circuit.intact.capacitor_stages
        counts = [(each, before.get(each.name) or each.stages) for each in self.network.capacitors]
        return np.asarray(self.capacitor_pu * [each.share_on(n) / n for each, n in counts])

    @cached_property
    def held_generator_pu(self) -> Complexes:
        """What each generator that follows no set point gives; 0 for the others."""
        units = self.network.generators
        is_held = np.array([not each.follows_set_point for each in units], dtype=bool)
        return np.asarray(-self.circuit.intact.drawn_kva(units) * is_held / self.base_kva)

    @cached_property
    def switches(self) -> list[int]:
        """The branch index of each switch that the grid holds."""
        return sorted(index for index in self.links_of if self.network.branches[index].is_switch)

    @cached_property
    def behind_regulator(self) -> Bools:
        behind: Bools = abs(self.tap_gain).sum(axis=1)[: len(self.nodes)] > 0
        for node, start in enumerate(self.link_start[: len(self.nodes)].tolist()):
            behind[node] |= start >= 0 and behind[start]
        return behind

    @cached_property
    def link_size_pu(self) -> Floats:
        """Each link's flow if the feeder's load were spread evenly. It needs no load's figure."""
        count = len(self.nodes)
        through = (self.arrive - self.draw)[:, :count].real
        sizes = spsolve(through.tocsc(), np.full(count, 3 / count))
        sizes = np.append(np.abs(sizes), np.full(len(self.link_end) - count, _TIE_SIZE_PU))
        # What a tie carries, the ways to both its ends carry too.
        for node in [*self.link_start[count:], *self.link_end[count:]]:
            while node >= 0 and sizes[node] < _TIE_SIZE_PU:
                sizes[node], node = _TIE_SIZE_PU, self.link_start[node]
        return sizes

    def bank_links(self, index: int) -> list[int]:
        """The links of a branch, and of all others in its bank."""
        return sorted(k for each in self.network.bank(index) for k in self.links_of.get(each, ()))

    def branch_bus(self, name: str) -> int:
        """The bus that a branch's variables belong to: the one that it normally feeds."""
        links = self.bank_links(self.network.branch_index[name]) or [0]
        return int(self.link_bus[links[0]])

    def voltages_kv(self, magnitudes_pu: Floats) -> Complexes:
        """The grid's nodes at these magnitudes, among all the network's nodes and the ground."""
        voltages = np.zeros(len(self.index), dtype=complex)
        voltages[self.nodes] = magnitudes_pu * self.angles * self.base_kv
        return voltages


def _refuse_what_is_not_modelled(circuit: Circuit, planned: Bools) -> None:
    network, forest = circuit.network, circuit.forest
    require_modelled(network)
    volts = circuit.intact.voltages_pu
    for line in (each for each in network.branches if each.buses[0] == each.buses[-1]):
        pairs = zip(*line.conducting, strict=True) if line.kind is BranchKind.LINE else ()
        if any(abs(volts[a] - volts[b]) > 1.5 for a, b in pairs if GROUND not in (a, b)):
            raise InputError("it joins two phases, which cannot be planned", line.name)
    for closure in forest.closures:
        if (
            network.branches[closure.branch].is_switch
            or not planned[network.node_bus[closure.node]]
        ):
            continue
        names = [network.branches[index].name for index in topology.loop_of(forest, closure)]
        lines = [name for name in names if name.startswith("Line.")]
        cause = (
            f"it closes a loop at {network.nodes[closure.node]} that no switch can open, and only "
            f"radial feeders can be planned. Open a line of the loop, or mark one with --switch: "
            f"{listed(lines or names)}"
        )
        raise InputError(cause, (lines or names)[0])


class Attachment:
    """Where the power of each load, generator or capacitor meets the grid."""

    def __init__(self, grid: Grid, devices: Sequence[Device]) -> None:
        network, secondaries = grid.network, grid.secondaries
        self.legs = across, parts = secondaries.leg_matrix(devices)
        nominal = sp.diags_array(grid.voltages_kv(np.ones(len(grid.nodes))))
        by_node = (across @ secondaries.spread @ nominal)[:, grid.nodes]
        leg_kv = np.asarray(by_node.sum(axis=1), dtype=complex)
        cut_off = network.is_phase & ~np.append(grid.circuit.forest.reached, True)
        is_dead = (abs(across) @ cut_off > 0) | (np.abs(leg_kv) < 1e-6)
        self.attached: Bools = parts.T @ is_dead == 0
        # A leg's current passes both its nodes, which splits its power between them.
        split = (sp.diags_array(inverse(leg_kv)) @ by_node).T @ parts
        self.split: Sparse = sp.csr_array(split @ sp.diags_array(self.attached * 1.0))
        self.node: Ints = np.zeros(len(devices), dtype=int)  # the one that carries the most
        if devices:
            self.node = np.asarray(abs(self.split).argmax(axis=0)).ravel()
        self.bus: Ints = grid.node_bus[self.node]
        self.rated_voltage_pu: Floats = parts.T @ np.abs(leg_kv) / [d.leg_kv for d in devices]


class _Equations:
    """Gathers the matrix entries, element by element from the sources outwards."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.network = grid, grid.network
        self.no_load_pu = np.zeros(len(grid.nodes), dtype=complex)
        self.source_u = np.zeros(len(grid.link_end))
        self.draw: Entries = []
        self.ratio: Entries = []
        self.drop: Entries = []
        self.tap_gain: Entries = []
        self.metered: Entries = []
        self.rated: list[tuple[int, int]] = []
        self.rated_flow: Entries = []
        self.floating: dict[int, Coupling] = {}  # by node: the ungrounded winding in its zone
        self.regulators = {each.name: i for i, each in enumerate(self.network.regulators)}

        impedances = [self._source(index) for index in range(len(self.network.sources))]
        for link, index in enumerate(grid.link_branch[: len(grid.nodes)].tolist()):
            if index < 0:
                continue
            if self._is_plain_line(index):
                start = grid.link_start[link]
                scale = grid.base_kv[start] / grid.base_kv[link]
                self.no_load_pu[link] = self.no_load_pu[start] * scale
                if start in self.floating and not self.network.branches[index].is_switch:
                    self.floating[link] = self.floating[start]
            elif link == grid.bank_links(index)[0]:
                impedances.append(self._bank(self.network.bank(index)))
        lines = (self.network.parallel(i) for i in grid.links_of if self._is_plain_line(i))
        impedances += map(self._lines, dict.fromkeys(lines))

        nominal_kv = np.exp(1j * np.angle(self.no_load_pu)) * grid.base_kv
        for links, ohms in impedances:
            kv = nominal_kv[grid.link_end[links]]
            drop = ohms.conj() * grid.base_kva / 1000 / np.outer(kv.conj(), kv)
            self.drop += _block(links, links, drop)

    def _is_plain_line(self, index: int) -> bool:
        is_line = self.network.branches[index].kind is BranchKind.LINE
        return is_line and len(self.network.bank(index)) == 1

    def _source(self, index: int) -> tuple[list[int], Complexes]:
        source, grid = self.network.sources[index], self.grid
        first = self.network.conductor_spans[source.name].start
        phases = [p for p, node in enumerate(source.terminals[0]) if grid.index[node] >= 0]
        links = [int(grid.index[source.terminals[0][phase]]) for phase in phases]
        if self.no_load_pu[links].any():
            raise InputError("two sources at one bus cannot be modelled", source.name)
        self.no_load_pu[links] = source.voltage_kv[phases] / grid.base_kv[links]
        self.source_u[links] = np.abs(self.no_load_pu[links]) ** 2
        self.metered += [(link, first + p, -1.0) for link, p in zip(links, phases, strict=True)]
        return links, source.impedance_ohm[np.ix_(phases, phases)]

    def _lines(self, indices: tuple[int, ...]) -> tuple[list[int], Complexes]:
        """One line, or several in parallel, which share the current by their admittances."""
        grid = self.grid
        links = sorted(link for index in indices for link in grid.links_of.get(index, ()))
        ends = list(
            zip(grid.link_start[links].tolist(), grid.link_end[links].tolist(), strict=True)
        )
        for link, (start, end) in zip(links, ends, strict=True):
            self.draw.append((start, link, 1.0))
            self.ratio.append((link, start, (grid.base_kv[start] / grid.base_kv[end]) ** 2))
        members = [self._line(index, ends) for index in indices]
        ohms = members[0][2]
        shares = [np.eye(len(links), dtype=complex)]
        if len(members) > 1:
            onto = [shares[0][places] for _, places, _ in members]
            siemens = [
                np.linalg.inv(own) @ each for (_, _, own), each in zip(members, onto, strict=True)
            ]
            ohms = np.linalg.inv(sum(a.T @ b for a, b in zip(onto, siemens, strict=True)))
            turn = np.exp(1j * np.angle(self.no_load_pu[grid.link_end[links]]))
            shares = [
                np.round(np.outer(each @ turn, turn.conj()) * (own @ ohms).conj(), 4)
                for each, own in zip(onto, siemens, strict=True)
            ]
        for index, (conductors, places, _), share in zip(indices, members, shares, strict=True):
            for conductor, place, row in zip(conductors, places, share.tolist(), strict=True):
                self.metered.append((links[place], conductor, -1.0))
                self.rated_flow += [
                    (len(self.rated), k, v if v.imag else v.real)
                    for k, v in zip(links, row, strict=True)
                    if v
                ]
                self.rated.append((index, conductor))
        return links, ohms

    def _line(
        self, index: int, ends: list[tuple[int, int]]
    ) -> tuple[list[int], list[int], Complexes]:
        """For each link that it has a part in: its conductor at the link's end, and the link's
        place in `ends`; and the impedance between those conductors."""
        branch, grid = self.network.branches[index], self.grid
        first = self.network.conductor_spans[branch.name].start
        near, far = (grid.index[list(end)].tolist() for end in branch.conducting)
        width, pairs = len(near), list(zip(near, far, strict=True))
        # Leaving a neutral's row out of the admittance is Kron's reduction.
        phases = [c for c in range(width) if self.network.is_phase[branch.conducting[0][c]]]
        conductors, places, used, signs = [], [], [], []
        for place, (start, end) in enumerate(ends):
            is_forward = (start, end) in pairs
            if is_forward or (end, start) in pairs:
                conductor = pairs.index((start, end) if is_forward else (end, start))
                conductors.append(first + conductor + width * is_forward)
                places.append(place)
                used.append(phases.index(conductor))
                signs.append(1 if is_forward else -1)
        series = -branch.admittance_s[:width, width:][phases][:, phases]
        return conductors, places, np.linalg.inv(series)[used][:, used] * np.outer(signs, signs)

    def _bank(self, indices: tuple[int, ...]) -> tuple[list[int], Complexes]:
        network, grid = self.network, self.grid
        members = [network.branches[index] for index in indices]
        conductors = np.r_[tuple(network.conductor_spans[each.name] for each in members)]
        at = grid.index[network.conductor_nodes[conductors]]
        outputs = grid.bank_links(indices[0])
        coupling = Coupling(members, at, outputs, grid.base_kv, self.no_load_pu)
        self.no_load_pu[outputs] = coupling.no_load_pu
        self.draw += _block(coupling.inputs, outputs, coupling.shares.T)
        self.ratio += _block(outputs, coupling.inputs, coupling.ratio)
        self.metered += _block(outputs, conductors.tolist(), -coupling.onto_outputs)

        flows = coupling.conductor_flows()
        member, terminal = np.transpose(
            [
                (index, end)
                for index, each in zip(indices, members, strict=True)
                for end, nodes in enumerate(each.terminals)
                for _ in nodes
            ]
        )
        for place in np.flatnonzero((terminal == 0) & flows.any(axis=1)):
            self.rated_flow += _block([len(self.rated)], outputs, flows[[place]])
            self.rated.append((member[place], conductors[place]))
        for index, each in zip(indices, members, strict=True):
            if (column := self.regulators.get(each.name)) is not None:
                regulator = network.regulators[column]
                tapped = (member == index) & (terminal == regulator.winding - 1)
                self._tap(column, coupling, coupling.rise_kv(tapped))
        if coupling.is_floating:
            self.floating |= dict.fromkeys(outputs, coupling)
        return outputs, coupling.ohms

    def _tap(self, column: int, coupling: Coupling, rise_kv: Complexes) -> None:
        effects = [(coupling, rise_kv)]
        # An open delta adds a voltage common to all phases. In an ungrounded system the feeder's
        # charging holds the far side in place, and so the winding before the bank gives way.
        if (winding := self.floating.get(coupling.inputs[0])) and len(rise_kv) == 3:
            effects.append((winding, -rise_kv.mean()))
        step = self.network.regulators[column].step_pu
        for each, kv in effects:
            gain_u = 2 * step * np.round((kv * inverse(each.output_kv)).real, 3)
            self.tap_gain += _block(each.outputs, [column], gain_u[:, None])


def _block(rows: Sequence[int], columns: Sequence[int], values: Complexes | Floats) -> Entries:
    return [
        (row, column, value)
        for row, line in zip(rows, values.tolist(), strict=True)
        for column, value in zip(columns, line, strict=True)
        if value
    ]
