"""Folds the three phases of a balanced programme into one, which HiGHS solves far sooner."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from controllers.model.program import Program, Rows
from controllers.sequence.problem import SequenceFormulation, SequenceProblem
from feeders.arrays import Ints

_EQUAL = 1e-7


def folded(problem: SequenceProblem, formulation: SequenceFormulation) -> tuple[Program, Ints]:
    """A programme whose solution y gives x = y[places]. It is unchanged unless it is balanced."""
    program, grid, flow = formulation.program, problem.grid, formulation.flow
    rows, everything = program.rows, np.arange(len(program.variables))
    first_phase = everything.copy()
    link_group = grid.link_branch * len(grid.network.buses) + grid.link_bus
    for block, group in (
        (flow.p, link_group),
        (flow.q, link_group),
        (flow.u, grid.node_bus),
        (formulation.gaps, link_group[problem.wiring.link_switch >= 0]),
    ):
        _, first, member = np.unique(group, return_index=True, return_inverse=True)
        first_phase[block] = block[:, first[member]]
    kept, places = np.unique(first_phase, return_inverse=True)
    spread = sp.csr_array((np.ones(len(places)), (everything, places)))
    matrix = rows.matrix @ spread

    # Balanced means that the equations of all phases have now become the same.
    row_of = np.full(len(places), -1)
    defining = np.flatnonzero(rows.defines >= 0)
    row_of[rows.defines[defining]] = defining
    twins = row_of[first_phase[rows.defines[defining]]]
    apart = (
        abs(matrix[defining] - matrix[twins]).max(),
        *abs(rows.lower[defining] - rows.lower[twins]),
    )
    if max(apart) > _EQUAL or twins.min() < 0:
        return program, everything
    stay = np.setdiff1d(np.arange(len(rows.lower)), defining[defining != twins])
    variables = replace(program.variables.take(kept), cost=program.variables.cost @ spread)
    lower, upper, none = rows.lower[stay], rows.upper[stay], np.full(len(stay), -1)
    fewer = Rows(matrix[stay], lower, upper, rows.bus[stay], none, rows.lazy[stay])
    return Program(variables, fewer, program.constant), places
