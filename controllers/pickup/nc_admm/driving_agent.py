"""An agent of NC-ADMM: the orders that it takes while it makes its decisions whole."""

import numpy as np

from controllers.agents.areas import Area
from controllers.pickup.nc_admm.consensus import ConsensusSettings
from controllers.pickup.nc_admm.halpern import HalpernAgent
from controllers.pickup.nc_admm.rounding import Roles, Rounding
from feeders.arrays import Floats


class DrivingAgent(HalpernAgent):
    def __init__(
        self, area: Area, settings: ConsensusSettings, seed: tuple[int, ...], stale: bool
    ) -> None:
        super().__init__(area, settings, stale)
        self.rounding = Rounding(self.variables, self.owned, seed)

    def cost(self) -> Floats:
        return self.variables.cost - self.rounding.pull

    def release(self, roles: Roles) -> None:
        self.rounding.release(roles)
        self._apply()

    def keep_margins(self, times: float) -> None:
        self.subproblem.keep_margins(times)

    def fractions(self, roles: Roles) -> int:
        return self.rounding.fractions(roles, self.x)

    def review(self, roles: Roles) -> None:
        self.rounding.review(roles, self.x)
        self._apply()

    def lock(self, roles: Roles) -> None:
        self.rounding.lock(roles, self.x)
        self._apply()

    def announce_locks(self) -> Floats:
        return np.where(self.owned, self.rounding.locked, np.nan)[self.shared]

    def hear_locks(self, inbox: Floats) -> None:
        told = ~np.isnan(inbox)
        self.rounding.locked[self.inbox_places[told]] = inbox[told]
        self._apply()

    def _apply(self) -> None:
        self.subproblem.restrict(*self.rounding.bounds(self.variables.lower, self.variables.upper))
