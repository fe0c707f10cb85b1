"""Anderson's acceleration of a fixed-point iteration, with a safeguard."""

from collections import deque

import numpy as np

from feeders.arrays import Floats

_MEMORY = 100
_RIDGE = 1e-7
_MOST_GROWTH = 1.5  # of the residual, before an extrapolated point is given up


class Anderson:
    def __init__(self) -> None:
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY + 1)

    def next(self, plain: Floats, residual: Floats) -> Floats:
        """The next point, from the plain iteration's and the weighted step that leads to it."""
        history = self._history
        if len(history) > 1 and (
            np.linalg.norm(residual) > _MOST_GROWTH * np.linalg.norm(history[-1][1])
        ):
            fallback = history[-1][0]
            history.clear()
            return fallback
        history.append((plain, residual))
        points, residuals = (np.diff(each, axis=0) for each in zip(*history, strict=True))
        if not len(points):
            return plain
        gram = residuals @ residuals.T
        # While a price climbs at a steady pace the residual stands still, and says nothing.
        ridge = _RIDGE * (gram.diagonal() + residual @ residual) + 1e-30
        mix = np.linalg.solve(gram + np.diag(ridge), residuals @ residual)
        return np.asarray(plain - mix @ points)
