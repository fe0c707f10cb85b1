"""A mixed-integer linear programme as sparse matrices, in which everything has a place.

Each variable and row belongs to a bus, so that the programme can be partitioned among agents.
An equation may name the variable that it defines, so that an agent can eliminate that variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from feeders.arrays import Bools, Complexes, Floats, Ints, Sparse

# Regular polygons in the P–Q plane stand in for circular limits.
LINE_SIDES, INVERTER_SIDES = 12, 16


class Role(IntEnum):
    """What a variable stands for. The last three take whole values."""

    POWER = 0
    VOLTAGE = 1  # squared
    SHARE = 2
    TOPOLOGY = 3
    SETTING = 4
    PICKUP = 5


@dataclass(frozen=True, eq=False)
class Variables:
    lower: Floats
    upper: Floats
    cost: Floats
    start: Floats  # where a search begins, and what it prefers among equals
    size: Floats  # the power, in pu, that is at stake in the variable
    role: Ints
    bus: Ints
    step: Ints

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def integer(self) -> Bools:
        return self.role >= Role.TOPOLOGY

    def take(self, which: Ints) -> "Variables":
        return Variables(**{name: values[which] for name, values in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Rows:
    matrix: Sparse
    lower: Floats
    upper: Floats
    bus: Ints
    defines: Ints  # a variable, or -1
    lazy: Bools  # seldom binding, so a solver may leave it out until it is broken
    rounding_margin: Floats | None = None  # to keep from the lower and upper limits while rounding

    def take(self, which: Bools) -> "Rows":
        """Without their rounding margins."""
        return Rows(**{k: v[which] for k, v in vars(self).items() if k != "rounding_margin"})


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost · x + constant, with lower ≤ x ≤ upper and lower ≤ matrix x ≤ upper."""

    variables: Variables
    rows: Rows
    constant: float = 0.0

    def cost_of(self, x: Floats) -> float:
        return float(self.variables.cost @ x + self.constant)

    def excess(self, x: Floats) -> Floats:
        """By how much each row is broken; negative where it has room."""
        values = self.rows.matrix @ x
        excess: Floats = np.maximum(values - self.rows.upper, self.rows.lower - values)
        return excess


Term = tuple[Any, Ints]  # coefficients, and the variables (steps × n) that they multiply


class Builder:
    """Collects blocks of variables and rows, each shaped steps × elements."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.constant = 0.0
        self._variables: list[dict[str, Any]] = []
        self._rows: list[dict[str, Any]] = []
        self._entries: list[tuple[Any, Any, Any]] = []
        self._variable_count = 0
        self._row_count = 0

    def variables(
        self,
        role: Role | Ints,
        bus: Ints,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        cost: ArrayLike = 0.0,
        start: ArrayLike = 0.0,
        size: ArrayLike = 1.0,
    ) -> Ints:
        """One variable for each step and each entry of `bus`. Returns their indices."""
        shape = (self.steps, len(bus))
        real = {"lower": lower, "upper": upper, "cost": cost, "start": start, "size": size}
        whole = {"role": role, "bus": bus, "step": np.arange(self.steps)[:, None]}
        self._variables.append(_spread(real, shape, float) | _spread(whole, shape, int))
        indices = self._variable_count + np.arange(shape[0] * shape[1]).reshape(shape)
        self._variable_count += indices.size
        return indices

    def rows(
        self,
        bus: Ints,
        terms: Sequence[Term],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        defines: ArrayLike = -1,
        lazy: bool = False,
    ) -> None:
        """One row for each entry of `bus`, and each step that the terms cover.

        A term's coefficients are a sparse matrix (rows × variables), a list of such matrices with
        one for each step, or numbers that multiply the variables element by element.
        """
        shape = (len(terms[0][1]), len(bus))
        indices = self._row_count + np.arange(shape[0] * shape[1]).reshape(shape)
        self._row_count += indices.size
        self._rows.append(
            _spread({"lower": lower, "upper": upper}, shape, float)
            | _spread({"bus": bus, "defines": defines}, shape, int)
            | _spread({"lazy": lazy}, shape, bool)
        )
        for coefficients, variables in terms:
            if sp.issparse(coefficients):
                coefficients = [coefficients.tocoo()] * shape[0]
            if isinstance(coefficients, list):
                for step, matrix in enumerate(each.tocoo() for each in coefficients):
                    self._entries.append(
                        (indices[step, matrix.row], variables[step, matrix.col], matrix.data)
                    )
            else:
                values = np.broadcast_to(coefficients, shape)
                self._entries.append((indices.ravel(), variables.ravel(), values.ravel()))

    def equations(
        self, bus: Ints, terms: Sequence[Term], value: ArrayLike, *, defines: ArrayLike = -1
    ) -> None:
        self.rows(bus, terms, value, value, defines=defines)

    def build(self) -> Program:
        # Zero entries stay, so that who shares which variable never depends on the figures.
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        shape = (self._row_count, self._variable_count)
        matrix = sp.csr_array((values.astype(float), (rows, columns)), shape=shape)
        return Program(
            Variables(**_joined(self._variables)),
            Rows(matrix, **_joined(self._rows)),
            self.constant,
        )


def _spread(fields: dict[str, Any], shape: tuple[int, int], kind: type) -> dict[str, Any]:
    return {k: np.broadcast_to(np.asarray(v, dtype=kind), shape).ravel() for k, v in fields.items()}


def _joined(blocks: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def sparse(entries: Sequence[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """A matrix from (row, column, value) entries; repeated places add up."""
    rows, columns, values = zip(*entries, strict=True) if entries else ((), (), ())
    places = np.array(rows, dtype=int), np.array(columns, dtype=int)
    return sp.csr_array((np.array(values) * 1.0, places), shape=shape)


def directions(sides: int) -> Complexes:
    """The outward normals of half a polygon's sides; the others are their opposites."""
    return np.asarray(np.exp(2j * np.pi * np.arange(sides // 2) / sides))


def line_norm(power: Complexes) -> Floats:
    """The smallest rating whose polygon holds each power."""
    return np.asarray(np.abs((power[..., None] * directions(LINE_SIDES).conj()).real).max(axis=-1))
