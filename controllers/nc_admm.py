"""Non-convex ADMM: relax, drive and polish, Algorithm 2 of Roofegari nejad and Sun.

docs/nc-admm.md gives the departures from the paper, and the reason for each.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controllers.areas import Area
from controllers.base import Context, Proposal, settings_for
from controllers.consensus import MEASURE_EVERY, ConsensusController, ConsensusSettings
from controllers.drive import Rounding
from controllers.halpern import DeadlockError, HalpernAgent, Restarts
from controllers.program import Role
from controllers.subproblem import LocallyInfeasibleError
from feeders.arrays import Floats
from feeders.case import Case
from feeders.plan import Setting
from feeders.state import AcState

_STAGES = (Role.TOPOLOGY, Role.SETTING, Role.PICKUP)
_MOST_REVIEWS = 20
_ITERATIONS_PER_REVIEW = 400
# As multiples of the paper's tolerance.
_ROUGHLY, _CAREFULLY, _FULLY = 10, 3, 1
_CLOSELY = 2e-4
_TOLERABLE_LOSS = 0.05
# The model's voltage error in the last replay.
_NEAR_PU, _FAR_PU = 0.005, 0.015
_MOST_DRAFTS = 3


class _Attempt(NamedTuple):
    reopened: tuple[Role, ...]
    looseness: float
    cushions: float
    most_loss: float = 1.0  # of the relaxed worth, to rounding the settings and the loads


class DrivingAgent(HalpernAgent):
    def __init__(
        self, area: Area, settings: ConsensusSettings, seed: tuple[int, ...], stale: bool
    ) -> None:
        super().__init__(area, settings, stale)
        self.rounding = Rounding(self.variables, self.owned, seed)

    def revise(self, area: Area) -> None:
        super().revise(area)
        self.rounding.variables = self.variables

    def cost(self) -> Floats:
        return self.variables.cost - self.rounding.pull

    def worth(self) -> float:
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

    def lock_intact_settings(self) -> None:
        """A capacitor that is off stays off, for its zone may be dead."""
        is_off = (self.variables.upper == 1) & (self.x < 0.5)
        self.rounding.lock(Role.SETTING, np.where(is_off, 0, self.variables.start))
        self._apply()

    def cushion(self, times: float) -> None:
        self.subproblem.cushion(times)

    def announce_locks(self) -> Floats:
        return np.where(self.owned, self.rounding.locked, np.nan)[self.shared]

    def hear_locks(self, inbox: Floats) -> None:
        told = ~np.isnan(inbox)
        self.rounding.locked[self.inbox_places[told]] = inbox[told]
        self._apply()

    def _apply(self) -> None:
        self.subproblem.restrict(*self.rounding.bounds)


class NcAdmm(ConsensusController):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("nc-admm", ConsensusSettings, case))
        self._first_open = Role.TOPOLOGY
        self._budget_ends = self._drafts = 0
        self._from_intact = False
        self._least_worth = -np.inf
        # Lost messages slow every phase alike, so every phase gets longer alike.
        self._patience = (1 - context.channel.settings.message_loss) ** -2

    def make_agents(self, areas: list[Area]) -> None:
        context = self.driver.context
        stale = not context.channel.is_perfect
        self.driver.hire(
            DrivingAgent,
            [(area, self.settings, (context.seed, i), stale) for i, area in enumerate(areas)],
        )

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        problem = self.problem
        misfit = problem.misfit_pu(settings, states)
        is_wild = not problem.corrections.rounds and misfit.from_model > _FAR_PU
        self._from_intact = is_wild and problem.intact_is_nearer(states)
        if self._from_intact:
            problem.correct_from_intact(states)
            return
        problem.correct(settings, states)
        self._drafts = self._drafts + 1 if misfit.from_model > _FAR_PU else 0
        if self._first_open is not Role.TOPOLOGY:
            # So near, moving a tap or a capacitor again would bring more error than gain.
            is_near = misfit.from_model <= _NEAR_PU and misfit.from_band <= 1e-6
            self._first_open = Role.PICKUP if is_near else Role.SETTING

    @property
    def _is_drafting(self) -> bool:
        """A model that was so far off will be corrected again, so a polish would be wasted."""
        return 0 < self._drafts <= _MOST_DRAFTS

    def propose(self) -> Proposal:
        proposal = super().propose()
        if self._is_drafting and proposal.converged:
            return replace(proposal, converged=False, is_draft=True)
        return proposal

    def agree(self) -> bool:
        self._budget_ends = self.effort.iterations + self.settings.max_iterations
        if self._from_intact:
            self._begin_at_intact_settings()
        for attempt in self._attempts():
            try:
                if self._relax_drive_polish(attempt):
                    self._first_open = Role.SETTING
                    return True
                self.driver.tell("undo_phase")
            except DeadlockError:
                self.driver.tell("undo_phase")
            except LocallyInfeasibleError:
                if attempt.reopened == _STAGES and not attempt.cushions:
                    raise
            if self._is_spent:
                break
        self._first_open = Role.TOPOLOGY
        return False

    def _begin_at_intact_settings(self) -> None:
        """Only a warm start: the next attempt frees them again."""
        self.driver.tell("release", _STAGES[1:])
        self.driver.tell("lock_intact_settings")
        try:
            self._settle("relax", _ROUGHLY, reviews=1)
        except (DeadlockError, LocallyInfeasibleError):
            self.driver.tell("undo_phase")

    def _attempts(self) -> list[_Attempt]:
        """A corrected model keeps what was agreed. A failure reopens more, and takes more care."""
        reopened = _STAGES[_STAGES.index(self._first_open) :]
        fresh = [
            _Attempt(reopened, _ROUGHLY, cushions=1, most_loss=_TOLERABLE_LOSS),
            _Attempt(reopened[-2:], _CAREFULLY, cushions=1, most_loss=_TOLERABLE_LOSS),
            *[_Attempt(_STAGES[1:], _CAREFULLY, cushions=0, most_loss=_TOLERABLE_LOSS)] * 2,
            _Attempt(_STAGES[1:], _CAREFULLY, cushions=1),
            _Attempt(_STAGES, _FULLY, cushions=0),
        ]
        # Dropping a load can lift a voltage out of its band, which only the settings can mend.
        mending = _Attempt((Role.SETTING,), _CAREFULLY, cushions=0)
        return [fresh[0], *(each for attempt in fresh[1:] for each in (attempt, mending))]

    def _relax_drive_polish(self, attempt: _Attempt) -> bool:
        self.driver.tell("release", attempt.reopened)
        self.driver.tell("cushion", attempt.cushions)
        self._settle("relax", attempt.looseness, reviews=5)
        if not self._drive(Role.TOPOLOGY, attempt.looseness, least_worth=-np.inf):
            return False
        if Role.PICKUP in attempt.reopened:
            self._least_worth = (1 - attempt.most_loss) * self._worth() - self.tolerance
        least_worth = self._least_worth
        if not all(self._drive(role, attempt.looseness, least_worth) for role in _STAGES[1:]):
            return False
        if self._is_drafting:
            return True
        self.driver.tell("cushion", 0)
        # Small disagreements add up along a chain of clusters, which the last plans cannot afford.
        is_last = self._first_open is Role.PICKUP
        strictness = max(self.tolerance / _CLOSELY, 1.0) if is_last else 1.0
        return self._settle("polish", _FULLY, reviews=4, strictness=strictness)

    def _worth(self) -> float:
        return float(sum(self.driver.tell("worth")))

    def _drive(self, role: Role, looseness: float, least_worth: float) -> bool:
        for number in range(_MOST_REVIEWS):
            # A lock is safe only while the agents agree.
            is_apart = self.effort.residuals[-1].primal > 2 * looseness * self.tolerance
            if self._is_spent or is_apart or self._worth() < least_worth:
                return False
            if not sum(self.driver.tell("fractions", role)):
                self.driver.tell("lock", role)
                if role is Role.TOPOLOGY:
                    self.driver.exchange(self.reliable_post, ("announce_locks",), ("hear_locks",))
                return True
            self.driver.tell("review", role, number)
            self._settle("drive", looseness, reviews=3)
        return False

    def _settle(self, phase: str, looseness: float, reviews: int, strictness: float = 1.0) -> bool:
        wanted = round(reviews * _ITERATIONS_PER_REVIEW * self._patience)
        most = max(min(wanted, self._budget_ends - self.effort.iterations), 1)
        self.driver.tell("begin_phase", self.settings.rho)
        restarts = Restarts(self.settings.rho, strictness)
        tolerance = looseness * self.tolerance / strictness, looseness * self.tolerance
        return self.driver.iterate(self.sweep, phase, tolerance, most, restarts, MEASURE_EVERY)

    @property
    def _is_spent(self) -> bool:
        return self.driver.out_of_time or self.effort.iterations >= self._budget_ends
