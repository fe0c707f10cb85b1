"""A bound on a programme that is too large for branch and bound over all its decisions."""

import time
from dataclasses import replace

import numpy as np

from controllers.model.program import Program, Role
from controllers.solvers.condensing import condense
from controllers.solvers.highs import Highs, Solution, Status
from controllers.solvers.lazy_rows import LazyRule
from feeders.arrays import Ints

_LAZY = LazyRule(broken=1e-6, room=-1e-6, most=300, spread=True)


def bound_only(program: Program, bus_cluster: Ints, gap: float, seconds: float) -> Solution:
    """Only the switching is whole, since half-live zones would dodge half their losses."""
    deadline = time.monotonic() + seconds
    highs = Highs(program, _LAZY, {"mip_rel_gap": gap}, condense(program, bus_cluster))
    highs.take_in(np.flatnonzero(~program.rows.lazy))
    relaxed = highs.relax(deadline - time.monotonic())
    if relaxed.status is not Status.OPTIMAL:
        return relaxed
    found = highs.branch(program.variables.role == Role.TOPOLOGY, deadline - time.monotonic())
    return replace(found, x=None, bound=max(found.bound, relaxed.bound))
