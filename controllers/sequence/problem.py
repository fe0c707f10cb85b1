"""The switching sequence of least cost: (1) to (24) of Shen and others, on the shared model."""

from dataclasses import dataclass, field, replace

import numpy as np

from controllers.base import Details, Proposal
from controllers.model.corrections import Corrections
from controllers.model.grid import Grid
from controllers.model.lindistflow import Flow, FlowModel, Formulation
from controllers.model.prediction import plan_steps
from controllers.model.program import Builder, Role
from controllers.model.radiality import Switching, Wiring
from controllers.sequence.losses import Losses
from controllers.sequence.prices import TERMS, make_prices
from controllers.sequence.schedule import make_schedule
from feeders.arrays import Bools, Floats, Ints
from feeders.case import Case
from feeders.scenario.plan import Plan, PlanStep, Setting


@dataclass(frozen=True, eq=False)
class SequenceFormulation(Formulation):
    gaps: Ints  # the voltage across each conductor of each switch
    squares: Ints
    terms: Floats  # the first four terms of (1) × variables; a blackout's cost is the constant
    moved: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))  # (11)


class SequenceProblem:
    def __init__(self, case: Case) -> None:
        assert case.scenario.sequence is not None
        self.case, section = case, case.scenario.sequence
        self.grid = Grid(case.circuit)
        self.wiring = Wiring(self.grid)
        self.schedule = make_schedule(case, self.wiring)
        self.prices = make_prices(case, self.wiring)
        self.losses = Losses(case, self.grid, section.loss_segments)
        # The loads that a live zone must serve in full.
        self.firm: Bools = ~case.may_shed & self.grid.loads.attached

    def formulate_state(
        self, corrections: Corrections, replayed: Setting | None = None
    ) -> SequenceFormulation:
        """One step by itself. The losses' segments and the firm loads are left to its solver.

        A correction holds best near the step that it measured, so devices start from there.
        """
        builder, network = Builder(1), self.grid.network
        formulation = self._priced(builder, corrections, *self._add_network(builder, corrections))
        if replayed is not None:
            start, flow = formulation.program.variables.start, formulation.flow
            start[flow.taps] = [replayed.taps[each.name] for each in network.regulators]
            start[flow.capacitors] = [
                replayed.capacitor_stages.get(c.name, 1) for c in network.capacitors
            ]
            start[flow.generator_q] = replayed.generator_kva(network).imag / self.grid.base_kva
        return formulation

    def formulate(self, corrections: Corrections, segments: Bools) -> SequenceFormulation:
        """All steps, with the marked segments of the losses."""
        builder, loads = Builder(self.case.steps), self.grid.loads
        switching, flow, squares = self._add_network(builder, corrections)
        self.losses.add_segments(builder, flow, squares, segments)
        live = switching.live[:, self.wiring.node_zone[loads.node[self.firm]]]
        builder.equations(loads.bus[self.firm], [(1, flow.shares[:, self.firm]), (-1, live)], 0)
        moved = self.schedule.add_operations(builder, switching)
        formulation = self._priced(builder, corrections, switching, flow, squares)
        formulation.program.variables.cost[moved] = self.prices.deterrent
        return replace(formulation, moved=moved)

    def _add_network(
        self, builder: Builder, corrections: Corrections
    ) -> tuple[Switching, Flow, Ints]:
        """(2) to (10). A load's share is x − r of the paper."""
        loads, size = self.grid.loads, np.abs(self.grid.load_pu)
        switching = self.schedule.add_states(builder)
        shares = builder.variables(Role.SHARE, loads.bus, 0, loads.attached, start=1, size=size)
        squares = builder.variables(Role.POWER, self.losses.bus, 0, self.losses.most_squares)
        model = FlowModel(builder, self.case, self.wiring, switching, corrections)
        return switching, model.add(shares, [(self.losses.draw, squares)]), squares

    def _priced(
        self,
        builder: Builder,
        corrections: Corrections,
        switching: Switching,
        flow: Flow,
        squares: Ints,
    ) -> SequenceFormulation:
        """(1). The sources' energy is priced where it is used, so each zone has its own cost."""
        prices, wiring, live = self.prices, self.wiring, switching.live
        zones = len(wiring.zone_bus)
        builder.constant = builder.steps * prices.dead_zones.sum()
        program = builder.build()
        terms = dead, production, shedding, losses = np.zeros((4, len(program.variables)))
        dead[live] = -prices.dead_zones
        shedding[live] = np.bincount(wiring.node_zone[self.grid.loads.node], prices.unserved, zones)
        shedding[flow.shares] = -prices.unserved
        production[flow.shares] = prices.source * corrections.load_pu.real
        production[flow.generator_p] = prices.generators - prices.source
        measured = [np.bincount(wiring.node_zone, e.real, zones) for e in corrections.losses_pu]
        for term, price in ((production, prices.source), (losses, prices.losses)):
            term[squares] = price * self.losses.draw.sum(axis=0).real
            term[live] = price * np.array(measured)
        program.variables.cost[:] = np.sum(terms, axis=0)
        voltages = np.flatnonzero(program.variables.role == Role.VOLTAGE)
        gaps = np.setdiff1d(voltages, flow.u).reshape(builder.steps, -1)
        return SequenceFormulation(program, switching, flow, gaps, squares, np.asarray(terms))

    def proposal(
        self, steps: list[PlanStep], terms: Floats, closed: Bools, converged: bool, details: Details
    ) -> Proposal:
        """With the five terms of (1): a formulation's four over all steps, and the switching."""
        blackout = len(closed) * self.prices.dead_zones.sum()
        switching = self.prices.operation * self.schedule.operations(closed)
        figures = np.append(terms, switching) + blackout * np.eye(len(TERMS))[0]
        costs = dict(zip(TERMS, (figures.round(9) + 0.0).tolist(), strict=True))
        plan, cost = Plan(scenario=self.case.scenario.name, steps=steps), sum(costs.values())
        return Proposal(plan, cost, converged, details=details | {"costs": costs}, minimises=True)

    def bus_zones(self) -> dict[str, int]:
        buses = self.case.network.buses
        zones = zip(self.grid.node_bus.tolist(), self.wiring.node_zone.tolist(), strict=True)
        return {buses[bus].name: zone for bus, zone in zones}

    def plan_steps(self, formulation: SequenceFormulation, x: Floats) -> list[PlanStep]:
        switching, flow = formulation.switching, formulation.flow
        x = x.copy()
        firm = flow.shares[:, self.firm]
        x[firm] = np.round(x[firm], 2)  # a solver's last digits must not look like shedding
        return plan_steps(self.case, self.wiring, switching, flow, x, may_shed=True)
