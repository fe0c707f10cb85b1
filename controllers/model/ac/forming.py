"""An area's limits, with those of its units that form an island. These follow all the others."""

import numpy as np

from controllers.model.ac.flow import AreaFlow
from controllers.model.ac.limits import PER_RATING, Limits
from feeders.arrays import Bools, Complexes, Floats, Ints

_PHASE_AXES = (1, -1, 1j, -1j, 0)  # 0 stands for the kVA, whose axis is the power's own


class FormingLimits(Limits):
    """Each is Re(conj(axis) × kVA) ≤ bound: five on each phase, and two on a unit's whole kW."""

    def __init__(self, flow: AreaFlow) -> None:
        super().__init__(flow)
        area, self._first = flow.area, len(self.offsets)
        places = {each.name: place for place, each in enumerate(area.generators)}
        numbers = dict(zip((e.name for e in area.branches), area.switch_numbers, strict=True))
        self.units: Ints = np.array([places[e.generator.name] for e in area.formers], dtype=int)
        self._breakers = np.array([numbers[each.breaker] for each in area.formers], dtype=int)
        self._ports = [flow.source_ports(each.source) for each in area.formers]
        rows = [
            (number, ports, axis)
            for number, all_ports in enumerate(self._ports)
            for ports, axes in (*(([e], _PHASE_AXES) for e in all_ports), (all_ports, (1, -1)))
            for axis in axes
        ]
        self._former = np.array([number for number, _, _ in rows], dtype=int)
        self._axis = np.array([axis for _, _, axis in rows], dtype=complex)
        self._picks = np.zeros((len(rows), len(flow.voltages)))
        for row, (_, ports, _) in enumerate(rows):
            self._picks[row, ports] = 1
        self._totals = np.cumsum(np.bincount(self._former), dtype=int) - 2
        kva = np.array([each.generator.kva / each.phases for each in area.formers])
        self._per_kw = PER_RATING / kva[self._former] / self._picks.sum(axis=1)
        self._bounds = np.zeros(len(rows))
        self.missed_kva: Complexes = np.zeros(len(flow.voltages), dtype=complex)
        self.zone = np.append(self.zone, flow.devices.zone[self.levels][self._former])
        self.kind = np.append(self.kind, np.full(len(rows), -1))

    @property
    def levels(self) -> Ints:
        """Of the units, among the area's devices."""
        return self.units + len(self._flow.area.loads) + len(self._flow.area.capacitors)

    @property
    def applying(self) -> Ints:
        return self._first + np.flatnonzero(self.forms[self._former])

    def switch(self, closed: Bools, live: Bools) -> None:
        super().switch(closed, live)
        self.forms: Bools = closed[self._breakers]

    def rate(self, factors: Floats, least_kw: Floats) -> None:
        """For one step. Both have each of the area's generators."""
        bounds: list[float] = []
        for former, place in zip(self._flow.area.formers, self.units, strict=True):
            unit = former.generator
            own = unit.max_kw * factors[place], unit.max_kw, unit.max_kvar, -unit.min_kvar, unit.kva
            bounds += [each / former.phases for each in own] * former.phases + [0, -least_kw[place]]
        self._bounds = np.array(bounds)

    def allow(self, most_kw: Floats) -> None:
        """Of each unit in all."""
        self._bounds[self._totals] = most_kw

    def allowance_slopes(self, which: Ints) -> Floats:
        """Of these limits, to each unit's allowed kW."""
        return np.asarray(
            (which[:, None] == self._first + self._totals) * -self._per_kw[self._totals]
        )

    def given_kw(self) -> Floats:
        return np.asarray(self._kva()[self._totals].real)

    def fit(self, by_phase_kva: Complexes) -> Complexes:
        """What `missed_kva` must be for the model to show what the units' meters show."""
        missed, ports = np.zeros_like(self.missed_kva), [p for each in self._ports for p in each]
        missed[ports] = by_phase_kva - self._flow.given_kva[ports]
        return missed

    def _kva(self) -> Complexes:
        return np.asarray(self._picks @ (self._flow.given_kva + self.missed_kva))

    def excess(self) -> Floats:
        if not len(self._former):
            return super().excess()
        kva = self._kva()
        self._facing = np.where(self._axis == 0, np.exp(1j * np.angle(kva)), self._axis)
        excess = self._per_kw * ((self._facing.conj() * kva).real - self._bounds)
        return np.append(super().excess(), np.where(self.forms[self._former], excess, -np.inf))

    def gradients(self, which: Ints) -> Complexes:
        gradients = np.zeros((len(which), len(self._flow.voltages)), dtype=complex)
        is_own = which >= self._first
        gradients[~is_own] = super().gradients(which[~is_own])
        if len(rows := which[is_own] - self._first):
            axes = self._picks[rows] * (self._facing * self._per_kw)[rows, None]
            gradients[is_own] = self._flow.given_gradients(axes)
        return gradients

    def tap_slopes(self, which: Ints, in_conductors: Complexes) -> Floats:
        slopes, is_other = np.zeros((len(which), in_conductors.shape[1])), which < self._first
        slopes[is_other] = super().tap_slopes(which[is_other], in_conductors)
        return slopes
