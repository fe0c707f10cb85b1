"""The whole switching sequence as one MILP: the yardstick of the two distributed controllers."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers.agents.context import Context, Effort
from controllers.agents.power_flow import PowerFlow
from controllers.base import Proposal
from controllers.model.corrections import uncorrected
from controllers.model.program import Program, Role
from controllers.sequence.balanced import folded
from controllers.sequence.problem import SequenceFormulation, SequenceProblem
from controllers.sequence.rehearsal import Rehearsing
from controllers.solvers import highs
from controllers.solvers.central import central_settings, fixed, required
from controllers.solvers.highs import Solution, Status
from feeders.arrays import Floats
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

_LEFT_OUT_PU = 1e-5  # the losses that a solution may lack, in all
_SEARCH_SHARE = 0.7  # of the time left, so that the sequence found can still be dispatched
_MOVE_PENALTY = 1e-3  # among equal plans, taps and capacitors stay where they were
# The search tree is small and each of its LPs is large, so what saves nodes here costs time.
_HIGHS_OPTIONS = {"mip_pscost_minreliable": 0}


class CentralSequence(Rehearsing):
    """A branch's flow meets few of its segments, so each joins once a solution needs it."""

    def __init__(self, case: Case, context: Context) -> None:
        self.problem = problem = SequenceProblem(case)
        self.settings = central_settings(case, seconds=120.0)  # for the search of each plan
        # Nothing travels in a central controller, so its power flows count no messages.
        super().__init__(case, context, PowerFlow(case, Context(), Effort()), Effort())
        self.corrections = uncorrected(case, problem.grid)
        intact = problem.grid.metered @ case.circuit.intact.conductor_kva / problem.grid.base_kva
        self._segments = problem.losses.segments_at(problem.losses.flows(intact.real, intact.imag))
        self._last: Floats | None = None  # the last switching that HiGHS found
        self._proposed: Floats | None = None
        self._replayed: Floats | None = None
        self._is_cut_short = False

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        problem = self.problem
        new = problem.losses.corrected(problem.case, self.corrections, settings, states)
        # A slope on the voltage would keep its zone live at that step, so it becomes an offset.
        for step, state in enumerate(states):
            u = state.magnitudes_pu[problem.grid.nodes] ** 2
            new.losses_pu[step] += 1j * new.kvar_slopes[step] * u
        self.corrections = replace(new, kvar_slopes=0 * new.kvar_slopes)
        self._replayed = self._proposed

    def plan(self) -> Proposal:
        """Once a search has met its time limit, its switching is kept for as long as it can run."""
        if self._is_cut_short and self._proposed is not None:
            formulation = self.problem.formulate(self.corrections, self._segments)
            if (x := self._dispatched(formulation, self._proposed, is_solved=False)) is not None:
                self._proposed = x
                return self._proposal(formulation, x, -np.inf, "time limit")
        return self._search()

    def _search(self) -> Proposal:
        deadline = time.monotonic() + min(
            self.settings.seconds, _SEARCH_SHARE * self.context.seconds_left
        )
        best: Floats | None = None
        bound, tried, is_close = -np.inf, set(), False
        while True:
            self.context.progress("HiGHS: switching")
            formulation = self.problem.formulate(self.corrections, self._segments)
            program = formulation.program
            found = self._searched(formulation, deadline - time.monotonic())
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
        is_late = found.status is Status.TIME_LIMIT or time.monotonic() > deadline
        cause = Status.TIME_LIMIT if is_late else Status.INFEASIBLE
        self._proposed = required(Solution(cause, best), "sequence")
        # Whole taps and capacitors can leave a gap that the relaxed search cannot close.
        self._is_cut_short = found.status is Status.TIME_LIMIT and not is_close
        status = "time limit" if self._is_cut_short else "optimal" if is_close else "complete"
        return self._proposal(formulation, self._proposed, bound, status)

    def _proposal(
        self, formulation: SequenceFormulation, x: Floats, bound: float, status: str
    ) -> Proposal:
        problem, schedule = self.problem, self.problem.schedule
        steps, closed = problem.plan_steps(formulation, x), x[formulation.switching.closed] > 0.5
        is_whole, details = status != "time limit", {"status": status}
        proposal = problem.proposal(steps, formulation.terms @ x, closed, is_whole, details)
        most = schedule.operations(schedule.forced) + schedule.steps * schedule.most_operations
        bound -= most * (problem.prices.deterrent - problem.prices.operation)
        return replace(proposal, bound=min(bound, proposal.objective) if bound > -np.inf else None)

    def _searched(self, formulation: SequenceFormulation, seconds: float) -> Solution:
        """Taps and capacitors are relaxed while the switching is sought; the bound holds still."""
        program, places = folded(self.problem, formulation)
        guess = program.variables.start.copy()
        if self._last is not None:
            guess[places] = self._last
        found = highs.solve(
            program,
            # HiGHS's gap is of the cost without the constant, which is many times larger.
            gap=self.settings.gap / 200,
            seconds=seconds,
            integer=program.variables.role == Role.TOPOLOGY,
            guess=guess,
            options=_HIGHS_OPTIONS,
        )
        return found if found.x is None else replace(found, x=found.x[places])

    def _dispatched(
        self, formulation: SequenceFormulation, x: Floats, is_solved: bool = True
    ) -> Floats | None:
        """The best plan with this switching, and with every segment that it needs."""
        variables = formulation.program.variables
        is_switching = variables.role == Role.TOPOLOGY
        is_switching[formulation.moved] = True
        start = variables.start if self._replayed is None else self._replayed
        variables = replace(fixed(formulation.program, is_switching, x).variables, start=start)
        needs_solving = not is_solved or bool((variables.role == Role.SETTING).any())
        while self._take_in_segments(formulation, x) or needs_solving:
            self.context.progress("HiGHS: dispatch")
            formulation = self.problem.formulate(self.corrections, self._segments)
            whole = replace(formulation.program, variables=variables)
            program, places = folded(self.problem, replace(formulation, program=whole))
            guess = np.zeros(len(program.variables))
            guess[places] = x
            found = self._step_by_step(program, guess)
            if found is None:
                return None
            x, needs_solving = found[places], False
        return x

    def _step_by_step(self, program: Program, guess: Floats) -> Floats | None:
        """With the switching fixed the steps are apart, and equal ones are solved once."""
        x = guess.copy()
        solved: dict[bytes, Floats | None] = {}
        for step in range(self.problem.case.steps):
            here = program.variables.step == step
            own, rows = program.variables.take(np.flatnonzero(here)), program.rows
            stay = abs(rows.matrix) @ ~here == 0
            stay &= abs(rows.matrix) @ here > 0
            rows = replace(rows, matrix=rows.matrix[:, here]).take(stay)
            figures = (rows.matrix.data, rows.lower, rows.upper, own.lower, own.cost, own.start)
            key = np.concatenate(figures).tobytes()
            if key not in solved:
                size = np.where(own.upper - own.lower > 1, 1, own.size) * (own.role == Role.SETTING)
                solved[key] = highs.solve(
                    Program(own, rows),
                    gap=self.settings.gap / 20,
                    seconds=self.settings.seconds_within(self.context),
                    near=(own.start, _MOVE_PENALTY * self.problem.prices.scale * size),
                    guess=guess[here],
                ).x
            if solved[key] is None:
                return None
            x[here] = solved[key]
        return x

    def _take_in_segments(self, formulation: SequenceFormulation, x: Floats) -> bool:
        losses = self.problem.losses
        flows = losses.flows(x[formulation.flow.p], x[formulation.flow.q])
        missing = (losses.squares(flows) - x[formulation.squares]) * abs(losses.draw).sum(axis=0)
        new = losses.segments_at(flows) & ~self._segments
        self._segments |= new
        return bool(new.any() and missing.clip(min=0).sum() > _LEFT_OUT_PU)
