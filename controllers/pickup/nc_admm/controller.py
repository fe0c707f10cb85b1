"""Non-convex ADMM, after Roofegari nejad and Sun: which phases to run for each plan.

docs/nc-admm.md gives the departures from the paper, and the reason for each.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from controllers.agents.areas import Area
from controllers.agents.context import Context
from controllers.agents.team import Agents
from controllers.base import Proposal, settings_for
from controllers.model.program import Role
from controllers.pickup.nc_admm.consensus import ConsensusController, ConsensusSettings
from controllers.pickup.nc_admm.driving_agent import DrivingAgent
from controllers.pickup.nc_admm.halpern import DeadlockError
from controllers.pickup.nc_admm.phases import CAREFULLY, FULLY, ROUGHLY, STAGES, Attempt, Phases
from controllers.solvers.subproblem import LocallyInfeasibleError
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

# Shares of the weighted load: what a rounding may lose, and the first late plan. Each later one
# may lose twice as much.
_TOLERABLE_LOSS, _FIRST_SHEDDING = 0.05, 0.01
_MOST_POOR_ROUNDINGS = 3
_FREE_PLANS = 4
# The model's voltage error in the last replay.
_NEAR_PU, _FAR_PU = 0.005, 0.015
_OUTSIDE_PU = 1e-6
_MOST_UNPOLISHED = 3


class NcAdmm(ConsensusController[DrivingAgent]):
    def __init__(self, case: Case, context: Context) -> None:
        super().__init__(case, context, settings_for("nc-admm", ConsensusSettings, case))
        self._first_open = Role.TOPOLOGY
        self._far_off_plans = 0
        self._from_intact = self._was_too_high = False
        self._last_weighted_load: float | None = None  # of the last plan that was agreed

    def make_agents(self, areas: list[Area]) -> Agents[DrivingAgent]:
        context = self.driver.context
        stale = not context.channel.is_perfect
        return self.driver.spawn(
            DrivingAgent,
            [(area, self.settings, (context.seed, i), stale) for i, area in enumerate(areas)],
        )

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        problem = self.problem
        misfit = problem.misfit_pu(settings, states)
        is_far_off = not problem.corrections.rounds and misfit.from_model > _FAR_PU
        self._was_too_high = misfit.above_band > _OUTSIDE_PU
        self._from_intact = is_far_off and problem.intact_is_nearer(states)
        if self._from_intact:
            problem.correct_from_intact(states)
            return
        problem.correct(settings, states)
        self._far_off_plans = self._far_off_plans + 1 if misfit.from_model > _FAR_PU else 0
        if self._first_open is not Role.TOPOLOGY:
            # So near, moving a tap or a capacitor again would bring more error than gain.
            is_inside = max(misfit.below_band, misfit.above_band) <= _OUTSIDE_PU
            is_near = is_inside and misfit.from_model <= _NEAR_PU
            self._first_open = Role.PICKUP if is_near else Role.SETTING

    @property
    def _skips_polish(self) -> bool:
        """A model that was so far off will be corrected again, so a polish would be wasted."""
        return 0 < self._far_off_plans <= _MOST_UNPOLISHED

    def propose(self) -> Proposal:
        proposal = super().propose()
        if self._skips_polish and proposal.converged:
            return replace(proposal, converged=False, is_unpolished=True)
        return proposal

    def agree(self) -> bool:
        late = self.problem.corrections.rounds - _FREE_PLANS
        phases = Phases(self, self._skips_polish, late >= 0 or self._first_open is Role.PICKUP)
        if self._from_intact:
            self._begin_at_intact_settings(phases)
        if not (self._keeps_the_last_plan(phases, late) or self._rounds_anew(phases)):
            self._first_open = Role.TOPOLOGY
            return False
        self._first_open, self._last_weighted_load = Role.SETTING, phases.weighted_load()
        self.agents.broadcast(DrivingAgent.remember, "last plan")
        return True

    def _begin_at_intact_settings(self, phases: Phases) -> None:
        """Only a warm start: the next attempt frees them again."""
        self.agents.broadcast(DrivingAgent.release, STAGES[1:])
        self.agents.broadcast(DrivingAgent.lock_intact_settings)
        try:
            phases.settle("relax", ROUGHLY, reviews=1)
        except (DeadlockError, LocallyInfeasibleError):
            self.agents.broadcast(DrivingAgent.undo_phase)

    def _keeps_the_last_plan(self, phases: Phases, late: int) -> bool:
        """Each new rounding brings a new model error, so late plans change only what they must."""
        if late < 0 or self._last_weighted_load is None:
            return False
        is_agreed = phases.succeeds_or_mends(partial(self._amend_last_plan, phases))
        return (
            is_agreed
            and phases.weighted_load() >= (1 - _FIRST_SHEDDING * 2**late) * self._last_weighted_load
        )

    def _amend_last_plan(self, phases: Phases) -> bool:
        self.agents.broadcast(DrivingAgent.recall, "last plan")
        if self._was_too_high:
            return phases.relax_drive_polish(Attempt((Role.SETTING,), FULLY, margins=1))
        return phases.shed()

    def _rounds_anew(self, phases: Phases) -> bool:
        weighted_loads: list[float] = []  # of the roundings that were agreed

        def is_good(rounding: Callable[[], bool]) -> bool:
            if not phases.succeeds_or_mends(rounding):
                return False
            weighted_loads.append(phases.weighted_load())
            if weighted_loads[-1] < max(weighted_loads):
                return False
            self.agents.broadcast(DrivingAgent.remember, "best rounding")
            return (
                weighted_loads[-1]
                >= (1 - _TOLERABLE_LOSS) * phases.relaxed_weighted_load - self.tolerance
            )

        for attempt in self._attempts():
            if is_good(partial(phases.relax_drive_polish, attempt)):
                return True
            if phases.is_spent or len(weighted_loads) == _MOST_POOR_ROUNDINGS:
                break
        reserve = self.settings.max_iterations // 5
        if self._last_weighted_load is not None:
            phases.allow(reserve)
            if is_good(partial(self._amend_last_plan, phases)):
                return True
        elif not weighted_loads:
            return False
        # With no agreement, the last plan is proposed again: an unagreed one would spoil the model.
        phases.allow(reserve)
        self.agents.broadcast(
            DrivingAgent.recall, "best rounding" if weighted_loads else "last plan"
        )
        if weighted_loads and not phases.is_unpolished:
            return phases.succeeds(phases.polish)
        phases.succeeds(partial(phases.settle, "drive", ROUGHLY, 1))
        return bool(weighted_loads)

    def _attempts(self) -> list[Attempt]:
        """A corrected model keeps what was agreed. A failure reopens more, and takes more care."""
        reopened = STAGES[STAGES.index(self._first_open) :]
        return [
            Attempt(reopened, ROUGHLY, margins=1),
            Attempt(reopened[-2:], CAREFULLY, margins=1),
            *[Attempt(STAGES[1:], CAREFULLY, margins=0)] * 2,
            Attempt(STAGES, FULLY, margins=0),
        ]
