"""The system agent of Fig. 2 of Fu and others: it has the subsystems agree on one dispatch."""

import time
from collections.abc import Hashable, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.areas import deal
from controllers.base import Context, Effort
from controllers.driver import Driver
from controllers.pickup import Formulation
from controllers.post import Route
from controllers.program import Program, Role
from controllers.storm.genetic import SearchSettings
from controllers.storm.model import Island, StormModel
from controllers.storm.partition import partition
from controllers.storm.subsystem import Subsystem, border
from feeders.arrays import Floats
from feeders.errors import NoPlanError

_MEASURE_EVERY = 4
_MISMATCH = 0.02  # in pu, for each unit of tolerance: (9) at γ_b = 10, made ten times stricter
_APPLIED = "applied"
_MOST_LOADS_WANTED = 60  # in one subsystem; a local solve grows with the square of its loads


class DmpcSettings(SearchSettings):
    aitken: bool = True
    subsystems: Annotated[int, Field(ge=1)] | None = None
    penalty: Annotated[float, Field(gt=0)] = 10.0  # γ_b
    tolerance: Annotated[float, Field(gt=0)] = 0.01
    max_iterations: Annotated[int, Field(ge=1)] = 2000  # for one dispatch


class _InfeasibleError(Exception):
    """A subsystem cannot meet its own limits."""


class Coordination:
    def __init__(self, settings: DmpcSettings, context: Context, effort: Effort) -> None:
        self.settings, self.driver = settings, Driver(context, effort)
        self.seconds = 0.0  # of this process's CPU, spent iterating

    def settle(self, model: StormModel) -> None:
        """Deal out a new model. The subsystems stay as they were first cut."""
        self.model, settings = model, self.settings
        if not self.driver.size:
            wanted = max(4, len(model.load_zone) // _MOST_LOADS_WANTED)
            self._bus_subsystem = partition(model.grid, settings.subsystems or wanted)
            count = self._bus_subsystem.max() + 1
            self.driver.hire(Subsystem, [(settings.penalty, settings.aitken)] * count)
        self._cover_new_buses()
        program = model.dispatch(0, model.uncorrected(), cushioned=False).program
        areas = deal(program, self._bus_subsystem)
        zone = np.zeros(len(self._bus_subsystem), dtype=int)
        zone[model.grid.node_bus] = model.wiring.node_zone
        self.driver.team.call("settle", [(a, zone[a.program.variables.bus]) for a in areas])
        self._integers = [a.ids[a.program.variables.role == Role.TOPOLOGY] for a in areas]
        self._levels: set[int] = set()

        borders = [border(area) for area in areas]
        routes = [
            Route(sender, receiver, end - size + np.arange(size))
            for sender, (_, sizes) in enumerate(borders)
            for (receiver, size), end in zip(
                sizes.items(), np.cumsum(list(sizes.values())), strict=True
            )
        ]
        self._post = self.driver.post(routes, [len(each.variables) for each in borders])

    def _cover_new_buses(self) -> None:
        """Damage on a secondary brings its buses into the model."""
        grid, subsystem = self.model.grid, self._bus_subsystem
        for node in np.flatnonzero(subsystem[grid.node_bus] < 0):
            subsystem[grid.node_bus[node]] = subsystem[grid.node_bus[grid.link_start[node]]]

    @property
    def clusters(self) -> dict[str, int]:
        buses = zip(self.model.case.network.buses, self._bus_subsystem.tolist(), strict=True)
        return {bus.name: number + 1 for bus, number in buses if number >= 0}

    def served(self, level: int, islands: Sequence[Island]) -> Floats | None:
        """On the paper's model: lossless, and with taps and capacitors continuous."""
        model = self.model
        if level not in self._levels:
            self._learn(level, model.dispatch(level, model.uncorrected(), cushioned=False).program)
            self._levels.add(level)
        self._begin(level, islands, cushion=0)
        try:
            if not self._agree("price", self.settings.tolerance) and not self.driver.out_of_time:
                return None
        except _InfeasibleError:
            return None
        served = self.driver.tell("served", len(model.wiring.zone_bus))
        return np.asarray(np.sum(served, axis=0) * model.cost_unit)

    def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
        """The step to apply, with whole taps and capacitors, and whether the agents agreed."""
        self._learn(_APPLIED, formulation.program)
        tolerance = self.settings.tolerance
        for cushion in (1, 0):
            self._begin(_APPLIED, islands, cushion)
            try:
                if not self._agree("relax", tolerance) and cushion:
                    continue
                self.driver.tell("round_capacitors")
                self._agree("round", tolerance)
                self.driver.tell("round_taps")
                converged = self._agree("polish", tolerance / 10)
            except _InfeasibleError:
                continue
            x = np.zeros(len(formulation.program.variables))
            for ids, values in self.driver.tell("decisions"):
                x[ids] = values
            return x, converged
        raise NoPlanError("A subsystem cannot meet its own limits on the linear model.")

    def _learn(self, key: Hashable, program: Program) -> None:
        self.driver.team.call("learn", [(key, a) for a in deal(program, self._bus_subsystem)])

    def _begin(self, key: Hashable, islands: Sequence[Island], cushion: float) -> None:
        values = self.model.topology(islands)
        self.driver.team.call("begin", [(key, values[ids], cushion) for ids in self._integers])

    def _agree(self, phase: str, tolerance: float) -> bool:
        def sweep(order: None, measured: bool) -> list[Floats]:
            squares = self.driver.exchange(self._post, ("solve", measured), ("update", measured))
            if measured and np.isnan(squares).any():
                raise _InfeasibleError
            return squares

        started, settings = time.process_time(), self.settings
        try:
            return self.driver.iterate(
                sweep,
                phase,
                (tolerance * _MISMATCH, tolerance),
                settings.max_iterations,
                measure_every=_MEASURE_EVERY,
            )
        finally:
            self.seconds += time.process_time() - started
