"""A transformer, or a bank of them, as a linear map from the nodes that feed it to the others."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from controllers.model.secondaries import inverse
from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.network.elements import Branch, BranchKind

_NEGLIGIBLE = 1e-3


class Coupling:
    """`at` has the grid's node at each conductor of the members, or -1 at a ground or neutral."""

    def __init__(
        self,
        members: Sequence[Branch],
        at: Ints,
        outputs: list[int],
        base_kv: Floats,
        no_load_pu: Complexes,
    ) -> None:
        inputs = [node for node in dict.fromkeys(at.tolist()) if node >= 0 and node not in outputs]
        self.inputs, self.outputs = inputs, outputs
        self.onto_outputs, onto_inputs = (np.equal.outer(n, at) * 1.0 for n in (outputs, inputs))
        self._admittance = admittance = block_diag(*(each.admittance_s for each in members))
        windings = (e.admittance_s for e in members if e.kind is BranchKind.TRANSFORMER)
        # The pseudo-inverse drops the zero sequence, which a delta winding leaves undefined. What
        # counts as undefined is measured against the windings, for a jumper is far stiffer.
        cutoff = 1e-5 * max(np.abs(each).max() for each in windings) / np.abs(admittance).max()
        self.ohms: Complexes = np.linalg.pinv(
            self.onto_outputs @ admittance @ self.onto_outputs.T, rcond=cutoff
        )
        turns = -self.ohms @ self.onto_outputs @ admittance @ onto_inputs.T
        turns = turns * base_kv[inputs] / base_kv[outputs][:, None]
        turns[np.abs(turns) < _NEGLIGIBLE] = 0
        self.no_load_pu: Complexes = turns @ no_load_pu[inputs]

        angles = np.exp(1j * np.angle(no_load_pu[inputs]))
        parts = turns * angles
        gain = parts.sum(axis=1, keepdims=True)
        self.shares: Complexes = parts * inverse(gain)  # of each output's power, by input
        self.ratio: Floats = self.shares.real * np.abs(gain) ** 2
        self.output_kv = gain[:, 0] * base_kv[outputs]
        self._conductor_kv = (
            self.output_kv @ self.onto_outputs + angles * base_kv[inputs] @ onto_inputs
        )

    def conductor_flows(self) -> Complexes:
        """The power into each conductor, for a unit drawn from each output."""
        currents = -self._admittance @ self.onto_outputs.T @ self.ohms
        flows = self._conductor_kv[:, None] * currents.conj() * inverse(self.output_kv)
        return np.where(np.abs(flows) < _NEGLIGIBLE, 0, np.round(flows, 4))

    @property
    def is_floating(self) -> bool:
        """Whether nothing ties the outputs to the ground, as behind a delta winding."""
        return bool(np.abs(self.ohms.sum(axis=1)).max() < _NEGLIGIBLE * np.abs(self.ohms).max())

    def rise_kv(self, tapped: Bools) -> Complexes:
        """At each output, for a relative rise of one in the turns on these conductors."""
        currents = self.onto_outputs @ self._admittance @ (self._conductor_kv * tapped)
        return np.asarray(self.ohms @ currents)
