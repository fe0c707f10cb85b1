"""What every controller is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar, runtime_checkable

from controllers.agents.context import Context, Effort
from feeders.case import Case
from feeders.errors import InputError
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, Prediction, Setting
from feeders.scenario.schema import Schema, checked

_Settings = TypeVar("_Settings", bound=Schema)
_Given = TypeVar("_Given")
_Controller = TypeVar("_Controller", bound="Controller")

Details = dict[str, Any]  # plain JSON, for the result
Maker = Callable[[_Given, Context], _Controller]  # a controller's class, and what it is given


@dataclass(frozen=True, eq=False)
class Proposal:
    plan: Plan
    objective: float
    converged: bool
    bound: float | None = None  # no plan does better on the same model
    details: Details = field(default_factory=dict)
    minimises: bool = False  # whether the objective is a cost

    @property
    def signed_objective(self) -> float:
        """More is better."""
        return -self.objective if self.minimises else self.objective


class Controller(Protocol):
    effort: Effort

    def propose(self) -> Proposal:
        """A plan on the model as it stands. Raises NoPlanError where there is none."""

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        """Learn from the replay of the last proposal."""


@runtime_checkable
class Measuring(Protocol):
    """A controller whose agents read their meters before they plan."""

    def start(self, plain: AcState) -> None:
        """`plain` is the feeder with the faults isolated, and all else left alone."""

    def predict(self, setting: Setting, state: AcState) -> Prediction | None:
        """What its model makes of a step in which the feeder's own controls set the devices."""

    def rule_out(self) -> None:
        """The last proposal's switching breaks a rule that its model does not have."""


@runtime_checkable
class Seeded(Protocol):
    """A controller that starts from the plan of another, which is replayed and corrected first."""

    def searcher(self) -> Controller: ...

    def start_from(
        self, found: Proposal, settings: Sequence[Setting], states: Sequence[AcState]
    ) -> None:
        """The searcher's plan, if it held, with its replay."""


def settings_for(name: str, schema: type[_Settings], case: Case) -> _Settings:
    """A controller's own table of the scenario."""
    try:
        return checked(schema, case.scenario.settings.get(name, {}))
    except InputError as error:
        raise InputError(error.cause, field=f"settings.{name}.{error.field}") from None
