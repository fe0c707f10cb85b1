"""Plain ATC, Appendix A of Zhao and others: every operator keeps its whole decisions throughout.

HiGHS solves no mixed-integer QP, so the quadratic penalty is piecewise linear here. Its pieces
begin at 0.2 kW and grow by 30% each, which keeps it within 2% of the parabola beyond the first.
"""

import numpy as np

from controllers.transmission.cascading.cascade import Cascade, CascadeSettings, Count
from controllers.transmission.controller import Agreement
from controllers.transmission.operators import DistributionOperator, Operator, TransmissionOperator
from feeders.arrays import Floats

_CORNERS_MW = np.append(0, 2e-4 * 1.3 ** np.arange(60))


class _WholeDecisions(Operator):
    widths = np.append(np.diff(_CORNERS_MW)[:-1], np.inf)

    def _move(self, sign: int) -> float:
        """Whole decisions need a heavy penalty, under which a short move proves little."""
        before = self.own
        super()._move(sign)
        return float((np.abs(self.own - before) * np.maximum(2 * self.w**2, 1)).max())

    def minimise(self, price: Floats, rho: Floats) -> None:
        slopes = np.outer(rho, (_CORNERS_MW[1:] + _CORNERS_MW[:-1]) / 2)
        self.solver.penalise(slopes + price[:, None], slopes - price[:, None])
        self.adopt(self.solver.whole(self.heard, self.whole_decisions()).x)
        self.solver.penalise(self.ceiling, self.ceiling)


class _Transmission(_WholeDecisions, TransmissionOperator):
    pass


class _Distribution(_WholeDecisions, DistributionOperator):
    pass


class PlainSettings(CascadeSettings):
    outer_iterations: Count = 50


class PlainAtc(Cascade):
    name = "atc"
    schema = PlainSettings
    transmission_operator = _Transmission
    distribution_operator = _Distribution

    def agree(self) -> Agreement:
        self.outer = self.inner = 0
        converged = self.cascade("whole")
        return Agreement(converged, details={"loops": [self.outer, self.inner]})
