"""What a controller is told at the start of a step: the present, and nothing of the future."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from feeders.arrays import Floats

BLOCKED_MIN = 1000.0  # the travel time to a site whose road is blocked, as in Section V-B


@dataclass(frozen=True)
class Job:
    """A damage on which no crew has started."""

    name: str
    line: str
    repair_min: float


@dataclass(frozen=True, eq=False)
class Situation:
    step: int  # from 0
    lines: tuple[str, ...]  # every line that has been damaged so far
    jobs: tuple[Job, ...]
    under_repair: dict[str, float]  # the minutes that each of these lines still needs
    crews: tuple[str, ...]
    busy_min: Floats  # until each crew has finished the repair in hand
    reach_min: Floats  # from each crew to each job; infinite where no road leads there
    between_min: Floats  # from each job to each job
    # Only for cold load and stored energy: the shares that each step so far has served.
    history: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    stored_kwh: Mapping[str, float] = field(default_factory=dict)  # a unit not named is as it began

    @property
    def unrepaired(self) -> list[str]:
        return [*self.under_repair, *(job.line for job in self.jobs)]
