"""The method of Fu and others as printed: Section IV, with the settings of Section V-A.

The agents price every chromosome, on the lossless model. docs/storm.md lists what had to be mended.
"""

import math
from collections.abc import Sequence

import numpy as np

from controllers.model.lindistflow import Formulation
from controllers.storm.controller import Decision
from controllers.storm.dmpc import genetic
from controllers.storm.dmpc.controller import Dmpc, PreDesigned
from controllers.storm.dmpc.coordination import APPLIED, Coordination, End
from controllers.storm.dmpc.costs import IslandCosts
from controllers.storm.dmpc.subsystem import Subsystem
from controllers.storm.dmpc.window import Chromosomes, Window
from controllers.storm.problem import Island, StormModel
from feeders.arrays import Floats
from feeders.errors import NoPlanError
from feeders.storm.situation import Situation

# Routes of equal cost must tie, or the last digits would turn the crews round at every step.
_FITNESS_DECIMALS = 6


class PublishedSubsystem(Subsystem):
    """Its `solve` is (7), and its `update` (8a) to (8c), or (10)."""

    own_weight = 0.01  # (7) is flat in an agent's own decisions, and its solver needs some curve

    def solve(self, scale: float | None, exact: bool) -> Floats:
        return super().solve(scale, exact=True)

    def residuals(self, step: Floats, mean_step: Floats) -> Floats:
        """(9) looks at the multipliers alone."""
        return np.array([(self.penalty * np.abs(step).max(initial=0)) ** 2, 0])


class PublishedCoordination(Coordination):
    agent, aitken_by_default = PublishedSubsystem, True

    def _iterate(self, phase: str) -> bool:
        """Steps 3 to 5. An iteration with Aitken's step takes two rounds of solves."""

        def sweep(order: None, measured: bool) -> list[Floats | None]:
            residuals = [each for each in self._sweep(None, measured) if each is not None]
            return [np.max(residuals, axis=0, initial=0)]

        tolerance, most = self.settings.tolerance, self.settings.max_iterations
        return self.driver.iterate(
            sweep, phase, tolerance, most, measure_every=1 + self.uses_aitken
        )

    def dispatch(self, formulation: Formulation, islands: Sequence[Island]) -> tuple[Floats, bool]:
        """The paper has no taps or capacitors. The plan takes their nearest whole values."""
        self._learn(APPLIED, formulation.program)
        self._begin(APPLIED, islands)
        if (end := self._agree("dispatch")) is End.INFEASIBLE:
            raise NoPlanError("A subsystem cannot meet its own limits on the linear model.")
        return self._gathered(formulation.program), end is End.AGREED


class AgentsCosts(IslandCosts):
    """No bound stands in for a price. An island that comes up again is not dispatched again."""

    def most_served(self, level: int, island: Island) -> float:
        return math.inf

    def costs(self, level: int, states: Sequence[bytes]) -> list[float]:
        for state in sorted(set(states)):  # like states in a row, for the warm start of Remark 2
            self.price((level, state))
        return super().costs(level, states)


class PublishedDmpc(Dmpc):
    system_agent = PublishedCoordination

    def adopt(self, model: StormModel) -> None:
        super().adopt(model)
        self.prices = AgentsCosts(model, self.coordination.served)

    def power_flow(self, model: StormModel) -> None:
        return None

    def decide(self, situation: Situation) -> Decision:
        window = Window(self.prices, situation, self.feeder.window_steps)
        best = self.evolve(window, self.warm_start(situation))
        return self.adopted(window, best, self.prices.islands(window.states(best)[0]))

    def evolve(self, window: Window, warm: Chromosomes) -> Chromosomes:
        """Section IV-A. The fitness is (3a), and the best so far is always kept."""
        settings, rng = self.settings, self.rng
        population = genetic.first_generation(warm, settings, rng)
        fitness = window.costs(population).round(_FITNESS_DECIMALS)
        for generation in range(2, (settings.generations or genetic.GENERATIONS) + 1):
            if self.context.seconds_left <= 0:
                self.is_complete = False
                break
            self.context.progress(f"generation {generation}")
            children = genetic.bred(population, fitness, settings, rng)
            population = Chromosomes.joined(population.take([int(fitness.argmin())]), children)
            fitness = window.costs(population).round(_FITNESS_DECIMALS)
        return population.take([int(fitness.argmin())])


class PublishedPreDesigned(PreDesigned):
    """The baseline on the same lossless dispatch. The paper takes its routes from other work."""

    system_agent = PublishedCoordination

    def power_flow(self, model: StormModel) -> None:
        return None
