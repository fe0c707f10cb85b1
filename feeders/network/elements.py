"""The elements of a three-phase network, as plain data."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from itertools import zip_longest

import numpy as np

from feeders.arrays import Bools, Complexes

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


def primary_buses(buses: Iterable[Bus], sources: Iterable[Source]) -> Bools:
    """Buses above 1 kV; every bus, where the feeder has at most its sources above it."""
    above = np.array([each.base_kv for each in buses]) > PRIMARY_ABOVE_KV
    at_sources = above[list({each.buses[0] for each in sources})]
    return above if above.sum() > max(at_sources.sum(), 1) else np.ones_like(above)


def with_ground(voltages: Complexes) -> Complexes:
    return np.append(voltages, 0)
