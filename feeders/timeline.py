"""How demand, sunshine and faults change from step to step, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from feeders.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class ColdLoad:
    """What a load draws beyond its demand, by the steps since it was picked up.

    A load that returns in parts has a time of pickup for each, and the newest part is shed first.
    """

    surplus: Floats  # steps since pickup × loads, as a share of the demand
    was_on: Bools  # before the first step

    def of(self, loads: Ints) -> "ColdLoad":
        return ColdLoad(self.surplus[:, loads], self.was_on[loads])

    def drawn(self, shares: Floats, history: Floats) -> Floats:
        """The share of its demand that each load draws. `history` has a row for each past step."""
        always_on = np.minimum.accumulate(np.vstack([self.was_on, history])[::-1])
        fading = -np.diff(self.surplus[: len(always_on)], axis=0, append=0)
        return np.asarray(shares + (fading * np.maximum(shares - always_on, 0)).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Timeline:
    """Steps count from 0. There is a row for each that any plan could have."""

    step_min: float
    load_factors: Floats  # of each load's rating
    generator_factors: Floats  # of each generator's most kW
    cold: ColdLoad
    repair_min: Mapping[str, float]  # by fault; the grid's outage is one at each of its buses
    is_standby: Bools  # of each generator: it runs only where that serves load

    @property
    def hours(self) -> float:
        """Of one step."""
        return self.step_min / 60

    def repaired(self, step: int) -> frozenset[str]:
        """By the start of this step."""
        now_min = step * self.step_min + 1e-9
        return frozenset(name for name, at_min in self.repair_min.items() if at_min <= now_min)
