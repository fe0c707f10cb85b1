"""Analytical target cascading: the inner and the outer loop of Zhao and others' Appendix A."""

from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.base import Context, settings_for
from controllers.transmission.base import Coordinator, Lines
from controllers.transmission.operators import RESPONSE_SIZE, TARGET_SIZE
from feeders.arrays import Floats
from feeders.schema import Positive, Schema
from feeders.transmission.system import System

Count = Annotated[int, Field(ge=1, le=10_000)]


class CascadeSettings(Schema):
    """The thresholds are the paper's tightest."""

    epsilon_1: Positive = 0.01  # MW that a boundary power may still move in the inner loop
    epsilon_2: Positive = 0.001  # MW between a target and its response
    epsilon_3: Positive = 0.01  # the objective's relative change in the outer loop
    beta: Annotated[float, Field(ge=1, le=10)] = 1.4
    inner_iterations: Count = 2
    outer_iterations: Count = 300


class Cascade(Coordinator):
    name: str
    schema: type[CascadeSettings] = CascadeSettings

    def __init__(self, system: System, context: Context) -> None:
        self.settings = settings_for(self.name, self.schema, system.case)
        super().__init__(system, context)
        self.lines = Lines(self.driver, TARGET_SIZE, RESPONSE_SIZE)
        self.outer = self.inner = 0  # of this proposal
        self._responses: Floats = np.zeros(0)

    def cascade(self, phase: str) -> bool:
        """Whether the operators came to agree, by (A-1), (A-2), (A-4) and (A-5)."""
        settings, before = self.settings, np.inf
        self.ask_transmission("restart")
        self._responses = self.ask_transmission("outbox")
        for _ in range(settings.outer_iterations):
            self.outer += 1
            is_still = self.driver.iterate(
                self._sweep, phase, (np.inf, settings.epsilon_1), settings.inner_iterations
            )
            objective, mismatch = self.standing()
            is_level = abs(objective - before) <= settings.epsilon_3 * max(abs(objective), 1)
            if is_still and is_level and mismatch <= settings.epsilon_2:
                return True
            if self.driver.out_of_time or self.ask_transmission("is_hopeless"):
                break
            before = objective
            self._responses = self.ask_transmission("update_multipliers", settings.beta)
        return False

    def _sweep(self, order: None, measured: bool) -> list[Floats]:
        """The residuals are the largest mismatch and the largest move, as the paper tests them."""
        self.inner += 1
        answers = self.ask_distributions("move", self.lines.down(self._responses))
        targets, moves = zip(*answers, strict=True)
        self._responses, moved = self.ask_transmission("move", self.lines.up(targets))
        self._targets = np.concatenate(targets)
        return [np.array([self._mismatch(), max(moved, *moves)]) ** 2]

    def _mismatch(self) -> float:
        responses = self._responses.reshape(-1, RESPONSE_SIZE)[:, :TARGET_SIZE]
        return float(np.abs(responses.ravel() - self._targets).max())

    def standing(self) -> tuple[float, float]:
        """F, and the largest mismatch between what was sent up and what was sent down."""
        return sum(self.driver.tell("objective")), self._mismatch()
