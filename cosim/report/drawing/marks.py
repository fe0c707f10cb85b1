"""What a chart is made of. A point with a NaN coordinate is not drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from feeders.arrays import Floats, Ints

Numbers = Floats | Sequence[float]
Shape = Literal["dot", "ring", "square", "open square", "triangle", "diamond", "cross"]

# After Okabe and Ito's set, which readers with colour blindness can tell apart.
INK, GREY, PALE = "#1f2933", "#7b8794", "#c3cad2"
BLUE, SKY, GREEN = "#0b6aa8", "#56b4e9", "#009e73"
ORANGE, RED, PURPLE = "#e69f00", "#d1342b", "#a8479b"
_DISTINCT = (BLUE, ORANGE, GREEN, PURPLE, SKY, "#8c5a2b", "#5548c8", "#9aa51c", "#f08bb0", INK)
MOST_DISTINCT = len(_DISTINCT)


def distinct_colour(index: int) -> str:
    return _DISTINCT[index % MOST_DISTINCT]


@dataclass(frozen=True)
class Pen:
    """A mark is in the legend if its pen has a label. Sizes are in CSS pixels."""

    label: str
    colour: str
    size: float = 1.5
    dashed: bool = False


@dataclass(frozen=True, eq=False)
class Line:
    pen: Pen
    x: Numbers
    y: Numbers


@dataclass(frozen=True, eq=False)
class Points:
    pen: Pen
    x: Numbers
    y: Numbers
    shape: Shape = "dot"
    names: Sequence[str] = ()
    captioned: bool = False  # the names stand beside the points, where there is room
    values: Numbers = ()  # told to a reader who points at one, in the words of `reading`
    reading: str = "{}"


@dataclass(frozen=True, eq=False)
class Links:
    """Straight lines between points. Later pens lie on top, and -1 is no pen."""

    pens: Sequence[Pen]
    x: Numbers
    y: Numbers
    starts: Ints
    ends: Ints
    pen_numbers: Ints
    names: Sequence[str] = ()
    values: Numbers = ()
    reading: str = "{}"


@dataclass(frozen=True, eq=False)
class Boxes:
    pen: Pen
    left: Numbers
    right: Numbers
    bottom: Numbers
    top: Numbers
    names: Sequence[str] = ()
    captioned: bool = False  # the names stand inside the boxes, where they fit


Mark = Line | Points | Links | Boxes


@dataclass(frozen=True)
class Axis:
    label: str
    limits: tuple[float, float]
    scale: Literal["linear", "whole", "log"] = "linear"
    names: Sequence[str] = ()  # in place of the numbers 0, 1, 2, ...


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    note: str = ""
    is_map: bool = False  # one scale for both axes, and neither is shown


def span(*columns: Numbers, least: float = 1e-9, from_zero: bool = False) -> tuple[float, float]:
    """Limits with a margin around the finite values, and at least `least` apart."""
    values = np.concatenate([*columns, [0.0] * from_zero])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    margin = max(0.05 * (high - low), (least - (high - low)) / 2)
    return (0.0 if from_zero and low == 0 else low - margin), high + margin
