"""The grid's power flow and its limits: (43) to (51) of Zhao and others, after Coffrin and
Van Hentenryck's linear-programming approximation of AC power flow (LPAC).

Angles are in hundredths of a radian, and voltage deviations and 1 − cos θ in per cent. On a base
of 100 MVA, an admittance in per unit then turns them straight into MW and Mvar.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from controllers.model.program import Builder, Role, Term, directions
from feeders.arrays import Complexes, Floats, Ints
from feeders.transmission.grid import BASE_MVA, TransmissionGrid

_TANGENTS = np.array([-1, -0.75, -0.5, -0.3, -0.15, 0.15, 0.3, 0.5, 0.75, 1])  # of Δθ max
_WIDEST_RAD = np.radians(40)
_OCTAGON = directions(8).conj()


@dataclass(frozen=True, eq=False)
class GridFlow:
    """The variables' indices."""

    angle: Ints
    deviation: Ints
    sag: Ints  # 1 − cos* of each branch

    @property
    def all(self) -> Ints:
        return np.hstack([self.angle, self.deviation, self.sag])


class Lpac:
    """Complex power as matrix @ state + constant, where the state is `GridFlow.all`."""

    def __init__(self, grid: TransmissionGrid) -> None:
        self.grid, each = grid, grid.branches
        buses = sp.eye_array(len(grid.buses.names), format="csr")
        start, end, diagonal = buses[each.start], buses[each.end], sp.diags_array
        self.across = start - end
        # Δθ max: a little beyond the angle at which a branch reaches its rating.
        at_rating = each.rating_mva / BASE_MVA * np.abs(each.impedance_pu)
        self.widest_rad = np.minimum(1.3 * at_rating, _WIDEST_RAD)

        # (44) and (45), with the voltage at the start taken behind the ideal ratio.
        series = (1 / each.impedance_pu).conj()
        behind, shift = diagonal(1 / each.ratio) @ start, 100 / each.ratio - 100
        by_angle = diagonal(-1j * series) @ self.across
        by_deviation = diagonal(1j * series.imag) @ (behind - end)
        self.sent = sp.hstack([by_angle, by_deviation, diagonal(series)], format="csr")
        self.sent_constant = 1j * series.imag * shift
        self._returned = returned = sp.hstack([-by_angle, -by_deviation, diagonal(series)]).tocsr()

        # Line charging and shunts follow the squared voltage, 1 + 2δ.
        half = each.charging_pu / 2
        shunt_pu = (
            grid.buses.shunt_mvar / BASE_MVA + start.T @ (half / each.ratio**2) + end.T @ half
        )
        shunts = sp.hstack([0 * buses, diagonal(-2j * shunt_pu), 0 * start.T])
        self._injected = sp.csr_array(start.T @ self.sent + end.T @ returned + shunts)
        self.has_var_losses = True
        self.injected_constant = self.across.T @ self.sent_constant - 1j * BASE_MVA * shunt_pu
        self._returned_constant = -self.sent_constant

    @property
    def injected(self) -> sp.csr_array:
        """Without var losses, cos* takes no part in the balance of Mvar."""
        is_sag = np.arange(self._injected.shape[1]) >= 2 * len(self.grid.buses.names)
        left_out = sp.diags_array(is_sag * (0.0 if self.has_var_losses else 1.0))
        return sp.csr_array(self._injected - 1j * self._injected.imag @ left_out)

    def invented_mvar(self, state: Floats) -> float:
        """What a solution absorbs by keeping cos* below its tangents, as no real branch can."""
        count = len(self.grid.buses.names)
        beyond = state[2 * count :] - self._sag(state[:count])
        return float(-2 * (1 / self.grid.branches.impedance_pu).imag @ beyond)

    def fit_branches(self, voltages_pu: Complexes) -> None:
        """Make the flows that the ratings judge exact at these voltages."""
        each, state = self.grid.branches, self.state(voltages_pu)
        start, end = voltages_pu[each.start] / each.ratio, voltages_pu[each.end]
        current = BASE_MVA * ((start - end) / each.impedance_pu).conj()
        self.sent_constant = start * current - self.sent @ state
        self._returned_constant = -end * current - self._returned @ state

    def add(self, builder: Builder, band_pu: tuple[Floats, Floats], rating_mva: Floats) -> GridFlow:
        grid, buses = self.grid, np.arange(len(self.grid.buses.names))
        at = grid.branches.start
        free = np.where(buses == grid.units.bus[grid.units.slack], 0, np.inf)
        flow = GridFlow(
            builder.variables(Role.VOLTAGE, buses, -free, free),
            builder.variables(Role.VOLTAGE, buses, *(100 * each - 100 for each in band_pu)),  # (28)
            builder.variables(Role.VOLTAGE, at, 0, 100 - 100 * np.cos(self.widest_rad)),  # (46)
        )
        for slope, at_zero in zip(*self._tangents(), strict=True):  # (47)
            terms: list[Term] = [(1, flow.sag), (sp.diags_array(-slope) @ self.across, flow.angle)]
            builder.rows(at, terms, lower=at_zero, lazy=True)
        for normal in _OCTAGON:  # (48) to (51)
            shift = (self.sent_constant * normal).real
            terms = [(real_part(self.sent * normal), flow.all)]
            builder.rows(at, terms, -rating_mva - shift, rating_mva - shift, lazy=True)
        return flow

    def _tangents(self) -> tuple[Floats, Floats]:
        points = np.outer(_TANGENTS, self.widest_rad)
        return np.sin(points), 100 * (1 - np.cos(points) - points * np.sin(points))

    def state(self, voltages_pu: Complexes) -> Floats:
        """The model's variables at these voltages."""
        reference = voltages_pu[self.grid.units.bus[self.grid.units.slack]]
        angle = 100 * np.angle(voltages_pu / reference)
        return np.concatenate([angle, 100 * np.abs(voltages_pu) - 100, self._sag(angle)])

    def _sag(self, angle: Floats) -> Floats:
        slopes, at_zero = self._tangents()
        return np.asarray((slopes * (self.across @ angle) + at_zero).max(axis=0).clip(0))

    def sent_mva(self, state: Floats) -> Complexes:
        return np.asarray(self.sent @ state + self.sent_constant)

    def loadings_pct(self, state: Floats, volts_pu: Floats) -> Floats:
        """The current at the heavier end of each branch, as the replay rates it."""
        each = self.grid.branches
        ends = np.array([self.sent_mva(state), self._returned @ state + self._returned_constant])
        volts = volts_pu[[each.start, each.end]]
        mva = np.abs(ends - 0.5j * BASE_MVA * each.charging_pu * volts**2)
        return np.asarray(100 * (mva / volts).max(axis=0) / each.rating_mva)

    def injected_mva(self, state: Floats) -> Complexes:
        return np.asarray(self.injected @ state + self.injected_constant)


def octagon_norm(mva: Complexes) -> Floats:
    """The smallest rating whose octagon holds each flow."""
    return np.asarray(np.abs(np.outer(mva, _OCTAGON).real).max(axis=1))


def real_part(matrix: sp.csr_array) -> sp.csr_array:
    part = sp.csr_array(matrix.real, copy=True)
    part.data[np.abs(part.data) < 1e-12] = 0
    part.eliminate_zeros()
    return part
