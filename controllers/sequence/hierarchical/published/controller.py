"""Section 4 of Shen and others, (29) to (35). docs/sequence.md lists what had to be mended."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from controllers.agents.areas import partition
from controllers.agents.bus import Route
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.base import Proposal, settings_for
from controllers.model.program import Program, Role
from controllers.sequence.hierarchical.published.binaries import central_controller
from controllers.sequence.hierarchical.published.model import RelaxedModel
from controllers.sequence.hierarchical.settings import HierarchicalSettings
from controllers.sequence.losses import on_segments
from controllers.sequence.problem import SequenceProblem
from controllers.solvers.subproblem import Condensed
from feeders.arrays import Bools, Floats, Ints
from feeders.case import Case

_MU, _TAU = 0.1, 0.1  # of (35); the paper gives neither
_RHO_RANGE = (1e-6, 1e9)  # (35) alone would take a quiet zone's ρ to zero
# DAQP needs some curvature on every variable. The squared currents follow their targets.
_SLIGHT_WEIGHT, _FIRM_WEIGHT = 1e-4, 1e4


class PublishedSettings(HierarchicalSettings):
    max_iterations: Annotated[int, Field(ge=1)] = 2000  # the paper's most is 1,947


class ZoneData(NamedTuple):
    program: Program
    units: Floats  # from each variable to the paper's units
    public: Ints  # its binaries, and the values that it shares with a neighbour
    lines: Ints  # rows of P, Q and the squared current, for each line with losses
    widths: Floats  # of each one's segments
    segments: int


class Zone:
    """It holds a relaxed copy of each variable, the consensus, and the scaled multipliers."""

    def __init__(self, data: ZoneData, rho: float, tuning: bool) -> None:
        self._data, self._rho, self._tuning = data, rho, tuning
        variables = data.program.variables
        self._is_binary = variables.role == Role.TOPOLOGY
        self._has_copy: Bools = variables.role != Role.SHARE  # all but I of the paper
        weights = np.where(self._has_copy, data.units**2, _SLIGHT_WEIGHT)
        weights[data.lines[2]] = _FIRM_WEIGHT
        self._qp = Condensed(data.program, np.arange(len(variables)), weights)
        self._own, self._agreed = variables.start.copy(), variables.start.copy()
        self._multipliers, self._priced_at = np.zeros(len(variables)), 0.0

    def solve(self) -> Floats:
        """(30). It sends its ρ, and its copies less their multipliers."""
        data, self._before = self._data, self._own
        if self._rho != self._priced_at:
            self._qp.price(data.program.variables.cost / self._rho)
            self._priced_at = self._rho
        target = np.where(self._has_copy, self._agreed + self._multipliers, self._own)
        squares = on_segments(self._own[data.lines[:2]], data.widths, data.segments)[0]
        target[data.lines[2]] = squares.sum(axis=0)  # (23)
        self._own = self._qp.solve(target, exact=True)
        return np.append(self._rho, (self._own - self._multipliers)[data.public])

    def update(self, inbox: Floats) -> Floats:
        """Its own part of (31), then (32), (33) and (35)."""
        agreed = self._own - self._multipliers
        agreed[self._data.public] = inbox
        moved = np.where(self._is_binary, agreed - self._agreed, self._own - self._before)
        self._agreed = agreed
        self._multipliers += agreed - self._own
        units = self._data.units * self._has_copy
        primal, dual = (float(np.sum((e * units) ** 2)) for e in (agreed - self._own, moved))
        if self._tuning:
            turn = -1 if primal <= _MU * dual else 1 if dual <= _MU * primal else 0
            rho = float(np.clip(self._rho * (1 + _TAU) ** turn, *_RHO_RANGE))
            self._multipliers *= self._rho / rho
            self._rho = rho
        return np.array([primal, dual])

    def decisions(self) -> Floats:
        return self._own


class PublishedHierarchicalAdmm:
    def __init__(self, case: Case, context: Context) -> None:
        self.settings = settings = settings_for("hierarchical-admm", PublishedSettings, case)
        problem, self.effort = SequenceProblem(case), Effort()
        self.model = model = RelaxedModel(problem)
        self.driver, self._central = (
            Driver(context, self.effort),
            central_controller(problem.schedule),
        )
        self._areas = areas = partition(model.program, model.net.zone)
        self._binaries = np.hstack([model.x, model.w, model.y])

        is_public = np.bincount(np.concatenate([each.ids for each in areas])) > 1
        is_public[self._binaries] = True
        lines = np.array([model.p[:, model.lossy], model.q[:, model.lossy], model.current])
        units, segments, arguments = model.units(), max(problem.losses.segments, 1), []
        for zone, area in enumerate(areas):
            own = model.net.zone[model.end[model.lossy]] == zone
            data = ZoneData(
                area.program,
                units[area.ids],
                np.flatnonzero(is_public[area.ids]),
                np.searchsorted(area.ids, lines[:, :, own]),
                model.most[model.lossy[own]] / segments,
                segments,
            )
            arguments.append((data, settings.rho, settings.tuning))
        self.zones = self.driver.spawn(Zone, arguments)

        public, top = [each.ids[is_public[each.ids]] for each in areas], len(areas)
        self._ids, self._sizes = np.concatenate(public), np.array(list(map(len, public)))
        up = [Route(zone, top, np.arange(1 + len(ids))) for zone, ids in enumerate(public)]
        self._up = self.driver.bus(up, [*(1 + self._sizes), 0])
        down = [Route(top, zone, ids) for zone, ids in enumerate(public)]
        self._down = self.driver.bus(down, [0] * top + [len(units)])

    def _sweep(self, order: None, measured: bool) -> list[Floats]:
        heard = self._up.deliver(self.zones.broadcast(Zone.solve))[-1]
        firsts = np.cumsum(1 + self._sizes) - self._sizes - 1
        rho, wanted = heard[firsts].repeat(self._sizes), np.delete(heard, firsts)
        count, binaries = len(self.model.program.variables), self._binaries
        weights = np.bincount(self._ids, rho, count)
        self._agreed = agreed = np.bincount(self._ids, rho * wanted, count) / weights.clip(1e-300)
        cost = weights[binaries] * (0.5 - agreed[binaries])
        agreed[binaries] = self._central.cheapest(cost, max(self.driver.context.seconds_left, 1))
        return self.zones.scatter(Zone.update, self._down.deliver([agreed])[:-1])

    def propose(self) -> Proposal:
        settings = self.settings
        tolerance = settings.epsilon_1**0.5, settings.epsilon_2**0.5  # (34) is on sums of squares
        converged = self.driver.iterate(self._sweep, "admm", tolerance, settings.max_iterations)
        values = np.zeros(len(self._agreed))
        for area, own in zip(self._areas, self.zones.broadcast(Zone.decisions), strict=True):
            values[area.ids[area.owned]] = own[area.owned]
        values[self._binaries] = self._agreed[self._binaries]
        return self.model.proposal(values, converged, self.driver.size + 1)

    def correct(self, settings: object, states: object) -> None:
        """The paper corrects nothing."""
