"""A layout and a step's profile as arrays, with what the pictures derive from them."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from cosim.report.drawing.placement import Forest, Placement, place, shortest_paths
from cosim.results.data import ResultData
from cosim.results.records import Layout
from feeders.arrays import Bools, Floats, Ints
from feeders.errors import InputError
from feeders.network.state import LIVE_ABOVE_PU

PHASES = (1, 2, 3)


class Feeder:
    """What all steps share."""

    def __init__(self, layout: Layout, ties: Collection[int] | None = None) -> None:
        self.layout, self._ties = layout, ties
        self.starts, self.ends = np.array(layout.branch_buses, dtype=int).reshape(-1, 2).T
        self.bus_is_primary = np.array(layout.bus_is_primary, dtype=bool)
        self.branch_is_primary = self.bus_is_primary[self.starts] & self.bus_is_primary[self.ends]
        self.is_switch = self.branch_mask(layout.switches)
        self.node_buses = np.array(layout.node_buses, dtype=int)
        self.node_phases = np.array(layout.node_phases, dtype=int)
        self.node_is_phase = np.isin(self.node_phases, PHASES)
        self.node_is_primary = self.bus_is_primary[self.node_buses]
        self._paths: dict[bytes, Forest] = {}

    @classmethod
    def of(cls, result: ResultData) -> "Feeder":
        """Its ties are the switches that were open before the plan's first operation."""
        first = {each.name for each in result.steps[0].switched}
        moved = {i for i in result.layout.switches if result.layout.branches[i] in first}
        damaged = {index for each in result.profiles for index in each.faulted_branches}
        return cls(result.layout, (set(result.profiles[0].open_branches) ^ moved) - damaged)

    @cached_property
    def placement(self) -> Placement:
        if self._ties is not None:
            return place(self.layout, self._ties)
        # A switch has no length, so only a tie joins buses at different distances.
        apart = self._normal_distances[self.starts] != self._normal_distances[self.ends]
        return place(self.layout, set(np.flatnonzero(self.is_switch & apart).tolist()))

    @cached_property
    def branch_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.layout.branches)}

    @cached_property
    def bus_index(self) -> dict[str, int]:
        """By the name that a violation gives a bus."""
        return {f"Bus.{name}": index for index, name in enumerate(self.layout.buses)}

    @cached_property
    def branch_labels(self) -> list[str]:
        """As the user spells them."""
        return [self.layout.spellings.get(name, name) for name in self.layout.branches]

    @cached_property
    def bus_labels(self) -> list[str]:
        spellings = self.layout.spellings
        return [spellings.get(name, name).removeprefix("Bus.") for name in self.bus_index]

    def branch_mask(self, indices: list[int]) -> Bools:
        mask = np.zeros(len(self.starts), dtype=bool)
        mask[indices] = True
        return mask

    @cached_property
    def node_groups(self) -> dict[int, tuple[Ints, list[str]]]:
        """The primary nodes of each phase, with their names. Group 0 is the secondaries."""
        group = self.node_phases * self.node_is_primary
        found = {n: np.flatnonzero(self.node_is_phase & (group == n)) for n in (0, *PHASES)}
        buses, layout = self.bus_labels, self.layout
        return {
            number: (
                nodes,
                [f"{buses[layout.node_buses[n]]}.{layout.node_phases[n]}" for n in nodes],
            )
            for number, nodes in found.items()
            if nodes.size
        }

    @cached_property
    def _normal_distances(self) -> Floats:
        return np.array([each or 0.0 for each in self.layout.bus_distances])

    @cached_property
    def has_lengths(self) -> bool:
        """A layout gives a switch no length, so a feeder made mostly of them has none to show."""
        return bool(self._normal_distances.any() and self.is_switch.mean() <= 0.5)

    def paths(self, carrying: Bools) -> Forest:
        """From the sources along these branches. An island starts at its normal distance."""
        if (key := carrying.tobytes()) not in self._paths:
            normal = self._normal_distances * self.has_lengths
            lengths = np.abs(normal[self.starts] - normal[self.ends]) * ~self.is_switch
            columns = self.starts, self.ends, lengths + (not self.has_lengths)
            edges = zip(*(each[carrying].tolist() for each in columns), strict=True)
            nearest_first = np.argsort(normal, kind="stable").tolist()
            roots = [dict.fromkeys(self.layout.source_buses, 0.0)]
            roots += [{bus: float(normal[bus])} for bus in nearest_first]
            self._paths[key] = shortest_paths(len(normal), edges, roots)
        return self._paths[key]


class StepState:
    """One step of a result. Voltages and loadings are NaN where there is no supply."""

    def __init__(
        self, result: ResultData, number: int | None, feeder: Feeder | None = None
    ) -> None:
        count = len(result.steps)
        number = count if number is None else number
        if not isinstance(number, int | np.integer) or not 1 <= number <= count:
            cause = f"{number!r} is not a step of this result; they count from 1 to {count}"
            raise InputError(cause, field="step")
        self.feeder = feeder = feeder or Feeder.of(result)
        self.step, self.profile = result.steps[number - 1], result.profiles[number - 1]
        self.is_solved = not any(each.rule == "solution" for each in self.step.violations)

        volts = np.array(self.profile.voltages_pu, dtype=float)
        self.node_is_live = (volts > LIVE_ABOVE_PU) & feeder.node_is_phase
        self.voltages_pu = np.where(self.node_is_live, volts, np.nan)
        self.bus_is_live = np.zeros(len(feeder.layout.buses), dtype=bool)
        self.bus_is_live[feeder.node_buses[self.node_is_live]] = True
        self.is_open = feeder.branch_mask(self.profile.open_branches)
        self.is_faulted = feeder.branch_mask(self.profile.faulted_branches)
        ends_are_live = self.bus_is_live[feeder.starts] & self.bus_is_live[feeder.ends]
        self.is_carrying = ends_are_live & ~self.is_open & ~self.is_faulted
        self.loadings_pct = np.where(self.is_carrying, self.profile.loadings_pct, np.nan)

    @cached_property
    def bus_voltages_pu(self) -> Floats:
        """Each bus's lowest live phase, or its highest if only that is outside the band."""
        lowest, highest = np.full((2, len(self.bus_is_live)), np.nan)
        np.fmin.at(lowest, self.feeder.node_buses, self.voltages_pu)
        np.fmax.at(highest, self.feeder.node_buses, self.voltages_pu)
        low, high = self.feeder.layout.band_pu
        return np.asarray(np.where((highest > high) & (lowest >= low), highest, lowest), float)
