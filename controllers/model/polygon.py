"""Regular polygons in the P–Q plane, which stand in for circular limits."""

import numpy as np

from feeders.arrays import Complexes, Floats

LINE_SIDES = 12
INVERTER_SIDES = 16


def directions(sides: int) -> Complexes:
    """The outward normals of half the sides; the others are their opposites."""
    return np.asarray(np.exp(2j * np.pi * np.arange(sides // 2) / sides))


def line_norm(power: Complexes) -> Floats:
    """The smallest rating whose polygon holds each power."""
    return np.asarray(np.abs((power[..., None] * directions(LINE_SIDES).conj()).real).max(axis=-1))
