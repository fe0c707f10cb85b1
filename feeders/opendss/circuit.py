"""A feeder ready for use: its commands, its network, its zones and its intact state."""

import math
from collections.abc import Collection, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

from feeders.arrays import Bools, Ints
from feeders.errors import EngineError, InputError
from feeders.network import topology
from feeders.network.elements import BranchKind, Generator, Load, Names, Network
from feeders.network.state import AcState
from feeders.network.topology import Reach
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import ask
from feeders.opendss.measuring import solve
from feeders.opendss.preparation import listed, of_class, prepare
from feeders.opendss.reader import read_network
from feeders.opendss.script import Script

LOAD_MODEL_BAND_PU = (0.7, 1.3)
_MOST_NEUTRAL_PU = 0.6


@dataclass(frozen=True, eq=False)
class Circuit:
    commands: tuple[str, ...]  # define the intact feeder in plain OpenDSS, without solving it
    network: Network
    forest: Reach  # the normal configuration, continued through ties where it ends
    intact: AcState  # all load on, the feeder's own controls at work
    inverter_controls: tuple[str, ...]
    notes: tuple[str, ...]  # every simplification made in reading it

    @cached_property
    def bus_zone(self) -> Ints:
        return topology.zones(self.network, self.forest)

    @cached_property
    def reachable(self) -> Bools:
        """The nodes that some switching could join to a source."""
        normal = {each.name: each.normally_closed for each in self.network.switches}
        fed = topology.reach(self.network, topology.source_nodes(self.network), normal).reached
        # A node that is fed and yet at zero is grounded, whatever its number.
        return self.forest.reached & (self.intact.live | ~fed)

    def with_switches(self, lines: Collection[str]) -> "Circuit":
        """The same circuit, in which these lines can be opened too."""
        branches = tuple(
            replace(each, is_switch=True) if each.name in lines else each
            for each in self.network.branches
        )
        network = replace(self.network, branches=branches)
        closed = dict.fromkeys(lines, True) | self.intact.closed
        return replace(
            self,
            network=network,
            forest=topology.reach(network, topology.source_nodes(network), closed=None),
            intact=replace(self.intact, network=network, closed=closed),
        )


def load_circuit(
    script: Script,
    switches: Sequence[str] = (),
    power_factor: float | None = None,
) -> Circuit:
    """Compile and read a feeder. `switches` names further lines that can be opened."""
    try:
        with closing(DssExtensions()) as engine:
            return _load(engine, script, switches, power_factor)
    except EngineError as error:
        if error.position is None:
            raise
        raise InputError(f"OpenDSS says: {error}") from None


def _load(
    engine: DssExtensions, script: Script, switches: Sequence[str], power_factor: float | None
) -> Circuit:
    prepared = prepare(engine, script)
    commands, notes, elements = prepared.commands, prepared.notes, engine.elements()
    if power_factor is not None:
        names, ratio = of_class(elements, "Load"), math.tan(math.acos(power_factor))
        edits = [
            f"Edit {name} kw={kw} kvar={float(kw) * ratio:.10g}"
            for name, (kw,) in zip(names, ask(engine, names, "kw"), strict=True)
        ]
        engine.run(edits)
        commands += edits
    lines = Names(of_class(elements, "Line"), "line")
    extra = {name for pattern in switches for name in lines.matching(pattern, "switches")}
    network = read_network(engine, prepared, script.coordinates, extra)
    forest = topology.reach(network, topology.source_nodes(network), closed=None)
    _refuse_star_points(network)
    _refuse_meshes(network, forest)

    engine.run(commands)
    intact = solve(engine, network)
    if intact.failure:
        raise InputError(f"the intact feeder does not solve: {intact.failure}{_suspect(network)}")

    if (is_hot := ~network.is_phase[:-1] & (intact.magnitudes_pu > _MOST_NEUTRAL_PU)).any():
        cause = "nodes above 3 are read as neutrals, but this one is live; give it a bus of its own"
        raise InputError(cause, network.nodes[int(is_hot.argmax())])

    # Outside its band a load turns into an impedance, which would hide a plan's overload.
    loads = tuple(_with_wide_band(load, intact) for load in network.loads)
    commands += [
        f"Edit {new.name} vminpu={new.model_band_pu[0]:g} vmaxpu={new.model_band_pu[1]:g}"
        for new, old in zip(loads, network.loads, strict=True)
        if new is not old
    ]
    generators = tuple(
        replace(
            each,
            max_kw=script.added_pv_kw.get(each.name, _available_kw(each, intact)),
            follows_set_point=all(
                volts < 0.1 or LOAD_MODEL_BAND_PU[0] < volts < LOAD_MODEL_BAND_PU[1]
                for volts in intact.leg_voltages_pu(each)
            ),
        )
        for each in network.generators
    )
    network = replace(network, loads=loads, generators=generators)
    intact = replace(intact, network=network)
    secondary = prepared.marked_switches - {each.name for each in network.switches}
    notes += _notes(intact, forest, sorted(secondary))
    inverter_controls = tuple(of_class(elements, "InvControl", "ExpControl", "GenDispatcher"))
    return Circuit(tuple(commands), network, forest, intact, inverter_controls, tuple(notes))


def _available_kw(generator: Generator, intact: AcState) -> float:
    """A PV system's curves and cut-in are OpenDSS's to apply, so its intact output counts."""
    if generator.panel_kw is None or min(intact.leg_voltages_pu(generator)) < 0.9:
        return generator.max_kw
    return float(min(generator.max_kw, max(0.0, -intact.drawn_kva([generator])[0].real)))


def _with_wide_band(load: Load, intact: AcState) -> Load:
    """Widened only where that leaves the intact feeder as it is."""
    low, high = load.model_band_pu
    voltages = [each for each in intact.leg_voltages_pu(load) if each > 0.1]
    if all(each >= low for each in voltages):
        low = min(low, LOAD_MODEL_BAND_PU[0])
    if all(each <= high for each in voltages):
        high = max(high, LOAD_MODEL_BAND_PU[1])
    return load if (low, high) == load.model_band_pu else replace(load, model_band_pu=(low, high))


def _refuse_star_points(network: Network) -> None:
    for branch in (each for each in network.branches if each.kind is BranchKind.LINE):
        for end, other in (branch.terminals, branch.terminals[::-1]):
            if len(set(end)) < len(set(other)) and network.is_phase[list(end)].all():
                cause = (
                    f"it joins phases at {network.nodes[end[0]]}; put a star point on its own "
                    "bus's node 4, as in bus1=b bus2=b.4.4.4"
                )
                raise InputError(cause, branch.name)


def _refuse_meshes(network: Network, forest: Reach) -> None:
    for closure in forest.closures:
        branch = network.branches[closure.branch]
        if branch.is_switch:
            continue
        node = network.nodes[closure.node]
        if not network.node_is_primary[closure.node]:
            cause = f"it closes a loop at {node}, and a meshed secondary cannot be modelled"
        else:
            cause = (
                f"it closes a loop at {node} that no switch can open; only radial feeders can be "
                "modelled, so open a line of the loop or mark one with --switch"
            )
        raise InputError(cause, branch.name)


def _suspect(network: Network) -> str:
    heaviest = max(network.loads, key=lambda load: load.kw, default=None)
    return f" (its heaviest load is {heaviest.name}, {heaviest.kw:,.0f} kW)" if heaviest else ""


def _notes(intact: AcState, forest: Reach, secondary_switches: list[str]) -> list[str]:
    network = intact.network
    looped = {network.branches[each.branch] for each in forest.closures}
    findings = {
        "Dead in the intact feeder, because no closed path joins them to a source": [
            load.name for load in network.loads if min(intact.leg_voltages_pu(load)) < 0.1
        ],
        "Closed switches that complete a loop, which a plan must open somewhere": sorted(
            each.name for each in looped if each.is_switch and each.normally_closed
        ),
        "Switches on a secondary stay closed, unless marked with --switch": secondary_switches,
        "Loads that follow the voltage are planned at rated power, then as the replay measures": [
            load.name for load in network.loads if any(power for _, power in load.kw_terms)
        ],
        "Generators that cannot give a set point are left as they are": [
            each.name for each in network.generators if not each.follows_set_point
        ],
        "Regulators in parallel move together": [
            network.regulators[follower].name for follower, _ in network.paralleled
        ],
        "Neutral nodes count as grounded in planning": [
            name for name, phase in zip(network.nodes, network.node_phase, strict=True) if phase > 3
        ],
    }
    return [f"{finding}: {listed(names)}." for finding, names in findings.items() if names]
