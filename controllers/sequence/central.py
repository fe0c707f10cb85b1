"""The whole switching sequence as one MILP: the yardstick of the two distributed controllers."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers import milp
from controllers.base import Context, Effort, Proposal, settings_for
from controllers.corrections import uncorrected
from controllers.milp import Outcome, Status
from controllers.program import Program, Role
from controllers.sequence.problem import Formulation, SequenceProblem
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.plan import Plan, Setting
from feeders.schema import Schema
from feeders.state import AcState

_LEFT_OUT_PU = 1e-5  # the losses that a solution may lack, in all
_TAP_LOYALTY = 1e-4  # among equal plans, taps and capacitors stay where they were


class SequenceSettings(Schema):
    gap: Annotated[float, Field(ge=0, le=1)] = 1e-4
    seconds: Annotated[float, Field(gt=0)] = 120.0  # for the search of each plan


class CentralSequence:
    """A branch's flow meets few of its segments, so each joins the MILP once a solution needs it."""

    def __init__(self, case: Case, context: Context) -> None:
        self.problem = problem = SequenceProblem(case)
        self.settings = settings_for("central", SequenceSettings, case)
        self.context, self.effort = context, Effort()
        self.corrections = uncorrected(case, problem.grid)
        intact = problem.grid.metered @ case.circuit.intact.conductor_kva / problem.grid.base_kva
        self._segments = problem.losses.segments_at(problem.losses.flows(intact.real, intact.imag))
        self._last: Floats | None = None

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        problem = self.problem
        self.corrections = problem.losses.corrected(problem.case, self.corrections, settings, states)

    def propose(self) -> Proposal:
        deadline = min(time.monotonic() + self.settings.seconds, self.context.deadline)
        best: Floats | None = None
        bound, tried = -np.inf, set()
        while True:
            self.context.progress("HiGHS: switching")
            formulation = self.problem.formulate(self.corrections, self._segments)
            program = formulation.program
            found = self._solve(program, self._last, deadline - time.monotonic())
            bound = max(bound, found.bound)
            if found.x is None:
                break
            self._last = found.x
            closed = found.x[formulation.switching.closed].tobytes()
            x = self._dispatched(formulation, found.x)
            if x is not None and (best is None or program.cost_of(x) < program.cost_of(best)):
                best = x
            cost = np.inf if best is None else program.cost_of(best)
            is_close = best is not None and cost - bound <= self.settings.gap * abs(cost)
            if is_close or closed in tried or found.status is not Status.OPTIMAL:
                break
            tried.add(closed)
        if best is None:
            if found.status is Status.TIME_LIMIT:
                raise NoPlanError("HiGHS found no sequence within its time limit.")
            raise NoPlanError("No sequence meets the scenario's limits on the linear model.")
        return self._proposal(formulation, best, bound, found.status)

    def _proposal(
        self, formulation: Formulation, x: Floats, bound: float, status: Status
    ) -> Proposal:
        problem, schedule = self.problem, self.problem.schedule
        costs = problem.costs(formulation.terms @ x, x[formulation.switching.closed] > 0.5)
        objective = sum(costs.values())
        most = schedule.operations(schedule.forced) + schedule.steps * schedule.most_operations
        bound -= most * (problem.prices.deterrent - problem.prices.operation)
        return Proposal(
            Plan(scenario=problem.case.scenario.name, steps=problem.plan_steps(formulation, x)),
            objective,
            converged=status is Status.OPTIMAL,
            bound=min(bound, objective) if np.isfinite(bound) else None,
            details={"status": status.value, "costs": costs},
            minimises=True,
        )

    def _solve(self, program: Program, guess: Floats | None, seconds: float) -> Outcome:
        """Taps and capacitors are relaxed while the switching is sought; the bound holds still."""
        # HiGHS measures its gap against the cost without the constant, which is many times larger.
        integer = program.variables.role == Role.TOPOLOGY
        guess = program.variables.start if guess is None else guess
        gap = self.settings.gap / 20
        return milp.solve(program, gap=gap, seconds=seconds, integer=integer, guess=guess)

    def _dispatched(self, formulation: Formulation, x: Floats) -> Floats | None:
        """The best plan with this switching, and with every segment that it needs."""
        variables = formulation.program.variables
        is_switching, is_setting = (variables.role == r for r in (Role.TOPOLOGY, Role.SETTING))
        decided, anchor = x, variables.start
        loyalty = _TAP_LOYALTY * self.problem.prices.scale * variables.size * is_setting
        needs_solving = bool(is_setting.any())
        while self._take_in_segments(formulation, x) or needs_solving:
            self.context.progress("HiGHS: dispatch")
            formulation = self.problem.formulate(self.corrections, self._segments)
            found = milp.solve(
                _fixed(formulation.program, is_switching, decided),
                gap=self.settings.gap / 2,
                seconds=min(self.settings.seconds, self.context.seconds_left),
                near=(anchor, loyalty),
                guess=x,
            )
            if found.x is None:
                return None
            x, needs_solving = found.x, False
        return x

    def _take_in_segments(self, formulation: Formulation, x: Floats) -> bool:
        losses = self.problem.losses
        flows = losses.flows(x[formulation.flow.p], x[formulation.flow.q])
        missing = (losses.squares(flows) - x[formulation.squares]) * abs(losses.draw).sum(axis=0)
        new = losses.segments_at(flows) & ~self._segments
        self._segments |= new
        return bool(new.any() and missing.clip(min=0).sum() > _LEFT_OUT_PU)


def _fixed(program: Program, which: Bools, x: Floats) -> Program:
    bounds = {side: np.where(which, x, getattr(program.variables, side)) for side in ("lower", "upper")}
    return replace(program, variables=replace(program.variables, **bounds))
