"""The currents that an area's loads, capacitors and generators draw at given voltages.

Each leg of a device draws `level × admittance(|v|) × v`. The *level* is a load's share, the part
of a capacitor that is on, or the conjugate of the kVA that a generator draws.
"""

from collections.abc import Sequence

import numpy as np

from controllers.model.ac.circuit import BASE_KVA, AreaCircuit
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.elements import Device, Load
from feeders.opendss.commands import LOAD_MODEL_BAND_PU

_IMPEDANCE_BELOW_PU = 0.5  # OpenDSS's Vlowpu

Law = dict[float, complex]  # the conjugate of the kVA that goes with each power of the voltage


class Devices:
    """In the order: loads, capacitors, generators."""

    def __init__(self, circuit: AreaCircuit) -> None:
        area, nodes = circuit.area, circuit.area.nodes
        devices: Sequence[Device] = (*area.loads, *area.capacitors, *area.generators)
        counts = np.array([len(each.legs) for each in devices], dtype=int)
        self.of_leg: Ints = np.repeat(np.arange(len(devices)), counts)
        self._first_leg = np.cumsum(counts) - counts
        legs = np.array([circuit.places(leg) for e in devices for leg in e.legs], dtype=int)
        legs = legs.reshape(-1, 2)
        self.across: Complexes = circuit.expand[legs[:, 0]] - circuit.expand[legs[:, 1]]
        self.leg_node: Ints = legs.min(axis=1)  # the ground comes last
        node = self.leg_node
        self.zone: Ints = nodes.zone[node[self._first_leg]]
        self.phase: Ints = np.where(counts == 1, nodes.phase[node[self._first_leg]], 0)
        is_cut_off = np.append(nodes.is_phase & ~nodes.is_fed, False)[legs].any(axis=1)
        self.is_attached: Bools = np.bincount(self.of_leg, is_cut_off, len(devices)) == 0
        self.rated_pu = np.repeat([each.leg_kv for each in devices], counts) / nodes.base_kv[node]

        laws: list[Law] = [_law(each) for each in area.loads]
        laws += [{2: 1j * each.kvar} for each in area.capacitors]
        laws += [{0: 1} for _ in area.generators]
        bands = [each.model_band_pu for each in area.loads]
        bands += [(0, np.inf)] * len(area.capacitors)
        bands += [
            LOAD_MODEL_BAND_PU if e.follows_set_point else (0, np.inf) for e in area.generators
        ]
        low, high = np.reshape(bands, (-1, 2))[self.of_leg].T
        self._low, self._high = np.maximum(low, _IMPEDANCE_BELOW_PU + 1e-6), high
        width = max(map(len, laws), default=1)
        terms = [[*law.items(), *[(2, 0)] * (width - len(law))] for law in laws]
        exponents, kva = np.array(terms, dtype=complex).reshape(-1, width, 2)[self.of_leg].T
        self._exponents = exponents.real - 2
        self._nominal = kva / (BASE_KVA * counts[self.of_leg] * self.rated_pu**2)

    def admittances(self, voltages: Complexes) -> tuple[Complexes, Complexes]:
        """Each leg's y at a level of 1, and ½ |v| dy/d|v|, from the voltages across the legs."""
        volts = np.abs(voltages) / self.rated_pu
        inside = np.minimum(np.maximum(volts, self._low), self._high)
        terms = self._nominal * inside**self._exponents
        admittance = terms.sum(axis=0)
        slope = (terms * self._exponents).sum(axis=0) * (inside == volts) / 2
        if (is_low := volts < self._low).any():
            # As in OpenDSS, the current falls in a straight line to that of an impedance.
            floor, nominal = _IMPEDANCE_BELOW_PU, self._nominal.sum(axis=0)
            rise = (self._low * admittance - floor * nominal) / (self._low - floor)
            bend = floor * (nominal - rise) / np.maximum(volts, floor)
            admittance = np.where(is_low, rise + bend, admittance)
            slope = np.where(is_low, -bend / 2 * (volts > floor), slope)
        return admittance, slope

    def by_device(self, by_leg: Complexes | Floats) -> Complexes:
        """Sums the last axis over each device's legs."""
        if not len(self._first_leg):
            return np.asarray(by_leg)
        return np.asarray(np.add.reduceat(by_leg, self._first_leg, axis=-1))


def _law(load: Load) -> Law:
    law: Law = {}
    for terms, kva in ((load.kw_terms, load.kw), (load.kvar_terms, -1j * load.kvar)):
        for share, exponent in terms:
            law[exponent] = law.get(exponent, 0) + share * kva
    return law
