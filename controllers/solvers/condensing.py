"""Eliminates the flows and voltages, which equations define, from a programme."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from controllers.model.program import Program
from feeders.arrays import Bools, Floats, Ints, Sparse

_FAR_PU = 100.0  # bounds a free variable, without which infeasibility is slow to prove


class Elimination:
    """Solves equations @ x = values for the `defined` variables."""

    def __init__(self, equations: Sparse, values: Floats, defined: Ints) -> None:
        self._equations, self._values, self.defined = equations, values, defined
        self._factors = splu(equations[:, defined].tocsc())
        self.offset: Floats = self._factors.solve(values)  # where all other variables are zero

    def slopes(self, given: Ints) -> Floats:
        """Defined × given variables."""
        return np.asarray(-self._factors.solve(self._equations[:, given].toarray()))

    def follow(self, moves: Floats) -> Floats:
        """How the defined variables move with each column of the others' moves."""
        return np.asarray(-self._factors.solve(self._equations @ moves))

    def complete(self, x: Floats) -> Floats:
        """Put in the defined variables that go with the others."""
        x[self.defined] = 0
        x[self.defined] = self._factors.solve(self._values - self._equations @ x)
        return x


@dataclass(frozen=True, eq=False)
class Condensation:
    """x = expand @ x[kept] + offset"""

    kept: Ints
    expand: Sparse
    offset: Floats
    is_used_up: Bools  # the rows that defined what is gone
    bounds: Floats  # the lower and the upper ones of what is kept


def whole(program: Program) -> Condensation:
    """With nothing eliminated."""
    count, none = len(program.variables), np.zeros_like(program.rows.lazy)
    bounds = np.array([program.variables.lower, program.variables.upper])
    identity = sp.eye_array(count, format="csr")
    return Condensation(np.arange(count), identity, np.zeros(count), none, bounds)


def condense(program: Program, bus_cluster: Ints) -> Condensation:
    """Within each cluster. Values at their borders stay, which keeps the result sparse."""
    variables, rows = program.variables, program.rows
    entries = rows.matrix.tocoo()
    stays = np.isfinite(variables.lower) | np.isfinite(variables.upper) | (variables.cost != 0)
    crosses = bus_cluster[rows.bus[entries.row]] != bus_cluster[variables.bus[entries.col]]
    stays[entries.col[crosses]] = True
    is_used_up = (rows.defines >= 0) & ~stays[rows.defines]
    gone, definitions = rows.defines[is_used_up], rows.matrix[is_used_up]
    kept = np.setdiff1d(np.arange(len(variables)), gone)
    given, values = definitions[:, kept], rows.lower[is_used_up]

    offset = np.zeros(len(variables))
    parts: list[tuple[Ints, Ints, Floats]] = [(kept, np.arange(len(kept)), np.ones(len(kept)))]
    count, blocks = connected_components(definitions[:, gone], directed=False)
    for block in (np.flatnonzero(blocks == label) for label in range(count)):
        inside = Elimination(definitions[block], values[block], gone[block])
        inputs = np.unique(given[block].indices)
        offset[gone[block]], slopes = inside.offset, inside.slopes(kept[inputs])
        row, column = np.nonzero(slopes)
        parts.append((gone[block][row], inputs[column], slopes[row, column]))
    row, column, slope = (np.concatenate(each) for each in zip(*parts, strict=True))
    expand = sp.csr_array((slope, (row, column)), shape=(len(variables), len(kept)))
    bounds = np.clip([variables.lower[kept], variables.upper[kept]], -_FAR_PU, _FAR_PU)
    return Condensation(kept, expand, offset, is_used_up, bounds)
