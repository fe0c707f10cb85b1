"""The zones' side of the MILP of Shen and others, (1) to (11), with its binaries relaxed.

It is balanced and holds all steps. Taps and capacitors stay as in the intact feeder.
"""

import numpy as np
import scipy.sparse as sp

from controllers.base import Proposal
from controllers.model.program import LINE_SIDES, Builder, Role, Term, directions, sparse
from controllers.sequence.one_line import OneLine
from controllers.sequence.problem import SequenceProblem
from controllers.sequence.schedule import Schedule
from feeders.arrays import Bools, Floats, Ints
from feeders.scenario.plan import PlanStep, Prediction, SetPoint, bank_state

_HEADROOM = 1.5  # times all load: the most that a switch without a rating carries
_VOLTAGE_UNIT = 1.0  # per unit; in the kV² of the paper's nomenclature the iterations seldom end
_DEAD_BAND_U = 1e-5  # so that (8) does not close to a point in a dead zone, which DAQP cannot hold


def add_operations(builder: Builder, schedule: Schedule, at: Ints, w: Ints) -> Ints:
    """(11). Returns y of the closings, and then that of the openings."""
    up, down = (builder.variables(Role.TOPOLOGY, at, 0, 1) for _ in range(2))
    builder.equations(
        at, [(1, w[:1]), (-1, up[:1]), (1, down[:1])], schedule.wiring.normally_closed
    )
    builder.equations(at, [(1, w[1:]), (-1, w[:-1]), (-1, up[1:]), (1, down[1:])], 0)
    return np.hstack([up, down])


class RelaxedModel:
    """In the grid's per unit. Every `bus` of its programme is a bus of the one-line diagram."""

    def __init__(self, problem: SequenceProblem) -> None:
        self.problem, self.net = problem, OneLine(problem)
        self._builder = builder = Builder(problem.case.steps)
        net, grid, wiring, prices = self.net, problem.grid, problem.wiring, problem.prices
        self._start, self.end = np.array([(each.start, each.end) for each in net.lines]).T
        self._z = np.array([each.impedance for each in net.lines])
        self._buses, heads = np.arange(len(net.buses)), np.unique(net.zone, return_index=True)[1]
        self._load_bus = net.of_node[grid.loads.node]
        self._unit_bus = net.of_node[grid.generators.node]
        at_switch = net.of_node[grid.link_end[[grid.links_of[each][0] for each in grid.switches]]]

        self.x = builder.variables(Role.TOPOLOGY, heads, 0, 1, start=1)
        self.w = builder.variables(Role.TOPOLOGY, at_switch, 0, 1, start=wiring.normally_closed)
        self.y = add_operations(builder, problem.schedule, at_switch, self.w)
        flows = np.array([each.intact for each in net.lines])
        self.p = builder.variables(Role.POWER, self.end, start=flows.real)
        self.q = builder.variables(Role.POWER, self.end, start=flows.imag)
        volts = problem.case.circuit.intact.magnitudes_pu[grid.nodes]
        mean_u = np.bincount(net.of_node, volts**2) / np.bincount(net.of_node)
        self.u = builder.variables(Role.VOLTAGE, self._buses, start=mean_u)
        self.lossy = np.flatnonzero((np.abs(self._z) > 1e-5) & bool(problem.losses.segments))
        self.current = builder.variables(Role.SHARE, self.end[self.lossy])  # squared
        self._live = self.x[:, net.zone]
        self._devices()
        self._power_balance()
        self._voltages()
        self._ratings()

        self.program = builder.build()
        self._terms = dead, production, shedding, losses = np.zeros(
            (4, len(self.program.variables))
        )
        dead[self.x], shedding[self.r] = -prices.dead_zones, prices.unserved
        production[self.generated[0]] = prices.generators
        production[self.p[:, np.flatnonzero(self._start < 0)]] = prices.source
        losses[self.current] = prices.losses * self._z[self.lossy].real
        self.program.variables.cost[:] = self._terms.sum(axis=0)  # (1)
        self.program.variables.cost[self.y] = prices.operation

    def _devices(self) -> None:
        """(4) and (10)."""
        builder, grid, loads, units = (
            self._builder,
            self.problem.grid,
            self._load_bus,
            self._unit_bus,
        )
        self.r = builder.variables(Role.SHARE, loads, 0, ~self.problem.firm)
        builder.rows(loads, [(1, self.r), (-1, self._live[:, loads])], upper=0, lazy=True)
        figures = [(0, e.max_kw, e.min_kvar, e.max_kvar) for e in grid.network.generators]
        is_set = grid.generators.attached * [e.follows_set_point for e in grid.network.generators]
        self.generated = []
        for least, most in (np.reshape(figures, (-1, 4)).T * is_set / grid.base_kva).reshape(
            2, 2, -1
        ):
            self.generated.append(power := builder.variables(Role.SHARE, units, least, most))
            builder.rows(units, [(1, power), (-most, self._live[:, units])], upper=0)
            builder.rows(units, [(1, power), (-least, self._live[:, units])], lower=0, lazy=True)

    def _at(self, buses: Ints) -> sp.csr_array:
        entries = [(bus, column, 1.0) for column, bus in enumerate(buses.tolist()) if bus >= 0]
        return sparse(entries, (len(self._buses), len(buses)))

    def _power_balance(self) -> None:
        """(2) and (3). A line's flow includes its own loss."""
        grid, lossy = self.problem.grid, self.lossy
        demand = grid.load_pu * grid.loads.attached
        taken = self.net.at_buses(grid.loads.node, demand) + self.net.steady_pu
        for part, flow, made in zip(
            (np.real, np.imag), (self.p, self.q), self.generated, strict=True
        ):
            terms: list[Term] = [
                (self._at(self.end) - self._at(self._start), flow),
                (self._at(self._unit_bus), made),
                (self._at(self._load_bus) * part(demand), self.r),
                (-self._at(self.end[lossy]) * part(self._z[lossy]), self.current),
                (-part(taken), self._live),
            ]
            self._builder.equations(self._buses, terms, 0, defines=flow[:, self._buses])

    def _voltages(self) -> None:
        """(5), (6) and (8)."""
        builder, net, z = self._builder, self.net, self._z
        self._switched = switched = np.flatnonzero([bool(each.switches) for each in net.lines])
        self._closed = self.w[:, [net.lines[each].switches[0] for each in switched]]
        gap = builder.variables(Role.SHARE, self.end[switched])
        gains, lines = (
            np.array([each.gain for each in net.lines]),
            sp.eye_array(len(z), format="csc"),
        )
        terms: list[Term] = [
            ((self._at(self._start) * gains - self._at(self.end)).T, self.u),
            ((self._at(np.where(self._start < 0, self.end, -1)) * gains).T, self._live),
            (-2 * z.real, self.p),
            (-2 * z.imag, self.q),
            (lines[:, self.lossy] * np.abs(z[self.lossy]) ** 2, self.current),
            (-lines[:, switched], gap),
        ]
        defined = np.hstack([self.u, gap[:, switched >= len(self._buses)]])
        builder.equations(self.end, terms, 0, defines=defined)
        most = net.high_u.max()
        for sign in (1, -1):
            builder.rows(self.end[switched], [(sign, gap), (most, self._closed)], upper=most)
        for sign, limit in ((-1, net.low_u), (1, net.high_u)):
            terms = [(sign, self.u), (-sign * limit, self._live)]
            builder.rows(self._buses, terms, upper=_DEAD_BAND_U, lazy=True)

    def _ratings(self) -> None:
        """(9), at nominal voltage, as a polygon."""
        builder, switched = self._builder, self._switched
        ratings = np.array([each.rating for each in self.net.lines])
        self.most = ratings.clip(max=_HEADROOM * np.abs(self.problem.grid.load_pu).sum())
        for flow in (self.p, self.q):
            for sign in (1, -1):
                terms = [(sign, flow[:, switched]), (-self.most[switched], self._closed)]
                builder.rows(self.end[switched], terms, upper=0)
        rated = np.flatnonzero(ratings <= self.most)
        for normal in directions(LINE_SIDES):
            terms = [(normal.real, self.p[:, rated]), (normal.imag, self.q[:, rated])]
            builder.rows(self.end[rated], terms, -ratings[rated], ratings[rated], lazy=True)

    def units(self) -> Floats:
        """Each variable's factor to the unit in which its copies are compared: MW for a power."""
        role, mw = self.program.variables.role, self.problem.grid.base_kva / 1000
        return np.select([role == Role.POWER, role == Role.VOLTAGE], [mw, _VOLTAGE_UNIT], 1)

    def proposal(self, values: Floats, converged: bool, agents: int) -> Proposal:
        """`values` has the coordinator's binaries, and all else from the zones."""
        problem, live = self.problem, values[self._live]
        for devices, buses in (
            (self.r, self._load_bus),
            *((g, self._unit_bus) for g in self.generated),
        ):
            values[devices] *= live[:, buses]
        closed = values[self.w] > 0.5
        steps = [self._step(values, step, closed[step]) for step in range(len(closed))]
        details = {"agents": agents, "clusters": problem.bus_zones()}
        return problem.proposal(steps, self._terms @ values, closed, converged, details)

    def _step(self, values: Floats, step: int, closed: Bools) -> PlanStep:
        grid, intact, live = (
            self.problem.grid,
            self.problem.case.circuit.intact,
            values[self._live[step]],
        )
        network, names = grid.network, self.problem.wiring.switch_names
        shares = (live[self._load_bus] - values[self.r[step]]).clip(0, 1).round(6)
        kw, kvar = (np.round(values[e[step]] * grid.base_kva, 3) + 0.0 for e in self.generated)
        volts = (values[self.u[step]].clip(0) ** 0.5 * live)[self.net.of_node].round(6)
        source_kw = values[self.p[step, self._start < 0]].sum() * grid.base_kva
        return PlanStep(
            switches={n: "closed" if on else "open" for n, on in zip(names, closed, strict=True)},
            loads={e.name: share for e, share in zip(network.loads, shares.tolist(), strict=True)},
            generators={
                each.name: SetPoint(kw=max(kw[n], 0.0), kvar=kvar[n])
                for n, each in enumerate(network.generators)
                if each.follows_set_point
            },
            capacitors={
                each.name: bank_state(each, intact.capacitor_stages[each.name])
                for each in network.capacitors
                if each.is_switched
            },
            taps=intact.taps,
            prediction=Prediction(
                voltages_pu={
                    network.nodes[n]: pu for n, pu in zip(grid.nodes, volts.tolist(), strict=True)
                },
                source_kw=round(source_kw, 3),
            ),
        )
