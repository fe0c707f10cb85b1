"""Finds the source voltages and substation taps at which OpenDSS holds a dispatch.

Newton's method on the grid alone proposes them. OpenDSS then solves the whole circuit, and what it
measures corrects the next proposal. So the end state is OpenDSS's own, whatever the grid's
equations here leave out.
"""

from dataclasses import dataclass

import numpy as np

from feeders.arrays import Complexes, Floats, Ints
from feeders.errors import EngineError
from feeders.opendss.engine import Engine
from feeders.scenario.plan import Setting
from feeders.transmission.commands import SUBSTATION_TAPS_PU, UNIT_REACTANCE_PU
from feeders.transmission.dispatch import Dispatch
from feeders.transmission.grid import BASE_MVA, TransmissionGrid
from feeders.transmission.measurements import phase_nodes, positive_sequence
from feeders.transmission.system import System

_SETTLED_PU = 1e-6  # of power and of voltage
_MOST_PASSES = 30
_MOST_NEWTON_STEPS = 15
_NO_BALANCE = "no voltages were found at which the generators give their set points"


@dataclass(frozen=True, eq=False)
class Balance:
    commands: list[str]
    failure: str  # empty where it was found


class _GridFlow:
    """The grid's power flow, with units that give up their voltage at a var limit."""

    def __init__(self, grid: TransmissionGrid, dispatch: Dispatch) -> None:
        self.units, self.admittance, self.dispatch = grid.units, grid.admittance_pu, dispatch
        self.volts = np.ones(len(self.admittance), dtype=complex)
        self.at_limit: Ints = np.zeros(len(self.units.bus), dtype=int)  # -1, 0 or 1

    def injected(self, volts: Complexes) -> Complexes:
        return np.asarray(volts * (self.admittance @ volts).conj())

    def solve(self, demand_pu: Complexes) -> Complexes | None:
        """Each unit's output in pu, or None where there is no solution."""
        units, tried = self.units, set()
        while self._newton(demand_pu):
            given: Complexes = (self.injected(self.volts) + demand_pu)[units.bus]
            mvar = given.imag * BASE_MVA
            above = np.abs(self.volts[units.bus]) - self.dispatch.unit_pu
            wanted = np.where(self.at_limit * above > 1e-9, 0, self.at_limit)
            wanted[(self.at_limit == 0) & (mvar > units.max_mvar + 1e-6)] = 1
            wanted[(self.at_limit == 0) & (mvar < units.min_mvar - 1e-6)] = -1
            changed = np.flatnonzero(wanted != self.at_limit)
            if not changed.size:
                return given
            tried.add(self.at_limit.tobytes())
            if wanted.tobytes() in tried:  # a cycle, which changing one unit at a time breaks
                changed = changed[[len(tried) % len(changed)]]
            self.at_limit[changed] = wanted[changed]
            if self.at_limit.tobytes() in tried or len(tried) > 10 + 2 * len(wanted):
                return given
        return None

    def _newton(self, demand_pu: Complexes) -> bool:
        units, size = self.units, len(self.volts)
        mvar = np.where(self.at_limit > 0, units.max_mvar, units.min_mvar)
        wanted = -demand_pu
        wanted[units.bus] += (self.dispatch.unit_mw + 1j * mvar) / BASE_MVA
        holds = self.at_limit == 0
        magnitude, angle = np.abs(self.volts), np.angle(self.volts)
        magnitude[units.bus[holds]] = self.dispatch.unit_pu[holds]
        free = np.delete(np.arange(2 * size), [units.bus[units.slack], *size + units.bus[holds]])
        for _ in range(_MOST_NEWTON_STEPS):
            volts = magnitude * np.exp(1j * angle)
            power = self.injected(volts)
            error = np.concatenate([(wanted - power).real, (wanted - power).imag])[free]
            if np.abs(error).max() < 1e-9:
                self.volts = volts
                return True
            mutual = volts[:, None] * (self.admittance * volts).conj()
            slopes = np.hstack(
                [1j * (np.diag(power) - mutual), (np.diag(power) + mutual) / magnitude]
            )
            step = np.zeros(2 * size)
            try:
                step[free] = np.linalg.solve(
                    np.vstack([slopes.real, slopes.imag])[free][:, free], error
                )
            except np.linalg.LinAlgError:
                break
            angle, magnitude = angle + step[:size], magnitude + step[size:]
            if not ((magnitude > 0.2) & (magnitude < 3)).all():
                break
        return False


def balance(engine: Engine, system: System, setting: Setting, dispatch: Dispatch) -> Balance:
    """The engine holds the step's circuit, and is left holding it with these commands run."""
    grid, stations = system.transmission.grid, system.transmission.substations
    at, feeding = grid.units.bus, system.transmission.boundary_bus
    wanted_pu = np.array([each.head_pu for each in stations])
    flow, meter = _GridFlow(grid, dispatch), _Meter(engine, system)
    demand, commands = _expected_demand_pu(system, setting), []
    offsets, lifts = np.zeros(len(at), dtype=complex), np.ones(len(stations))
    for _ in range(_MOST_PASSES):
        given = flow.solve(demand)
        if given is None:
            break
        sources = _behind_reactance(flow.volts[at], given) + offsets
        taps = np.clip(wanted_pu * lifts / np.abs(flow.volts[feeding]), *SUBSTATION_TAPS_PU)
        commands = [
            f"Edit {name} pu={abs(each):.12g} angle={np.angle(each, deg=True):.12g}"
            for name, each in zip(grid.units.names, sources, strict=True)
        ]
        commands += [
            f"Edit {each.name} wdg=2 tap={tap:.12g}"
            for each, tap in zip(stations, taps, strict=True)
        ]
        engine.run(commands)
        if not meter.solve():
            return Balance(commands, "")  # the replay's own solve says why
        volts, heads_pu, measured = meter.read()
        before, lifts = lifts, taps * np.abs(volts[feeding]) / heads_pu
        if np.abs(np.concatenate([measured - given, lifts - before])).max() < _SETTLED_PU:
            return Balance(commands, "")
        offsets = sources - _behind_reactance(volts[at], measured)
        demand = -flow.injected(volts)
        demand[at] += measured
    return Balance(commands, _NO_BALANCE)


def _behind_reactance(volts_pu: Complexes, given_pu: Complexes) -> Complexes:
    return np.asarray(volts_pu + 1j * UNIT_REACTANCE_PU * (given_pu / volts_pu).conj())


def _expected_demand_pu(system: System, setting: Setting) -> Complexes:
    """At each bus, without the feeders' losses. The first pass starts from it."""
    transmission = system.transmission
    buses = transmission.grid.buses
    mva = np.zeros(len(buses.names), dtype=complex)
    shares = [setting.shares.get(name, 1.0) for name in buses.load_names]
    mva[buses.loaded] = buses.load_mva[buses.loaded] * shares
    for name, bus in zip(transmission.renewable_names, transmission.renewable_bus, strict=True):
        mva[bus] -= setting.outputs_kva.get(name, 0) / 1000
    for part in system.distributions:
        network = part.case.network
        kva = setting.load_shares(network) @ [complex(e.kw, e.kvar) for e in network.loads]
        mva[part.substation.bus] += (kva - setting.generator_kva(network).sum()) / 1000
    return np.asarray(mva / BASE_MVA, dtype=complex)


class _Meter:
    def __init__(self, engine: Engine, system: System) -> None:
        self.engine, self.network, self.grid = engine, system.case.network, system.transmission.grid
        self._buses = phase_nodes(self.network, self.grid.buses.names)
        self._heads = phase_nodes(self.network, [e.head for e in system.transmission.substations])

    def solve(self) -> bool:
        try:
            self.engine.run(["Solve"])
        except EngineError as error:
            if error.position is None:
                raise
            return False
        return self.engine.converged() and bool(np.isfinite(self.engine.voltages()).all())

    def read(self) -> tuple[Complexes, Floats, Complexes]:
        """In pu: the grid's voltages, those at the feeders' heads, and each unit's output."""
        volts = np.zeros(len(self.network.nodes), dtype=complex)
        order = [self.network.node_index[name] for name in self.engine.nodes()]
        volts[order] = self.engine.voltages()
        amps = self.engine.currents(self.grid.units.names).reshape(-1, 6)[:, :3]
        given = -(volts[self._buses[self.grid.units.bus]] * amps.conj()).sum(axis=1)
        volts /= 1000 * self.network.node_base_kv
        heads = np.abs(volts[self._heads]).mean(axis=1)
        return positive_sequence(volts[self._buses]), heads, given / 1e6 / BASE_MVA
