"""The three-phase network, as plain data."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import permutations, zip_longest
from typing import TypeVar

import numpy as np

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.errors import InputError, suggestion

GROUND = -1  # in place of a node index; it picks the zero that `with_ground` appends
PRIMARY_ABOVE_KV = 1 / 3**0.5  # 1 kV between lines

VoltageTerms = tuple[tuple[float, float], ...]  # a sum of share × voltage ** exponent


@dataclass(frozen=True)
class Bus:
    name: str
    base_kv: float  # line to neutral
    position: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Element:
    name: str  # as OpenDSS has it: `Line.sw4`
    buses: tuple[int, ...]  # one for each terminal
    terminals: tuple[tuple[int, ...], ...]  # the node of each conductor of each terminal


class BranchKind(StrEnum):
    LINE = "line"  # any series impedance: lines, switches, reactors, series capacitors
    TRANSFORMER = "transformer"


@dataclass(frozen=True, eq=False)
class Branch(Element):
    kind: BranchKind
    admittance_s: Complexes  # primitive matrix, closed and at the neutral tap
    normal_amps: float  # infinite where there is no rating; a transformer's is for winding 1
    emergency_amps: float
    is_switch: bool
    normally_closed: bool
    length: float  # in km where the circuit gives a unit; 0 for all but lines
    has_unit: bool
    exposed_end: int | None = None  # the terminal with no device, where a fuse marks a plain line
    # For each winding of a transformer: its amperes as those of winding 1 at the same loading.
    winding_scales: tuple[float, ...] = ()
    # By terminal and phase, where the feeder has only some open. No plan closes these, and
    # `admittance_s` is without them.
    open_conductors: tuple[tuple[bool, ...], ...] = ()

    @property
    def conducting(self) -> tuple[tuple[int, ...], ...]:
        """`terminals`, with the ground in place of each conductor that is always open."""
        opened = self.open_conductors
        if not opened:
            return self.terminals
        if self.kind is BranchKind.LINE:
            opened = (tuple(map(any, zip(*opened, strict=True))),) * len(opened)
        return tuple(
            tuple(GROUND if is_open else node for node, is_open in zip_longest(nodes, flags))
            for nodes, flags in zip(self.terminals, opened, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Device(Element):
    """Draws or gives power in equal parts across its legs, each a pair of nodes."""

    legs: tuple[tuple[int, int], ...]
    leg_kv: float  # rated voltage across one leg


@dataclass(frozen=True, eq=False)
class Load(Device):
    kw: float
    kvar: float
    multiplier: float  # from the file's figures to kw and kvar: LoadMult, growth and `power_scale`
    kw_terms: VoltageTerms
    kvar_terms: VoltageTerms
    model_band_pu: tuple[float, float]  # outside it OpenDSS turns the load into an impedance
    customers: int = 1


@dataclass(frozen=True, eq=False)
class Capacitor(Device):
    """A bank. With n stages on, they are the first n of `stage_kvar`."""

    stage_kvar: tuple[float, ...]  # those that are on in the intact feeder come first
    stage_places: tuple[int, ...]  # where each stands in OpenDSS's `states`
    controls: tuple[str, ...]

    @property
    def kvar(self) -> float:
        """Of all stages. Negative for a shunt reactor, which is never switched."""
        return sum(self.stage_kvar)

    @property
    def stages(self) -> int:
        return len(self.stage_kvar)

    def share_on(self, stages: int) -> float:
        """The part of `kvar` that so many stages give."""
        return sum(self.stage_kvar[:stages]) / (self.kvar or 1)

    @property
    def is_switched(self) -> bool:
        return self.kvar > 0


@dataclass(frozen=True)
class Store:
    """A battery's energy, or a generator's fuel as the kWh that it can give."""

    capacity_kwh: float
    initial_kwh: float
    reserve_kwh: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0

    def drain_kw(self, output_kw: float) -> float:
        """How fast an output empties it. Both are negative while it charges."""
        return output_kw * (
            1 / self.discharge_efficiency if output_kw > 0 else self.charge_efficiency
        )

    def output_kw(self, drain_kw: float) -> float:
        return drain_kw * (
            self.discharge_efficiency if drain_kw > 0 else 1 / self.charge_efficiency
        )


@dataclass(frozen=True, eq=False)
class Generator(Device):
    """A generator, PV system or storage unit. It follows the voltage that a source holds."""

    max_kw: float
    kva: float
    min_kvar: float
    max_kvar: float
    panel_kw: float | None  # a PV system's Pmpp
    # If not, it runs as the feeder's files have it: a plan leaves it out, and it gives what it
    # gave in the intact feeder.
    follows_set_point: bool = True
    store: Store | None = None  # only where the scenario counts energy

    @property
    def is_storage(self) -> bool:
        return self.name.startswith("Storage.")

    @property
    def min_kw(self) -> float:
        return -self.max_kw if self.is_storage else 0.0


@dataclass(frozen=True, eq=False)
class Source(Element):
    voltage_kv: Complexes  # behind its impedance, line to neutral
    impedance_ohm: Complexes


@dataclass(frozen=True)
class Regulator:
    """A transformer's tap changer. Its ratio is 1 + step_pu × tap."""

    name: str  # the transformer's
    winding: int  # from 1
    step_pu: float
    min_tap: int
    max_tap: int
    controls: tuple[str, ...]


_Named = TypeVar("_Named", bound=Element | Regulator)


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
    def load_table(self) -> "LoadTable":
        return LoadTable.of(self.loads)

    @cached_property
    def _names(self) -> dict[str, "Names"]:
        return {}

    def names(self, noun: str) -> "Names":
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
        return primary_buses([bus.base_kv for bus in self.buses])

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


@dataclass(frozen=True, eq=False)
class LoadTable:
    """The loads as arrays, with a row for each. A load with fewer legs repeats its first."""

    legs: Ints  # loads × legs × the two nodes
    leg_parts: Floats  # of the load's power; 0 for a repeat
    leg_kv: Floats
    kw: Floats
    kw_terms: Floats  # loads × terms × (share, exponent)
    model_band_pu: Floats
    buses: Ints
    customers: Ints

    @classmethod
    def of(cls, loads: tuple[Load, ...]) -> "LoadTable":
        counts = np.array([len(each.legs) for each in loads], dtype=int).reshape(-1, 1)
        width = int(counts.max(initial=1))
        legs = [each.legs + each.legs[:1] * (width - len(each.legs)) for each in loads]
        terms = [(each.kw_terms + ((0.0, 0.0),) * 3)[:3] for each in loads]
        return cls(
            np.array(legs, dtype=int).reshape(-1, width, 2),
            (np.arange(width) < counts) / counts,
            np.array([each.leg_kv for each in loads]),
            np.array([each.kw for each in loads]),
            np.reshape(terms, (-1, 3, 2)),
            np.reshape([each.model_band_pu for each in loads], (-1, 2)),
            np.array([each.buses[0] for each in loads], dtype=int),
            np.array([each.customers for each in loads], dtype=int),
        )


def require_modelled(network: Network) -> None:
    for each in network.unmodelled:
        kind = each.name.partition(".")[0]
        what = "a source in series" if kind == "Vsource" else f"{kind} elements"
        raise InputError(f"{what} cannot be modelled in planning; disable it to plan", each.name)


def primary_buses(base_kv: Iterable[float]) -> Bools:
    """Buses above 1 kV; every bus, where the feeder has at most a source above it."""
    above = np.array(list(base_kv)) > PRIMARY_ABOVE_KV
    return above if above.sum() > 1 else np.ones_like(above)


def with_ground(voltages: Complexes) -> Complexes:
    return np.append(voltages, 0)


class Names:
    """Finds an element as a user writes it: in any letter case, with or without its class."""

    def __init__(
        self, names: Iterable[str], noun: str, out_of_service: Mapping[str, str] | None = None
    ) -> None:
        self._noun, self._out_of_service = noun, out_of_service or {}
        self._full = {name.lower(): name for name in names}
        self._short: dict[str, list[str]] = {}
        for key, name in self._full.items():
            self._short.setdefault(key.partition(".")[2], []).append(name)

    @classmethod
    def of(cls, elements: Iterable[_Named], noun: str) -> "Names":
        return cls((each.name for each in elements), noun)

    def get(self, name: str) -> str | None:
        key = name.strip().lower()
        matches = [self._full[key]] if key in self._full else self._short.get(key, [])
        if len(matches) > 1:
            raise InputError(f"this could be {' or '.join(matches)}", element=name)
        return matches[0] if matches else None

    def matching(self, pattern: str, field: str) -> list[str]:
        """The element of this name, or all that fit a pattern with `*` and `?`."""
        if self.get(pattern) or not {"*", "?"} & set(pattern):
            return [self.find(pattern, field)]
        wanted = pattern.strip().lower().replace("[", "[[]")
        found = [
            name
            for key, name in self._full.items()
            if fnmatchcase(key, wanted) or fnmatchcase(key.partition(".")[2], wanted)
        ]
        if not found:
            cause = f"no {self._noun} fits this pattern, in which * is any text and ? one letter"
            raise InputError(cause, pattern, field)
        return found

    def find(self, name: str, field: str = "") -> str:
        found = self.get(name)
        if found is None:
            if absent := Names(self._out_of_service, self._noun).get(name):
                raise InputError(
                    f"{self._out_of_service[absent]}, so it is out of service", absent, field
                )
            hint = suggestion(name, self._full.values() if "." in name else self._short)
            raise InputError(f"the feeder has no such {self._noun}{hint}", name, field)
        return found
