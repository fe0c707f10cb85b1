"""Load pickup and reconfiguration under a rising supply: (1) to (13) of Roofegari nejad and Sun."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.model.corrections import (
    Corrections,
    corrected,
    fitted,
    predicted_pu,
    uncorrected,
    with_margins,
)
from controllers.model.grid import Grid
from controllers.model.lindistflow import (
    Flow,
    FlowModel,
    Formulation,
    demand_factors,
    serve_firm_loads,
)
from controllers.model.prediction import plan_steps
from controllers.model.program import Builder, Role, sparse
from controllers.model.radiality import Switching, Wiring, add_switching
from controllers.model.timed.units import grid_links
from controllers.pickup.plain import isolating_operations
from feeders.arrays import Floats, Ints
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, Setting
from feeders.units import Former


class PickupProblem:
    """Maximises priority × kW served, summed over the steps, less the cost of moved switches."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.grid = Grid(case.circuit)
        self.wiring = Wiring(self.grid)
        self.corrections: Corrections = uncorrected(case, self.grid)

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        self.corrections = corrected(self.case, self.grid, self.corrections, settings, states)

    def fit(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        """Make the model exact at a plan that held, and keep no margins, which would bar it."""
        self.corrections = fitted(self.grid, self.corrections, settings, states)

    def error_pu(self, settings: Sequence[Setting], states: Sequence[AcState]) -> float:
        """The largest difference between a plan's own voltages and those of its replay."""
        volts = np.array([np.where(e.live, e.magnitudes_pu, np.nan) for e in states])
        predicted = np.array([predicted_pu(self.grid, each) for each in settings])
        return float(np.nanmax(np.abs(predicted - volts[:, self.grid.nodes]), initial=0))

    def formulate(self) -> Formulation:
        """Its rows' rounding margins are one more margin of each limit."""
        plain = self._formulate(self.corrections)
        rows = plain.program.rows
        inner = self._formulate(with_margins(self.case, self.grid, self.corrections)).program.rows
        limits = np.nan_to_num([[inner.lower, inner.upper], [rows.lower, rows.upper]])
        rows = replace(rows, rounding_margin=limits[0] - limits[1])
        return replace(plain, program=replace(plain.program, rows=rows))

    def _formulate(self, corrections: Corrections) -> Formulation:
        builder = Builder(self.case.steps)
        switching = self._isolate_and_reconfigure(builder)
        shares = self._pick_up_loads(builder)
        serve_firm_loads(builder, self.case, self.wiring, switching, shares)
        flow = FlowModel(builder, self.case, self.wiring, switching, corrections).add(shares)
        limit_supply(builder, self.grid, flow, corrections, self.case.formers)
        self._limit_operations(builder, switching.closed)
        return Formulation(builder.build(), switching, flow)

    def plan(self, formulation: Formulation, x: Floats) -> Plan:
        steps = plan_steps(
            self.case,
            self.wiring,
            formulation.switching,
            formulation.flow,
            x,
            not self.case.scenario.loads.stay_restored,
        )
        return Plan(scenario=self.case.scenario.name, steps=steps)

    def objective(self, cost: float) -> float:
        """A cost of the programme as (1) has it, in weighted kW."""
        return -cost * self.grid.base_kva

    def _isolate_and_reconfigure(self, builder: Builder) -> Switching:
        """(12), (13), and the second term of (1)."""
        case, wiring = self.case, self.wiring
        periods = list(map(case.at, range(case.steps)))
        isolating = np.array(
            [np.isin(wiring.switch_names, list(e.isolating_switches)) for e in periods]
        )
        faulted = np.array([each.faulted_buses for each in periods])
        costs_kw = dict(zip(case.network.switches, case.switch_costs_kw, strict=True))
        switches = (case.network.branches[index] for index in self.grid.switches)
        cost = np.array([costs_kw[each] for each in switches]) / self.grid.base_kva
        builder.constant += float(cost @ wiring.normally_closed) * case.steps
        closing_cost = np.where(wiring.normally_closed, -cost, cost)
        return add_switching(builder, wiring, faulted, isolating, closing_cost)

    def _pick_up_loads(self, builder: Builder) -> Ints:
        """(2), (3) at a constant power factor, (11), and the first term of (1)."""
        case, loads, power = self.case, self.grid.loads, self.grid.load_pu
        roles = np.where(case.dispatchable | ~case.may_shed, Role.SHARE, Role.PICKUP)
        weighted_load = case.priority * np.abs(power.real) * demand_factors(case, case.steps)
        shares = builder.variables(
            roles, loads.bus, 0, loads.attached, cost=-weighted_load, start=1, size=np.abs(power)
        )
        if case.timeline is None:  # otherwise the rows of cold load have it, where it holds
            builder.rows(loads.bus, [(1, shares[1:]), (-1, shares[:-1])], lower=0)
        return shares

    def _limit_operations(self, builder: Builder, closed: Ints) -> None:
        most, wiring = self.case.scenario.limits.operations_per_step, self.wiring
        if most is None:
            return
        isolating_operations(self.case)
        bus = wiring.switch_bus
        moved = builder.variables(Role.SHARE, bus, 0, 1)
        for sign in (1, -1):
            builder.rows(
                bus, [(1, moved[:1]), (sign, closed[:1])], lower=sign * wiring.normally_closed
            )
            builder.rows(bus, [(1, moved[1:]), (sign, closed[1:]), (-sign, closed[:-1])], lower=0)
        total = sparse(
            [
                (0, n, 1.0 * (e not in self.case.breakers))
                for n, e in enumerate(wiring.switch_names)
            ],
            (1, len(bus)),
        )
        builder.rows(self.grid.node_bus[:1], [(total, moved)], upper=most)


def limit_supply(
    builder: Builder,
    grid: Grid,
    flow: Flow,
    corrections: Corrections,
    formers: tuple[Former, ...] = (),
) -> None:
    """(6), over all the grid's sources and phases."""
    total = sparse([(0, link, 1.0) for link in grid_links(grid, formers)], (1, len(grid.link_end)))
    for axis, power in enumerate((flow.p, flow.q)):
        least, most = (each[:, [axis]] for each in corrections.supply_pu)
        if np.isfinite([least, most]).any():
            builder.rows(grid.node_bus[:1], [(total, power)], least, most)
