"""The whole pickup problem as one MILP: the yardstick of the distributed controllers."""

from collections.abc import Sequence

import numpy as np

from controllers.agents.clustering import cluster_buses
from controllers.agents.context import Context, Effort
from controllers.base import Proposal
from controllers.model.program import Program, Role
from controllers.pickup.problem import PickupProblem
from controllers.solvers import highs
from controllers.solvers.central import amended, central_settings, fixed, move_weights, required
from controllers.solvers.dive import dive, proven_bound
from controllers.solvers.highs import Near, Solution, Status
from feeders.arrays import Floats
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

# With more whole decisions than this, HiGHS takes minutes to find any good plan by itself.
_MOST_AT_ONCE = 1000
# A correction only holds near the plan that it measured, so a load changes only for a real gain.
_MOVE_PENALTY = 0.005
# On a corrected model, HiGHS's presolve can report a false bound, or a false "infeasible".
_SAFE = {"presolve": "off"}
_SLACK = 1e-3  # of a dispatchable load
_TIDINESS = 0.05  # of a device's power, as the price of moving it in a dive


class CentralPickup:
    def __init__(self, case: Case, context: Context) -> None:
        self.problem = PickupProblem(case)
        self.settings = central_settings(case)
        self.context = context
        self.effort = Effort()
        self._last: Floats | None = None

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        self.problem.correct(settings, states)

    def propose(self) -> Proposal:
        formulation = self.problem.formulate()
        program = formulation.program
        variables = program.variables
        anchor = variables.start if self._last is None else self._last
        move_penalty = _MOVE_PENALTY * np.abs(variables.cost) * (self._last is not None)

        bounding = Solution(Status.TIME_LIMIT)
        if variables.integer.sum() <= _MOST_AT_ONCE:
            bounding = self._solve("bound", program, self._last)
        dives = bounding.x is None and bounding.status is Status.TIME_LIMIT
        if not dives:
            best = bounding
            if move_penalty.any() and bounding.x is not None:
                best = self._solve("plan", program, bounding.x, (anchor, move_penalty))
                best = bounding if best.x is None else best
            x = self._tidied(program, required(best, "plan"), anchor)
        else:
            self.context.progress("HiGHS: dive")
            weights = move_penalty + _TIDINESS * move_weights(variables)
            # Half-live zones make the corrected relaxation hard to round, so switching stays.
            weights += (variables.role == Role.TOPOLOGY) * (self._last is not None)
            seconds = self.settings.seconds_within(self.context)
            bounding = best = dive(
                program, cluster_buses(self.problem.grid), (anchor, weights), seconds
            )
            if best.status is Status.INFEASIBLE and np.isfinite(best.bound):
                raise NoPlanError("HiGHS's dive found no whole plan, though there may be one.")
            x = required(best, "plan")
        self._last = x

        status = max(bounding.status, best.status, key=Status.TIME_LIMIT.__eq__)
        bound = self.problem.objective(min(bounding.bound, program.cost_of(x)))
        return Proposal(
            self.problem.plan(formulation, x),
            self.problem.objective(program.cost_of(x)),
            converged=status is Status.OPTIMAL,
            bound=bound if np.isfinite(bound) else None,
            details={"status": "dive" if dives else status.value},
        )

    def bound(self) -> float:
        """On the objective of the present model, with no plan to go with it."""
        program = self.problem.formulate().program
        if program.variables.integer.sum() <= _MOST_AT_ONCE:
            found = self._solve("bound", program, None)
            if np.isfinite(found.bound):
                return self.problem.objective(found.bound)
        clusters = cluster_buses(self.problem.grid)
        return self.problem.objective(proven_bound(program, clusters, self.settings.seconds))

    def _solve(
        self, task: str, program: Program, guess: Floats | None, near: Near | None = None
    ) -> Solution:
        self.context.progress(f"HiGHS: {task}")
        gap, seconds = self.settings.gap, self.settings.seconds_within(self.context)
        return highs.solve(program, gap=gap, seconds=seconds, near=near, guess=guess, options=_SAFE)

    def _tidied(self, program: Program, x: Floats, anchor: Floats) -> Floats:
        """Among the plans that serve the same loads, one that moves the devices least."""
        variables = program.variables
        rest = fixed(program, variables.integer & (variables.role != Role.SETTING), x)
        # Not exactly, since a share that fills the supply breaks it in the last digit.
        is_dispatched = (variables.cost != 0) & ~variables.integer
        least = np.where(is_dispatched, np.maximum(x - _SLACK, 0), rest.variables.lower)
        cost = variables.cost * is_dispatched * _SLACK
        rest, near = amended(rest, lower=least, cost=cost), (anchor, move_weights(variables))
        seconds = self.settings.seconds_within(self.context, share=0.05)
        tidy = highs.solve(rest, gap=0.05, seconds=seconds, near=near, guess=x, options=_SAFE).x
        return x if tidy is None else tidy
