"""Two-sided limits as cvxpy constraints."""

from typing import Any

import numpy as np

from feeders.arrays import Floats


def within(expression: Any, lower: Floats, upper: Floats) -> list[Any]:
    is_fixed = lower == upper
    constraints = []
    if (places := np.flatnonzero(is_fixed)).size:
        constraints.append(expression[places] == lower[places])
    if (places := np.flatnonzero(np.isfinite(lower) & ~is_fixed)).size:
        constraints.append(expression[places] >= lower[places])
    if (places := np.flatnonzero(np.isfinite(upper) & ~is_fixed)).size:
        constraints.append(expression[places] <= upper[places])
    return constraints
