"""Solves a programme whole, through cvxpy and HiGHS."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

import cvxpy as cp
import numpy as np

from controllers.model.program import Program
from controllers.solvers.modelling import within
from feeders.arrays import Bools, Floats

_BROKEN = 1e-5
_NEARLY_BINDING = 0.22  # a little more than the usual band of squared voltage
_HAS_SOLUTION = 2  # HiGHS's kSolutionStatusFeasible


class Status(StrEnum):
    OPTIMAL = "optimal"  # within the gap that was asked for
    TIME_LIMIT = "time limit"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, eq=False)
class Outcome:
    status: Status
    x: Floats | None = None
    bound: float = -np.inf  # on the cost, with the programme's constant


def solve(
    program: Program,
    *,
    gap: float,
    seconds: float,
    integer: Bools | None = None,
    near: tuple[Floats, Floats] | None = None,
    guess: Floats | None = None,
    options: Mapping[str, float | str] | None = None,
) -> Outcome:
    """Minimise the cost, plus weights · |x − point| where `near` is (point, weights).

    Lazy rows join as they come close to binding, first at `guess` and then at each solution.
    `options` are HiGHS's own.
    """
    deadline = time.monotonic() + seconds
    integer = program.variables.integer if integer is None else integer
    working = ~program.rows.lazy
    if guess is None and integer.any() and not working.all():
        guess = solve(program, gap=gap, seconds=seconds, integer=np.zeros_like(integer)).x
    point = program.variables.start if guess is None else guess
    while True:
        working = working | (program.excess(point) > -_NEARLY_BINDING)
        left = deadline - time.monotonic()
        outcome = _solve(program, working, integer, near, gap, left, options or {})
        if outcome.x is None or (program.excess(outcome.x)[~working] < _BROKEN).all():
            return outcome
        point = outcome.x


def _solve(
    program: Program,
    working: Bools,
    integer: Bools,
    near: tuple[Floats, Floats] | None,
    gap: float,
    seconds: float,
    options: Mapping[str, float | str],
) -> Outcome:
    variables, rows = program.variables, program.rows
    if seconds <= 0:
        return Outcome(Status.TIME_LIMIT)
    integer = integer & (variables.lower < variables.upper)
    x = cp.Variable(
        len(variables),
        integer=np.nonzero(integer) if integer.any() else False,
        bounds=[variables.lower, variables.upper],
    )
    cost = variables.cost @ x
    if near is not None and (moved := np.flatnonzero(near[1])).size:
        cost += near[1][moved] @ cp.abs(x[moved] - near[0][moved])
    limits = within(rows.matrix[working] @ x, rows.lower[working], rows.upper[working])
    problem = cp.Problem(cp.Minimize(cost), limits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # cvxpy calls a time limit "inaccurate"
        problem.solve(solver=cp.HIGHS, mip_rel_gap=gap, time_limit=min(seconds, 1e9), **options)
    if problem.status not in (cp.OPTIMAL, cp.USER_LIMIT):
        return Outcome(Status.INFEASIBLE)
    status = Status.OPTIMAL if problem.status == cp.OPTIMAL else Status.TIME_LIMIT
    info = problem.solver_stats.extra_stats
    if integer.any():
        bound = info.mip_dual_bound
    else:
        bound = problem.value if status is Status.OPTIMAL else -np.inf
    found = None
    if info.primal_solution_status == _HAS_SOLUTION:
        found = np.where(integer, np.round(x.value), x.value)
    return Outcome(status, found, float(bound + program.constant))
