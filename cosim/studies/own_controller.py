"""A user's own controller: what it is shown, and how it joins the correction loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from controllers.agents.context import Context, Effort
from controllers.base import Proposal
from controllers.model.lindistflow import Formulation
from controllers.model.program import Program
from controllers.pickup.plain import objective
from controllers.pickup.problem import PickupProblem
from feeders.arrays import Bools, Floats, Ints, Sparse
from feeders.case import Case
from feeders.errors import InputError
from feeders.network.state import AcState
from feeders.scenario.plan import Plan, Setting
from feeders.scenario.scenario import Scenario
from feeders.scenario.schema import checked


class Load(NamedTuple):
    name: str
    zone: int
    kw: tuple[float, ...]  # its draw at each step: rated at first, then as AC measured it
    priority: float
    dispatchable: bool
    may_shed: bool  # while its zone is live


class Switch(NamedTuple):
    name: str
    zones: tuple[int, int]
    phases: int
    normally_closed: bool
    must_open: bool  # to isolate a fault
    locked: bool  # in its normal state
    cost_kw: float  # for each step out of it


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Minimise cost · x, with lower ≤ x ≤ upper and row_lower ≤ matrix x ≤ row_upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    columns: dict[str, Ints]  # of each load, switch, capacitor and regulator: one for each step

    @classmethod
    def of(cls, program: Program, columns: dict[str, Ints]) -> "LinearModel":
        """With copies of all that its user may change."""
        variables, rows = program.variables, program.rows
        cost, lower, upper = variables.cost.copy(), variables.lower.copy(), variables.upper.copy()
        limits = rows.lower.copy(), rows.upper.copy()
        return cls(cost, lower, upper, variables.integer, rows.matrix, *limits, columns)


class Problem:
    """What a controller plans on, with every correction so far. See docs/python.md."""

    def __init__(self, pickup: PickupProblem) -> None:
        self._pickup = pickup
        case, corrections, grid = pickup.case, pickup.corrections, pickup.grid
        zone = (case.circuit.bus_zone + 1).tolist()
        kw = corrections.load_pu.real.T * grid.base_kva
        self.steps: int = case.steps
        self.replays: int = corrections.rounds
        self.supply_kw: list[float] = (corrections.supply_pu[1][:, 0] * grid.base_kva).tolist()
        self.losses_kw: list[float] = (
            corrections.losses_pu.real.sum(axis=1) * grid.base_kva
        ).tolist()
        self.source_zones = {zone[source.buses[0]] for source in case.working_sources}
        self.faulted_zones = {zone[bus] for bus in np.flatnonzero(case.faulted_buses)}
        self.loads = [
            Load(load.name, zone[load.buses[0]], tuple(draw), priority, dispatchable, may_shed)
            for load, draw, priority, dispatchable, may_shed in zip(
                case.network.loads,
                kw.tolist(),
                case.priority.tolist(),
                case.dispatchable.tolist(),
                case.may_shed.tolist(),
                strict=True,
            )
        ]
        self.switches = [
            Switch(
                each.name,
                (zone[each.buses[0]], zone[each.buses[1]]),
                int(case.network.is_phase[list(each.terminals[0])].sum()),
                each.normally_closed,
                each.name in case.isolating_switches,
                each.name in case.locked_switches,
                cost_kw,
            )
            for each, cost_kw in zip(
                case.network.switches, case.switch_costs_kw.tolist(), strict=True
            )
        ]

    @cached_property
    def _formulation(self) -> Formulation:
        return self._pickup.formulate()

    @cached_property
    def model(self) -> LinearModel:
        stated = self._formulation
        return LinearModel.of(stated.program, named_columns(self._pickup, stated))


def named_columns(pickup: PickupProblem, stated: Formulation) -> dict[str, Ints]:
    network = pickup.case.network
    named = (
        ([each.name for each in network.loads], stated.flow.shares),
        (pickup.wiring.switch_names, stated.switching.closed),
        ([each.name for each in network.capacitors], stated.flow.capacitors),
        ([each.name for each in network.regulators], stated.flow.taps),
    )
    return {n: at for names, block in named for n, at in zip(names, block.T, strict=True)}


class OwnController(Protocol):
    def plan(self, problem: Problem) -> Mapping[str, Any] | Floats:
        """A plan with the keys of plan.json, or a solution of `problem.model`."""


def checked_own(own: Any) -> OwnController:
    if not callable(getattr(own, "plan", None)):
        raise InputError("a controller needs a method plan(problem)", type(own).__name__)
    return cast(OwnController, own)


def require_pickup(scenario: Scenario, name: str) -> None:
    if scenario.problem != "pickup":
        cause = f"your own controller can solve load pickup, not a {scenario.problem} problem"
        raise InputError(f"{cause}; check its plan with validate", name)
    scenario.refuse_timed_keys("your own controller", "check its plan with validate")


class OwnPickup:
    """What a user's own controller and their own agents share: the problem, and its corrections."""

    def __init__(self, case: Case) -> None:
        self.pickup, self.effort = PickupProblem(case), Effort()

    def correct(self, settings: Sequence[Setting], states: Sequence[AcState]) -> None:
        self.pickup.correct(settings, states)


class Adapter(OwnPickup):
    def __init__(self, own: OwnController, case: Case, context: Context) -> None:
        super().__init__(case)
        self._own = own

    def propose(self) -> Proposal:
        problem, where = Problem(self.pickup), f"{type(self._own).__name__}.plan"
        answer = self._own.plan(problem)
        if isinstance(answer, Mapping):
            plan = checked(Plan, answer, where)
        else:
            plan = self.pickup.plan(problem._formulation, _solution(answer, problem.model, where))
        if len(plan.steps) != problem.steps:
            cause = f"the scenario has {problem.steps} steps, and the plan {len(plan.steps)}"
            raise InputError(cause, where=where)
        return Proposal(plan, objective(self.pickup.case, plan), converged=True)


def _solution(answer: Any, model: LinearModel, where: str) -> Floats:
    is_vector = isinstance(answer, np.ndarray) and answer.shape == model.cost.shape
    if not is_vector or not np.isfinite(answer).all():
        cause = f"return a plan as a mapping, or an array of {len(model.cost)} finite values"
        raise InputError(f"{cause}, not {type(answer).__name__}", where=where)
    x: Floats = np.where(model.integer, np.round(answer), answer)
    if (worst := np.abs(x - answer).max()) > 1e-3:
        raise InputError(f"an integer variable is {worst:.3g} from a whole value", where=where)
    return x
