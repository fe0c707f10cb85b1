"""What the transmission operator's model and the distribution operators' have in common."""

from dataclasses import dataclass

import numpy as np

from controllers.model.program import Builder, Program, Role
from feeders.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class OperatorFormulation:
    """One step's programme. Its cost is in weighted MW, and is the negative of the objective."""

    program: Program
    boundary: Ints  # MW and Mvar into each distribution system, in pairs
    reach: Floats  # the most that each of those can be, in either direction
    pickups: Ints
    tidy_cost: Floats  # chooses among plans with the same objective


def distance(builder: Builder, variables: Ints, anchor: Floats, cost: float = 0.0) -> Ints:
    """New variables that add up to how far these are from the anchor, if they have any cost."""
    nowhere = np.zeros(variables.shape[1], dtype=int)
    above, below = (builder.variables(Role.SHARE, nowhere, 0, cost=cost) for _ in range(2))
    builder.equations(nowhere, [(1, variables), (-1, above), (1, below)], anchor)
    return np.hstack([above, below])


class Preferences:
    """Collects the tidy cost while a programme is built."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._costs: list[tuple[Ints, Floats | float]] = []

    def low(self, variables: Ints, weight: Floats | float) -> None:
        self._costs.append((variables[0], weight))

    def near(self, variables: Ints, anchor: Floats, weight: float) -> None:
        self.low(distance(self.builder, variables, anchor), weight)

    def formulation(
        self, program: Program, boundary: Ints, reach: Floats, pickups: Ints
    ) -> OperatorFormulation:
        cost = np.zeros(len(program.variables))
        for variables, weight in self._costs:
            cost[variables] += weight
        return OperatorFormulation(program, boundary, reach, pickups, cost)
