"""What the `central` controllers of all problems share: settings, fixing and tie-breaking."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from controllers.agents.context import Context
from controllers.base import settings_for
from controllers.model.program import Program, Role, Variables
from controllers.solvers.highs import Solution, Status
from feeders.arrays import Bools, Floats
from feeders.case import Case
from feeders.errors import NoPlanError
from feeders.scenario.schema import Positive, Schema


class CentralSettings(Schema):
    gap: Annotated[float, Field(ge=0, le=1)] = 1e-3
    seconds: Positive = 60.0  # in load pickup, for the whole run; otherwise for each solve

    def seconds_within(self, context: Context, share: float = 1.0) -> float:
        return min(share * self.seconds, context.seconds_left)


def central_settings(case: Case, **defaults: float) -> CentralSettings:
    given = settings_for("central", CentralSettings, case)
    return given.model_copy(update=defaults | given.model_dump(exclude_unset=True))


def amended(program: Program, **figures: Any) -> Program:
    """With other bounds, costs or starts for its variables."""
    return replace(program, variables=replace(program.variables, **figures))


def fixed(program: Program, which: Bools, x: Floats) -> Program:
    lower, upper = program.variables.lower, program.variables.upper
    return amended(program, lower=np.where(which, x, lower), upper=np.where(which, x, upper))


def move_weights(variables: Variables) -> Floats:
    """The power at stake in moving a tap, a capacitor or a generator.

    A correction holds only near the plan that it measured, so among equal plans they stay.
    """
    is_generator = (variables.role == Role.POWER) & np.isfinite(variables.upper)
    return np.where(variables.role == Role.SETTING, variables.size, is_generator)


def required(found: Solution, what: str) -> Floats:
    if found.x is not None:
        return found.x
    if found.status is Status.INFEASIBLE:
        raise NoPlanError(f"No {what} meets the scenario's limits on the linear model.")
    raise NoPlanError(f"HiGHS found no {what} within its time limit.")
