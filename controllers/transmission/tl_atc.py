"""Three-loop ATC: Section IV-B of Zhao and others.

The paper's third loop stops at the first rounding that repeats. Here, while that rounding is far
from the relaxed objective, the loop begins again with one part-served load held on or off. Each
such attempt is the same three steps, and only a better one replaces the plan.
"""

import heapq
from itertools import count
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.transmission.base import Agreement
from controllers.transmission.cascade import Cascade, CascadeSettings, Count
from controllers.transmission.solver import InfeasibleError
from feeders.schema import Positive

Choices = tuple[tuple[int, int, bool], ...]  # an operator, its token for a load, and on or off

_MOST_CONCESSIONS = 3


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
        self._passes = 0
        self._kept: list[float] = []  # F of the plan that the operators hold, after each pass
        self._trail: list[list[float]] = []  # of each attempt: F after each Step 2 and Step 4
        ticket, relaxed = count(), None
        waiting: list[tuple[float, int, Choices]] = [(-np.inf, next(ticket), ())]
        while waiting and self._passes < self.settings.third_iterations:
            promise, _, choices = heapq.heappop(waiting)
            if choices and (not self._is_promising(-promise) or self.driver.out_of_time):
                break
            self._passes += 1
            if not self._relax(choices) and choices:
                continue
            promise = self.standing()[0]
            print("relaxed",promise,self.outer,self.inner,self.standing()[1],choices)
            relaxed = promise if relaxed is None else relaxed
            if not self._is_promising(promise):
                continue
            forks = self.driver.tell("fork")
            operator = max(range(len(forks)), key=lambda each: forks[each][0])
            stake, token = forks[operator]
            for is_on in (True, False) if stake and self.settings.branch else ():
                child = (*choices, (operator, token, is_on))
                heapq.heappush(waiting, (-promise, next(ticket), child))
            self._round(promise)
        if self._kept:
            self.driver.tell("go_back")
        details = {
            "loops": [self._passes, self.outer, self.inner],
            "relaxed_objective": relaxed,
            "third_loop": self._kept,
            "attempts": self._trail,
        }
        return Agreement(bool(self._kept), details=details)

    def _is_promising(self, objective: float) -> bool:
        return not self._kept or objective - self._kept[-1] > self.settings.gap * abs(objective)

    def _relax(self, choices: Choices) -> bool:
        """Step 1."""
        own = [
            ([(token, is_on) for operator, token, is_on in choices if operator == each],)
            for each in range(self.driver.size)
        ]
        self.driver.team.call("relax", own)
        try:
            return self.cascade("relaxed")
        except InfeasibleError:
            if not choices:
                raise
            return False

    def _round(self, promise: float) -> None:
        """Steps 2 to 4, until (63), (64) or (65) holds, or little of the promise is left."""
        settings, objectives = self.settings, []
        self._trail.append([])
        self._pick_up()
        while True:
            self._trail[-1].append(self.standing()[0])
            self.driver.tell("hold_decisions")
            if not self.cascade("fixed"):
                return
            objectives.append(objective := self.standing()[0])
            self._trail[-1].append(objective)
            print("  fixed",self._trail[-1],self.outer,self.inner)
            if not self._kept or objective > self._kept[-1]:
                self.driver.tell("keep")
            self._kept.append(max([objective, *self._kept[-1:]]))
            changes = np.abs(np.diff(objectives[-3:]))
            is_level = len(changes) == 2 and changes.max() <= settings.epsilon_4 * abs(objective)
            is_over = self._passes >= settings.third_iterations or self.driver.out_of_time
            if is_level or is_over or not self._is_promising(promise) or not self._pick_up():
                return
            self._passes += 1

    def _pick_up(self) -> bool:
        """Step 2. Small loads go first, so that the grid's large ones can use what they leave."""
        changed = any(self.order_distributions("pick_up"))
        for left in reversed(range(_MOST_CONCESSIONS + 1)):
            targets = self.order_distributions("outbox")
            changed |= self.ask_transmission("pick_up", self.lines.up(targets))
            self._targets, self._responses = np.concatenate(targets), self.ask_transmission("outbox")
            if not left or self._mismatch() <= 1e-5:
                break
            changed |= any(self.ask_distributions("concede", self.lines.down(self._responses)))
        return changed
