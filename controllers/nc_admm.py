"""Non-convex ADMM: relax, drive and polish, Algorithm 2 of Roofegari nejad and Sun.

docs/nc-admm.md gives the departures from the paper, and the reason for each.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from controllers.areas import Area
from controllers.base import Context, Proposal, settings_for
from controllers.consensus import MEASURE_EVERY, ConsensusController, ConsensusSettings
from controllers.driving_agent import DrivingAgent
from controllers.halpern import DeadlockError, Restarts
from controllers.program import Role
from controllers.subproblem import LocallyInfeasibleError
from feeders.case import Case
from feeders.plan import Setting
from feeders.state import AcState

_STAGES = (Role.TOPOLOGY, Role.SETTING, Role.PICKUP)
_MOST_REVIEWS = 20
_ITERATIONS_PER_REVIEW = 400
# As multiples of the paper's tolerance.
_ROUGHLY, _CAREFULLY, _FULLY = 10, 3, 1
_CLOSELY = 2e-4
# Shares of the worth: what a rounding may lose, and the first late plan; each later one twice that.
_TOLERABLE_LOSS, _FIRST_SHEDDING = 0.05, 0.01
_MOST_POOR_ROUNDINGS = 3
_FREE_PLANS = 4
_SWITCHING_LOSS, _SWITCHING_GAIN = 0.01, 0.002  # of the worth: to try other ties, and to take them
_MOST_SWITCHINGS = 4
# The model's voltage error in the last replay.
_NEAR_PU, _FAR_PU = 0.005, 0.015
_OUTSIDE_PU = 1e-6
_MOST_DRAFTS = 3


class _Attempt(NamedTuple):
    reopened: tuple[Role, ...]
    looseness: float
    cushions: float


class NcAdmm(ConsensusController):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("nc-admm", ConsensusSettings, case))
        self._first_open = Role.TOPOLOGY
        self._budget_ends = self._drafts = 0
        self._from_intact = self._was_too_high = self._is_unrestricted = False
        self._least_worth = -np.inf
        self._last_worth: float | None = None  # of the last plan that was agreed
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
        self._was_too_high = misfit.above_band > _OUTSIDE_PU
        self._from_intact = is_wild and problem.intact_is_nearer(states)
        if self._from_intact:
            problem.correct_from_intact(states)
            return
        problem.correct(settings, states)
        self._drafts = self._drafts + 1 if misfit.from_model > _FAR_PU else 0
        if self._first_open is not Role.TOPOLOGY:
            # So near, moving a tap or a capacitor again would bring more error than gain.
            is_inside = max(misfit.below_band, misfit.above_band) <= _OUTSIDE_PU
            is_near = is_inside and misfit.from_model <= _NEAR_PU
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
        if not (self._keeps_the_last_plan() or self._rounds_anew()):
            self._first_open = Role.TOPOLOGY
            return False
        self._first_open, self._last_worth = Role.SETTING, self._worth()
        self.driver.tell("remember", "last plan")
        return True

    def _keeps_the_last_plan(self) -> bool:
        """Each new rounding brings a new model error, so late plans only shed what they must."""
        late = self.problem.corrections.rounds - _FREE_PLANS
        if late < 0 or self._last_worth is None:
            return False
        least_worth = (1 - _FIRST_SHEDDING * 2**late) * self._last_worth
        return self._succeeds(self._amend_last_plan) and self._worth() >= least_worth

    def _amend_last_plan(self) -> bool:
        self.driver.tell("recall", "last plan")
        if self._was_too_high:
            return self._relax_drive_polish(_Attempt((Role.SETTING,), _FULLY, cushions=1))
        return self._shed()

    def _rounds_anew(self) -> bool:
        worths: list[float] = []  # of the roundings that were agreed

        def is_good(phases: Callable[[], bool]) -> bool:
            if not (self._succeeds(phases) or self._succeeds(self._mend)):
                return False
            worths.append(self._worth())
            if worths[-1] < max(worths):
                return False
            self.driver.tell("remember", "best rounding")
            return worths[-1] >= self._least_worth

        self._least_worth = -np.inf
        for attempt in self._attempts():
            if is_good(partial(self._relax_drive_polish, attempt)):
                return True
            if self._is_spent or len(worths) == _MOST_POOR_ROUNDINGS:
                break
        if self._last_worth is not None:
            self._grant_more_iterations()
            if is_good(self._amend_last_plan):
                return True
        if not worths and self._last_worth is None:
            return False
        # With no agreement, the last plan is proposed again: a wild iterate would spoil the model.
        self._grant_more_iterations()
        self.driver.tell("recall", "best rounding" if worths else "last plan")
        if worths and not self._is_drafting:
            return self._succeeds(self._polish)
        self._succeeds(partial(self._settle, "drive", _ROUGHLY, 1))
        return bool(worths)

    def _grant_more_iterations(self) -> None:
        more = self.effort.iterations + self.settings.max_iterations // 5
        self._budget_ends = max(self._budget_ends, more)

    def _mend(self) -> bool:
        """Dropping a load can lift a voltage out of its band, which only the settings can mend."""
        return self._relax_drive_polish(_Attempt((Role.SETTING,), _CAREFULLY, cushions=0))

    def _succeeds(self, phases: Callable[[], bool]) -> bool:
        try:
            if phases():
                return True
            self.driver.tell("undo_phase")
        except DeadlockError:
            self.driver.tell("undo_phase")
        except LocallyInfeasibleError:
            if self._is_unrestricted:
                raise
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
        return [
            _Attempt(reopened, _ROUGHLY, cushions=1),
            _Attempt(reopened[-2:], _CAREFULLY, cushions=1),
            *[_Attempt(_STAGES[1:], _CAREFULLY, cushions=0)] * 2,
            _Attempt(_STAGES, _FULLY, cushions=0),
        ]

    def _relax_drive_polish(self, attempt: _Attempt) -> bool:
        self.driver.tell("release", attempt.reopened)
        self.driver.tell("cushion", attempt.cushions)
        self._is_unrestricted = attempt.reopened == _STAGES and not attempt.cushions
        self._settle("relax", attempt.looseness, reviews=5)
        self._is_unrestricted = False
        switch = self._switch if Role.TOPOLOGY in attempt.reopened else self._drive_switches
        if not switch(attempt.looseness):
            return False
        if Role.PICKUP in attempt.reopened:
            self._least_worth = (1 - _TOLERABLE_LOSS) * self._worth() - self.tolerance
        if not self._drive(Role.SETTING, attempt.looseness):
            return False
        if not self._succeeds(partial(self._drive, Role.PICKUP, attempt.looseness)):
            return self._shed()
        if self._is_drafting:
            return True
        self.driver.tell("remember", "unpolished")
        if self._succeeds(self._polish):
            return True
        if Role.PICKUP in attempt.reopened and self.problem.grid.network.regulators:
            if self._succeeds(self._retap):
                return True
            self.driver.tell("recall", "unpolished")
        return self._shed()

    def _retap(self) -> bool:
        self.driver.tell("release", (Role.SETTING,))
        return (
            self._settle("relax", _FULLY, 3)
            and self._drive(Role.SETTING, _FULLY)
            and self._polish()
        )

    def _drive_switches(self, looseness: float) -> bool:
        return self._drive(Role.TOPOLOGY, looseness)

    def _switch(self, looseness: float) -> bool:
        """Half-closed ties share a load that none can carry, and the likeliest is not always the
        best. So where the drive loses much, the others are tried in turn."""
        self.driver.tell("begin_switching", self.formulation.switching.closed)
        unit, best = self._worth(), -np.inf
        enough = self._merit() - _SWITCHING_LOSS * unit - self.tolerance
        for _ in range(_MOST_SWITCHINGS):
            is_whole = self._succeeds(partial(self._drive_switches, looseness))
            if is_whole and (merit := self._merit()) > best + _SWITCHING_GAIN * unit:
                if merit >= enough:
                    return True
                best = merit
                self.driver.tell("remember", "switching")
            opened, closed = np.sum(self.driver.tell("moved_switches"), axis=0)
            if self._is_spent or not (opened or closed):
                break
            self.driver.tell("switch_plainly", not opened)
            is_relaxed = self._succeeds(partial(self._settle, "relax", looseness, 5))
            if not is_relaxed or self._merit() <= best + _SWITCHING_GAIN * unit:
                break
        if best == -np.inf:
            return False
        self.driver.tell("recall", "switching")
        self._settle("relax", looseness, reviews=5)
        return True

    def _polish(self, reviews: int = 4) -> bool:
        self.driver.tell("cushion", 0)
        # Small disagreements add up along a chain of clusters, which the last plans cannot afford.
        is_last = self._first_open is Role.PICKUP or self.problem.corrections.rounds >= _FREE_PLANS
        strictness = max(self.tolerance / _CLOSELY, 1.0) if is_last else 1.0
        return self._settle("polish", _FULLY, reviews, strictness)

    def _shed(self) -> bool:
        """Locks made at the looser tolerance can break a limit, by too little for a pull to see."""
        self.driver.tell("let_fall")
        for _ in range(_MOST_REVIEWS):
            if self._is_spent:
                break
            is_agreed = self._polish(reviews=8)
            if not sum(self.driver.tell("fractions", Role.PICKUP)):
                self.driver.tell("lock", Role.PICKUP)
                return is_agreed
            self.driver.tell("drop_fractions")
        return False

    def _merit(self) -> float:
        return float(sum(self.driver.tell("merit")))

    def _worth(self) -> float:
        return float(sum(self.driver.tell("worth")))

    def _drive(self, role: Role, looseness: float) -> bool:
        for number in range(_MOST_REVIEWS):
            # A lock is safe only while the agents agree.
            is_apart = self.effort.residuals[-1].primal > 2 * looseness * self.tolerance
            if self._is_spent or is_apart:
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
