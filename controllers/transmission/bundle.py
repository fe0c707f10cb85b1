"""An operator's quadratic programme, (17) or (32), solved through its linear one.

Only the boundary powers y enter the quadratic term, so the problem is

    minimise  φ(y) + ½ Σ ρ (y − centre)²,   φ(y) = the least own cost at y.

φ is convex and piecewise linear. Each linear solve gives one of its planes, and DAQP minimises
over the planes that are known until the next solve confirms the answer. The planes stay with the
operator, so most iterations of ATC need one warm solve or none.
"""

import daqp
import numpy as np

from controllers.transmission.solver import Optimum, Solver
from feeders.arrays import Floats

_CURVATURE = 1e-5  # on φ's own variable, about its last value, because DAQP needs some
_EXACT = 1e-5  # in weighted MW, for each boundary power
_MOST_REFINEMENTS = 40
_MOST_PLANES = 150
_UNBOUNDED = 1e30


class Bundle:
    def __init__(self, solver: Solver, reach: Floats, start: Floats) -> None:
        """No boundary power goes beyond ±`reach`."""
        self.solver, self._reach = solver, reach
        self._planes = np.empty((0, len(reach) + 1))  # slopes, and the value at zero
        self.point, self.solution = start, self._measure(start)

    def minimise(self, rho: Floats, centre: Floats) -> Floats:
        start, level = self.point, self.solution.value
        for _ in range(_MOST_REFINEMENTS):
            point, level = self._over_planes(rho, centre, level)
            if np.abs(point - self.point).max() < 1e-8:
                break
            self.point, self.solution = point, self._measure(point)
            # A long move needs no more accuracy than a part of what it gains.
            allowed = _EXACT * len(point) + 0.1 * rho @ (point - start) ** 2
            if self.solution.value - level <= allowed:
                break
        return self.point

    def _measure(self, point: Floats) -> Optimum:
        found = self.solver.relaxed(point)
        plane = np.append(found.slopes, found.value - found.slopes @ point)
        below = found.value - self._planes @ np.append(point, 1)
        if not below.size or below.min() > 1e-8:
            nearest = np.sort(np.argsort(below)[: _MOST_PLANES - 1])
            self._planes = np.vstack([self._planes[nearest], plane])
        return found

    def _over_planes(self, rho: Floats, centre: Floats, level: float) -> tuple[Floats, float]:
        """The variables are the changes from the last point and level."""
        slopes, here = self._planes[:, :-1], self.point
        rows = np.column_stack([slopes, -np.ones(len(slopes))])
        upper = np.concatenate([self._reach - here, level - self._planes @ np.append(here, 1)])
        lower = np.concatenate([-self._reach - here, np.full(len(slopes), -_UNBOUNDED)])
        step, _, status, _ = daqp.solve(
            np.diag(np.append(rho, _CURVATURE)),
            np.append(rho * (here - centre), 1.0),
            rows,
            upper,
            lower,
            primal_tol=1e-9,
        )
        if status < 0:  # planes so nearly alike that DAQP cannot tell them apart
            if len(self._planes) == 1:
                return here, level
            self._planes = self._planes[len(self._planes) // 2 :]
            return self._over_planes(rho, centre, level)
        point = here + step[:-1]
        return point, float((self._planes @ np.append(point, 1)).max())
