"""Generators and storage that a scenario adds or amends, and those that can form an island.

A forming unit gets a voltage source on a bus of its own, behind an open breaker. Closing the
breaker makes the unit form. So the rules for sources and switches cover islands too, in the models
and in the replay alike.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from feeders.errors import InputError, suggestion
from feeders.network.elements import Generator, Source
from feeders.network.names import Names
from feeders.network.network import Network
from feeders.opendss.commands import edit
from feeders.opendss.script import Script
from feeders.scenario.sections.time import GeneratorUnit, StorageUnit, Unit

_RATED_POWER_FACTOR = 0.8  # of a new generator with no kva


@dataclass(frozen=True, eq=False)
class Former:
    index: int  # among the network's generators
    generator: Generator
    source: Source
    breaker: str

    @property
    def phases(self) -> int:
        return len(self.source.terminals[0])


def former(name: str, network: Network) -> Former:
    index = [each.name for each in network.generators].index(name)
    source = next(each for each in network.sources if each.name == f"Vsource.{_label(name)}")
    return Former(index, network.generators[index], source, f"Line.{_label(name)}")


class Units:
    """Gathers the commands. `network` is what the script gives without them."""

    def __init__(self, script: Script, network: Network) -> None:
        self._network = network
        self.script = replace(
            script,
            commands=list(script.commands),
            origins=list(script.origins),
            coordinates=dict(script.coordinates),
            added_pv_kw=dict(script.added_pv_kw),
        )
        self.added: list[str] = []
        self._taken = {each.name.lower() for each in network.elements}
        self._sites: dict[str, tuple[int, list[int]]] = {}  # each unit's bus and phases
        for unit in network.generators:
            nodes = [node for leg in unit.legs for node in leg if network.is_phase[node]]
            self._sites[unit.name] = unit.buses[0], sorted(set(network.node_phase[nodes].tolist()))

    def find(self, written: str, field: str, kind: str = "", noun: str = "generator") -> str:
        names = (name for name in self._sites if name.startswith(kind))
        return Names(names, noun, self._network.out_of_service).find(written, field)

    def bus_of(self, name: str) -> int:
        return self._sites[name][0]

    def generator(self, given: GeneratorUnit, field: str) -> str:
        """Returns its full name. A new one is idle, so that the intact feeder stays as given."""
        kva, kvar = given.kva, given.kvar
        if given.bus and given.kw:
            kva = kva or given.kw / _RATED_POWER_FACTOR
            kvar = kva if kvar is None else kvar
        name = self._placed("Generator", given, field, "generator", "kw=0 kvar=0")
        if given.kw:
            self.script.added_pv_kw[name] = given.kw
        powers = {"kva": kva, "maxkvar": kvar, "minkvar": kvar and -kvar, "fuelkwh": given.fuel_kwh}
        fuel = "" if given.fuel_kwh is None else "usefuel=yes %fuel=100 %reserve=0"
        self._amend(name, powers, fuel, field)
        return name

    def storage(self, given: StorageUnit, field: str) -> str:
        name = self._placed("Storage", given, field, "storage unit", "%idlingkw=0")
        kva = given.kva or (given.kw if given.bus else None)
        kvar = kva if given.kvar is None else given.kvar
        powers = {"kwrated": given.kw, "kva": kva, "kvarmax": kvar, "kvarmaxabs": kvar}
        percents = {
            "%stored": given.stored_pct,
            "%reserve": given.reserve_pct,
            "%effcharge": given.charge_efficiency_pct,
            "%effdischarge": given.discharge_efficiency_pct,
        }
        others = " ".join(f"{key}={pct!r}" for key, pct in percents.items() if pct is not None)
        self._amend(name, powers | {"kwhrated": given.kwh}, others, field)
        return name

    def let_form(self, name: str, voltage_pu: float, field: str) -> None:
        (bus, phases), label = self._sites[name], _label(name)
        if phases != [1, 2, 3] and len(phases) != 1:
            raise InputError("a forming generator needs one phase or all three", name, field)
        if label in self._network.bus_index:
            raise InputError("the feeder already has a bus of this name", label, field)
        host, own = self._network.buses[bus], _nodes(label, phases)
        ohms = f"[0 {1e-5 * host.base_kv**2:.4g}]"
        for command in (
            f"New {self._unused(f'Vsource.{label}', field)} bus1={own} phases={len(phases)} "
            f"basekv={self._rated_kv(name):.8g} pu={voltage_pu:.8g} angle={120 * (1 - phases[0])} "
            f"z1={ohms} z0={ohms}",
            f"New {self._unused(f'Line.{label}', field)} phases={len(phases)} bus1={own} "
            f"bus2={_nodes(host.name, phases)} switch=yes r1=0.1 r0=0.1 x1=0 x0=0 "
            "c1=0 c0=0 normamps=0 emergamps=0",
            f"Open Line.{label} 1",
        ):
            self.script.add(command, field)
        if host.position:
            self.script.coordinates[label] = host.position

    def _placed(self, kind: str, given: Unit, field: str, noun: str, idle: str) -> str:
        if given.bus is None:
            return self.find(given.name, field, f"{kind}.", noun)
        short = given.name.lower().removeprefix(f"{kind.lower()}.")
        if not re.fullmatch(r"[\w\-]+", short):
            cause = "a new unit's name may hold only letters, digits, _ and -"
            raise InputError(cause, given.name, field)
        name = self._unused(f"{kind}.{short}", field)
        bus, phases = self._sites[name] = _terminal(given.bus, self._network, field)
        place = _nodes(self._network.buses[bus].name, phases)
        self.script.add(
            f"New {name} bus1={place} phases={len(phases)} kv={self._rated_kv(name):.8g} {idle}",
            field,
        )
        self.added.append(name)
        return name

    def _amend(self, name: str, powers: dict[str, float | None], others: str, field: str) -> None:
        scale = self._network.power_scale
        given = [f"{key}={value / scale!r}" for key, value in powers.items() if value is not None]
        if given or others:
            self.script.add(edit(name, " ".join([*given, others]).strip()), field)

    def _rated_kv(self, name: str) -> float:
        bus, phases = self._sites[name]
        return float(self._network.buses[bus].base_kv * (3**0.5 if len(phases) > 1 else 1))

    def _unused(self, name: str, field: str) -> str:
        if name.lower() in self._taken:
            raise InputError("the feeder already has an element of this name", name, field)
        self._taken.add(name.lower())
        return name


def require_once(names: list[str], field: str) -> None:
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError("it stands twice", twice, field)


def find_bus(name: str, network: Network, field: str) -> int:
    key = name.strip().lower()
    if key not in network.bus_index:
        hint = suggestion(key, network.bus_index)
        raise InputError(f"the feeder has no such bus{hint}", name, field)
    return network.bus_index[key]


def _label(unit: str) -> str:
    return f"{unit.partition('.')[2]}_forming"


def _nodes(bus: str, phases: list[int]) -> str:
    return ".".join([bus, *map(str, phases)])


def _terminal(written: str, network: Network, field: str) -> tuple[int, list[int]]:
    name, *numbers = written.split(".")
    bus = find_bus(name, network, field)
    nodes = np.flatnonzero((network.node_bus == bus) & network.is_phase[:-1])
    present, wanted = network.node_phase[nodes].tolist(), sorted(set(map(int, numbers)))
    if not set(wanted) <= set(present):
        cause = f"the bus has only the phases {', '.join(map(str, present))}"
        raise InputError(cause, written, field)
    return bus, wanted or present
