"""What the four controllers share: the operators, their post, and a step put together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controllers.agents.bus import Route
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.base import Proposal
from controllers.transmission.operators import (
    DistributionOperator,
    Share,
    TransmissionOperator,
)
from feeders.arrays import Floats
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, PlanStep, Prediction, Setting
from feeders.transmission.measurements import feeder_setting, feeder_state, grid_state
from feeders.transmission.system import System

_CEILING = 100.0  # times the highest weight: a price that no boundary power is worth
_FREE_PLANS = 2  # of a step; later ones may only shed, so that the corrections settle


@dataclass(frozen=True)
class Agreement:
    """How the operators came to their decisions."""

    converged: bool
    bound: float | None = None
    details: dict[str, Any] = field(default_factory=dict)


class Coordinator:
    """Plans one step at a time. Agent 0 is the transmission operator."""

    transmission_operator: Callable[..., Any] = TransmissionOperator
    distribution_operator: Callable[..., Any] = DistributionOperator
    is_distributed = True
    tolerance_mw = 1e-3  # between the two sides of a boundary

    def __init__(self, system: System, context: Context) -> None:
        self.system, self.context, self.effort = system, context, Effort()
        self.count = len(system.distributions)
        self.driver = Driver(context, self.effort)
        ceiling = _CEILING * max(float(system.case.priority.max()), 1.0)
        self.driver.hire(self.transmission_operator, [(system.transmission, ceiling)])
        self.driver.hire(self.distribution_operator, [(e, ceiling) for e in system.distributions])
        self.time_is_free = False
        self._plans = 0  # of this step

    def prepare(self, shed_only: bool) -> None:
        self.driver.tell("prepare", self.time_is_free, shed_only)

    def agree(self) -> Agreement:
        """Leave each operator with whole decisions."""
        raise NotImplementedError

    def propose(self) -> Proposal:
        self.prepare(shed_only=self._plans >= _FREE_PLANS)
        self._plans += 1
        agreement = self.agree()
        shares: list[Share] = self.driver.tell("finish")
        targets = np.array([each.boundary for each in shares[1:]])
        apart = np.abs(shares[0].boundary.reshape(targets.shape) - targets).max(axis=0)
        details = {
            "boundary_kw": (1000 * targets[:, 0]).round(3).tolist(),
            "boundary_mismatch_mw": float(apart[0]),
            "boundary_mismatch_mvar": float(apart[1]),
        }
        return Proposal(
            Plan(steps=[_joined([each.step for each in shares])]),
            sum(each.objective for each in shares),
            agreement.converged and bool(apart.max() <= self.tolerance_mw + 1e-6),
            agreement.bound,
            details | agreement.details,
        )

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        self.driver.team.call("correct", self._measurements(settings[0], states[0]))

    def advance(self, setting: Setting, state: AcState | None, back: int) -> None:
        """Take the proposal that came `back` before the last.

        Without its AC state, the next step starts from the model's.
        """
        if state is None:
            self.driver.tell("advance", None, back)
        else:
            measured = self._measurements(setting, state)
            self.driver.team.call("advance", [(*each, back) for each in measured])
        self.time_is_free, self._plans = False, 0

    def try_again_without_haste(self) -> None:
        """Plan this step afresh with no cost on its time, because no load was worth that cost."""
        self.time_is_free, self._plans = True, 0

    def _measurements(self, setting: Setting, state: AcState) -> list[tuple[Any, ...]]:
        parts = self.system.distributions
        return [
            (None if state.failure else grid_state(self.system, state),),
            *(((feeder_setting(each, setting), feeder_state(each, state)),) for each in parts),
        ]

    def ask_transmission(self, method: str, *arguments: Any) -> Any:
        return self.driver.team.call(method, [arguments, *[None] * self.count])[0]

    def order_distributions(self, method: str, *arguments: Any) -> list[Any]:
        return self.driver.team.call(method, [None, *[arguments] * self.count])[1:]

    def ask_distributions(self, method: str, inboxes: Sequence[Floats]) -> list[Any]:
        return self.driver.team.call(method, [None, *((each,) for each in inboxes)])[1:]


class Lines:
    """The post between the transmission operator and each distribution operator."""

    def __init__(self, driver: Driver, up_size: int, down_size: int, reliable: bool) -> None:
        """An iteration heals a lost message, but one that stands alone must be `reliable`."""
        systems, self._empty = range(1, driver.size), np.zeros(0)
        self._count = count = len(systems)
        up = [Route(each, 0, np.arange(up_size)) for each in systems]
        down = [Route(0, each, (each - 1) * down_size + np.arange(down_size)) for each in systems]
        self._up = driver.post(up, [0, *[up_size] * count], reliable)
        self._down = driver.post(down, [down_size * count, *[0] * count], reliable)

    def up(self, outboxes: Sequence[Floats]) -> Floats:
        return self._up.deliver([self._empty, *outboxes])[0]

    def down(self, outbox: Floats) -> list[Floats]:
        return self._down.deliver([outbox, *[self._empty] * self._count])[1:]


def _joined(parts: list[PlanStep]) -> PlanStep:
    """The transmission operator's part comes first."""

    def merged(records: Sequence[Any], key: str) -> dict[str, Any]:
        return {name: value for each in records for name, value in getattr(each, key).items()}

    predictions = [each.prediction or Prediction() for each in parts]
    keys = ("switches", "loads", "generators", "capacitors", "taps")
    settings: dict[str, Any] = {key: merged(parts, key) for key in keys}
    return PlanStep(
        **settings,
        dead=[bus for each in parts for bus in each.dead or ()],
        minutes=parts[0].minutes,
        prediction=Prediction(
            voltages_pu=merged(predictions, "voltages_pu"),
            loadings_pct=merged(predictions, "loadings_pct"),
            source_kw=predictions[0].source_kw,
        ),
    )
