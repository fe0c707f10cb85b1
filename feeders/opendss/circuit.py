"""A feeder ready for use: its commands, its network, its zones and its intact state."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from feeders.arrays import Bools, Ints
from feeders.network import topology
from feeders.network.network import Network
from feeders.network.protection import Protector
from feeders.network.state import AcState
from feeders.network.topology import Reach
from feeders.opendss.text.spelling import read_spellings

_GROUNDED_BELOW_PU = 0.3
_MOST_KEPT_TOPOLOGIES = 16
_Found = TypeVar("_Found")


@dataclass(frozen=True, eq=False)
class Circuit:
    commands: tuple[str, ...]  # give the intact feeder in plain OpenDSS
    network: Network
    forest: Reach  # the normal configuration, continued through ties where it ends
    intact: AcState  # all load on, the feeder's own controls at work
    inverter_controls: tuple[str, ...]
    notes: tuple[str, ...]  # every simplification made in reading it
    origins: tuple[str, ...] = ()  # the file and line of the first commands
    tap_controls: tuple[str, ...] = ()  # every RegControl, even one that is no `Regulator`
    locked_lines: frozenset[str] = frozenset()  # by their SwtControl, or by the scenario
    protectors: tuple[Protector, ...] = ()
    _topologies: dict[object, Any] = field(default_factory=dict, init=False)

    @cached_property
    def bus_zone(self) -> Ints:
        return topology.zones(self.network, self.forest)

    @cached_property
    def spellings(self) -> dict[str, str]:
        """For what people read. See `read_spellings`."""
        network = self.network
        names = [
            *(each.name for each in (*network.elements, *network.unmodelled)),
            *(each.name for each in self.protectors),
            *(f"Bus.{bus.name}" for bus in network.buses),
            *(name for each in network.capacitors for name in each.controls),
            *self.tap_controls,
            *self.inverter_controls,
            *network.out_of_service,
        ]
        return read_spellings(self.commands, names)

    def supplied(self, roots: Sequence[int], closed: Mapping[str, bool]) -> Reach:
        """How these nodes feed the others, through the closed switches."""
        return self._followed(topology.reach, roots, closed)

    def connected_buses(self, roots: Sequence[int], closed: Mapping[str, bool]) -> Bools:
        """The buses that closed switches join to these buses, on any phase."""
        return self._followed(topology.connected_buses, roots, closed).copy()

    def _followed(
        self, follow: Callable[..., _Found], roots: Sequence[int], closed: Mapping[str, bool]
    ) -> _Found:
        """The steps and plans of a run come back to the same few switch states."""
        key = follow, tuple(roots), frozenset(name for name, on in closed.items() if not on)
        found: _Found | None = self._topologies.get(key)
        if found is None:
            if len(self._topologies) >= _MOST_KEPT_TOPOLOGIES:
                self._topologies.clear()
            found = self._topologies[key] = follow(self.network, roots=roots, closed=closed)
        return found

    @cached_property
    def normal(self) -> Reach:
        """What is fed with every switch in its normal state."""
        network = self.network
        return self.supplied(topology.source_nodes(network), topology.normal_states(network))

    @cached_property
    def dark_nodes(self) -> Bools:
        """Phases that the intact feeder leaves unfed at a live bus. No plan has to feed them."""
        return topology.dark_nodes(self.network, self.normal)

    @cached_property
    def unplanned_nodes(self) -> Bools:
        """The dark ones, and those at a branch's end that are fed and yet near the ground, as
        between a filter's capacitor and its reactor."""
        is_low = self.normal.reached & (self.intact.magnitudes_pu < _GROUNDED_BELOW_PU)
        for node in np.flatnonzero(is_low).tolist():
            is_low[node] = len({each[0] for each in self.network.node_conductors[node]}) == 1
        return self.dark_nodes | is_low

    @cached_property
    def reachable(self) -> Bools:
        """The nodes that some switching could join to a source."""
        # A node that is fed and yet at zero is grounded, whatever its number.
        return self.forest.reached & (self.intact.live | ~self.normal.reached)

    @cached_property
    def loops(self) -> list[str]:
        """A branch of each loop that the intact feeder has, or of each path between two sources."""
        branches = self.network.branches
        return list(dict.fromkeys(branches[each.branch].name for each in self.normal.closures))

    def with_switches(self, lines: Collection[str]) -> "Circuit":
        """The same circuit, in which these lines can be opened too."""
        return self._marked(lines, True, dict.fromkeys(lines, True) | self.intact.closed)

    def without_switches(self, lines: Collection[str]) -> "Circuit":
        """The same circuit, in which these closed switches are plain lines."""
        closed = {name: on for name, on in self.intact.closed.items() if name not in lines}
        return self._marked(lines, False, closed)

    def _marked(
        self, lines: Collection[str], is_switch: bool, closed: dict[str, bool]
    ) -> "Circuit":
        branches = tuple(
            replace(each, is_switch=is_switch) if each.name in lines else each
            for each in self.network.branches
        )
        network = replace(self.network, branches=branches)
        roots = topology.source_nodes(network)
        return replace(
            self,
            network=network,
            forest=topology.reach(network, roots, None, self.unplanned_nodes),
            intact=replace(self.intact, network=network, closed=closed),
        )
