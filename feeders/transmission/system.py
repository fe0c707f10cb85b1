"""A transmission scenario laid out: each operator's own part, and all of them as one circuit."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feeders.arrays import Floats, Ints
from feeders.case import Case, LoadFinder, feeder_script
from feeders.errors import InputError
from feeders.network import topology
from feeders.network.names import Names
from feeders.network.network import Network
from feeders.network.state import AcState
from feeders.opendss.circuit import Circuit
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.reading.network.reader import read_network
from feeders.opendss.reading.preparation import Prepared
from feeders.opendss.solving import SOLVER_SETTINGS
from feeders.scenario.scenario import Scenario
from feeders.scenario.sections.transmission import DistributionSystem, TransmissionSection
from feeders.transmission import commands
from feeders.transmission.commands import Substation
from feeders.transmission.copies import Original, renamed
from feeders.transmission.grid import TransmissionGrid, read_grid

_SUBSTATION_SIZE = 1.25  # times the larger of a feeder's load and its generation
_ROOM_PU = 0.003  # between a held voltage and the band, for the unbalance that no tap removes
_FEEDER_LIMITS = ("operations_per_step", "intermediate_states", "protection", "unbalance_pct")
_FEEDER_KEYS = ("switchgear", "faults", "switches", "supply", "loads", "pv", "ties")


@dataclass(frozen=True, eq=False)
class Transmission:
    """All that the transmission operator knows."""

    grid: TransmissionGrid
    substations: tuple[Substation, ...]
    rules: TransmissionSection  # without its systems
    band_pu: tuple[float, float]

    @cached_property
    def boundary_bus(self) -> Ints:
        return np.array([each.bus for each in self.substations], dtype=int)

    @cached_property
    def renewable_bus(self) -> Ints:
        return np.array([self.grid.buses.find(e.bus) for e in self.rules.renewables], dtype=int)

    @property
    def renewable_names(self) -> list[str]:
        return [commands.renewable_name(each) for each in self.rules.renewables]


@dataclass(frozen=True, eq=False)
class Distribution:
    """All that one distribution operator knows."""

    name: str
    case: Case
    substation: Substation
    min_kw: Floats  # of each generator while it runs


@dataclass(frozen=True, eq=False)
class System:
    transmission: Transmission
    distributions: tuple[Distribution, ...]
    case: Case  # the joint circuit


def build_system(scenario: Scenario) -> System:
    section = _section(scenario)
    grid = read_grid(scenario.feeder, scenario.folder)
    if section.reserve_share and np.count_nonzero(grid.units.max_mw) == 1:
        cause = "a grid with one generator has no reserve for it, so set this to 0"
        raise InputError(cause, field="transmission.reserve_share")
    originals: dict[str, Original] = {}
    parts, definitions = [], []
    for number, entry in enumerate(section.systems, start=1):
        try:
            if entry.feeder not in originals:
                originals[entry.feeder] = Original(feeder_script(entry.feeder, scenario.folder))
            part, own = _distribution(scenario, grid, entry, originals[entry.feeder])
        except InputError as error:
            field = ".".join(filter(None, [f"transmission.systems[{number}]", error.field]))
            raise InputError(error.cause, error.element, field, error.where) from None
        parts.append(part)
        definitions += [commands.substation_command(grid, part.substation), *own]
    frequencies = {each.frequency_hz for each in originals.values()}
    if len(frequencies) > 1:
        raise InputError("the feeders differ in their frequency", field="transmission.systems")
    if section.replace_loads:
        load_mva = grid.buses.load_mva.copy()
        load_mva[[each.substation.bus for each in parts]] = 0
        grid = replace(grid, buses=replace(grid.buses, load_mva=load_mva))

    try:
        plants = [commands.renewable_command(grid, each) for each in section.renewables]
    except InputError as error:
        raise InputError(error.cause, error.element, "transmission.renewables") from None
    transmission = Transmission(
        grid,
        tuple(each.substation for each in parts),
        section.model_copy(update={"systems": []}),
        (scenario.limits.v_min_pu, scenario.limits.v_max_pu),
    )
    script = [*commands.grid_commands(grid, frequencies.pop()), *plants, *definitions]
    notes = [f"{name}: {note}" for name, each in originals.items() for note in each.notes]
    circuit = _joint_circuit(script, grid, parts, notes)
    priority = dict(zip(grid.buses.load_names, grid.buses.priority[grid.buses.loaded], strict=True))
    for part in parts:
        names = (each.name for each in part.case.network.loads)
        priority.update(zip(names, part.case.priority, strict=True))
    weights = np.array([priority[each.name] for each in circuit.network.loads])
    joint = Case(scenario, circuit, (), weights, np.zeros(len(weights), dtype=bool))
    return System(transmission, tuple(parts), joint)


def _section(scenario: Scenario) -> TransmissionSection:
    plain = Scenario(feeder="")
    unused = [key for key in _FEEDER_KEYS if getattr(scenario, key) != getattr(plain, key)]
    unused += [f"limits.{key}" for key in _FEEDER_LIMITS if getattr(scenario.limits, key)]
    if unused:
        raise InputError("this does not apply to a transmission scenario", field=unused[0])
    assert scenario.transmission is not None
    return scenario.transmission


def _distribution(
    scenario: Scenario, grid: TransmissionGrid, entry: DistributionSystem, original: Original
) -> tuple[Distribution, list[str]]:
    name, bus, given = entry.name.lower(), grid.buses.find(entry.bus), original.circuit.network
    priority, min_kw = np.full(len(given.loads), entry.weight), np.zeros(len(given.generators))
    for load, weight in entry.priority.items():
        priority[LoadFinder(given).find(load, "priority")] = entry.weight * weight
    scale = 1000 * entry.load_mw / original.load_kw if entry.load_mw else 1
    low, high = scenario.limits.v_min_pu + _ROOM_PU, scenario.limits.v_max_pu - _ROOM_PU
    copy = original.copy(name, scale, min(max(original.source_pu, low), high))
    network = copy.circuit.network
    generators = [each.name for each in network.generators]
    for written, mw in entry.min_mw.items():
        found = renamed(Names.of(given.generators, "generator").find(written, "min_mw"), name)
        if 1000 * mw > network.generators[generators.index(found)].max_kw:
            raise InputError("this is more than the generator can give", written, "min_mw")
        min_kw[generators.index(found)] = 1000 * mw

    source = network.sources[0]
    head = network.buses[source.buses[0]]
    load_kva = abs(sum(complex(each.kw, each.kvar) for each in network.loads))
    mva = _SUBSTATION_SIZE * max(load_kva, sum(each.kva for each in network.generators)) / 1000
    substation = Substation(
        name=f"Transformer.{name}",
        bus=bus,
        limit_mw=entry.limit_mw or mva,
        mva=mva,
        head=head.name,
        head_kv=head.base_kv * 3**0.5,
        head_pu=float(abs(source.voltage_kv[0])) / head.base_kv,
    )
    own = Scenario(feeder=entry.feeder, limits=scenario.limits, controls=scenario.controls)
    case = Case(own, copy.circuit, (), priority, np.zeros(len(priority), dtype=bool))
    return Distribution(name, case, substation, min_kw), copy.definitions


def _joint_circuit(
    script: list[str], grid: TransmissionGrid, parts: list[Distribution], notes: list[str]
) -> Circuit:
    networks = [each.case.network for each in parts]
    bases = dict(zip(grid.buses.names, grid.buses.kv / 3**0.5, strict=True))
    bases |= {bus.name: bus.base_kv for each in networks for bus in each.buses}
    script = [*script, "MakeBusList"]
    script += [f'SetkVBase bus="{bus}" kVLN={kv:.10g}' for bus, kv in bases.items()]
    script.append(SOLVER_SETTINGS)
    switches = [switch for each in networks for switch in each.switches]
    ties = {each.name for each in switches if not each.normally_closed}
    with closing(DssExtensions()) as engine:
        engine.run(script)
        prepared = Prepared([], [], open_lines=ties)
        network = read_network(engine, prepared, {}, {each.name for each in switches})
    available_kw = {unit.name: unit.max_kw for each in networks for unit in each.generators}
    generators = (replace(e, max_kw=available_kw.get(e.name, e.max_kw)) for e in network.generators)
    network = replace(network, generators=tuple(generators))
    slack = network.sources[grid.units.slack]
    forest = topology.reach(network, slack.terminals[0], closed=None)
    return Circuit(tuple(script), network, forest, _intact(network, parts), (), tuple(notes))


def _intact(network: Network, parts: list[Distribution]) -> AcState:
    """Each feeder's own intact state. The grid has none, and so gets no allowance from one."""
    volts = np.exp(-2j * np.pi / 3 * (network.node_phase - 1))
    amps = np.zeros(len(network.conductor_nodes), dtype=complex)
    states = [each.case.circuit.intact for each in parts]
    for part, state in zip(parts, states, strict=True):
        nodes, conductors = places(network, part)
        volts[nodes], amps[conductors] = state.voltages_pu, state.currents_a
    return AcState(
        network,
        "",
        volts,
        amps,
        closed={name: on for each in states for name, on in each.closed.items()},
        taps={name: tap for each in states for name, tap in each.taps.items()},
        capacitor_stages={name: n for each in states for name, n in each.capacitor_stages.items()},
    )


def places(joint: Network, part: Distribution) -> tuple[Ints, Ints]:
    """Where a feeder's nodes and conductors stand in the joint circuit.

    The substation's secondary stands in for the feeder's source.
    """
    own, conductors = part.case.network, []
    for element in own.elements:
        if element in own.sources:
            end = joint.conductor_spans[part.substation.name].stop
            conductors += [end - 4, end - 3, end - 2, *[end - 1] * 3]
        else:
            span = joint.conductor_spans[element.name]
            conductors += range(span.start, span.stop)
    return np.array([joint.node_index[name] for name in own.nodes]), np.array(conductors)
