"""The baseline of Roofegari nejad and Sun, (15): ADMM that rounds at every iteration."""

from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.agents.areas import Area
from controllers.agents.context import Context
from controllers.agents.team import Agents
from controllers.base import settings_for
from controllers.pickup.nc_admm.consensus import (
    MEASURE_EVERY,
    ConsensusAgent,
    ConsensusController,
    ConsensusSettings,
)
from feeders.arrays import Floats
from feeders.case import Case


class Settings(ConsensusSettings):
    max_iterations: Annotated[int, Field(ge=1)] = 2000


class ProjectingAgent(ConsensusAgent):
    def consensus(self, mean: Floats) -> Floats:
        """(15b)."""
        whole = np.clip(np.round(mean), self.variables.lower, self.variables.upper)
        return np.where(self.variables.integer, whole, mean)

    def residuals(self, gap: Floats) -> Floats:
        """(22a) counts each decision's distance from its rounded value."""
        squares = super().residuals(gap)
        private = np.delete(gap * self.variables.integer, self.shared)
        squares[0] += private @ private
        return squares


class ProjectionAdmm(ConsensusController[ProjectingAgent]):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("projection-admm", Settings, case))

    def make_agents(self, areas: list[Area]) -> Agents[ProjectingAgent]:
        return self.driver.spawn(ProjectingAgent, [(area, self.settings) for area in areas])

    def agree(self) -> bool:
        most = self.settings.max_iterations
        return self.driver.iterate(
            self.sweep, "project", self.tolerance, most, measure_every=MEASURE_EVERY
        )
