"""One step as a single MILP, (1) to (3) of Zhao and others: the yardstick of the other schemes."""

from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from controllers.agents.context import Context
from controllers.model.program import Program, Rows, Variables
from controllers.solvers import highs
from controllers.solvers.central import amended, central_settings, fixed, required
from controllers.transmission.controller import Agreement, TransmissionController
from controllers.transmission.operators import TARGET_SIZE, Operator
from controllers.transmission.problem import OperatorFormulation
from feeders.arrays import Floats
from feeders.transmission.system import System

_TIDINESS = 0.01  # the operators' own preferences, against a boundary power that moves


class CentralTransmission(TransmissionController):
    """The operators hand in their whole models, and are told their decisions."""

    is_distributed = False

    def __init__(self, system: System, context: Context) -> None:
        self.settings = central_settings(system.case)
        super().__init__(system, context)
        self._boundary: Floats = np.zeros(TARGET_SIZE * self.count)

    def agree(self) -> Agreement:
        parts = self.operators.broadcast(Operator.disclose)
        self.context.progress("HiGHS")
        seconds = self.settings.seconds_within(self.context)
        program = joint_program(parts)
        outcome = highs.solve(program, gap=self.settings.gap, seconds=seconds)
        best = required(outcome, "step")
        ends = np.cumsum([len(each.program.variables) for each in parts])
        x = self._tidied(program, parts, best)
        self.operators.scatter(Operator.adopt, np.split(x, ends[:-1]))
        bound = -min(outcome.bound, program.cost_of(best))
        return Agreement(
            outcome.status is highs.Status.OPTIMAL,
            bound if np.isfinite(bound) else None,
            {"status": outcome.status.value},
        )

    def _tidied(self, program: Program, parts: list[OperatorFormulation], x: Floats) -> Floats:
        """Among equal plans, boundary powers stay near the last, as they do under ATC."""
        variables, boundary = program.variables, parts[0].boundary
        is_decided = variables.integer | (variables.cost != 0)
        rest = fixed(program, is_decided, x)
        # The MILP's tolerance on its rows must not make this one infeasible.
        rest.variables.upper[is_decided & ~variables.integer] += 1e-6
        rest = amended(rest, cost=_TIDINESS * np.concatenate([each.tidy_cost for each in parts]))
        point, weights = np.zeros((2, len(x)))
        point[boundary], weights[boundary] = self._boundary, 1
        seconds = self.settings.seconds
        tidy = highs.solve(rest, gap=0, seconds=seconds, near=(point, weights)).x
        x = x if tidy is None else tidy
        self._boundary = x[boundary]
        return x


def joint_program(parts: list[OperatorFormulation]) -> Program:
    """The operators' programmes side by side, joined by (9). The transmission's comes first."""
    programs = [each.program for each in parts]
    firsts = np.cumsum([0, *(len(each.variables) for each in programs)])
    picked = sp.eye_array(firsts[-1], format="csr")
    targets = np.concatenate(
        [part.boundary + first for part, first in zip(parts, firsts[:-1], strict=True)][1:]
    )
    equal, zeros = picked[parts[0].boundary] - picked[targets], np.zeros(len(targets))

    def column(records: list[Any], name: str, *more: Any) -> Any:
        return np.concatenate([*(getattr(each, name) for each in records), *more])

    variables, rows = [each.variables for each in programs], [each.rows for each in programs]
    lower = column(rows, "lower", zeros)
    return Program(
        Variables(**{each.name: column(variables, each.name) for each in fields(Variables)}),
        Rows(
            sp.vstack([sp.block_diag([each.matrix for each in rows]), equal], format="csr"),
            lower,
            column(rows, "upper", zeros),
            bus=np.zeros(len(lower), dtype=int),
            defines=np.full(len(lower), -1),
            lazy=np.zeros(len(lower), dtype=bool),
        ),
        sum(each.constant for each in programs),
    )
