"""TL-ATC as Zhao and others print it: Section IV-B and Appendix A.

docs/transmission.md lists what had to be mended.
"""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from controllers.agents.team import Agents
from controllers.transmission.cascading.cascade import Cascade, Count
from controllers.transmission.cascading.tl_atc import ThreeLoopSettings
from controllers.transmission.controller import Agreement
from controllers.transmission.operators import (
    SLIGHT,
    DistributionOperator,
    Operator,
    TransmissionOperator,
)
from feeders.arrays import Floats

_FIRST_W = 1.0  # the paper gives none, nor a first v


class PublishedSettings(ThreeLoopSettings):
    """Section V-B, with the thresholds of TL3_ATC."""

    beta: Annotated[float, Field(ge=1, le=10)] = 1.0
    inner_iterations: Count = 50
    outer_iterations: Count = 50
    third_iterations: Count = 50


class _Printed(Operator):
    def prepare(self, time_is_free: bool, shed_only: bool) -> None:
        """Step 0. Nothing is carried over from the last restoration step."""
        super().prepare(time_is_free, shed_only)
        self.own, self.heard, self.v = np.zeros((3, len(self.own)))

    def round(self) -> bool:
        """(61) or (62), with its own boundary MW fixed. Returns whether a decision changed."""
        prices = np.resize([np.inf, SLIGHT], len(self.own))
        return self.decide(self.own, prices, prices)


class _Distribution(_Printed, DistributionOperator):
    pass


class _Transmission(_Printed, TransmissionOperator):
    def restart(self) -> None:
        self.w = np.full(len(self.own), _FIRST_W)

    def update_multipliers(self, beta: float) -> Floats:
        self.v = self.v + 2 * self.w**2 * (self.heard - self.own)
        self.w = beta * self.w
        return self.outbox()


class PublishedThreeLoopAtc(Cascade):
    name = "tl-atc"
    schema = PublishedSettings
    settings: PublishedSettings
    transmission_operator = _Transmission
    distribution_operator = _Distribution

    def agree(self) -> Agreement:
        settings, self.outer, self.inner = self.settings, 0, 0
        rounding: Agents[_Printed] = Agents(self.driver.team, self.operators.numbers)
        is_agreed = self._atc("relaxed")  # Step 1
        relaxed, objectives, is_settled = self.objective(), list[float](), False
        while True:
            changed = any(rounding.broadcast(_Printed.round))  # Step 2
            objectives.append(self.objective())
            is_level = (
                len(objectives) > 2
                and all(  # (63)
                    abs(after - before) <= settings.epsilon_4 * abs(after)
                    for before, after in pairwise(objectives[-3:])
                )
            )
            is_settled = is_level and not changed  # (64)
            if is_settled or len(objectives) > settings.third_iterations or self.driver.out_of_time:
                break
            self.operators.broadcast(Operator.hold_decisions)
            is_agreed = self._atc("fixed")  # Step 4
        details = {
            "loops": [len(objectives), self.outer, self.inner],
            "relaxed_objective": relaxed,
            "attempts": [objectives],
        }
        return Agreement(is_agreed and is_settled, details=details)

    def _atc(self, phase: str) -> bool:
        """Appendix A. Returns whether (A-4) and (A-5) were met."""
        settings, before = self.settings, np.inf
        self.grid.ask(TransmissionOperator.restart)
        self.responses = self.grid.ask(TransmissionOperator.outbox)
        for _ in range(settings.outer_iterations):
            self.outer += 1
            tolerance = np.inf, settings.epsilon_1
            self.driver.iterate(self._sweep, phase, tolerance, settings.inner_iterations)
            objective = self.objective()
            is_level = abs(objective - before) <= settings.epsilon_3 * abs(objective)
            if is_level and self.mismatch_mw <= settings.epsilon_2:
                return True
            if self.driver.out_of_time:
                break
            before = objective
            self.responses = self.grid.ask(TransmissionOperator.update_multipliers, settings.beta)
        return False
