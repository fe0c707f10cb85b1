"""The whole pickup problem as one MILP: the yardstick of the distributed controllers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.agents.clustering import cluster_buses
from controllers.agents.context import Context, Effort
from controllers.base import Proposal, settings_for
from controllers.model.program import Program, Role, Variables
from controllers.pickup.problem import PickupProblem
from controllers.solvers import highs
from controllers.solvers.dive import dive, proven_bound
from controllers.solvers.highs import Outcome, Status
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.network.state import AcState
from feeders.scenario.plan import Setting
from feeders.scenario.schema import Schema

# With more whole decisions than this, HiGHS takes minutes to find any good plan by itself.
_MOST_AT_ONCE = 1000
# A correction only holds near the plan that it measured, so a load changes only for a real gain.
_MOVE_PENALTY = 0.005
# On a corrected model, HiGHS's presolve can report a false bound, or a false "infeasible".
_SAFE = {"presolve": "off"}
_SLACK = 1e-3  # of a dispatchable load
_TIDINESS = 0.05  # of a device's power, as the price of moving it in a dive


class CentralSettings(Schema):
    gap: Annotated[float, Field(ge=0, le=1)] = 1e-3
    seconds: Annotated[float, Field(gt=0)] = 60.0  # for each solve


class CentralPickup:
    def __init__(self, case: Case, context: Context) -> None:
        self.problem = PickupProblem(case)
        self.settings = settings_for("central", CentralSettings, case)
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

        bounding = Outcome(Status.TIME_LIMIT)
        if variables.integer.sum() <= _MOST_AT_ONCE:
            bounding = self._solve("bound", program, variables.integer, self._last)
        dives = bounding.x is None and bounding.status is Status.TIME_LIMIT
        if not dives:
            best = bounding
            if move_penalty.any() and bounding.x is not None:
                best = self._solve(
                    "plan", program, variables.integer, bounding.x, (anchor, move_penalty)
                )
                best = bounding if best.x is None else best
            x = self._tidied(program, _required(best), anchor)
        else:
            self.context.progress("HiGHS: dive")
            weights = move_penalty + _TIDINESS * _device_weights(variables)
            # Half-live zones make the corrected relaxation hard to round, so switching stays.
            weights += (variables.role == Role.TOPOLOGY) * (self._last is not None)
            seconds = min(self.settings.seconds, self.context.seconds_left)
            bounding = best = dive(
                program, cluster_buses(self.problem.grid), (anchor, weights), seconds
            )
            x = _required(best)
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
            found = self._solve("bound", program, program.variables.integer, None)
            if np.isfinite(found.bound):
                return self.problem.objective(found.bound)
        clusters = cluster_buses(self.problem.grid)
        return self.problem.objective(proven_bound(program, clusters, self.settings.seconds))

    def _solve(
        self,
        task: str,
        program: Program,
        integer: Bools,
        guess: Floats | None,
        near: tuple[Floats, Floats] | None = None,
    ) -> Outcome:
        self.context.progress(f"HiGHS: {task}")
        seconds = min(self.settings.seconds, self.context.seconds_left)
        gap = self.settings.gap
        return highs.solve(
            program,
            gap=gap,
            seconds=seconds,
            integer=integer,
            near=near,
            guess=guess,
            options=_SAFE,
        )

    def _tidied(self, program: Program, x: Floats, anchor: Floats) -> Floats:
        """Among the plans that serve the same loads, one that moves the devices least."""
        variables = program.variables
        rest = _fixed(program, variables.integer & (variables.role != Role.SETTING), x)
        # Not exactly, since a share that fills the supply breaks it in the last digit.
        is_dispatched = (variables.cost != 0) & ~variables.integer
        least = np.where(is_dispatched, np.maximum(x - _SLACK, 0), rest.variables.lower)
        cost = variables.cost * is_dispatched * _SLACK
        rest = replace(rest, variables=replace(rest.variables, lower=least, cost=cost))
        weights = _device_weights(variables)
        seconds = min(self.settings.seconds / 20, self.context.seconds_left)
        tidy = highs.solve(
            rest, gap=0.05, seconds=seconds, near=(anchor, weights), guess=x, options=_SAFE
        ).x
        return x if tidy is None else tidy


def _device_weights(variables: Variables) -> Floats:
    """What it counts to move a tap, a capacitor or a generator."""
    is_generator = (variables.role == Role.POWER) & np.isfinite(variables.upper)
    return np.where(variables.role == Role.SETTING, variables.size, is_generator)


def _fixed(program: Program, which: Bools, x: Floats) -> Program:
    variables = program.variables
    lower, upper = np.where(which, x, variables.lower), np.where(which, x, variables.upper)
    return replace(program, variables=replace(variables, lower=lower, upper=upper))


def _required(outcome: Outcome) -> Floats:
    if outcome.x is None:
        if outcome.status is Status.INFEASIBLE and np.isfinite(outcome.bound):
            raise NoPlanError("HiGHS's dive found no whole plan, though there may be one.")
        if outcome.status is Status.INFEASIBLE:
            raise NoPlanError("No plan meets the scenario's limits on the linear model.")
        raise NoPlanError("HiGHS found no plan within its time limit.")
    return outcome.x
