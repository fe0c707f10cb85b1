"""A distribution operator's model: (32) to (42) of Zhao and others, on the shared LinDistFlow."""

import numpy as np

from controllers.model.corrections import corrected, uncorrected
from controllers.model.grid import Grid
from controllers.model.lindistflow import FlowModel
from controllers.model.prediction import plan_steps
from controllers.model.program import Builder, Role, sparse
from controllers.model.radiality import Wiring, add_switching
from controllers.transmission.problem import OperatorFormulation, Preferences, distance
from feeders.arrays import Floats
from feeders.network.state import AcState
from feeders.scenario.plan import PlanStep, Setting
from feeders.transmission.system import Distribution

_TAP_COST = 2e-4  # of the weighted load, for each tap that moves


class DistributionModel:
    """The switches stay as they normally are: the operator picks up loads one by one."""

    def __init__(self, part: Distribution) -> None:
        self.part, self.case = part, part.case
        self.owner = f"The distribution system {part.name}"
        self.grid = Grid(part.case.circuit)
        self.wiring = Wiring(self.grid)
        self.corrections = uncorrected(self.case, self.grid)
        self.served = np.zeros(len(self.grid.load_pu))
        self._base_mva = self.grid.base_kva / 1000
        self._last: Floats | None = None

    def formulate(self, time_is_free: bool) -> OperatorFormulation:
        builder, grid, wiring, station = Builder(1), self.grid, self.wiring, self.part.substation
        no_fault = np.zeros(len(self.case.network.buses), dtype=bool)
        free = np.zeros(len(wiring.switch_names))
        self._switching = add_switching(builder, wiring, no_fault, ~wiring.normally_closed, free)
        builder.rows(wiring.switch_bus, [(1, self._switching.closed)], wiring.normally_closed)
        weighted_load = self.case.priority * np.abs(grid.load_pu.real) * self._base_mva
        shares = builder.variables(
            Role.PICKUP, grid.loads.bus, self.served, grid.loads.attached, cost=-weighted_load
        )
        model = FlowModel(builder, self.case, wiring, self._switching, self.corrections)
        self.flow = flow = model.add(shares)

        head, reach = grid.node_bus[:1], np.array([station.limit_mw, station.mva])
        boundary = builder.variables(Role.POWER, head.repeat(2), -reach, reach)
        total = sparse([(0, k, self._base_mva) for k in grid.source_links], (1, len(grid.link_end)))
        for axis, power in enumerate((flow.p, flow.q)):
            builder.equations(head, [(total, power), (-1, boundary[:, [axis]])], 0)

        # Devices stay where the last plan had them, because a correction only holds near it.
        preferences, start = Preferences(builder), builder.build().variables.start
        anchor = start if self._last is None else self._last
        for outputs in (flow.generator_p, flow.generator_q):
            preferences.near(outputs, anchor[outputs[0]], 1.0)
        # Without a cost, taps and capacitors would swing to meet any Mvar at the boundary.
        tap_cost = _TAP_COST * weighted_load.sum() * (0.1 if time_is_free else 1)
        for devices, cost in ((flow.taps, tap_cost), (flow.capacitors, 5 * tap_cost)):
            distance(builder, devices, anchor[devices[0]], cost)
        program = builder.build()
        program.variables.lower[flow.generator_p[0]] = self.part.min_kw / grid.base_kva
        return preferences.formulation(program, boundary[0], reach, shares[0])

    def part_of_plan(self, x: Floats) -> PlanStep:
        self._last = x
        return plan_steps(self.case, self.wiring, self._switching, self.flow, x)[0]

    def correct(self, measured: tuple[Setting, AcState]) -> None:
        setting, state = measured
        if not state.failure:  # a collapse is the grid's to answer: it cuts the whole step back
            self.corrections = corrected(self.case, self.grid, self.corrections, [setting], [state])

    def advance(self, x: Floats, measured: tuple[Setting, AcState] | None) -> None:
        self.served = x[self.flow.shares[0]].round()
        if measured is not None:
            self.correct(measured)
