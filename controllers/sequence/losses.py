"""Piecewise-linear losses: (20) to (23) of Shen and others.

A branch loses z (L(P) + L(Q)), where P and Q are summed over its phases and L joins points of the
parabola by straight segments. What unbalance and low voltage add is left to the corrections.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from controllers.model.corrections import Corrections, corrected, reactive_loss_slopes
from controllers.model.grid import Grid
from controllers.model.lindistflow import Flow
from controllers.model.program import Builder, sparse
from feeders.arrays import Bools, Floats, Ints, Sparse
from feeders.case import Case
from feeders.network.state import AcState
from feeders.scenario.plan import Setting

_HEADROOM = 1.5  # for losses, and for voltages above the base
_IDEAL_DROP_PU = 1e-3  # under the feeder's whole load; a switch with more is a line that can open


def on_segments(flows: Floats, widths: Floats, segments: int) -> tuple[Floats, Floats]:
    """L of (22) at each flow, and the flow's segment, counted from 0. The last one has no end."""
    size = np.abs(flows)
    segment = np.minimum(size // widths, segments - 1)
    return widths * ((2 * segment + 1) * size - segment * (segment + 1) * widths), segment


class Losses:
    """Arrays over *squares* hold every lossy branch's L(P), and then every one's L(Q)."""

    def __init__(self, case: Case, grid: Grid, segments: int) -> None:
        self.grid, self.segments = grid, segments
        whole_drop = np.abs(grid.drop.diagonal()) * np.abs(grid.load_pu).sum() / 3
        lossy = {
            index: links
            for index, links in grid.links_of.items()
            if segments
            if not grid.network.branches[index].is_switch or whole_drop[links[0]] > _IDEAL_DROP_PU
        }
        entries = [(row, link, 1.0) for row, links in enumerate(lossy.values()) for link in links]
        self._total: Sparse = sparse(entries, (len(lossy), len(grid.link_end)))
        phases = self._total.sum(axis=1)
        first = np.array([links[0] for links in lossy.values()], dtype=int)
        self.bus: Ints = np.tile(grid.link_bus[first], 2)

        # With equal currents in its phases a branch shows its positive-sequence impedance.
        per_phase = (self._total @ grid.drop.sum(axis=1)).conj() / phases**3
        draw = grid.arrive @ self._total.T @ sp.diags_array(per_phase)
        self.draw: Sparse = sp.hstack([draw, draw], format="csr")  # from the squares to the nodes

        amps = np.array([case.limit_amps[list(grid.network.bank(each))].sum() for each in lossy])
        rating_kva = amps * grid.base_kv[grid.link_end[first]] * phases
        most = np.minimum(rating_kva / grid.base_kva, max(np.abs(grid.load_pu).sum(), 1e-3))
        self.widths: Floats = np.tile(most, 2) / max(segments, 1)

        # Without a ceiling, a MILP would use a branch of almost no resistance as a free reactor.
        generators_kva = sum(each.kva for each in grid.network.generators)
        all_pu = np.abs([*grid.load_pu, *grid.capacitor_pu, generators_kva / grid.base_kva]).sum()
        heaviest = _HEADROOM * np.minimum(rating_kva / grid.base_kva, all_pu)
        self.most_squares: Floats = np.tile(heaviest, 2) ** 2 + self.widths**2

    @property
    def flow_matrix(self) -> Sparse:
        """From the links' P, and then their Q, to the flow behind each square."""
        return sp.block_diag([self._total] * 2, format="csr")

    def flows(self, p: Floats, q: Floats) -> Floats:
        """The flow behind each square. The last axis of `p` and `q` runs over the links."""
        return np.concatenate([p @ self._total.T, q @ self._total.T], axis=-1)

    def squares(self, flows: Floats) -> Floats:
        return on_segments(flows, self.widths, self.segments)[0]

    def segments_at(self, flows: Floats) -> Bools:
        """Marks the segments on which these flows lie: squares × (reverse, then forward) ones."""
        flows = np.atleast_2d(flows)
        segment = on_segments(flows, self.widths, self.segments)[1].astype(int)
        marks = np.zeros((len(self.widths), 2 * self.segments), dtype=bool)
        marks[np.arange(len(self.widths)), segment + self.segments * (flows >= 0)] = True
        return marks

    def add_segments(self, builder: Builder, flow: Flow, squares: Ints, marks: Bools) -> None:
        """Losses have a price, so a square that is held above its segments lies on them."""
        square, column = np.nonzero(marks)
        forward, segment = np.divmod(column, max(self.segments, 1))
        widths = self.widths[square]
        slopes = sp.diags_array((1 - 2 * forward) * (2 * segment + 1) * widths)
        builder.rows(
            self.bus[square],
            [
                (1, squares[:, square]),
                (slopes @ self.flow_matrix[square], np.hstack([flow.p, flow.q])),
            ],
            lower=-segment * (segment + 1) * widths**2,
        )

    def corrected(
        self, case: Case, old: Corrections, settings: Sequence[Setting], states: Sequence[AcState]
    ) -> Corrections:
        """The shared corrections, less the losses that this model has by itself.

        Their slopes on the flows become offsets, since the segments have those slopes already.
        """
        grid = self.grid
        new = corrected(case, grid, old, settings, states)
        for step, state in enumerate(states):
            if state.failure:
                continue
            live, currents = state.live[grid.nodes], new.currents_pu[step]
            u = state.magnitudes_pu[grid.nodes] ** 2
            flows = currents * np.where(live, u, 1)[grid.link_end]
            flows += flows * (grid.drop @ currents).conj()
            by_p, by_q = reactive_loss_slopes(grid, currents)
            sloped = by_p @ flows.real + by_q @ flows.imag
            modelled = self.draw @ self.squares(self.flows(flows.real, flows.imag))
            new.losses_pu[step] += live * (1j * sloped - modelled)
        return replace(new, currents_pu=0 * new.currents_pu)
