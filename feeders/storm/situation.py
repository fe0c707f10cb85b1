"""What a controller is told at the start of a step: the present, and nothing of the future."""

from dataclasses import dataclass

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

    @property
    def unrepaired(self) -> list[str]:
        return [*self.under_repair, *(job.line for job in self.jobs)]
