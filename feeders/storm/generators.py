"""Generators that can form an island.

Each one gets a voltage source on a bus of its own, behind an open breaker. Closing the breaker
makes the generator form. So the rules for sources and switches cover islands too, in the linear
model and in the replay alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from feeders.errors import InputError, suggestion
from feeders.network.elements import GROUND, Generator, Names, Network, Source
from feeders.opendss.script import Script
from feeders.scenario.sections.storm import StormGenerator

_FIELD = "storm.generators"
_RATED_POWER_FACTOR = 0.8


@dataclass(frozen=True, eq=False)
class Former:
    index: int  # among the network's generators
    generator: Generator
    source: Source
    breaker: str

    @property
    def phases(self) -> int:
        return len(self.source.terminals[0])


def with_generators(
    script: Script, network: Network, given: Sequence[StormGenerator], voltage_pu: float
) -> tuple[Script, list[str]]:
    """The script with its additions, and each generator's full name."""
    commands, names, idle_kw, coordinates = [], [], {}, dict(script.coordinates)
    for each in given:
        if each.bus is None or each.kw is None:
            name = Names.of(network.generators, "generator").find(each.name, _FIELD)
            own = next(unit for unit in network.generators if unit.name == name)
            bus, nodes = own.buses[0], [node for leg in own.legs for node in leg if node != GROUND]
            phases = sorted(set(network.node_phase[nodes].tolist()))
        else:
            name = _unused(f"Generator.{each.name.lower()}", network)
            bus, phases = _terminal(each.bus, network)
            kva, idle_kw[name] = each.kva or each.kw / _RATED_POWER_FACTOR, each.kw
            # Idle, so that the intact feeder stays the one that was given.
            commands.append(
                f"New {name} bus1={_nodes(network.buses[bus].name, phases)} phases={len(phases)} "
                f"kv={_rated_kv(network, bus, phases):.8g} kw=0 kvar=0 "
                f"kva={kva!r} maxkvar={kva!r} minkvar={-kva!r}"
            )
        if name in names:
            raise InputError("it stands twice", name, _FIELD)
        names.append(name)
        if each.forming:
            commands += _forming(name, bus, phases, network, voltage_pu)
            if position := network.buses[bus].position:
                coordinates[_label(name)] = position
    added = replace(
        script,
        commands=script.commands + commands,
        origins=script.origins + [_FIELD] * len(commands),
        added_pv_kw=script.added_pv_kw | idle_kw,
        coordinates=coordinates,
    )
    return added, names


def former(name: str, network: Network) -> Former:
    index = [each.name for each in network.generators].index(name)
    source = next(each for each in network.sources if each.name == f"Vsource.{_label(name)}")
    return Former(index, network.generators[index], source, f"Line.{_label(name)}")


def _label(generator: str) -> str:
    return f"{generator.partition('.')[2]}_forming"


def _forming(name: str, bus: int, phases: list[int], network: Network, pu: float) -> list[str]:
    if phases != [1, 2, 3] and len(phases) != 1:
        raise InputError("a forming generator needs one phase or all three", name, _FIELD)
    if not network.bus_is_primary[bus]:
        raise InputError("a forming generator must stand on the primary", name, _FIELD)
    label, base_kv = _label(name), network.buses[bus].base_kv
    if label in network.bus_index:
        raise InputError("the feeder already has a bus of this name", label, _FIELD)
    own = _nodes(label, phases)
    return [
        f"New {_unused(f'Vsource.{label}', network)} bus1={own} phases={len(phases)} "
        f"basekv={_rated_kv(network, bus, phases):.8g} pu={pu:.8g} angle={120 * (1 - phases[0])} "
        f"z1=[0 {1e-5 * base_kv**2:.4g}] z0=[0 {1e-5 * base_kv**2:.4g}]",
        f"New {_unused(f'Line.{label}', network)} phases={len(phases)} bus1={own} "
        f"bus2={_nodes(network.buses[bus].name, phases)} switch=yes r1=0.1 r0=0.1 x1=0 x0=0 "
        "c1=0 c0=0 normamps=0 emergamps=0",
        f"Open Line.{label} 1",
    ]


def _nodes(bus: str, phases: list[int]) -> str:
    return ".".join([bus, *map(str, phases)])


def _rated_kv(network: Network, bus: int, phases: list[int]) -> float:
    return float(network.buses[bus].base_kv * (3**0.5 if len(phases) > 1 else 1))


def _unused(name: str, network: Network) -> str:
    if any(each.name.lower() == name.lower() for each in network.elements):
        raise InputError("the feeder already has an element of this name", name, _FIELD)
    return name


def find_bus(name: str, network: Network, field: str) -> int:
    key = name.strip().lower()
    if key not in network.bus_index:
        hint = suggestion(key, network.bus_index)
        raise InputError(f"the feeder has no such bus{hint}", name, field)
    return network.bus_index[key]


def _terminal(written: str, network: Network) -> tuple[int, list[int]]:
    name, *numbers = written.split(".")
    bus = find_bus(name, network, _FIELD)
    nodes = np.flatnonzero((network.node_bus == bus) & network.is_phase[:-1])
    present, wanted = network.node_phase[nodes].tolist(), sorted(set(map(int, numbers)))
    if not set(wanted) <= set(present):
        cause = f"the bus has only the phases {', '.join(map(str, present))}"
        raise InputError(cause, written, _FIELD)
    return bus, wanted or present
