"""An agent of NC-ADMM: the orders that it takes while it makes its decisions whole."""

import numpy as np

from controllers.agents.areas import Area
from controllers.model.program import Role
from controllers.pickup.nc_admm.consensus import ConsensusSettings
from controllers.pickup.nc_admm.drive import Rounding
from controllers.pickup.nc_admm.halpern import HalpernAgent, Iterate
from feeders.arrays import Floats, Ints


class DrivingAgent(HalpernAgent):
    def __init__(
        self, area: Area, settings: ConsensusSettings, seed: tuple[int, ...], stale: bool
    ) -> None:
        super().__init__(area, settings, stale)
        self.rounding = Rounding(self.variables, self.owned, seed)
        self._memory: dict[str, tuple[Floats, Iterate]] = {}

    def revise(self, area: Area) -> None:
        super().revise(area)
        self.rounding.variables = self.variables

    def cost(self) -> Floats:
        return self.variables.cost - self.rounding.pull

    def weighted_load(self) -> float:
        """Of the loads that it serves."""
        return -float((self.variables.cost * (self.variables.role != Role.TOPOLOGY)) @ self.x)

    def fractions(self, role: Role) -> int:
        return self.rounding.fractions(role, self.x)

    def review(self, role: Role, number: int) -> None:
        self.rounding.review(role, number, self.x)
        self._apply()

    def lock(self, role: Role) -> None:
        self.rounding.lock(role, self.x)
        self._apply()

    def release(self, roles: tuple[Role, ...]) -> None:
        self.rounding.release(roles)
        self._apply()

    def let_fall(self) -> None:
        locked = self.rounding.locked  # after a recall, x is still that of another plan
        self.rounding.let_fall(np.where(np.isnan(locked), self.x, locked))
        self._apply()

    def drop_fractions(self) -> None:
        self.rounding.drop_fractions(self.x)
        self._apply()

    def remember(self, key: str) -> None:
        self._memory[key] = self.rounding.locked.copy(), self.iterate

    def recall(self, key: str) -> None:
        self.rounding.release(tuple(Role))
        self.rounding.locked[:], self.iterate = self._memory[key]
        self.rounding.pull[:] = 0
        self._apply()

    def objective(self) -> float:
        """Its weighted load, less what its switching costs."""
        return -float(self.variables.cost @ self.x)

    def begin_switching(self, switches: Ints) -> None:
        """`switches` names the variables that say whether a switch is closed."""
        is_switch = self.owned & np.isin(self.area.ids[self.tracked], switches)
        is_switch &= self.variables.upper > 0
        self._normal = is_switch & (self.variables.start > 0)
        self._ties = is_switch & ~self._normal
        self._tried = np.zeros_like(is_switch)

    def moved_switches(self) -> tuple[int, int]:
        """How many it has opened beyond the isolation, and how many ties it has closed."""
        is_closed = self.x > 0.5
        return int((self._normal & ~is_closed).sum()), int((self._ties & is_closed).sum())

    def switch_plainly(self, other_ties: bool) -> None:
        """Start again with no needless opening, and if asked, without the ties closed so far."""
        self._tried |= self._ties & (self.x > 0.5) & other_ties
        self.rounding.release((Role.TOPOLOGY,))
        self.rounding.locked[self._normal], self.rounding.locked[self._tried] = 1, 0
        self._apply()

    def lock_intact_settings(self) -> None:
        """A capacitor that is off stays off, for its zone may be dead."""
        is_off = (self.variables.upper == 1) & (self.x < 0.5)
        self.rounding.lock(Role.SETTING, np.where(is_off, 0, self.variables.start))
        self._apply()

    def keep_margins(self, times: float) -> None:
        self.subproblem.keep_margins(times)

    def announce_locks(self) -> Floats:
        return np.where(self.owned, self.rounding.locked, np.nan)[self.shared]

    def hear_locks(self, inbox: Floats) -> None:
        told = ~np.isnan(inbox)
        self.rounding.locked[self.inbox_places[told]] = inbox[told]
        self._apply()

    def _apply(self) -> None:
        self.subproblem.restrict(*self.rounding.bounds)
