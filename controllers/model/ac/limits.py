"""An area's voltage limits and ratings, each as an excess that must not be above zero.

An excess is in pu of voltage. A current's is a tenth of its share of the rating, so that an
overload of 10% counts like 0.01 pu.
"""

import numpy as np

from controllers.model.ac.area import Reading
from controllers.model.ac.flow import AreaFlow
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.state import LIVE_ABOVE_PU

PER_RATING = 0.1


class Limits:
    """Each limit is on the magnitude of one *gauge*: a voltage or a conductor's current."""

    def __init__(self, flow: AreaFlow) -> None:
        self._flow, circuit, area = flow, flow.circuit, flow.area
        nodes = area.nodes
        scales = np.array(
            [
                scale
                for each in area.branches
                for end, scale in zip(each.terminals, each.winding_scales or (1, 1), strict=True)
                for _ in end
            ]
        )
        self._branch = np.repeat(np.arange(len(area.branches)), np.diff(circuit.first_conductor))
        self._scales = scales * np.append(nodes.is_phase, False)[circuit.conductor_node]
        per_amp = PER_RATING * self._scales / area.limit_amps[self._branch]
        self._checked, self._rated = np.flatnonzero(nodes.high_pu < np.inf), np.flatnonzero(per_amp)
        self._per_amp = per_amp[self._rated]
        self._per_current = self._per_amp * circuit.base_amps[self._rated]
        self._taps: Floats | None = None

        devices = flow.devices
        least = np.append(area.least_load_pu, np.zeros(len(devices.zone)))[devices.of_leg]
        legs = np.flatnonzero(least)
        across = devices.across[legs] / devices.rated_pu[legs, None]
        self._voltage_rows = np.vstack([circuit.expand[self._checked], across])

        checked, count, rated = len(self._checked), len(self._voltage_rows), len(self._rated)
        sizes = [count, checked, rated]
        self._gauge = np.r_[:count, :checked, count : count + rated]
        self._sign = np.repeat([-1.0, 1.0, 1.0], sizes)
        bands = -nodes.low_pu[self._checked], -least[legs], nodes.high_pu[self._checked]
        self._bound = np.concatenate([*bands, np.full(rated, PER_RATING)])
        places = self._checked, devices.leg_node[legs], circuit.conductor_node[self._rated]
        node = np.concatenate(places)[self._gauge]
        self._zone = nodes.zone[node]
        self.zone: Ints = self._zone
        self.kind: Ints = np.repeat([0, 4, 8], sizes) + nodes.phase[node] % 4  # with its phase
        switch = area.switch_numbers[self._branch[self._rated]]
        self._switch = np.concatenate([np.full(count + checked, -1), switch])
        self.offsets: Floats = np.zeros(len(self._bound))  # what OpenDSS measured beyond the model

    def switch(self, closed: Bools, live: Bools) -> None:
        self._closed = closed
        self._applies = live[self._zone] & closed[self._switch]

    def _gauges(self) -> Complexes:
        circuit = self._flow.circuit
        if self._taps is not circuit.taps:
            currents = circuit.currents[self._rated] * self._per_current[:, None]
            self._rows: Complexes = np.vstack([self._voltage_rows, currents])
            self._taps = circuit.taps
        return np.asarray(self._rows @ self._flow.voltages)

    def excess(self) -> Floats:
        """Minus infinity where the limit is in a dead zone or on an open switch."""
        self._values = self._gauges()
        excess = self._sign * np.abs(self._values)[self._gauge] + self.offsets - self._bound
        return np.where(self._applies, excess, -np.inf)

    def misfit(self, measured: Reading) -> Floats:
        """The offsets at which the model, in its present state, shows what the meters show."""
        volts, amps = measured.voltages_pu[self._checked], measured.amps[self._rated]
        shown = np.abs(self._gauges())
        misfit = np.zeros(len(shown))
        misfit[: len(volts)] = (volts - shown[: len(volts)]) * (volts > LIVE_ABOVE_PU)
        misfit[len(self._voltage_rows) :] = amps * self._per_amp - shown[len(self._voltage_rows) :]
        return np.asarray(self._sign * misfit[self._gauge] * self._applies)

    def voltage_offsets(self) -> Floats:
        """By node."""
        offsets, count = np.zeros(len(self._flow.area.nodes.ids)), len(self._checked)
        offsets[self._checked] = -self.offsets[:count] * self._applies[:count]
        return offsets

    def gradients(self, which: Ints) -> Complexes:
        """To the ports' voltages, at the last excess."""
        return np.asarray(self._axes(which)[:, None] * self._rows[self._gauge[which]].conj())

    def tap_slopes(self, which: Ints, in_conductors: Complexes) -> Floats:
        """A tap moves the current in its own regulator even where no voltage moves."""
        direct = np.zeros((len(self._rows), in_conductors.shape[1]), dtype=complex)
        direct[len(self._voltage_rows) :] = in_conductors[self._rated] * self._per_current[:, None]
        return np.asarray((self._axes(which).conj()[:, None] * direct[self._gauge[which]]).real)

    def _axes(self, which: Ints) -> Complexes:
        values = self._values[self._gauge[which]]
        return np.asarray(self._sign[which] * values / (np.abs(values) + 1e-30))

    def branch_amps(self) -> Floats:
        """Each branch's highest rated current."""
        circuit, area = self._flow.circuit, self._flow.area
        amps = np.abs(circuit.currents @ self._flow.voltages) * circuit.base_amps * self._scales
        highest = np.zeros(len(area.branches))
        np.maximum.at(highest, self._branch, amps)
        return np.asarray(highest * self._closed[area.switch_numbers])
