"""A sweep's zones, each coloured by what a fault in it does."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from cosim.report.drawing import marks
from cosim.report.drawing.feeder import Feeder
from cosim.report.drawing.maps import zone_map
from cosim.report.drawing.marks import Chart, Pen
from feeders.errors import InputError, suggestion

SweepRow = Mapping[str, Any]

COLUMNS = {
    "unserved_kw": "Load left unserved",
    "lost_kw": "Load lost",
    "restored_kw": "Load restored",
    "operations": "Switch operations",
    "verdict": "Verdict",
}
_VERDICTS = {"pass": marks.GREEN, "fail": marks.RED, "error": marks.INK, "dark": "#9aa3ad"}
_WARM = ("#f0c24b", "#ee9228", "#dc5a2a", "#ad2b3c", "#5e174d")
_COOL = ("#b5cf4a", "#4fb57a", "#1f97a8", "#1d62a8", "#2a2a78")
_ZERO_COLOUR = "#a9cdea"


def sweep_map(feeder: Feeder, rows: Sequence[SweepRow], column: str) -> Chart:
    """The rows come worst first, and a zone takes the colour of its first."""
    if column not in COLUMNS:
        raise InputError(f"a sweep has no such column{suggestion(column, COLUMNS)}", column)
    values = {row["zone"]: row[column] for row in reversed(rows)}
    title = f"{COLUMNS[column]}, for a fault in each zone"
    if column == "verdict":
        pens = [Pen(verdict.capitalize(), colour) for verdict, colour in _VERDICTS.items()]
        return zone_map(feeder, title, pens, {z: [*_VERDICTS].index(v) for z, v in values.items()})
    values = {zone: value for zone, value in values.items() if value is not None}
    width = _class_width(max(values.values(), default=0))
    unit, colours = " kW" * column.endswith("_kw"), _COOL if column == "restored_kw" else _WARM
    pens = [Pen(f"0{unit}", _ZERO_COLOUR)]
    for (low, high), colour in zip(pairwise(range(0, 6 * width, width)), colours, strict=True):
        pens.append(Pen(f"{low + 1:,}–{high:,}{unit}" if width > 1 else f"{high}{unit}", colour))
    numbers = {zone: math.ceil(max(round(value), 0) / width) for zone, value in values.items()}
    return zone_map(feeder, title, pens, numbers)


def _class_width(largest: float) -> int:
    """The least round number of which five cover the values."""
    least = max(math.ceil(largest / len(_WARM)), 1)
    decade: int = 10 ** (len(str(least)) - 1)
    return next(each * decade for each in (1, 2, 3, 4, 5, 10) if each * decade >= least)
