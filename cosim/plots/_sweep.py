"""A sweep's map, as a matplotlib figure."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from cosim.plots._painter import figure_of
from cosim.report.drawing import sweep
from cosim.report.drawing.feeder import Feeder
from cosim.results.records import Layout


def sweep_map(
    layout: Layout, rows: Sequence[sweep.SweepRow], column: str = "unserved_kw"
) -> Figure:
    """The zones, coloured by one column. The rows are those of `cosim.report.render_sweep`."""
    return figure_of([sweep.sweep_map(Feeder(layout), rows, column)])
