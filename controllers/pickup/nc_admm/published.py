"""NC-ADMM as Roofegari nejad and Sun print it, Algorithm 2; and their baseline, (15).

docs/nc-admm.md lists what had to be mended or chosen.
"""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.agents.areas import Area
from controllers.agents.context import Context
from controllers.agents.team import Agents
from controllers.base import settings_for
from controllers.model.lindistflow import Formulation
from controllers.model.program import Variables
from controllers.pickup.nc_admm.consensus import (
    ConsensusAgent,
    ConsensusController,
    ConsensusSettings,
)
from controllers.solvers.central import fixed
from controllers.solvers.subproblem import LocallyInfeasibleError
from feeders.arrays import Floats, Ints
from feeders.case import Case

C = 0.1  # of (19)
_RELAX_LOOSENESS = 10
# The paper limits its phases, but prints no limit. These are shares of `max_iterations`.
_RELAX, _DRIVE, _PROJECT, _POLISH = 0.5, 0.3, 0.05, 0.15


class Settings(ConsensusSettings):
    max_iterations: Annotated[int, Field(ge=1)] = 10_000


class BaselineSettings(ConsensusSettings):
    max_iterations: Annotated[int, Field(ge=1)] = 2000


def proximal(w: Floats, projected: Floats, t: float) -> Floats:
    """(18). At t = ∞ it is the projection."""
    return projected + (w - projected) / (1 + t)


class ProximalAgent(ConsensusAgent):
    """`x` holds the paper's x and y, and `z` its consensus values of both."""

    def __init__(self, area: Area, settings: ConsensusSettings) -> None:
        super().__init__(area, settings)
        self.t = 0.0
        self.x = self.z = self.u = np.zeros(len(self.tracked))
        self._is_boolean = self.variables.integer
        self._is_binding = np.isin(np.arange(len(self.x)), self.shared) & ~self._is_boolean

    def penalty_weights(self, variables: Variables) -> Floats:
        return np.ones(len(variables))

    def set_t(self, t: float) -> None:
        self.t = t

    def solve(self, t: float | None, measured: bool) -> Floats:
        """(21a)."""
        self.t = self.t if t is None else t
        self.x = self.subproblem.solve(self.z - self.u, exact=True)
        outbox: Floats = (self.x + self.u)[self.shared]
        return outbox

    def update(self, inbox: Floats, measured: bool) -> Floats:
        """(21b) and (21c). Returns the squares of the four norms in (22)."""
        w, before = self.mean(self.x + self.u, inbox), self.z
        self.z = np.where(self._is_boolean, proximal(w, self._projected(w), self.t), w)
        self.u = self.u + self.x - self.z
        residuals = self.x - self.z, self.rho * (self.z - before)
        parts = self._is_boolean, self._is_binding
        return np.array([each[part] @ each[part] for part in parts for each in residuals])

    def _projected(self, w: Floats) -> Floats:
        return np.asarray(np.clip(np.round(w), self.variables.lower, self.variables.upper))

    def fix_booleans(self) -> None:
        self.t, is_fixed, whole = np.inf, self._is_boolean, self._projected(self.z)
        self._unpolished = self.decisions()
        bounds = self.variables.lower, self.variables.upper
        self.subproblem.restrict(*(np.where(is_fixed, whole, each) for each in bounds))

    def unpolished(self) -> tuple[Ints, Floats]:
        return self._unpolished

    def values(self) -> Floats:
        values = super().values()
        values[self.tracked[self._is_boolean]] = self._projected(self.z)[self._is_boolean]
        return values


class _AsPrinted(ConsensusController[ProximalAgent]):
    def formulate(self) -> Formulation:
        """The paper holds the regulators, and does not say where."""
        formulation = super().formulate()
        variables = formulation.program.variables
        is_free = np.isin(np.arange(len(variables)), formulation.flow.taps)
        is_free &= variables.lower < variables.upper
        neutral = np.clip(0, variables.lower, variables.upper)
        return replace(formulation, program=fixed(formulation.program, is_free, neutral))

    def make_agents(self, areas: list[Area]) -> Agents[ProximalAgent]:
        return self.driver.spawn(ProximalAgent, [(area, self.settings) for area in areas])

    def _iterate(self, phase: str, share: float, t: float, looseness: float = 1) -> bool:
        def grown(residuals: Floats) -> float | None:
            nonlocal t
            t += _growth(*residuals) if t else 0
            return t

        self.driver.ask(self.agents, ProximalAgent.set_t, t)
        most, tolerance = max(round(share * self.settings.max_iterations), 1), self.tolerance
        return self.driver.iterate(
            self.sweep, phase, looseness * tolerance, most, grown, combine=lambda n: n[:2] + n[2:]
        )


def _growth(primal: float, dual: float) -> float:
    """(19)."""
    return C * (1 / primal + 1 / dual) if primal and dual else np.inf


class PublishedNcAdmm(_AsPrinted):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("nc-admm", Settings, case))
        self._is_polished = True

    def agree(self) -> bool:
        self._iterate("relax", _RELAX, 0, _RELAX_LOOSENESS)
        relaxed = self.effort.residuals[-1]
        if not self._iterate("drive", _DRIVE, _growth(relaxed.primal, relaxed.dual)):
            self._iterate("project", _PROJECT, np.inf)
        self.driver.ask(self.agents, ProximalAgent.fix_booleans)
        try:
            return self._iterate("polish", _POLISH, np.inf)
        except LocallyInfeasibleError:  # the projection has left a cluster no solution
            self._is_polished = False
            return False

    def decisions(self) -> list[tuple[Ints, Floats]]:
        if self._is_polished:
            return super().decisions()
        return self.agents.broadcast(ProximalAgent.unpolished)


class ProjectionAdmm(_AsPrinted):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("projection-admm", BaselineSettings, case))

    def agree(self) -> bool:
        return self._iterate("project", 1, np.inf)
