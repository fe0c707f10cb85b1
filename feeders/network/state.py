"""What OpenDSS measured in one power flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.elements import Device, Element, Source, with_ground
from feeders.network.network import Network

LIVE_ABOVE_PU = 0.1


@dataclass(frozen=True, eq=False)
class AcState:
    network: Network
    failure: str  # why the solve cannot be trusted; empty when it can
    voltages_pu: Complexes  # of each node
    currents_a: Complexes  # into each conductor, as in `Network.conductor_nodes`
    closed: dict[str, bool]  # each switch, read back from the engine
    taps: dict[str, int]
    capacitor_stages: dict[str, int]  # how many are on, in each switched bank
    solved_by: tuple[str, ...] = ()  # the OpenDSS commands that found it
    tolerance: float = 1e-8

    @cached_property
    def capacitors_on(self) -> dict[str, bool]:
        return {name: stages > 0 for name, stages in self.capacitor_stages.items()}

    @cached_property
    def capacitor_shares(self) -> Floats:
        """The part of each capacitor's kvar that is on; 1 for a shunt reactor."""
        banks, stages = self.network.capacitors, self.capacitor_stages
        return np.array([each.share_on(stages.get(each.name, each.stages)) for each in banks])

    @cached_property
    def magnitudes_pu(self) -> Floats:
        return np.abs(self.voltages_pu)

    @cached_property
    def live(self) -> Bools:
        return (self.magnitudes_pu > LIVE_ABOVE_PU) & self.network.is_phase[:-1]

    @cached_property
    def voltages_kv(self) -> Complexes:
        """Ends with the ground's zero."""
        return with_ground(self.voltages_pu * self.network.node_base_kv)

    @cached_property
    def conductor_kva(self) -> Complexes:
        return self.voltages_kv[self.network.conductor_nodes] * self.currents_a.conj()

    def drawn_kva(self, elements: Sequence[Element]) -> Complexes:
        """The power that each element takes from the network; a branch's is its loss."""
        index = self.network.element_index
        return self._element_kva[[index[each.name] for each in elements]]

    def given_by_phase_kva(self, source: Source) -> Complexes:
        return -self.conductor_kva[self.network.conductor_spans[source.name]][
            : len(source.terminals[0])
        ]

    @cached_property
    def _element_kva(self) -> Complexes:
        return np.add.reduceat(self.conductor_kva, self.network.first_conductors)

    @cached_property
    def load_legs_pu(self) -> Floats:
        """`leg_voltages_pu` of every load, laid out as in `Network.load_table`."""
        table = self.network.load_table
        kv = self.voltages_kv[table.legs]
        legs: Floats = np.abs(kv[..., 0] - kv[..., 1]) / table.leg_kv[:, None]
        return legs

    def leg_voltages_pu(self, device: Device) -> list[float]:
        kv = self.voltages_kv
        return [abs(kv[one] - kv[other]) / device.leg_kv for one, other in device.legs]

    @cached_property
    def unbalance_pct(self) -> Floats:
        """Of each bus: negative over positive sequence. Zero unless it has three live phases."""
        network = self.network
        nodes = np.flatnonzero(self.live)
        counts = np.bincount(network.node_bus[nodes], minlength=len(network.buses))
        nodes = nodes[counts[network.node_bus[nodes]] == 3]
        phases = nodes[np.argsort(network.node_bus[nodes], kind="stable")].reshape(-1, 3)
        turns = np.exp(2j * np.pi / 3 * np.outer([0, 1, 2], [1, -1]))
        # The larger is the positive sequence, whichever way the bus's phases are numbered.
        sequences = np.sort(np.abs(self.voltages_pu[phases] @ turns), axis=1)
        is_three_phase = sequences[:, 1] > 3 * LIVE_ABOVE_PU
        negative, positive = sequences[is_three_phase].T
        found = np.zeros(len(network.buses))
        found[network.node_bus[phases[is_three_phase, 0]]] = 100 * negative / positive
        return found

    @cached_property
    def heaviest_current(self) -> tuple[Floats, Ints]:
        """Each branch's highest rated current in amperes, and the conductor that carries it."""
        return self.network.heaviest(np.abs(self.currents_a))
