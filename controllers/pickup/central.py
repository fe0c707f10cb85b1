"""The whole pickup problem as one MILP: the yardstick of the distributed controllers.

It first runs the search of `branch-exchange` in its own process. The linear model is fitted at
that plan, which HiGHS starts from and has to beat.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.agents.clustering import cluster_buses
from controllers.agents.context import Context, Effort
from controllers.base import Controller, Proposal
from controllers.model.lindistflow import Formulation
from controllers.model.program import Program, Role
from controllers.pickup.exchange.timed.controller import branch_exchange
from controllers.pickup.plain import objective
from controllers.pickup.problem import PickupProblem
from controllers.solvers import highs
from controllers.solvers.bounding import bound_only
from controllers.solvers.central import amended, central_settings, fixed, move_weights, required
from controllers.solvers.highs import Solution, Status
from feeders.arrays import Floats
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, Prediction, Setting, spell_out

# With more whole decisions than this, HiGHS takes minutes to find any good plan.
_MOST_AT_ONCE = 1000
_TIME_SHARE = 2 / 3  # of what is left, for one solve; the rest is for correcting its plan
# A correction only holds near the plan that it measured, so a load changes only for a real gain.
_MOVE_PENALTY = 0.005
# On a corrected model, HiGHS's presolve can report a false bound, or a false "infeasible".
_SAFE = {"presolve": "off"}
_SLACK = 1e-3  # of a dispatchable load
_EQUAL = 1e-6  # of an objective


class CentralPickup:
    def __init__(self, case: Case, context: Context) -> None:
        self.problem = PickupProblem(case)
        self.settings = central_settings(case)
        context.deadline = min(context.deadline, time.monotonic() + self.settings.seconds)
        self.context, self.effort = context, Effort()
        own = Context(context.seed, context.deadline, lambda text: context.progress(text))
        self._search, self._has_searched = branch_exchange(case, own), False
        self._to_beat: Proposal | None = None
        self._last: Floats | None = None
        self._bound: float | None = None
        self._timed_out = False

    def start(self, plain: AcState) -> None:
        self._search.start(plain)

    def predict(self, setting: Setting, state: AcState) -> Prediction | None:
        return self._search.predict(setting, state)

    def rule_out(self) -> None:
        if self._last is None:  # only the search can do so; HiGHS's plan then gives way to its
            self._search.rule_out()

    def searcher(self) -> Controller:
        self._has_searched = True
        return self._search

    def start_from(
        self, found: Proposal, settings: Sequence[Setting], states: Sequence[AcState]
    ) -> None:
        self._to_beat = found
        self.problem.fit(settings, states)

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        self.problem.correct(settings, states)

    def propose(self) -> Proposal:
        if not self._has_searched:  # with no correction, nothing is replayed first
            self._to_beat = self._searched()
        formulation, best = self.problem.formulate(), self._to_beat
        is_large = best and formulation.program.variables.integer.sum() > _MOST_AT_ONCE
        found = self._bound_only(formulation.program) if is_large else self._solve(formulation)
        self._timed_out |= found.status is Status.TIME_LIMIT
        if self._last is None and np.isfinite(found.bound):  # later models have margins
            self._bound = self.problem.objective(found.bound)

        gain = self._gain(formulation.program, found)
        if best is None or gain > _EQUAL * abs(best.objective):
            self._last = self._tidied(formulation.program, required(found, "plan"))
            plan = self.problem.plan(formulation, self._last)
            best = Proposal(plan, objective(self.problem.case, plan), True)
        return self._with_status(best, is_branched=not is_large)

    def _searched(self) -> Proposal | None:
        try:
            return self.searcher().propose()
        except NoPlanError:
            return None

    def _gain(self, program: Program, found: Solution) -> float:
        if found.x is None or self._to_beat is None:
            return 0
        return self.problem.objective(program.cost_of(found.x)) - self._to_beat.objective

    def _with_status(self, best: Proposal, is_branched: bool) -> Proposal:
        bound = None if self._bound is None else max(self._bound, best.objective)
        is_near = bound is not None and bound - best.objective <= self.settings.gap * abs(bound)
        if is_near or (is_branched and not self._timed_out):
            status = Status.OPTIMAL.value
        else:
            status = Status.TIME_LIMIT.value if self._timed_out else "bound only"
        details = {"status": status, "plan_from": "search" if best is self._to_beat else "HiGHS"}
        return replace(best, converged=status == Status.OPTIMAL, bound=bound, details=details)

    def _bound_only(self, program: Program) -> Solution:
        self.context.progress("HiGHS: bound")
        if (seconds := self.context.seconds_left) <= 0:
            return Solution(Status.TIME_LIMIT)
        return bound_only(program, cluster_buses(self.problem.grid), self.settings.gap, seconds)

    def _solve(self, formulation: Formulation) -> Solution:
        self.context.progress("HiGHS: plan")
        program, near, start = formulation.program, None, None
        if self._last is not None:
            near = self._last, _MOVE_PENALTY * np.abs(program.variables.cost)
        if self._to_beat is not None:
            start = self._nearest(formulation, self._to_beat.plan)
        self._anchor = next(
            e for e in (self._last, start, program.variables.start) if e is not None
        )
        return highs.solve(
            program,
            gap=self.settings.gap,
            seconds=_TIME_SHARE * self.context.seconds_left,
            near=near,
            guess=self._last,
            start=start,
            options=_SAFE,
        )

    def _nearest(self, formulation: Formulation, plan: Plan) -> Floats | None:
        """The plan as a solution of the programme, less any load for which that has no room."""
        network, flow, variables = (
            self.problem.case.network,
            formulation.flow,
            formulation.program.variables,
        )
        lower, upper = variables.lower.copy(), variables.upper.copy()
        for step, setting in enumerate(spell_out(plan, network)):
            for columns, values in (
                (
                    formulation.switching.closed,
                    map(setting.closed.get, self.problem.wiring.switch_names),
                ),
                (flow.taps, (setting.taps[each.name] for each in network.regulators)),
            ):
                lower[columns[step]] = upper[columns[step]] = list(values)
            is_off = (setting.load_shares(network) == 0) & variables.integer[flow.shares[step]]
            upper[flow.shares[step, is_off]] = 0
        held = amended(formulation.program, lower=lower, upper=upper)
        seconds = self.settings.seconds_within(self.context, share=0.1)
        return highs.solve(held, gap=self.settings.gap / 10, seconds=seconds, options=_SAFE).x

    def _tidied(self, program: Program, x: Floats) -> Floats:
        """Among the plans that serve the same loads, one that moves the devices least."""
        variables = program.variables
        rest = fixed(program, variables.integer & (variables.role != Role.SETTING), x)
        # Not exactly, since a share that fills the supply breaks it in the last digit.
        is_dispatched = (variables.cost != 0) & ~variables.integer
        least = np.where(is_dispatched, np.maximum(x - _SLACK, 0), rest.variables.lower)
        cost = variables.cost * is_dispatched * _SLACK
        rest, near = amended(rest, lower=least, cost=cost), (self._anchor, move_weights(variables))
        seconds = self.settings.seconds_within(self.context, share=0.05)
        tidy = highs.solve(rest, gap=0.05, seconds=seconds, near=near, guess=x, options=_SAFE).x
        return x if tidy is None else tidy
