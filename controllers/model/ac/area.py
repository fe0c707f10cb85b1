"""Hands each area of a feeder its own elements, limits and meter readings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.case import Case
from feeders.network.elements import Branch, Capacitor, Element, Generator, Load, Regulator, Source
from feeders.network.network import Network
from feeders.network.state import AcState
from feeders.units import Former


class Nodes(NamedTuple):
    """Those that an area's elements touch. Of a neighbour's node it knows the base alone."""

    ids: Ints
    is_own: Bools
    base_kv: Floats
    is_phase: Bools
    phase: Ints
    zone: Ints
    is_fed: Bools  # whenever its zone is
    low_pu: Floats  # infinite where the voltage is not checked
    high_pu: Floats


class Contacts(NamedTuple):
    """Where the ends of switches, and of neighbours' branches, meet an area's own nodes."""

    node: Ints
    switch: Ints  # its number among the feeder's switches, or -1 for a plain branch
    end: Ints
    is_foreign: Bools


@dataclass(frozen=True, eq=False)
class Area:
    nodes: Nodes
    contacts: Contacts
    branches: tuple[Branch, ...]
    switch_numbers: Ints  # of each branch, or -1
    limit_amps: Floats
    sources: tuple[Source, ...]
    loads: tuple[Load, ...]
    priority: Floats
    dispatchable: Bools
    may_shed: Bools
    least_load_pu: Floats  # across each load, of its own rating; 0 where that is never at stake
    capacitors: tuple[Capacitor, ...]
    generators: tuple[Generator, ...]
    regulators: tuple[tuple[Regulator, ...], ...]  # those in parallel share one tap
    taps_are_free: bool
    capacitors_are_free: bool
    formers: tuple[Former, ...]  # whose sources are among `sources`


class Reading(NamedTuple):
    """What an area's own meters show."""

    voltages_pu: Floats  # zero at a neighbour's node
    amps: Floats  # in each conductor of its branches
    source_kva: complex  # from the grid
    forming_kva: Complexes  # on each phase of each forming source
    generator_kva: Complexes
    stages: Ints
    taps: Ints


def reading(area: Area, state: AcState) -> Reading:
    spans = state.network.conductor_spans
    amps = np.concatenate([[], *(state.currents_a[spans[each.name]] for each in area.branches)])
    stages = [state.capacitor_stages.get(each.name, each.stages) for each in area.capacitors]
    forming_kva = np.concatenate([[], *(state.given_by_phase_kva(e.source) for e in area.formers)])
    return Reading(
        state.magnitudes_pu[area.nodes.ids] * area.nodes.is_own,
        np.abs(amps),
        complex(-state.drawn_kva(area.sources).sum() - forming_kva.sum()),
        forming_kva,
        -state.drawn_kva(area.generators),
        np.array(stages, dtype=int),
        np.array([state.taps[group[0].name] for group in area.regulators], dtype=int),
    )


def fed_nodes(case: Case) -> Bools:
    """Those that are live whenever their zone is. A phase that was dead in a live zone stays so."""
    circuit = case.circuit
    zone, was_live = circuit.bus_zone[case.network.node_bus], circuit.intact.live
    return circuit.reachable & (was_live | ~np.isin(zone, zone[was_live]))


def hand_out(case: Case, bus_area: Ints) -> list[Area]:
    network, count = case.network, int(bus_area.max()) + 1
    bus_area = bus_area.copy()
    for each in (*network.capacitors, *network.sources):  # its star point may have a bus of its own
        bus_area[each.buses[-1]] = bus_area[each.buses[0]]
    area_of = bus_area.tolist()
    # A branch goes with its end that is farthest from the root.
    owners = [max(area_of[bus] for bus in each.buses) for each in network.branches]
    is_switch = np.array([each.is_switch for each in network.branches], dtype=int)
    numbers = is_switch.cumsum() * is_switch - 1
    node_area = bus_area[network.node_bus]
    contacts = _contacts(network, node_area.tolist(), owners, numbers.tolist(), count)

    def places(labels: list[int] | Ints) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in range(count)]
        for place, label in enumerate(labels):
            found[label].append(place)
        return found

    def at_buses(elements: tuple[Element, ...]) -> list[list[int]]:
        return places([area_of[each.buses[0]] for each in elements])

    groups, is_fed = _tap_groups(network), fed_nodes(case)
    least_load_pu = _least_load_pu(case)
    controls, areas = case.scenario.controls, []
    for number, (nodes, branches, sources, loads, banks, units, taps) in enumerate(
        zip(
            places(node_area.tolist()),
            places(owners),
            *map(
                at_buses, (network.sources, network.loads, network.capacitors, network.generators)
            ),
            places([owners[network.branch_index[group[0].name]] for group in groups]),
            strict=True,
        )
    ):
        own = tuple(network.branches[each] for each in branches)
        touched = {*nodes, *(node for each in own for end in each.terminals for node in end)}
        ids = np.array(sorted(touched - {-1}), dtype=int)
        areas.append(
            Area(
                _nodes(case, ids, node_area[ids] == number, is_fed[ids]),
                contacts[number],
                own,
                numbers[branches],
                case.limit_amps[branches],
                tuple(network.sources[each] for each in sources),
                tuple(network.loads[each] for each in loads),
                case.priority[loads],
                case.dispatchable[loads],
                case.may_shed[loads],
                least_load_pu[loads],
                tuple(network.capacitors[each] for each in banks),
                tuple(network.generators[each] for each in units),
                tuple(groups[each] for each in taps),
                controls.taps == "free",
                controls.capacitors == "free",
                tuple(e for e in case.formers if area_of[e.source.buses[0]] == number),
            )
        )
    return areas


def _least_load_pu(case: Case) -> Floats:
    """Below its band a load turns into an impedance, and no longer draws what a plan says.

    Only one that is declared at too high a voltage comes near that.
    """
    before, band = case.circuit.intact.load_legs_pu, case.network.load_table.model_band_pu
    low, high = band[:, :1], band[:, 1:]
    is_at_stake = ((low <= before) & (before <= high)).all(axis=1) & (before < low + 0.15).any(
        axis=1
    )
    return np.where(is_at_stake, low[:, 0], 0)


def _nodes(case: Case, ids: Ints, is_own: Bools, is_fed: Bools) -> Nodes:
    network, (low, high) = case.network, case.voltage_band_pu
    is_checked = is_own & case.checked_nodes[ids] & is_fed
    return Nodes(
        ids,
        is_own,
        network.node_base_kv[ids],
        network.is_phase[ids],
        network.node_phase[ids],
        case.circuit.bus_zone[network.node_bus[ids]],
        is_fed,
        np.where(is_checked, low[ids], -np.inf),
        np.where(is_checked, high[ids], np.inf),
    )


def _contacts(
    network: Network, node_area: list[int], owners: list[int], numbers: list[int], count: int
) -> list[Contacts]:
    rows: list[list[tuple[int, ...]]] = [[] for _ in range(count)]
    for branch, owner, number in zip(network.branches, owners, numbers, strict=True):
        for end, nodes in enumerate(branch.terminals):
            for node in nodes:
                if node >= 0 and ((is_foreign := node_area[node] != owner) or number >= 0):
                    rows[node_area[node]].append((node, number, end, is_foreign))
    columns = (np.array(each, dtype=int).reshape(-1, 4).T for each in rows)
    return [Contacts(node, switch, end, foreign > 0) for node, switch, end, foreign in columns]


def _tap_groups(network: Network) -> list[tuple[Regulator, ...]]:
    leaders, groups = dict(network.paralleled), dict[int, list[Regulator]]()
    for place, regulator in enumerate(network.regulators):
        groups.setdefault(leaders.get(place, place), []).append(regulator)
    return [tuple(each) for each in groups.values()]
