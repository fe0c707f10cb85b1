"""The agents: one transmission operator, and one operator for each distribution system.

A distribution operator sends its target, the MW and Mvar that it wants. The transmission operator
sends back its response, with the multipliers v and w of (16). Nothing else passes between them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from controllers.transmission.bundle import Bundle
from controllers.transmission.models.feeder import DistributionModel
from controllers.transmission.models.grid import TransmissionModel
from controllers.transmission.problem import OperatorFormulation
from controllers.transmission.solver import InfeasibleError, Solver
from feeders.arrays import Floats
from feeders.network.state import AcState
from feeders.scenario.plan import PlanStep, Setting
from feeders.transmission.measurements import GridState
from feeders.transmission.system import Distribution, Transmission

TARGET_SIZE, RESPONSE_SIZE = 2, 6

SLIGHT = 1e-3  # in weighted MW for each MW or Mvar: a preference that outweighs no load
_FIRST_PENALTY = 5.0  # 2w² times a boundary's limit
_W_RANGE = (0.2, 30.0)  # times the first w
_TOLERANCE_MW = 1e-6
_STUCK = 5.0


class Share(NamedTuple):
    """An operator's part of a finished step."""

    step: PlanStep
    objective: float
    boundary: Floats


class Operator:
    model: TransmissionModel | DistributionModel
    widths: Floats = np.array([np.inf])  # of the pieces of the penalty on the boundary

    def __init__(self, size: int, ceiling: float) -> None:
        self.ceiling = ceiling
        self.own: Floats = np.zeros(size)  # the paper starts from zero too
        self.heard: Floats = np.zeros(size)
        self.v: Floats = np.zeros(size)
        self.w: Floats = np.ones(size)
        self.x: Floats = np.zeros(0)
        self._plans: list[Floats] = []  # of this step
        self._bundle: Bundle | None = None

    def prepare(self, time_is_free: bool, shed_only: bool) -> None:
        """State the step anew. To make the corrections settle, a plan may be held to shedding."""
        picked = self.x[self.formulation.pickups].round() if shed_only else None
        self.formulation: OperatorFormulation = self.model.formulate(time_is_free)
        program, pickups = self.formulation.program, self.formulation.pickups
        self.variables = program.variables
        if picked is not None:
            self.variables.upper[pickups] = picked
        self.solver = Solver(self.model.owner, program, self.formulation.boundary, self.widths)
        self.solver.penalise(self.ceiling, self.ceiling)
        self._bundle = None
        self._forks: list[int] = []

    def decide(self, point: Floats, above: Any, below: Any) -> bool:
        """The mixed-integer optimum, with these prices on the boundary's distance from a point.

        An infinite price is a limit, unless no decision can keep it. Returns whether one changed.
        """
        boundary, before = self.formulation.boundary, self.whole_decisions()
        lower, upper = self.variables.lower.copy(), self.variables.upper.copy()
        lower[boundary] = np.where(np.isinf(below), point - _TOLERANCE_MW, lower[boundary])
        upper[boundary] = np.where(np.isinf(above), point + _TOLERANCE_MW, upper[boundary])
        self.solver.penalise(*(np.minimum(each, self.ceiling)[:, None] for each in (above, below)))
        try:
            self.solver.restrict(
                np.maximum(lower, self.variables.lower), np.minimum(upper, self.variables.upper)
            )
            found = self.solver.whole(point, before)
        except InfeasibleError:
            self.solver.restrict(self.variables.lower, self.variables.upper)
            found = self.solver.whole(point)
        self.solver.penalise(self.ceiling, self.ceiling)
        self.adopt(found.x)
        return before is None or bool((self.x != before.round())[self.variables.integer].any())

    def whole_decisions(self) -> Floats | None:
        """The last solution, if it can start a search."""
        integer = self.variables.integer
        fits = self.x.size == integer.size
        return self.x if fits and (np.abs(self.x - self.x.round())[integer] < 1e-6).all() else None

    def fork(self) -> tuple[float, int]:
        """The most weighted MW that a load picked up in part puts at stake, and a token for it."""
        pickups = self.formulation.pickups
        shares = self.x[pickups]
        stakes = -self.variables.cost[pickups] * (np.abs(shares - shares.round()) > 1e-3) * shares
        self._forks.append(int(pickups[stakes.argmax()]) if stakes.size else 0)
        return float(stakes.max(initial=0)), len(self._forks) - 1

    def relax(self, choices: Sequence[tuple[int, bool]]) -> None:
        """Free every decision, except that the load of each token is on or off."""
        lower, upper = self.variables.lower.copy(), self.variables.upper.copy()
        for token, is_on in choices:
            lower[self._forks[token]] = upper[self._forks[token]] = is_on
        self.solver.restrict(lower, upper)
        self._bundle = None

    def adopt(self, x: Floats) -> None:
        self.x = np.where(self.variables.integer, x.round(), x)
        self.own, self._bundle = x[self.formulation.boundary], None

    def hold_decisions(self) -> None:
        """From here on the whole decisions are fixed, so what is left is a QP."""
        self._fix(self.variables.integer)
        self._bundle = None

    def _fix(self, which: Any) -> None:
        bounds = (self.variables.lower, self.variables.upper)
        self.solver.restrict(*(np.where(which, self.x, each) for each in bounds))

    def _move(self, sign: int) -> float:
        """Solve (17) or (32) for what was last heard. `sign` is that of own power in σ."""
        before = self.own
        self.minimise(sign * self.v, 2 * self.w**2)
        return float(np.abs(self.own - before).max())

    def minimise(self, price: Floats, rho: Floats) -> None:
        """The own cost + price · σ + ½ ρ σ², where σ is the own boundary less the one heard."""
        self._bundle = self._bundle or Bundle(self.solver, self.formulation.reach, self.own)
        self._bundle.minimise(rho, self.heard - price / rho)
        self.x = self._bundle.solution.x
        self.own = self.x[self.formulation.boundary]

    def objective(self) -> float:
        return -self.formulation.program.cost_of(self.x)

    def disclose(self) -> OperatorFormulation:
        """For the central controller alone."""
        return self.formulation

    def keep(self) -> None:
        self._kept = self.x, self.heard, self.v

    def go_back(self) -> None:
        x, self.heard, self.v = self._kept
        self.adopt(x)

    def finish(self) -> Share:
        """Among the plans with the same loads, time and boundary, the one that it prefers."""
        self.hold_decisions()
        self.adopt(self.solver.relaxed(self.own).x)  # without a MILP's tolerances
        self._fix(self.variables.integer | (self.variables.cost != 0))
        self.solver.price(self.formulation.tidy_cost)
        self.solver.penalise(*[10 * self.ceiling] * 2)
        self.adopt(self.solver.relaxed(self.own).x)
        self._plans.append(self.x)
        return Share(self.model.part_of_plan(self.x), self.objective(), self.own)

    def _take(self, back: int) -> Floats:
        """The plan that was made `back` plans before the last. It ends the step."""
        self.x, self._plans = self._plans[-1 - back], []
        return self.x


class DistributionOperator(Operator):
    model: DistributionModel

    def __init__(self, part: Distribution, ceiling: float) -> None:
        super().__init__(TARGET_SIZE, ceiling)
        self.model = DistributionModel(part)

    def prepare(self, time_is_free: bool, shed_only: bool) -> None:
        super().prepare(time_is_free, shed_only)
        self._pick_ups: list[tuple[Floats, Floats]] = []  # an attempt often repeats a target

    def correct(self, measured: tuple[Setting, AcState]) -> None:
        self.model.correct(measured)

    def advance(self, measured: tuple[Setting, AcState] | None, back: int) -> None:
        self.model.advance(self._take(back), measured)

    def outbox(self) -> Floats:
        return self.own

    def hear(self, inbox: Floats) -> None:
        self.heard, self.v, self.w = inbox.reshape(3, TARGET_SIZE)

    def move(self, inbox: Floats) -> tuple[Floats, float]:
        self.hear(inbox)
        moved = self._move(1)
        return self.own, moved

    def pick_up(self) -> bool:
        """(62). Its target is a ceiling, because whole loads could seldom meet it exactly."""
        target, before = self.own, self.whole_decisions()
        for earlier, x in self._pick_ups:
            if before is None and np.abs(earlier - target).max() < 1e-3:
                self.adopt(x)
                return True
        changed = self.decide(target, np.array([np.inf, SLIGHT]), np.array([-SLIGHT, SLIGHT]))
        self._pick_ups.append((target, self.x))
        return changed


class TransmissionOperator(Operator):
    model: TransmissionModel

    def __init__(self, data: Transmission, ceiling: float) -> None:
        super().__init__(TARGET_SIZE * len(data.substations), ceiling)
        self.model = TransmissionModel(data)
        mva = np.repeat([each.mva for each in data.substations], TARGET_SIZE)
        self._first_w = np.sqrt(_FIRST_PENALTY / mva / 2)
        self.w, self._settled_at = self._first_w, self.heard

    def correct(self, measured: GridState | None) -> None:
        self.model.correct(measured)

    def advance(self, measured: GridState | None, back: int) -> None:
        self.model.advance(self._take(back), measured)

    def outbox(self) -> Floats:
        pairs = [each.reshape(-1, TARGET_SIZE) for each in (self.own, self.v, self.w)]
        return np.hstack(pairs).ravel()

    def hear(self, inbox: Floats) -> None:
        self.heard = inbox

    def move(self, inbox: Floats) -> tuple[Floats, float]:
        self.hear(inbox)
        moved = self._move(-1)
        return self.outbox(), moved

    def restart(self) -> None:
        self.w = self._first_w
        if self.is_hopeless():
            self.v = 0 * self.v

    def update_multipliers(self, beta: float) -> Floats:
        """(A-7), and (A-8) for each boundary by itself.

        w grows where a target stands still and the response does not meet it, and shrinks where a
        target is on the move. So what is left to settle goes to the systems that can still move.
        """
        apart, moved = self.heard - self.own, np.abs(self.heard - self._settled_at)
        self.v = self.v + 2 * self.w**2 * apart
        factor = np.where(np.abs(apart) > _STUCK * moved + 1e-5, beta, 1.0)
        factor[moved > _STUCK * np.abs(apart) + 1e-5] = 1 / beta
        self.w = np.clip(self.w * factor, *np.outer(_W_RANGE, self._first_w))
        self._settled_at = self.heard
        return self.outbox()

    def pick_up(self, inbox: Floats) -> bool:
        """(61): whole loads beside the targets. Returns whether a decision changed."""
        self.hear(inbox)
        return self.decide(self.heard, *[np.full(len(inbox), np.inf)] * 2)

    def is_hopeless(self) -> bool:
        """Prices rise without end where the operators' limits leave no boundary power in common."""
        return bool(np.abs(self.v).max() > self.ceiling / 2)
