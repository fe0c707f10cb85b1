"""An area's solved power flow as meters would show it: voltages, and each conductor's current."""

import numpy as np

from controllers.model.ac.area import Area
from controllers.model.ac.circuit import BASE_KVA
from controllers.model.ac.flow import AreaFlow
from feeders.arrays import Bools, Complexes
from feeders.network.elements import GROUND, Device, Element


def metered(area: Area) -> tuple[Element, ...]:
    """In the order of `Meters.currents_a`."""
    return (*area.branches, *area.sources, *_devices(area))


def _devices(area: Area) -> tuple[Device, ...]:
    return (*area.loads, *area.capacitors, *area.generators)


class Meters:
    def __init__(self, flow: AreaFlow) -> None:
        self._flow, area = flow, flow.area
        # From each leg's current in per unit to the amperes in its device's conductors.
        nodes = [[n for end in each.terminals for n in end] for each in _devices(area)]
        self._per_leg = np.zeros((sum(map(len, nodes)), len(flow.devices.of_leg)))
        first = column = 0
        for device, own in zip(_devices(area), nodes, strict=True):
            for leg in device.legs:
                for sign, node, place in zip((1, -1), leg, flow.circuit.places(leg), strict=True):
                    if node != GROUND:
                        amps = sign * BASE_KVA / area.nodes.base_kv[place]
                        self._per_leg[first + own.index(node), column] = amps
                column += 1
            first += len(own)

    def voltages_pu(self) -> Complexes:
        """Of its own nodes."""
        flow = self._flow
        return np.asarray(flow.circuit.expand[:-1] @ flow.voltages)[flow.area.nodes.is_own]

    def currents_a(self, closed: Bools, live: Bools) -> Complexes:
        """Into each conductor. One that is grounded shows nothing, as it carries no power."""
        flow = self._flow
        area, circuit, devices = flow.area, flow.circuit, flow.devices
        conducts = closed[area.switch_numbers].repeat(np.diff(circuit.first_conductor))
        parts = [circuit.currents @ flow.voltages * circuit.base_amps * conducts]
        for source in area.sources:
            at = circuit.places(source.terminals[0])
            drop_kv = (
                circuit.expand[at] @ flow.voltages * area.nodes.base_kv[at] - source.voltage_kv
            )
            amps = 1000 * np.linalg.solve(source.impedance_ohm, drop_kv) * live[area.nodes.zone[at]]
            parts += [amps, np.zeros(sum(map(len, source.terminals[1:])))]
        across = devices.across @ flow.voltages
        legs = devices.admittances(across)[0] * flow.levels[devices.of_leg] * across
        return np.concatenate([*parts, self._per_leg @ legs])
