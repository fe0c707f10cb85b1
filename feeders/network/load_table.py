"""The loads as arrays."""

from dataclasses import dataclass

import numpy as np

from feeders.arrays import Floats, Ints
from feeders.network.elements import Load


@dataclass(frozen=True, eq=False)
class LoadTable:
    """A row for each load. A load with fewer legs repeats its first."""

    legs: Ints  # loads × legs × the two nodes
    leg_parts: Floats  # of the load's power; 0 for a repeat
    leg_kv: Floats
    kw: Floats
    kw_terms: Floats  # loads × terms × (share, exponent)
    model_band_pu: Floats
    buses: Ints
    customers: Ints

    @classmethod
    def of(cls, loads: tuple[Load, ...]) -> "LoadTable":
        counts = np.array([len(each.legs) for each in loads], dtype=int).reshape(-1, 1)
        width = int(counts.max(initial=1))
        legs = [each.legs + each.legs[:1] * (width - len(each.legs)) for each in loads]
        terms = [(each.kw_terms + ((0.0, 0.0),) * 3)[:3] for each in loads]
        return cls(
            np.array(legs, dtype=int).reshape(-1, width, 2),
            (np.arange(width) < counts) / counts,
            np.array([each.leg_kv for each in loads]),
            np.array([each.kw for each in loads]),
            np.reshape(terms, (-1, 3, 2)),
            np.reshape([each.model_band_pu for each in loads], (-1, 2)),
            np.array([each.buses[0] for each in loads], dtype=int),
            np.array([each.customers for each in loads], dtype=int),
        )
