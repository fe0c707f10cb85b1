"""What every controller is given, and what it gives back."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

from controllers.channel import Channel
from controllers.team import LocalTeam, Team
from feeders.case import Case
from feeders.errors import InputError
from feeders.plan import Plan, Setting
from feeders.schema import Schema, checked
from feeders.state import AcState

_Settings = TypeVar("_Settings", bound=Schema)


@dataclass
class Context:
    """How one run is carried out."""

    seed: int = 0
    deadline: float = math.inf  # on the clock of time.monotonic
    progress: Callable[[str], None] = lambda text: None
    team: Callable[[], Team] = LocalTeam
    channel: Channel = field(default_factory=Channel)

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


@dataclass(frozen=True, eq=False)
class Proposal:
    plan: Plan
    objective: float
    converged: bool
    bound: float | None = None  # no plan does better on the same model
    details: dict[str, Any] = field(default_factory=dict)  # plain JSON, for the result
    minimises: bool = False  # whether the objective is a cost
    is_draft: bool = False  # left unconverged on purpose, as its model is still far off

    @property
    def merit(self) -> float:
        return -self.objective if self.minimises else self.objective


class Controller(Protocol):
    effort: Effort

    def __init__(self, case: Case, context: Context) -> None: ...

    def propose(self) -> Proposal:
        """A plan on the model as it stands. Raises NoPlanError where there is none."""

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        """Learn from the replay of the last proposal."""


def settings_for(name: str, schema: type[_Settings], case: Case) -> _Settings:
    """A controller's own table of the scenario."""
    try:
        return checked(schema, case.scenario.settings.get(name, {}))
    except InputError as error:
        raise InputError(error.cause, field=f"settings.{name}.{error.field}") from None
