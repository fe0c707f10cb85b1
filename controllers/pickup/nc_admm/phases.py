"""The phases of NC-ADMM: Algorithm 2 of Roofegari nejad and Sun, and what follows if one fails.

They see only sums over the agents, and answer with one order for all.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from controllers.model.program import Role
from controllers.pickup.nc_admm.consensus import MEASURE_EVERY, ConsensusController
from controllers.pickup.nc_admm.driving_agent import DrivingAgent
from controllers.pickup.nc_admm.halpern import DeadlockError, Restarts
from controllers.solvers.subproblem import LocallyInfeasibleError

STAGES = (Role.TOPOLOGY, Role.SETTING, Role.PICKUP)
ROUGHLY, CAREFULLY, FULLY = 10, 3, 1  # as multiples of the paper's tolerance
_CLOSELY = 2e-4
_MOST_REVIEWS = 20
_ITERATIONS_PER_REVIEW = 400
_SWITCHING_LOSS, _SWITCHING_GAIN = (
    0.01,
    0.002,
)  # shares of the load: to try other ties, and to take them
_MOST_SWITCHINGS = 4


class Attempt(NamedTuple):
    reopened: tuple[Role, ...]
    looseness: float
    margins: float


class Phases:
    """For one plan. On a far-off model it is left unpolished; a last one is polished closely."""

    def __init__(
        self, controller: ConsensusController[DrivingAgent], is_unpolished: bool, is_last: bool
    ) -> None:
        self.controller, self.driver = controller, controller.driver
        self.agents = controller.agents
        self.is_unpolished, self.tolerance = is_unpolished, controller.tolerance
        # Small disagreements add up along a chain of clusters, which the last plans cannot afford.
        self._strictness = max(self.tolerance / _CLOSELY, 1.0) if is_last else 1.0
        # Lost messages slow every phase alike, so every phase gets longer alike.
        self._patience = (1 - self.driver.context.channel.settings.message_loss) ** -2
        self._budget_ends = controller.effort.iterations + controller.settings.max_iterations
        self._is_unrestricted = False
        self.relaxed_weighted_load = -np.inf  # with the switches whole, and all else free

    @property
    def is_spent(self) -> bool:
        return self.driver.out_of_time or self.controller.effort.iterations >= self._budget_ends

    def allow(self, iterations: int) -> None:
        self._budget_ends = max(self._budget_ends, self.controller.effort.iterations + iterations)

    def weighted_load(self) -> float:
        return float(sum(self.agents.broadcast(DrivingAgent.weighted_load)))

    def succeeds(self, phases: Callable[[], bool]) -> bool:
        try:
            if phases():
                return True
            self.agents.broadcast(DrivingAgent.undo_phase)
        except DeadlockError:
            self.agents.broadcast(DrivingAgent.undo_phase)
        except LocallyInfeasibleError:
            if self._is_unrestricted:  # no lock is to blame, so there is no plan
                raise
        return False

    def succeeds_or_mends(self, phases: Callable[[], bool]) -> bool:
        """Dropping a load can lift a voltage out of its band, which only the settings can mend."""
        mending = Attempt((Role.SETTING,), CAREFULLY, margins=0)
        return self.succeeds(phases) or self.succeeds(partial(self.relax_drive_polish, mending))

    def relax_drive_polish(self, attempt: Attempt) -> bool:
        reopened, looseness, margins = attempt
        self.agents.broadcast(DrivingAgent.release, reopened)
        self.agents.broadcast(DrivingAgent.keep_margins, margins)
        self._is_unrestricted = reopened == STAGES and not margins
        self.settle("relax", looseness, reviews=5)
        self._is_unrestricted = False
        switch = self._switch if Role.TOPOLOGY in reopened else partial(self._drive, Role.TOPOLOGY)
        if not switch(looseness):
            return False
        if Role.PICKUP in reopened:
            self.relaxed_weighted_load = self.weighted_load()
        if not self._drive(Role.SETTING, looseness):
            return False
        if not self.succeeds(partial(self._drive, Role.PICKUP, looseness)):
            return self.shed()
        if self.is_unpolished:
            return True
        self.agents.broadcast(DrivingAgent.remember, "unpolished")
        if self.succeeds(self.polish):
            return True
        if Role.PICKUP in reopened and self.controller.problem.grid.network.regulators:
            if self.succeeds(self._move_taps):
                return True
            self.agents.broadcast(DrivingAgent.recall, "unpolished")
        return self.shed()

    def _switch(self, looseness: float) -> bool:
        """Half-closed ties share a load that none can carry, and the likeliest is not always the
        best. So where the drive loses much, the others are tried in turn."""
        self.agents.broadcast(
            DrivingAgent.begin_switching, self.controller.formulation.switching.closed
        )
        unit, best = self.weighted_load(), -np.inf
        enough = self._objective() - _SWITCHING_LOSS * unit - self.tolerance
        for _ in range(_MOST_SWITCHINGS):
            is_whole = self.succeeds(partial(self._drive, Role.TOPOLOGY, looseness))
            if is_whole and (objective := self._objective()) > best + _SWITCHING_GAIN * unit:
                if objective >= enough:
                    return True
                best = objective
                self.agents.broadcast(DrivingAgent.remember, "switching")
            opened, closed = np.sum(self.agents.broadcast(DrivingAgent.moved_switches), axis=0)
            if self.is_spent or not (opened or closed):
                break
            self.agents.broadcast(DrivingAgent.switch_plainly, not opened)
            is_relaxed = self.succeeds(partial(self.settle, "relax", looseness, 5))
            if not is_relaxed or self._objective() <= best + _SWITCHING_GAIN * unit:
                break
        if best == -np.inf:
            return False
        self.agents.broadcast(DrivingAgent.recall, "switching")
        self.settle("relax", looseness, reviews=5)
        return True

    def _objective(self) -> float:
        return float(sum(self.agents.broadcast(DrivingAgent.objective)))

    def _drive(self, role: Role, looseness: float) -> bool:
        for number in range(_MOST_REVIEWS):
            # A lock is safe only while the agents agree.
            is_apart = self.controller.effort.residuals[-1].primal > 2 * looseness * self.tolerance
            if self.is_spent or is_apart:
                return False
            if not sum(self.agents.broadcast(DrivingAgent.fractions, role)):
                self.agents.broadcast(DrivingAgent.lock, role)
                if role is Role.TOPOLOGY:
                    locks = self.agents.broadcast(DrivingAgent.announce_locks)
                    inboxes = self.controller.reliable_bus.deliver(locks)
                    self.agents.scatter(DrivingAgent.hear_locks, inboxes)
                return True
            self.agents.broadcast(DrivingAgent.review, role, number)
            self.settle("drive", looseness, reviews=3)
        return False

    def polish(self, reviews: int = 4) -> bool:
        self.agents.broadcast(DrivingAgent.keep_margins, 0)
        return self.settle("polish", FULLY, reviews, self._strictness)

    def _move_taps(self) -> bool:
        self.agents.broadcast(DrivingAgent.release, (Role.SETTING,))
        is_whole = self.settle("relax", FULLY, reviews=3) and self._drive(Role.SETTING, FULLY)
        return is_whole and self.polish()

    def shed(self) -> bool:
        """Locks made at the looser tolerance can break a limit, by too little for a pull to see."""
        self.agents.broadcast(DrivingAgent.let_fall)
        for _ in range(_MOST_REVIEWS):
            if self.is_spent or not self.polish(reviews=6):
                break
            if not sum(self.agents.broadcast(DrivingAgent.fractions, Role.PICKUP)):
                self.agents.broadcast(DrivingAgent.lock, Role.PICKUP)
                return True
            self.agents.broadcast(DrivingAgent.drop_fractions)
        return False

    def settle(self, phase: str, looseness: float, reviews: int, strictness: float = 1.0) -> bool:
        controller, rho = self.controller, self.controller.settings.rho
        wanted = round(reviews * _ITERATIONS_PER_REVIEW * self._patience)
        most = max(min(wanted, self._budget_ends - controller.effort.iterations), 1)
        self.agents.broadcast(DrivingAgent.begin_phase, rho)
        tolerance = looseness * self.tolerance / strictness, looseness * self.tolerance
        return self.driver.iterate(
            controller.sweep, phase, tolerance, most, Restarts(rho, strictness), MEASURE_EVERY
        )
