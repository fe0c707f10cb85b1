"""How one run is carried out, and what it has spent."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from controllers.agents.channel import Channel
from controllers.agents.team import LocalTeam, Team


@dataclass
class Context:
    """How one run is carried out."""

    seed: int = 0
    deadline: float = math.inf  # on the clock of time.monotonic
    progress: Callable[[str], None] = lambda text: None
    team: Callable[[], Team] = LocalTeam
    channel: Channel = field(default_factory=Channel)
    teams: list[Team] = field(default_factory=list)  # those made so far

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()


class Residual(NamedTuple):
    iteration: int
    phase: str
    primal: float
    dual: float


@dataclass
class Effort:
    """What a controller has spent since it was made."""

    iterations: int = 0
    messages: int = 0
    message_bytes: int = 0
    residuals: list[Residual] = field(default_factory=list)
