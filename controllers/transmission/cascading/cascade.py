"""Analytical target cascading: the inner and the outer loop of Zhao and others' Appendix A."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.agents.context import Context
from controllers.base import settings_for
from controllers.transmission.controller import Lines, TransmissionController
from controllers.transmission.operators import (
    RESPONSE_SIZE,
    TARGET_SIZE,
    DistributionOperator,
    Operator,
    TransmissionOperator,
)
from feeders.arrays import Floats
from feeders.scenario.schema import Positive, Schema
from feeders.transmission.system import System

Count = Annotated[int, Field(ge=1, le=10_000)]

_LISTENING = 10  # times the inner loop, to hear from everyone before the stopping test can pass


class CascadeSettings(Schema):
    """The thresholds are the paper's tightest."""

    epsilon_1: Positive = 0.01  # MW that a boundary power may still move in the inner loop
    epsilon_2: Positive = 0.001  # MW between a target and its response
    epsilon_3: Positive = 0.01  # the objective's relative change in the outer loop
    beta: Annotated[float, Field(ge=1, le=10)] = 1.4
    inner_iterations: Count = 2
    outer_iterations: Count = 300


class Cascade(TransmissionController):
    name: str
    schema: type[CascadeSettings] = CascadeSettings

    def __init__(self, system: System, context: Context) -> None:
        self.settings = settings_for(self.name, self.schema, system.case)
        super().__init__(system, context)
        self.tolerance_mw = self.settings.epsilon_2
        self.lines = Lines(self.driver, TARGET_SIZE, RESPONSE_SIZE, reliable=False)
        self.sure_lines = Lines(self.driver, TARGET_SIZE, RESPONSE_SIZE, reliable=True)
        self.outer = self.inner = 0  # of this proposal
        self.targets: Sequence[Floats] = ()
        self.responses: Floats = np.zeros(0)

    def cascade(self, phase: str) -> bool:
        """Whether the operators came to agree, by (A-1), (A-2), (A-4) and (A-5)."""
        settings, before = self.settings, np.inf
        self.grid.ask(TransmissionOperator.restart)
        self.responses = self.grid.ask(TransmissionOperator.outbox)
        for _ in range(settings.outer_iterations):
            self.outer += 1
            is_still = self._inner_loop(phase)
            objective = self.objective()
            is_level = abs(objective - before) <= settings.epsilon_3 * max(abs(objective), 1)
            if is_still and is_level and self.mismatch_mw <= settings.epsilon_2:
                return True
            if self.driver.out_of_time or self.grid.ask(TransmissionOperator.is_hopeless):
                break
            before = objective
            self.responses = self.grid.ask(TransmissionOperator.update_multipliers, settings.beta)
        return False

    def _inner_loop(self, phase: str) -> bool:
        """Over an imperfect channel it lasts until an answer has had time to come back."""
        settings, channel = self.settings, self.context.channel
        tolerance, most = (np.inf, settings.epsilon_1), settings.inner_iterations
        if not channel.is_perfect:
            is_close = bool(self.targets) and self.mismatch_mw <= settings.epsilon_2
            most *= (1 + channel.settings.delay_rounds) * (_LISTENING if is_close else 2)
        return self.driver.iterate(self._sweep, phase, tolerance, most)

    def _sweep(self, order: None, measured: bool) -> list[Floats]:
        """The residuals are the largest mismatch and the largest move, as the paper tests them."""
        self.inner += 1
        answers = self.feeders.scatter(DistributionOperator.move, self.lines.down(self.responses))
        self.targets, moves = zip(*answers, strict=True)
        heard = self.lines.up(self.targets)
        self.responses, moved = self.grid.ask(TransmissionOperator.move, heard)
        return [np.array([self.mismatch_mw, max(moved, *moves)]) ** 2]

    @property
    def mismatch_mw(self) -> float:
        """The largest difference between what was last sent up and what was sent down."""
        responses = self.responses.reshape(-1, RESPONSE_SIZE)[:, :TARGET_SIZE]
        return float(np.abs(responses.ravel() - np.concatenate(self.targets)).max())

    def objective(self) -> float:
        """F: the sum of the operators' own objectives, without the penalty."""
        return float(sum(self.operators.broadcast(Operator.objective)))
