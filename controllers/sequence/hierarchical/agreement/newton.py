"""Newton's method on the fixed point of ADMM, which is piecewise linear in the targets.

Plain ADMM passes news on by one zone in an iteration. From the zones' slopes the coordinator finds
where many such iterations would lead, if no further limit came to bind. Where one does and the
residual grows, it makes a shorter move from the last good point.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeders.arrays import Floats, Sparse

# A move goes about as far as 1 / damping plain iterations.
_FIRST_DAMPING, _LEAST_DAMPING = 0.03, 1e-5
_AFTER_GOOD, _AFTER_BAD = 0.5, 4.0
_MOST_ERROR = 0.9  # of the step that the slopes foretold


class Point(NamedTuple):
    target: Floats
    step: Floats  # of the plain iteration
    slopes: Sparse  # of that step, against the target
    metric: Floats  # the weights in which plain iterations never lengthen the step


class Newton:
    def __init__(self) -> None:
        self._damping = _FIRST_DAMPING
        self.good: Point | None = None

    def judge(self, target: Floats, step: Floats) -> bool:
        """Whether the last move was good. While a price climbs, good moves leave the step as is."""
        if (good := self.good) is None:
            return True
        foretold = self._damping * (target - good.target)
        now, before, error, size = (
            np.linalg.norm(good.metric * e) for e in (step, good.step, step - foretold, foretold)
        )
        is_good = self._is_plain or bool(now <= before or error <= _MOST_ERROR * size)
        self._damping = max(
            self._damping * (_AFTER_GOOD if is_good else _AFTER_BAD), _LEAST_DAMPING
        )
        return is_good

    @property
    def _is_plain(self) -> bool:
        return self._damping >= 1

    def next(self) -> Floats:
        assert self.good is not None
        target, step, slopes, _ = self.good
        if self._is_plain:
            return target + step
        damped = self._damping * sp.eye_array(len(target), format="csr") - slopes
        return np.asarray(target + splu(damped.tocsc()).solve(step))
