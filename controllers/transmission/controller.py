"""What the four controllers share: the operators, their messages, and a step put together."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controllers.agents.bus import Route
from controllers.agents.context import Context, Effort
from controllers.agents.driver import Driver
from controllers.agents.team import Agents
from controllers.base import Proposal
from controllers.transmission.operators import DistributionOperator, Operator, TransmissionOperator
from feeders.arrays import Floats
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, PlanStep, Prediction, Setting
from feeders.transmission.measurements import GridState, feeder_setting, feeder_state, grid_state
from feeders.transmission.system import System

_CEILING = 100.0  # times the highest weight: a price that no boundary power is worth
_FREE_PLANS = 2  # of a step; later ones may only shed, so that the corrections settle


@dataclass(frozen=True)
class Agreement:
    """How the operators came to their decisions."""

    converged: bool
    bound: float | None = None
    details: dict[str, Any] = field(default_factory=dict)


class TransmissionController:
    """Plans one step at a time. Agent 0 is the transmission operator."""

    transmission_operator = TransmissionOperator
    distribution_operator = DistributionOperator
    is_distributed = True
    tolerance_mw = 1e-3  # between the two sides of a boundary

    def __init__(self, system: System, context: Context) -> None:
        self.system, self.context, self.effort = system, context, Effort()
        self.count = len(system.distributions)
        self.driver = Driver(context, self.effort)
        ceiling = _CEILING * max(float(system.case.priority.max()), 1.0)
        parts = [(each, ceiling) for each in system.distributions]
        self.grid = self.driver.spawn(self.transmission_operator, [(system.transmission, ceiling)])
        self.feeders = self.driver.spawn(self.distribution_operator, parts)
        self.operators: Agents[Operator] = Agents(self.driver.team, range(self.driver.size))
        self.time_is_free = False
        self._plans = 0  # of this step

    def prepare(self, shed_only: bool) -> None:
        self.operators.broadcast(Operator.prepare, self.time_is_free, shed_only)

    def agree(self) -> Agreement:
        """Leave each operator with whole decisions."""
        raise NotImplementedError

    def propose(self) -> Proposal:
        self.prepare(shed_only=self._plans >= _FREE_PLANS)
        self._plans += 1
        agreement = self.agree()
        shares = self.operators.broadcast(Operator.finish)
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
        grid, feeders = self._measurements(settings[0], states[0])
        self.grid.ask(TransmissionOperator.correct, grid)
        self.feeders.scatter(DistributionOperator.correct, feeders)

    def advance(self, setting: Setting, state: AcState | None, back: int) -> None:
        """Take the proposal that came `back` before the last.

        Without its AC state, the next step starts from the model's.
        """
        unmeasured = None, [None] * self.count
        grid, feeders = unmeasured if state is None else self._measurements(setting, state)
        self.grid.ask(TransmissionOperator.advance, grid, back)
        self.feeders.scatter(DistributionOperator.advance, feeders, back)
        self.time_is_free, self._plans = False, 0

    def try_again_without_haste(self) -> None:
        """Plan this step afresh with no cost on its time, because no load was worth that cost."""
        self.time_is_free, self._plans = True, 0

    def _measurements(
        self, setting: Setting, state: AcState
    ) -> tuple[GridState | None, list[tuple[Setting, AcState]]]:
        parts = self.system.distributions
        feeders = [(feeder_setting(each, setting), feeder_state(each, state)) for each in parts]
        return None if state.failure else grid_state(self.system, state), feeders


class Lines:
    """The message buses between the transmission operator and each distribution operator."""

    def __init__(self, driver: Driver, up_size: int, down_size: int, reliable: bool) -> None:
        """An iteration heals a lost message, but one that stands alone must be `reliable`."""
        systems, count = range(1, driver.size), driver.size - 1
        up = [Route(each, 0, np.arange(up_size)) for each in systems]
        down = [Route(0, each, (each - 1) * down_size + np.arange(down_size)) for each in systems]
        self._up = driver.bus(up, [0, *[up_size] * count], reliable)
        self._down = driver.bus(down, [down_size * count, *[0] * count], reliable)

    def up(self, outboxes: Sequence[Floats]) -> Floats:
        return self._up.deliver(outboxes)[0]

    def down(self, outbox: Floats) -> list[Floats]:
        return self._down.deliver([outbox])[1:]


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
