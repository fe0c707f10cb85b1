"""Taps and capacitors under nodal ADMM, whose model has no voltages with which to set them.

They stay under the feeder's own controls until a state has been solved in AC, and are held from
then on. Where a voltage leaves the band, the nearest regulator steps.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from feeders.case import Case
from feeders.network import topology
from feeders.network.state import AcState

_Held = tuple[dict[str, int], dict[str, int]]  # taps, and the stages on in each bank
_OUTSIDE_PU = 1e-6


class VoltageControls:
    def __init__(self, case: Case) -> None:
        self.case, self.network = case, case.network
        self._held: dict[frozenset[str], _Held] = {}  # by the switches that are closed

    def settings(self, closed: Mapping[str, bool]) -> _Held:
        controls, intact = self.case.scenario.controls, self.case.circuit.intact
        taps, capacitors = self._held.get(self._key(closed), ({}, {}))
        taps = intact.taps if controls.taps == "fixed" else taps
        return taps, intact.capacitor_stages if controls.capacitors == "fixed" else capacitors

    def _key(self, closed: Mapping[str, bool]) -> frozenset[str]:
        states = {each.name: each.normally_closed for each in self.network.switches} | dict(closed)
        return frozenset(name for name, on in states.items() if on)

    def _regulated(self, closed: Mapping[str, bool]) -> tuple[Ints, Floats]:
        """Each node's nearest regulator upstream, or -1, and which way each tap moves them."""
        network, key = self.network, self._key(closed)
        roots = [node for source in self.case.working_sources for node in source.terminals[0]]
        forest = topology.reach(network, roots, {s.name: s.name in key for s in network.switches})
        numbers = {network.branch_index[each.name]: n for n, each in enumerate(network.regulators)}
        nearest, signs = np.full(len(network.nodes) + 1, -1), np.zeros(len(numbers))
        for node in forest.order:
            index = int(forest.feeding_branch[node])
            nearest[node] = number = numbers.get(index, nearest[forest.feeding_node[node]])
            if index in numbers:
                tapped = network.branches[index].terminals[network.regulators[number].winding - 1]
                signs[number] = 1 if node in tapped else -1
        return nearest[:-1], signs

    def correct(self, states: Sequence[AcState]) -> Bools:
        """Returns the last step's nodes that are too low, once no tap can be raised for them."""
        distinct = {self._key(state.closed): state for state in states if not state.failure}
        unhelped = {key: self._correct(key, state) for key, state in distinct.items()}
        return unhelped.get(self._key(states[-1].closed), np.zeros(len(self.network.nodes), bool))

    def _correct(self, key: frozenset[str], state: AcState) -> Bools:
        case, network = self.case, self.network
        volts = np.where(state.live & case.checked_nodes, state.magnitudes_pu, np.nan)
        lacking, excess = case.voltage_band_pu[0] - volts, volts - case.voltage_band_pu[1]
        too_low, too_high = lacking > _OUTSIDE_PU, excess > _OUTSIDE_PU
        taps, capacitors = self._held[key] = dict(state.taps), dict(state.capacitor_stages)
        nearest, signs = self._regulated(state.closed)
        is_raised = False
        for number, each in enumerate(network.regulators):
            area = (nearest == number) & ~np.isnan(volts)
            if case.scenario.controls.taps == "fixed" or not (area & (too_low | too_high)).any():
                continue
            headroom = math.floor(-excess[area].max() / each.step_pu)
            steps = min(max(math.ceil(lacking[area].max() / each.step_pu), 0), headroom)
            tap = int(np.clip(taps[each.name] + signs[number] * steps, each.min_tap, each.max_tap))
            if tap != taps[each.name]:
                taps[each.name] = tap
                too_high[area], is_raised = False, is_raised or steps > 0
        if case.scenario.controls.taps == "free":
            for follower, leader in network.paralleled:
                taps[network.regulators[follower].name] = taps[network.regulators[leader].name]
        if too_high.any() and case.scenario.controls.capacitors == "free":
            on = [each for each in network.capacitors if capacitors.get(each.name)]
            if on:
                highest = max(on, key=lambda each: max(state.leg_voltages_pu(each)))
                capacitors[highest.name] -= 1
        return too_low & (not is_raised)
