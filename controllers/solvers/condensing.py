"""Eliminates the flows and voltages inside each cluster from a whole programme."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from controllers.model.program import Program
from feeders.arrays import Bools, Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Condensation:
    """x = expand @ x[kept] + offset"""

    kept: Ints
    expand: Sparse
    offset: Floats
    is_used_up: Bools  # the rows that defined what is gone


def condense(program: Program, bus_cluster: Ints) -> Condensation:
    """Values at the clusters' borders stay, which keeps the result sparse."""
    variables, rows = program.variables, program.rows
    entries = rows.matrix.tocoo()
    stays = np.isfinite(variables.lower) | np.isfinite(variables.upper) | (variables.cost != 0)
    crosses = bus_cluster[rows.bus[entries.row]] != bus_cluster[variables.bus[entries.col]]
    stays[entries.col[crosses]] = True
    is_used_up = (rows.defines >= 0) & ~stays[rows.defines]
    gone, definitions = rows.defines[is_used_up], rows.matrix[is_used_up]
    kept = np.setdiff1d(np.arange(len(variables)), gone)
    square, given, values = definitions[:, gone], definitions[:, kept], rows.lower[is_used_up]

    offset = np.zeros(len(variables))
    parts = [(kept, np.arange(len(kept)), np.ones(len(kept)))]
    count, blocks = connected_components(square, directed=False)
    for block in (np.flatnonzero(blocks == label) for label in range(count)):
        factors, inputs = splu(square[block][:, block].tocsc()), np.unique(given[block].indices)
        offset[gone[block]] = factors.solve(values[block])
        slopes = -factors.solve(given[block][:, inputs].toarray())
        row, column = np.nonzero(slopes)
        parts.append((gone[block][row], inputs[column], slopes[row, column]))
    row, column, slope = (np.concatenate(each) for each in zip(*parts, strict=True))
    expand = sp.csr_array((slope, (row, column)), shape=(len(variables), len(kept)))
    return Condensation(kept, expand, offset, is_used_up)
