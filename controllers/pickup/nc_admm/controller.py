"""Non-convex ADMM, after Roofegari nejad and Sun: relax, drive and polish, for each plan.

It sees only sums over the agents, and answers with one order for all. docs/nc-admm.md gives the
departures from the paper, and what each gains.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controllers.agents.areas import Area
from controllers.agents.context import Context
from controllers.agents.team import Agents
from controllers.base import settings_for
from controllers.model.corrections import with_load_slopes
from controllers.model.program import Role
from controllers.pickup.nc_admm.consensus import ConsensusController, ConsensusSettings
from controllers.pickup.nc_admm.driving_agent import DrivingAgent
from controllers.pickup.nc_admm.halpern import DeadlockError, Restarts
from controllers.pickup.nc_admm.rounding import Roles
from controllers.solvers.subproblem import LocallyInfeasibleError
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

SWITCHES, DEVICES = (Role.TOPOLOGY,), (Role.SETTING, Role.PICKUP)
_MEASURE_EVERY = 5
# After the polish. Small disagreements add up along a chain of clusters, into a model error.
MOST_APART = 2e-4
# A first plan with this model error needs two corrections, so the second is left unpolished.
FAR_PU = 0.05
_MOST_REVIEWS = 16  # of one stage
_MOST_IN_A_PHASE = 3000  # iterations


class Attempt(NamedTuple):
    reopened: Roles
    looseness: float  # of the relaxation and the drive, as a multiple of the tolerance
    margins: float  # kept from each limit until the polish


FIRST = Attempt(SWITCHES + DEVICES, looseness=10, margins=2)
AFTER_A_CORRECTION = FIRST._replace(reopened=DEVICES)
FALLBACK = Attempt(SWITCHES + DEVICES, looseness=1, margins=0)


class NcAdmm(ConsensusController[DrivingAgent]):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("nc-admm", ConsensusSettings, case))
        self._is_agreed = self._is_far_off = False

    def make_agents(self, areas: list[Area]) -> Agents[DrivingAgent]:
        context = self.driver.context
        stale = not context.channel.is_perfect
        return self.driver.spawn(
            DrivingAgent,
            [(area, self.settings, (context.seed, i), stale) for i, area in enumerate(areas)],
        )

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        problem = self.problem
        is_first = not problem.corrections.rounds
        self._is_far_off = is_first and problem.error_pu(settings, states) > FAR_PU
        super().correct(settings, states)
        problem.corrections = with_load_slopes(problem.grid, problem.corrections, settings, states)

    def agree(self) -> bool:
        self._budget_ends = self.effort.iterations + self.settings.max_iterations
        usual = AFTER_A_CORRECTION if self._is_agreed else FIRST
        self._is_agreed = self._succeeds(usual) or (not self._is_spent and self._succeeds(FALLBACK))
        return self._is_agreed and not self._is_far_off

    @property
    def _is_spent(self) -> bool:
        return self.driver.out_of_time or self.effort.iterations >= self._budget_ends

    def _succeeds(self, attempt: Attempt) -> bool:
        try:
            return self._relax_drive_polish(attempt)
        except DeadlockError:
            self.driver.ask(self.agents, DrivingAgent.undo_phase)
        except LocallyInfeasibleError:
            if attempt is FALLBACK:
                raise
        return False

    def _relax_drive_polish(self, attempt: Attempt) -> bool:
        """Algorithm 2."""
        self.driver.ask(self.agents, DrivingAgent.release, attempt.reopened)
        self.driver.ask(self.agents, DrivingAgent.keep_margins, attempt.margins)
        self._settle("relax", attempt.looseness)
        if Role.TOPOLOGY in attempt.reopened:
            if not self._drive(SWITCHES, attempt.looseness):
                return False
            self._lock(SWITCHES)
            # A switch that was only nearly closed gave free voltage, which the loads counted on.
            self._settle("drive", attempt.looseness)
        # Taps stay open while the loads are driven, since a load that drops lifts the voltage.
        if not all(self._drive(roles, attempt.looseness) for roles in ((Role.SETTING,), DEVICES)):
            return False
        self._lock(DEVICES)
        self.driver.ask(self.agents, DrivingAgent.keep_margins, 0)
        return self._is_far_off or self._settle("polish", 1, MOST_APART)

    def _drive(self, roles: Roles, looseness: float) -> bool:
        for _ in range(_MOST_REVIEWS):
            if self._is_spent:
                break
            if not sum(self.driver.ask(self.agents, DrivingAgent.fractions, roles)):
                return True
            self.driver.ask(self.agents, DrivingAgent.review, roles)
            self._settle("drive", looseness)
        return False

    def _lock(self, roles: Roles) -> None:
        self.driver.ask(self.agents, DrivingAgent.lock, roles)
        locks = self.agents.broadcast(DrivingAgent.announce_locks)
        self.agents.scatter(DrivingAgent.hear_locks, self.reliable_bus.deliver(locks))

    def _settle(self, phase: str, looseness: float, most_apart: float = math.inf) -> bool:
        rho, dual = self.settings.rho, looseness * self.tolerance
        primal = min(dual, most_apart)
        most = max(min(_MOST_IN_A_PHASE, self._budget_ends - self.effort.iterations), 1)
        self.driver.ask(self.agents, DrivingAgent.begin_phase, rho)
        restarts = Restarts(rho, dual / primal)
        return self.driver.iterate(
            self.sweep, phase, (primal, dual), most, restarts, _MEASURE_EVERY
        )
