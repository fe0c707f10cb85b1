"""A scenario laid onto its feeder: every name resolved, every limit a number."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from feeders.additions import with_additions
from feeders.arrays import Bools, Floats
from feeders.errors import InputError, listed, suggestion
from feeders.network import topology
from feeders.network.elements import Branch, Network, Source
from feeders.opendss.circuit import Circuit, load_circuit
from feeders.opendss.script import Script, read_script
from feeders.scenario import catalogue
from feeders.scenario.scenario import Scenario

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

    @property
    def network(self) -> Network:
        return self.circuit.network

    @property
    def steps(self) -> int:
        return self.scenario.step_count

    @cached_property
    def faulted_buses(self) -> Bools:
        """The zones of the faulted lines. A faulted switch takes only itself out."""
        zone = self.circuit.bus_zone
        ends = [(each, each.exposed_end if each.is_switch else 0) for each in self.faults]
        return np.isin(zone, [zone[each.buses[end]] for each, end in ends if end is not None])

    @cached_property
    def isolating_switches(self) -> frozenset[str]:
        """The switches that must be open to cut the faults off."""
        return frozenset(
            each.name
            for each in self.network.switches
            if each in self.faults or self.faulted_buses[list(each.buses)].sum() == 1
        )

    @cached_property
    def working_sources(self) -> tuple[Source, ...]:
        """A source in a faulted zone has tripped."""
        return tuple(s for s in self.network.sources if not self.faulted_buses[s.buses[0]])

    @cached_property
    def restorable(self) -> Bools:
        """The loads that some switching could join to a working source."""
        network = self.network
        closed = dict.fromkeys(self.isolating_switches, False)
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
    power_factor = scenario.loads.power_factor
    circuit = load_circuit(script, scenario.switches, power_factor)
    branches = circuit.network.names("line")
    faults = list(dict.fromkeys(branches.find(name, "faults") for name in scenario.faults))
    lines = [name for name in faults if name.startswith("Line.")]
    switches = circuit.network.switches
    lines = [name for name in lines if name not in {each.name for each in switches}]
    if lines and not any(each.normally_closed for each in switches):
        circuit = circuit.with_switches(lines)
        note = (
            f"The feeder has no switch to open, so the faulted line is cut clear: {listed(lines)}."
        )
        circuit = replace(circuit, notes=(*circuit.notes, note))

    network = circuit.network
    priority = np.ones(len(network.loads))
    dispatchable = np.zeros(len(network.loads), dtype=bool)
    loads = LoadFinder(network)
    for name, weight in scenario.loads.priority.items():
        priority[loads.find(name, "loads.priority")] = weight
    for name in scenario.loads.dispatchable:
        dispatchable[loads.find(name, "loads.dispatchable")] = True
    faulted = tuple(network.branches[network.branch_index[name]] for name in faults)
    return Case(scenario, circuit, faulted, priority, dispatchable)


def require_something_to_restore(case: Case) -> None:
    if not case.network.loads:
        raise NothingToRestoreError("there is nothing to restore, because the feeder has no load")
    if not case.restorable.any():
        raise NothingToRestoreError(
            "there is nothing to restore, because isolating the fault cuts every load off from "
            "the sources; mark a line that can be opened nearer the fault with --switch"
        )
    supply_kw = case.scenario.supply.kw
    if supply_kw and not any(supply_kw) and not any(g.max_kw for g in case.network.generators):
        raise NothingToRestoreError(
            "there is nothing to restore, because the supply is zero at every step"
        )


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
