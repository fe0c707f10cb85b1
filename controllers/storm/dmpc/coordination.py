"""The system agent of Fig. 2 of Fu and others: it has the subsystems agree on one dispatch."""

import math
from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from controllers.agents.areas import partition
from controllers.agents.bus import Route
from controllers.agents.clustering import cut_subsystems
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.model.lindistflow import Formulation
from controllers.model.program import Program, Role
from controllers.storm.dmpc.genetic import SearchSettings
from controllers.storm.dmpc.subsystem import Subsystem, border
from controllers.storm.problem import Island, StormModel
from feeders.arrays import Floats
from feeders.errors import NoPlanError

_MEASURE_EVERY = 4
_MISMATCH = 0.02  # in pu, for each unit of tolerance
# Times the tolerance: for a dispatch that only guides a choice, and for the one that is applied.
_ROUGH, _FINE = 4.0, 0.25
_PATIENCE, _STANDING = 10, 0.97  # measurements, and the least mismatch among them over the largest
_MOST_SCALE = 1e4
_ROUNDING_LOSS, _NOISE = 0.003, 1e-4  # of the load lost, and of all load
APPLIED = "applied"
_MOST_LOADS_WANTED = 60  # in one subsystem; a local solve grows with the square of its loads


class DmpcSettings(SearchSettings):
    aitken: bool | None = None
    subsystems: Annotated[int, Field(ge=1)] | None = None
    penalty: Annotated[float, Field(gt=0)] = 3.0  # γ_b
    tolerance: Annotated[float, Field(gt=0)] = 0.01
    max_iterations: Annotated[int, Field(ge=1)] = 2000  # for one dispatch


class End(Enum):
    AGREED = auto()
    LIMIT = auto()  # of iterations or time
    APART = auto()  # no price brings the subsystems together
    INFEASIBLE = auto()  # there is not even an iterate to use


class _StoppedError(Exception):
    def __init__(self, end: End) -> None:
        super().__init__(end)
        self.end = end


class Coordination:
    agent: ClassVar[type[Subsystem]] = Subsystem
    aitken_by_default: ClassVar[bool] = False

    def __init__(self, settings: DmpcSettings, context: Context, effort: Effort) -> None:
        self.settings, self.driver = settings, Driver(context, effort)
        self.uses_aitken = self.aitken_by_default if settings.aitken is None else settings.aitken
        self.prices_taken = 0
        self.prices_agreed = True  # until one is taken from an iterate at its limit

    def settle(self, model: StormModel) -> None:
        """Partition a new model. The subsystems stay as they were first cut."""
        self.model, settings = model, self.settings
        if not self.driver.size:
            wanted = max(4, len(model.load_zone) // _MOST_LOADS_WANTED)
            self.bus_subsystem = cut_subsystems(model.grid, settings.subsystems or wanted)
            own = [(settings.penalty, self.uses_aitken)] * (int(self.bus_subsystem.max()) + 1)
            self.agents = self.driver.spawn(self.agent, own)
        self._cover_new_buses()
        program = model.on_paper(0).program
        areas = partition(program, self.bus_subsystem)
        zone = np.zeros(len(self.bus_subsystem), dtype=int)
        zone[model.grid.node_bus] = model.wiring.node_zone
        self.agents.scatter(Subsystem.settle, [(a, zone[a.program.variables.bus]) for a in areas])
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
        self._bus = self.driver.bus(routes, [len(each.variables) for each in borders])

    def _cover_new_buses(self) -> None:
        """Damage on a secondary brings its buses into the model."""
        grid, subsystem = self.model.grid, self.bus_subsystem
        for node in np.flatnonzero(subsystem[grid.node_bus] < 0):
            subsystem[grid.node_bus[node]] = subsystem[grid.node_bus[grid.link_start[node]]]

    @property
    def clusters(self) -> dict[str, int]:
        buses = zip(self.model.case.network.buses, self.bus_subsystem.tolist(), strict=True)
        return {bus.name: number + 1 for bus, number in buses if number >= 0}

    def served(self, level: int, islands: Sequence[Island]) -> Floats | None:
        """On the paper's model: lossless, and with taps and capacitors continuous."""
        model = self.model
        if level not in self._levels:
            self._learn(level, model.on_paper(level).program)
            self._levels.add(level)
        self._begin(level, islands)
        self.prices_taken += 1
        end = self._agree("price")
        if end in (End.APART, End.INFEASIBLE):
            return None
        self.prices_agreed &= end is End.AGREED
        served = self.agents.broadcast(Subsystem.served, len(model.wiring.zone_bus))
        return np.asarray(np.sum(served, axis=0) * model.cost_unit)

    def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
        """The step to apply, with whole taps and capacitors, and whether the agents agreed.

        They are kept as last applied if that is nearly as good as continuous settings, and else
        rounded anew.
        """
        program, broadcast = formulation.program, self.agents.broadcast
        self._learn(APPLIED, program)
        self._begin(APPLIED, islands)
        relaxed = self._agree("relax")
        if relaxed is End.INFEASIBLE:
            raise NoPlanError("A subsystem cannot meet its own limits on the linear model.")
        enough = self._cost(program) * (1 + _ROUNDING_LOSS) + _NOISE * program.constant
        # A close agreement takes most of the iterations, so a rough one first shows what is dear.
        kept = 0.0 if relaxed is End.APART else self._rough_cost_if_kept(formulation, islands)
        keep, place_anew = self._keep_settings, self._round_settings

        best: tuple[tuple[bool, float], Floats] | None = None
        for place in (keep, place_anew) if kept <= enough else (place_anew, keep):
            if place is keep and best is not None and best[0] < (False, kept):
                break
            end = place(formulation, islands)
            if end is not End.INFEASIBLE:
                rank = end is not End.AGREED, self._cost(program)
                if best is None or rank < best[0]:
                    best = rank, self._gathered(program)
                    broadcast(Subsystem.remember_settings)
            is_hopeless = relaxed is End.APART or self.driver.out_of_time
            if best is not None and (best[0] <= (False, enough) or is_hopeless):
                break
        if best is None:
            raise NoPlanError("A subsystem finds no whole taps within its limits.")
        return best[1], not best[0][0]

    def _cost(self, program: Program) -> float:
        return program.constant + sum(self.agents.broadcast(Subsystem.cost))

    def _rough_cost_if_kept(self, formulation: Formulation, islands: Sequence[Island]) -> float:
        self._hold_settings(formulation, islands)
        return self._cost(formulation.program) if self._agree("round") is End.AGREED else math.inf

    def _hold_settings(self, formulation: Formulation, islands: Sequence[Island]) -> None:
        model = self.model
        self._begin(APPLIED, islands)
        is_live = model.topology(islands)[model.wiring.node_zone[model.grid.capacitors.node]]
        self.agents.broadcast(Subsystem.hold_settings, formulation.flow.capacitors[0, is_live > 0])

    def _keep_settings(self, formulation: Formulation, islands: Sequence[Island]) -> End:
        self._hold_settings(formulation, islands)
        return self._agree("polish")

    def _round_settings(self, formulation: Formulation, islands: Sequence[Island]) -> End:
        """From the source outwards, so that each regulator makes up for those before it."""
        broadcast, tiers = self.agents.broadcast, self.model.regulator_tiers(islands)
        self._begin(APPLIED, islands)
        for tier in range(tiers.max(initial=0) + 1):
            if self._agree("round") not in (End.AGREED, End.LIMIT):
                return End.INFEASIBLE
            if not tier:
                broadcast(Subsystem.round_capacitors)
            broadcast(Subsystem.round_taps, formulation.flow.taps[0, tiers == tier])
        return self._agree("polish")

    def _gathered(self, program: Program) -> Floats:
        x = np.zeros(len(program.variables))
        for ids, values in self.agents.broadcast(Subsystem.decisions):
            x[ids] = values
        return x

    def _learn(self, key: Hashable, program: Program) -> None:
        self.agents.scatter(Subsystem.learn, partition(program, self.bus_subsystem), key)

    def _begin(self, key: Hashable, islands: Sequence[Island]) -> None:
        values, self._scale = self.model.topology(islands), 1.0
        self.agents.scatter(Subsystem.begin, [values[ids] for ids in self._integers], key)

    def _sweep(self, scale: float | None, measured: bool) -> list[Floats | None]:
        """Steps 3 and 4."""
        inboxes = self._bus.deliver(self.agents.broadcast(Subsystem.solve, scale, measured))
        residuals = self.agents.scatter(Subsystem.update, inboxes, measured)
        if measured and any(each is None or np.isnan(each[0]) for each in residuals):
            raise _StoppedError(End.INFEASIBLE)
        return residuals

    def _agree(self, phase: str) -> End:
        try:
            return End.AGREED if self._iterate(phase) else End.LIMIT
        except _StoppedError as stop:
            self._scale = 1.0
            self.agents.broadcast(Subsystem.start_afresh)
            return stop.end

    def _iterate(self, phase: str) -> bool:
        tolerance = self.settings.tolerance * (_FINE if phase == "polish" else _ROUGH)
        tolerance *= max(self.driver.size / 4, 1) ** 0.5  # the norms add up over the agents

        mismatches: list[float] = []

        def balance(norms: Floats) -> float | None:
            """A mismatch that stands still needs a high price, which a fixed γ builds slowly."""
            mismatches.append(float(norms[0]))
            if len(mismatches) % _PATIENCE:
                return None
            recent, is_close = mismatches[-_PATIENCE:], norms[0] <= tolerance * _MISMATCH
            if is_close and self._scale > 1:
                self._scale /= 2
            elif not is_close and min(recent) > _STANDING * max(recent):
                self._scale *= 4
            else:
                return None
            if self._scale > _MOST_SCALE:
                raise _StoppedError(End.APART)
            return self._scale

        limits, most = (tolerance * _MISMATCH, tolerance), self.settings.max_iterations
        return self.driver.iterate(self._sweep, phase, limits, most, balance, _MEASURE_EVERY)
