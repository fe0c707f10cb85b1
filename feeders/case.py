"""A scenario laid onto its feeder: every name resolved, every limit a number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from feeders.additions import with_additions
from feeders.arrays import Bools, Floats
from feeders.errors import InputError, listed, suggestion
from feeders.network import topology
from feeders.network.elements import Branch, Source
from feeders.network.names import Names
from feeders.network.network import Network
from feeders.opendss.circuit import Circuit
from feeders.opendss.reading.loading import load_circuit
from feeders.opendss.script import Script, read_script
from feeders.scenario import catalogue
from feeders.scenario.scenario import Scenario, Switchgear
from feeders.timeline import Timeline
from feeders.units import Former

# These cover the power flow's own rounding, and no more.
VOLTAGE_TOLERANCE_PU = 1e-6
RELATIVE_TOLERANCE = 1e-5


class NothingToRestoreError(InputError):
    """No plan could serve any load."""


@dataclass(frozen=True, eq=False)
class Case:
    scenario: Scenario
    circuit: Circuit
    faults: tuple[Branch, ...]
    priority: Floats  # of each load
    dispatchable: Bools
    bus_faults: tuple[int, ...] = ()
    switchgear: Mapping[str, Switchgear] = field(default_factory=dict)  # of those that differ
    formers: tuple[Former, ...] = ()
    timeline: Timeline | None = None

    @property
    def network(self) -> Network:
        return self.circuit.network

    @property
    def steps(self) -> int:
        return self.scenario.step_count

    def at(self, step: int) -> "Case":
        """With the faults that are still out at this step, which counts from 0."""
        if self.timeline is None or not (repaired := self.timeline.repaired(step)):
            return self
        if repaired not in self._periods:
            buses = self.network.buses
            self._periods[repaired] = replace(
                self,
                faults=tuple(each for each in self.faults if each.name not in repaired),
                bus_faults=tuple(
                    b for b in self.bus_faults if f"Bus.{buses[b].name}" not in repaired
                ),
            )
        return self._periods[repaired]

    @cached_property
    def _periods(self) -> dict[frozenset[str], "Case"]:
        return {}

    @cached_property
    def grid_sources(self) -> tuple[Source, ...]:
        """All but those of the forming units."""
        theirs = {each.source.name for each in self.formers}
        return tuple(each for each in self.network.sources if each.name not in theirs)

    @cached_property
    def breakers(self) -> frozenset[str]:
        """Of the forming units. To close one starts its unit, and is no switching operation."""
        return frozenset(each.breaker for each in self.formers)

    def forming(self, closed: Mapping[str, bool]) -> list[str]:
        """The units that form. Each gives what its island takes, so it has no set point."""
        return [each.generator.name for each in self.formers if closed[each.breaker]]

    @cached_property
    def may_shed(self) -> Bools:
        """The loads that a plan may drop while their bus is live."""
        return self.dispatchable | self.scenario.loads_are_switchable

    @cached_property
    def locked_switches(self) -> frozenset[str]:
        """They stay in their normal state."""
        return frozenset(name for name, gear in self.switchgear.items() if gear.locked)

    @cached_property
    def switch_costs_kw(self) -> Floats:
        """Of each switch, for each step that it is out of its normal state.

        Among equal plans a remote switch goes before a manual one, and a quick before a slow one.
        """
        usual_kw, plain = self.scenario.switch_cost_kw, Switchgear()
        gear = (self.switchgear.get(each.name, plain) for each in self.network.switches)
        return np.array(
            [
                usual_kw * (1 + e.manual + e.operating_min / 60) if e.cost_kw is None else e.cost_kw
                for e in gear
            ],
            dtype=float,
        )

    @cached_property
    def _locked_closed(self) -> list[Branch]:
        locked = self.locked_switches
        return [e for e in self.network.switches if e.normally_closed and e.name in locked]

    @cached_property
    def faulted_buses(self) -> Bools:
        """The zones of the faults, and those that a locked switch joins to them.

        A faulted switch that can be opened takes only itself out.
        """
        zone, stuck = self.circuit.bus_zone, self._locked_closed
        joins = zone[np.array([each.buses for each in stuck], dtype=int)]
        area = topology.components(len(zone), joins)[zone]
        ends = [(e, e.exposed_end if e.is_switch and e not in stuck else 0) for e in self.faults]
        buses = [*self.bus_faults, *(each.buses[end] for each, end in ends if end is not None)]
        return np.isin(area, area[buses])

    @cached_property
    def isolating_switches(self) -> frozenset[str]:
        """The switches that must be open to cut the faults off."""
        return frozenset(
            each.name
            for each in self.network.switches
            if each in self.faults or self.faulted_buses[list(each.buses)].sum() == 1
        ) - {each.name for each in self._locked_closed}

    @cached_property
    def held_open(self) -> frozenset[str]:
        """The isolating switches, and the locked ties."""
        ties = self.locked_switches - {each.name for each in self._locked_closed}
        return self.isolating_switches | ties

    def without_locked_switches(self) -> "Case":
        """For a controller that knows no locks: a switch that is locked closed is a plain line."""
        if not self.locked_switches and not self.circuit.locked_lines:
            return self
        stuck = {each.name for each in self._locked_closed}
        circuit = replace(self.circuit.without_switches(stuck), locked_lines=self.locked_switches)
        network = circuit.network
        return replace(
            self,
            circuit=circuit,
            faults=tuple(network.branches[network.branch_index[e.name]] for e in self.faults),
            switchgear={name: e for name, e in self.switchgear.items() if name not in stuck},
        )

    @cached_property
    def working_sources(self) -> tuple[Source, ...]:
        """A source in a faulted zone has tripped."""
        return tuple(s for s in self.network.sources if not self.faulted_buses[s.buses[0]])

    @cached_property
    def fed_after_isolation(self) -> Bools:
        """The buses that keep their supply once the faults are cut off, before any tie closes."""
        closed = topology.normal_states(self.network) | dict.fromkeys(self.held_open, False)
        roots = [source.buses[0] for source in self.working_sources]
        return self.circuit.connected_buses(roots, closed)

    @cached_property
    def restorable(self) -> Bools:
        """The loads that some switching could join to a working source."""
        network = self.network
        closed = dict.fromkeys(self.held_open, False)
        roots = [source.buses[0] for source in self.working_sources]
        joined = topology.connected_buses(network, closed, roots)
        return np.array([joined[load.buses[0]] for load in network.loads], dtype=bool)

    @cached_property
    def checked_nodes(self) -> Bools:
        """The nodes whose voltage must stay inside the band."""
        everywhere = self.scenario.limits.secondary_voltages
        return self.circuit.reachable & (self.network.node_is_primary | everywhere)

    @cached_property
    def voltage_band_pu(self) -> tuple[Floats, Floats]:
        """Each node's limits, widened past an intact voltage that breaks them, if allowed."""
        limits, intact = self.scenario.limits, self.circuit.intact
        allowed = intact.live & limits.allow_intact_voltages
        before = np.where(allowed, intact.magnitudes_pu, np.nan)
        slack = limits.intact_slack_pu
        low = before - slack * (before < limits.v_min_pu - VOLTAGE_TOLERANCE_PU)
        high = before + slack * (before > limits.v_max_pu + VOLTAGE_TOLERANCE_PU)
        return np.fmin(low, limits.v_min_pu), np.fmax(high, limits.v_max_pu)

    @cached_property
    def rating_amps(self) -> Floats:
        is_normal = self.scenario.limits.ratings == "normal"
        branches = self.network.branches
        return np.array([b.normal_amps if is_normal else b.emergency_amps for b in branches])

    @cached_property
    def limit_amps(self) -> Floats:
        """Each branch's rating, raised past an intact current that breaks it, if allowed."""
        limits = self.scenario.limits
        before = self.circuit.intact.heaviest_current[0] * limits.allow_intact_loadings
        is_broken = before > self.rating_amps * (1 + RELATIVE_TOLERANCE)
        allowed: Floats = before * (1 + is_broken * limits.intact_slack_pct / 100)
        return np.maximum(self.rating_amps, allowed)


def feeder_script(feeder: str, folder: Path) -> Script:
    """A built-in feeder, an OpenDSS file, or a folder of bus and branch tables."""
    path = catalogue.feeder_file(feeder, relative_to=folder)
    if path.is_dir():
        from feeders.scenario.tables import read_tables

        return read_tables(path)
    return read_script(path)


def build_case(scenario: Scenario) -> Case:
    script = with_additions(feeder_script(scenario.feeder, scenario.folder), scenario)
    return case_on(scenario, load_circuit(script, scenario.switches, scenario.loads.power_factor))


def case_on(scenario: Scenario, circuit: Circuit) -> Case:
    switchgear = _switchgear(scenario, circuit)
    locked = sorted(name for name, gear in switchgear.items() if gear.locked)
    if locked or circuit.locked_lines:
        notes = [f"Locked switches stay as they are: {listed(locked)}."] if locked else []
        circuit = replace(circuit, notes=(*circuit.notes, *notes), locked_lines=frozenset(locked))

    network = circuit.network
    priority = np.ones(len(network.loads))
    dispatchable = np.zeros(len(network.loads), dtype=bool)
    loads = LoadFinder(network)
    for name, weight in scenario.loads.priority.items():
        priority[loads.find(name, "loads.priority")] = weight
    for name in scenario.loads.dispatchable:
        dispatchable[loads.find(name, "loads.dispatchable")] = True
    case = Case(scenario, circuit, (), priority, dispatchable, switchgear=switchgear)
    return with_faults(case, [find_fault(network, name) for name in scenario.faults])


def with_faults(case: Case, names: Sequence[str]) -> Case:
    """`names` are as `find_fault` gives them."""
    circuit, network = case.circuit, case.network
    faults = [name for name in dict.fromkeys(names) if name in network.branch_index]
    buses = [network.bus_index[n.removeprefix("Bus.")] for n in names if n not in faults]
    if not any(each.normally_closed for each in network.switches) and (
        lines := lines_to_cut(network, faults, buses)
    ):
        circuit = circuit.with_switches(lines)
        what = "the faulted line is" if set(lines) <= set(faults) else "the nearest lines are"
        note = f"The feeder has no switch to open, so {what} cut clear: {listed(lines)}."
        circuit = replace(circuit, notes=(*circuit.notes, note))
    faulted = tuple(circuit.network.branches[network.branch_index[name]] for name in faults)
    return replace(case, circuit=circuit, faults=faulted, bus_faults=tuple(buses))


def lines_to_cut(network: Network, faults: list[str], buses: list[int]) -> list[str]:
    """A faulted line itself; round a faulted bus or transformer, the lines that lead to it."""
    lines = [each for each in network.branches if each.name.startswith("Line.")]
    others = [each for each in network.branches if not each.name.startswith("Line.")]
    hit = [*buses, *(each.buses[0] for each in others if each.name in faults)]
    island = topology.joined_buses(network, others)
    is_hit = np.isin(island, island[hit]).tolist()
    return [
        each.name
        for each in lines
        if not each.is_switch and (each.name in faults or any(is_hit[b] for b in each.buses))
    ]


def find_fault(network: Network, written: str, field: str = "faults") -> str:
    """The full name of a line, a transformer or another branch; or `Bus.name`."""
    key, branches = written.strip().lower(), network.names("line")
    if key.startswith("bus.") and not branches.get(key):
        if (bus := key.removeprefix("bus.")) not in network.bus_index:
            cause = f"the feeder has no such bus{suggestion(bus, network.bus_index)}"
            raise InputError(cause, written, field)
        return f"Bus.{bus}"
    if key in network.bus_index and not branches.get(key):
        cause = f"the feeder has no such line; for a fault at the bus, write Bus.{written.strip()}"
        raise InputError(cause, written, field)
    return branches.find(written, field)


def _switchgear(scenario: Scenario, circuit: Circuit) -> dict[str, Switchgear]:
    """The feeder's own locks, then the scenario's patterns in their order, then its names."""
    network = circuit.network
    switches = Names.of(network.switches, "switch")
    keys: dict[str, dict[str, object]] = {
        each.name: {"locked": True}
        for each in network.switches
        if each.name in circuit.locked_lines
    }
    for written in sorted(scenario.switchgear, key=lambda each: bool(switches.get(each))):
        if not switches.get(written) and network.names("line").get(written):
            raise InputError("it is not a switch; mark it with --switch", written, "switchgear")
        given = scenario.switchgear[written].model_dump(exclude_unset=True)
        for name in switches.matching(written, "switchgear"):
            keys[name] = keys.get(name, {}) | given
    return {name: Switchgear.model_validate(each) for name, each in keys.items()}


def require_something_to_restore(case: Case) -> None:
    if not case.network.loads:
        raise NothingToRestoreError("there is nothing to restore, because the feeder has no load")
    if not case.at(case.steps - 1).restorable.any():
        locked = sorted(case.locked_switches)
        unlock = f", or unlock one of {listed(locked)} under [switchgear]" if locked else ""
        raise NothingToRestoreError(
            "there is nothing to restore, because isolating the fault cuts every load off from "
            f"the sources; mark a line that can be opened nearer the fault with --switch{unlock}"
        )
    supply_kw = case.scenario.supply.kw
    if supply_kw and not any(supply_kw) and not any(g.max_kw for g in case.network.generators):
        raise NothingToRestoreError(
            "there is nothing to restore, because the supply is zero at every step"
        )


def refuse_switch_costs(scenario: Scenario, instead: str) -> None:
    for name, gear in scenario.switchgear.items():
        if gear.cost_kw is not None:
            cause = f"the controllers of a {scenario.problem} cannot honour it; {instead}"
            raise InputError(cause, name, "switchgear.cost_kw")


class LoadFinder:
    def __init__(self, network: Network) -> None:
        self.names = network.names("load")
        self.index = {load.name: index for index, load in enumerate(network.loads)}
        self.at_bus: dict[str, list[int]] = {}
        for index, load in enumerate(network.loads):
            self.at_bus.setdefault(f"bus.{network.buses[load.buses[0]].name}", []).append(index)

    def find(self, name: str, field: str) -> list[int]:
        key = name.strip().lower()
        if not key.startswith("bus."):
            return [self.index[self.names.find(name, field)]]
        if key not in self.at_bus:
            cause = f"the feeder has no load at such a bus{suggestion(key, self.at_bus)}"
            raise InputError(cause, name, field)
        return self.at_bus[key]
