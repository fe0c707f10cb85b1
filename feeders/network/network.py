"""A whole network, and what follows from its wiring."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from feeders.errors import InputError
from feeders.network.elements import (
    GROUND,
    Branch,
    BranchKind,
    Bus,
    Capacitor,
    Element,
    Generator,
    Load,
    Regulator,
    Source,
    primary_buses,
)
from feeders.network.load_table import LoadTable
from feeders.network.names import Names


@dataclass(frozen=True, eq=False)
class Network:
    buses: tuple[Bus, ...]
    nodes: tuple[str, ...]  # `bus.number`
    node_bus: Ints
    branches: tuple[Branch, ...]
    sources: tuple[Source, ...]
    loads: tuple[Load, ...]
    capacitors: tuple[Capacitor, ...]
    generators: tuple[Generator, ...]
    regulators: tuple[Regulator, ...]
    # Elements of other classes, such as an Isource. The replay solves them, and planning refuses
    # them. One that joins two buses is among the branches too.
    unmodelled: tuple[Element, ...] = ()
    out_of_service: dict[str, str] = field(default_factory=dict)  # why, for each that is left out
    misnumbered: frozenset[int] = frozenset()  # phases on nodes above 3, and star points below
    # 3 in a positive-sequence circuit. Its one conductor stands for three in parallel, so every
    # power, current, rating and admittance here is so many times OpenDSS's.
    power_scale: int = 1

    @cached_property
    def elements(self) -> tuple[Element, ...]:
        return (*self.branches, *self.sources, *self.loads, *self.capacitors, *self.generators)

    @cached_property
    def switches(self) -> tuple[Branch, ...]:
        return tuple(branch for branch in self.branches if branch.is_switch)

    def with_devices(self, loads: tuple[Load, ...], generators: tuple[Generator, ...]) -> "Network":
        """The same devices with other figures. What follows from the wiring is not found anew."""
        network = replace(self, loads=loads, generators=generators)
        for key in vars(self).keys() - vars(network).keys() - {"elements", "load_table"}:
            vars(network)[key] = vars(self)[key]
        return network

    def bank(self, index: int) -> tuple[int, ...]:
        """The branches that act as one with this one, itself included."""
        return self._banks.get(index, (index,))

    @cached_property
    def _banks(self) -> dict[int, tuple[int, ...]]:
        """Transformers between the same buses that share a phase, in parallel or in a delta."""
        return self._grouped(self._are_banked)

    def parallel(self, index: int) -> tuple[int, ...]:
        """The lines that join the same nodes as this one, itself included. None is a switch."""
        return self._parallel.get(index, (index,))

    @cached_property
    def _parallel(self) -> dict[int, tuple[int, ...]]:
        return self._grouped(self._are_parallel)

    @cached_property
    def _between_the_same_buses(self) -> list[list[int]]:
        between: dict[frozenset[int], list[int]] = {}
        for index, branch in enumerate(self.branches):
            between.setdefault(frozenset(branch.buses), []).append(index)
        return [each for each in between.values() if len(each) > 1]

    def _grouped(self, belong: Callable[[Branch, Branch], bool]) -> dict[int, tuple[int, ...]]:
        groups: dict[int, tuple[int, ...]] = {}
        for neighbours in self._between_the_same_buses:
            for one, other in permutations(neighbours, 2):
                if belong(self.branches[one], self.branches[other]):
                    members = {*groups.get(one, (one,)), *groups.get(other, (other,))}
                    groups |= dict.fromkeys(members, tuple(sorted(members)))
        return groups

    def _are_parallel(self, line: Branch, other: Branch) -> bool:
        if any(each.kind is not BranchKind.LINE or each.is_switch for each in (line, other)):
            return False
        mine, theirs = (set(map(frozenset, zip(*e.conducting, strict=True))) for e in (line, other))
        return any(self.is_phase[list(pair)].all() for pair in mine & theirs)

    def _are_banked(self, unit: Branch, other: Branch) -> bool:
        mine, theirs = ({n for end in each.terminals for n in end} for each in (unit, other))
        if unit.kind is not BranchKind.TRANSFORMER:
            return False
        if other.kind is BranchKind.TRANSFORMER:
            return bool(self.is_phase[list(mine & theirs)].any())
        # A jumper carries the common phase past an open delta, whose windings lie between phases.
        is_jumper = other.normally_closed and len(theirs) == 2 and theirs < mine
        return is_jumper and len(mine) == 4 and bool(self.is_phase[list(mine)].all())

    @cached_property
    def paralleled(self) -> list[tuple[int, int]]:
        """Each regulator that is in parallel with a like, earlier one, and that one."""
        places = [
            (self.branches[self.branch_index[each.name]].terminals, each.winding, each.step_pu)
            for each in self.regulators
        ]
        return [(n, places.index(place)) for n, place in enumerate(places) if place in places[:n]]

    @cached_property
    def lone_devices(self) -> frozenset[str]:
        """Those that no branch or source touches."""
        wired = {n for e in (*self.branches, *self.sources) for end in e.terminals for n in end}
        devices = (*self.loads, *self.capacitors, *self.generators)
        return frozenset(
            e.name for e in devices if wired.isdisjoint(set(e.terminals[0]) - {GROUND})
        )

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus.name: index for index, bus in enumerate(self.buses)}

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.nodes)}

    @cached_property
    def branch_index(self) -> dict[str, int]:
        return {branch.name: index for index, branch in enumerate(self.branches)}

    @cached_property
    def node_phase(self) -> Ints:
        return np.array([int(name.rpartition(".")[2]) for name in self.nodes])

    @cached_property
    def node_base_kv(self) -> Floats:
        return np.array([bus.base_kv for bus in self.buses])[self.node_bus]

    @cached_property
    def is_phase(self) -> Bools:
        """By OpenDSS's convention nodes above 3 are neutrals. GROUND indexes the last entry."""
        is_phase = np.append(self.node_phase <= 3, False)
        is_phase[list(self.misnumbered)] ^= True
        return is_phase

    @cached_property
    def node_conductors(self) -> list[list[tuple[int, int, int]]]:
        """At each phase node, the branch, terminal and place of each conductor that can conduct."""
        is_phase = self.is_phase.tolist()
        found: list[list[tuple[int, int, int]]] = [[] for _ in self.nodes]
        for index, branch in enumerate(self.branches):
            for end, nodes in enumerate(branch.conducting):
                for position, node in enumerate(nodes):
                    if is_phase[node]:
                        found[node].append((index, end, position))
        return found

    @cached_property
    def bus_pairs(self) -> tuple[Ints, Ints]:
        """The pairs of buses that the branches join, and the branch of each."""
        rows = [(e.buses[0], far, i) for i, e in enumerate(self.branches) for far in e.buses[1:]]
        table = np.array(rows, dtype=int).reshape(-1, 3)
        return table[:, :2], table[:, 2]

    @cached_property
    def load_table(self) -> LoadTable:
        return LoadTable.of(self.loads)

    @cached_property
    def _names(self) -> dict[str, Names]:
        return {}

    def names(self, noun: str) -> Names:
        """Finds a line, load, generator, capacitor or regulator as a user writes it."""
        if noun not in self._names:
            members: dict[str, Iterable[Element | Regulator]] = {
                "line": self.branches,
                "load": self.loads,
                "generator": self.generators,
                "capacitor": [each for each in self.capacitors if each.is_switched],
                "regulator": self.regulators,
                "element": self.elements,
            }
            self._names[noun] = Names((e.name for e in members[noun]), noun, self.out_of_service)
        return self._names[noun]

    @cached_property
    def bus_is_primary(self) -> Bools:
        return primary_buses(self.buses, self.sources)

    @cached_property
    def node_is_primary(self) -> Bools:
        return self.bus_is_primary[self.node_bus] & self.is_phase[:-1]

    @cached_property
    def conductor_nodes(self) -> Ints:
        """The node at every conductor of every terminal, in the order of `elements`."""
        return np.array([n for each in self.elements for end in each.terminals for n in end])

    @cached_property
    def conductor_spans(self) -> dict[str, slice]:
        """Where each element's conductors stand in `conductor_nodes`."""
        spans, start = {}, 0
        for each in self.elements:
            stop = start + sum(map(len, each.terminals))
            spans[each.name], start = slice(start, stop), stop
        return spans

    @cached_property
    def element_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.conductor_spans)}

    @cached_property
    def first_conductors(self) -> Ints:
        return np.array([span.start for span in self.conductor_spans.values()], dtype=int)

    @cached_property
    def _rated_conductors(self) -> tuple[Ints, Floats]:
        """The conductors and their scales: a row for each branch, padded with repeats."""
        rows, is_phase = [], self.is_phase.tolist()
        for branch in self.branches:
            scales = branch.winding_scales or (1.0, 1.0)
            first = self.conductor_spans[branch.name].start
            ends = zip(branch.terminals, scales, strict=True)
            nodes = enumerate(((node, scale) for end, scale in ends for node in end), start=first)
            rated = [(place, scale) for place, (node, scale) in nodes if is_phase[node]]
            rows.append([each for each in rated if each[1]] or [(first, 1.0)])
        width = max(map(len, rows), default=1)
        table = np.array([(row * width)[:width] for row in rows]).reshape(-1, width, 2)
        return table[..., 0].astype(int), table[..., 1]

    def heaviest(self, conductor_amps: Floats) -> tuple[Floats, Ints]:
        """Each branch's highest rated current, and the conductor that carries it."""
        rated, scales = self._rated_conductors
        amps = conductor_amps[rated] * scales
        worst = np.arange(len(rated)), amps.argmax(axis=1)
        return amps[worst], rated[worst]


def require_modelled(network: Network) -> None:
    for each in network.unmodelled:
        kind = each.name.partition(".")[0]
        what = "a source in series" if kind == "Vsource" else f"{kind} elements"
        raise InputError(f"{what} cannot be modelled in planning; disable it to plan", each.name)
