"""Three-loop ATC: Section IV-B of Zhao and others.

The paper's third loop stops at the first rounding that repeats. Here, while that rounding is far
from the relaxed objective, the loop begins again with one part-served load held on or off. Each
such attempt runs the same steps, and only a better one replaces the plan.
"""

import heapq
from itertools import count
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.transmission.cascading.cascade import Cascade, CascadeSettings, Count
from controllers.transmission.controller import Agreement
from controllers.transmission.operators import DistributionOperator, Operator, TransmissionOperator
from controllers.transmission.solver import InfeasibleError
from feeders.scenario.schema import Positive

Choices = tuple[tuple[int, int, bool], ...]  # an operator, its token for a load, and on or off

_PATIENCE = 8  # passes that find nothing better
_AGREED_MW = 1e-5


class ThreeLoopSettings(CascadeSettings):
    epsilon_4: Positive = 0.01  # the objective's relative change in the third loop
    third_iterations: Count = 30
    gap: Annotated[float, Field(ge=0, le=1)] = 1e-3  # to the relaxed objective: close enough
    branch: bool = True


class ThreeLoopAtc(Cascade):
    name = "tl-atc"
    schema = ThreeLoopSettings
    settings: ThreeLoopSettings

    def agree(self) -> Agreement:
        self.outer = self.inner = 0
        self._passes, self._best = 1, -np.inf
        self._kept: list[float] = []  # F of the plan that the operators keep, after each pass
        self._attempts: list[list[float]] = []  # F as each Step 2 and Step 4 left it
        self._waiting: list[tuple[float, int, Choices]] = []  # the most promising first
        self._tickets = count()

        converged = self._relax(())
        relaxed = self.objective()
        self._attempt(relaxed, ())
        while self._waiting and self._may_go_on(-self._waiting[0][0]):
            choices = heapq.heappop(self._waiting)[2]
            self._passes += 1
            try:
                promise = self.objective() if self._relax(choices) else -np.inf
            except InfeasibleError:
                promise = -np.inf
            if self._is_promising(promise):
                self._attempt(promise, choices)
            else:
                self._end_pass()
        if self._kept:
            self.operators.broadcast(Operator.go_back)
        is_open = bool(self._waiting) and self._is_promising(-self._waiting[0][0])
        status = "complete" if not is_open or self._is_stale else "pass limit"
        status = "out of time" if self.driver.out_of_time and status != "complete" else status
        details = {
            "status": status,
            "loops": [self._passes, self.outer, self.inner],
            "relaxed_objective": relaxed,
            "third_loop": self._kept,
            "attempts": self._attempts,
        }
        return Agreement(converged and bool(self._kept) and status == "complete", details=details)

    def _is_promising(self, objective: float) -> bool:
        return objective > -np.inf and objective - self._best > self.settings.gap * abs(objective)

    def _may_go_on(self, promise: float) -> bool:
        """(65), and whether enough of the promise is left."""
        is_over = self._passes >= self.settings.third_iterations or self.driver.out_of_time
        return not is_over and not self._is_stale and self._is_promising(promise)

    @property
    def _is_stale(self) -> bool:
        return len(self._kept) > _PATIENCE and self._kept[-1 - _PATIENCE] == self._best

    def _relax(self, choices: Choices) -> bool:
        """Step 1."""
        own = [
            [(token, is_on) for operator, token, is_on in choices if operator == each]
            for each in range(self.driver.size)
        ]
        self.operators.scatter(Operator.relax, own)
        return self.cascade("relaxed")

    def _attempt(self, promise: float, choices: Choices) -> None:
        """Steps 2 to 4 from a relaxed agreement, until (63), (64) or (65) holds."""
        if self.settings.branch:
            self._fork(promise, choices)
        objectives: list[float] = []
        self._attempts.append(objectives)
        self._pick_up()
        while True:
            if self.mismatch_mw <= _AGREED_MW:
                objectives.append(self._keep_if_better())
            self.operators.broadcast(Operator.hold_decisions)
            if is_agreed := self.cascade("fixed"):
                objectives.append(self._keep_if_better())
            self._end_pass()
            last = objectives[-6:]  # of three passes
            is_level = len(last) == 6 and np.ptp(last) <= self.settings.epsilon_4 * abs(last[-1])
            if not is_agreed or is_level or not self._may_go_on(promise) or not self._pick_up():
                return
            self._passes += 1

    def _fork(self, promise: float, choices: Choices) -> None:
        forks = self.operators.broadcast(Operator.fork)
        operator = max(range(len(forks)), key=lambda each: forks[each][0])
        stake, token = forks[operator]
        for is_on in (True, False) if stake else ():
            child = (*choices, (operator, token, is_on))
            heapq.heappush(self._waiting, (-promise, next(self._tickets), child))

    def _keep_if_better(self) -> float:
        objective = self.objective()
        if objective > self._best:
            self._best = objective
            self.operators.broadcast(Operator.keep)
        return objective

    def _end_pass(self) -> None:
        if self._best > -np.inf:
            self._kept.append(self._best)

    def _pick_up(self) -> bool:
        """Step 2. Small loads go first, so that the grid's large ones can use what they leave.

        Returns whether any decision changed.
        """
        changed = any(self.feeders.broadcast(DistributionOperator.pick_up))
        self.targets = self.feeders.broadcast(DistributionOperator.outbox)
        changed |= self.grid.ask(TransmissionOperator.pick_up, self.sure_lines.up(self.targets))
        self.responses = self.grid.ask(TransmissionOperator.outbox)
        return changed
