"""The balanced equivalent of a feeder: one node for each bus, and one line between two buses.

It is the network of Shen and others. Powers are summed over the phases, in the grid's per unit.
"""

from typing import NamedTuple

import numpy as np

from controllers.model.corrections import planning_band_pu
from controllers.sequence.problem import SequenceProblem
from feeders.arrays import Complexes, Floats, Ints


class Line(NamedTuple):
    start: int  # -1 for a source's own impedance
    end: int
    switches: tuple[int, ...]  # positions in `Grid.switches`
    impedance: complex
    rating: float  # at nominal voltage
    intact: complex  # the flow before the fault
    gain: float  # on the squared voltage, at the intact taps; of a source, its squared voltage
    most_gain: float  # what free taps can add to that in either direction, as a factor


class OneLine:
    """Line i feeds bus i in the normal network. The ties follow."""

    def __init__(self, problem: SequenceProblem) -> None:
        self._problem, grid, wiring = problem, problem.grid, problem.wiring
        number = {bus: n for n, bus in enumerate(dict.fromkeys(grid.node_bus.tolist()))}
        self.buses: Ints = np.array(list(number))  # the network's index of each
        self.of_node: Ints = np.array([number[bus] for bus in grid.node_bus.tolist()])
        self.zone: Ints = wiring.node_zone[np.unique(self.of_node, return_index=True)[1]]
        self.low_u, self.high_u = np.full(len(number), np.inf), np.zeros(len(number))
        low, high = planning_band_pu(problem.case, grid)
        np.minimum.at(self.low_u, self.of_node, low**2)
        np.maximum.at(self.high_u, self.of_node, high**2)

        groups: dict[tuple[int, int, bool], list[int]] = {}
        starts = np.append(self.of_node, -1)[grid.link_start].tolist()
        for link, pair in enumerate(zip(starts, self.of_node[grid.link_end].tolist(), strict=True)):
            groups.setdefault((*pair, link < len(grid.nodes)), []).append(link)
        taps = [problem.case.circuit.intact.taps[each.name] for each in grid.network.regulators]
        self._tapped = 1 + grid.tap_gain @ np.array(taps)
        self._impedance, self._is_regulated = grid.drop.sum(axis=1), abs(grid.tap_gain).sum(axis=1)
        self._intact = grid.metered @ problem.case.circuit.intact.conductor_kva / grid.base_kva
        feeding: dict[int, Line] = {}
        others = []
        for (start, end, _), links in groups.items():
            line = self._line(start, end, links)
            if feeding.setdefault(end, line) is not line and line.switches:
                others.append(line)
        self.lines = [*feeding.values(), *others]

    def _line(self, start: int, end: int, links: list[int]) -> Line:
        case, grid, first = self._problem.case, self._problem.grid, links[0]
        switches = sorted(set(self._problem.wiring.link_switch[links].tolist()) - {-1})
        # With equal currents in its phases a branch shows its positive-sequence impedance.
        impedance = complex(self._impedance[links].sum().conj()) / len(links) ** 2
        intact = complex(self._intact[links].sum())
        if start < 0:
            return Line(start, end, (), impedance, np.inf, intact, grid.source_u[links].mean(), 1.0)
        branches = {each for k in links for each in grid.network.bank(grid.link_branch[k])}
        branches = {each for one in branches for each in grid.network.parallel(one)}
        rated = np.flatnonzero(np.isin(grid.rated_branch, list(branches)))
        kva = case.limit_amps[grid.rated_branch[rated]] @ grid.base_kv[grid.rated_node[rated]]
        gain = float(self._tapped[links].mean())
        if first < len(grid.nodes):
            gain *= abs(grid.no_load_pu[first] / grid.no_load_pu[grid.link_start[first]]) ** 2
        is_free = self._is_regulated[links].any() and case.scenario.controls.taps == "free"
        most_gain = self.high_u[end] / self.low_u[end] if is_free else 1.0
        rating = float(kva) / grid.base_kva or np.inf
        return Line(start, end, tuple(switches), impedance, rating, intact, gain, float(most_gain))

    def at_buses(self, nodes: Ints, values: Complexes | Floats) -> Complexes:
        total = np.zeros(len(self.buses), dtype=complex)
        np.add.at(total, self.of_node[nodes], values)
        return total

    @property
    def steady_pu(self) -> Complexes:
        """What the capacitors and the generators without a set point draw, as when intact."""
        grid, intact = self._problem.grid, self._problem.case.circuit.intact
        banks = grid.capacitor_pu * intact.capacitor_shares * grid.capacitors.attached
        units = self.at_buses(grid.generators.node, grid.held_generator_pu)
        return self.at_buses(grid.capacitors.node, banks) - units
