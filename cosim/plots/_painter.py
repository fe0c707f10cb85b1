"""Paints charts with matplotlib, without pyplot and so without a display or global state."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis as PlotAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from cosim.report.drawing import marks
from cosim.report.drawing.marks import Axis, Boxes, Chart, Line, Links, Pen, Points

_WIDTH_IN = 9.0
_POINTS_PER_PIXEL = 0.75
_MOST_CAPTIONS = 60
_MOST_TICK_NAMES = 32
_CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))
_ABOVE_OR_BELOW = ((0, 1), (0, -1))  # dots stand in rows, where a corner is near the next one
_MARKERS = {
    "dot": "o",
    "ring": "o",
    "square": "s",
    "open square": "s",
    "triangle": "^",
    "diamond": "D",
    "cross": "X",
}

Legend = dict[str, Artist]


class ShownFigure(Figure):
    """Jupyter shows it once: pyplot, which would show it again, does not know of it."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=150)
        return image.getvalue(), {"width": round(96 * self.get_figwidth())}


def figure_of(
    charts: Sequence[Chart], columns: int = 1, height_in: float = 4.2, heading: str = ""
) -> Figure:
    """`height_in` is that of one row. A map takes the height that its shape asks for."""
    rows, first = -(-len(charts) // columns), charts[0]
    if first.is_map:
        shape = np.ptp(first.y.limits) / np.ptp(first.x.limits)
        height_in = float(np.clip(0.6 + 7 * shape, 3, 7.5))
    elif columns > 1:
        height_in *= 0.85
    layout = ConstrainedLayoutEngine(h_pad=0.1, w_pad=0.1)
    figure = ShownFigure(figsize=(_WIDTH_IN, height_in * rows), layout=layout)
    canvas = FigureCanvasAgg(figure)
    if heading:
        figure.suptitle(heading, x=0.01, ha="left", fontsize=12, fontweight="bold", color=marks.INK)
    panels = [(figure.add_subplot(rows, columns, n + 1), each) for n, each in enumerate(charts)]
    shared: Legend = {}
    for axes, chart in panels:
        legend = _paint(axes, chart, is_panel=columns > 1)
        if columns > 1:
            shared |= legend
        else:
            _show_legend(axes, legend, loc="upper left", bbox_to_anchor=(1.01, 1))
    _show_legend(figure, shared, loc="outside lower center", ncols=len(shared))
    if any(isinstance(m, Points | Boxes) and m.captioned for each in charts for m in each.marks):
        figure.draw_without_rendering()  # captions need to know the final scale
        for axes, chart in panels:
            _caption(axes, chart, canvas.get_renderer())  # type: ignore[no-untyped-call]
    return figure


def _literal(text: str) -> str:
    """A pair of dollar signs in a user's name would otherwise be read as a formula."""
    return text.replace("$", r"\$")


def _paint(axes: Axes, chart: Chart, is_panel: bool) -> Legend:
    legend: Legend = {}
    for order, mark in enumerate(chart.marks, start=1):
        if isinstance(mark, Links):
            legend |= _links(axes, mark, order)
        elif isinstance(mark, Boxes):
            legend |= _boxes(axes, mark, order)
        elif np.isfinite(np.add(mark.x, mark.y)).any():
            style = _stroke(mark.pen) if isinstance(mark, Line) else _symbol(mark)
            axes.plot(mark.x, mark.y, zorder=order, **style)
            style["markersize"] = np.clip(style.get("markersize", 0), 4.5, 10)
            legend[mark.pen.label] = Line2D([], [], **style)
    legend.pop("", None)

    axes.set(yscale="log" if chart.y.scale == "log" else "linear")
    axes.set(xlim=chart.x.limits, ylim=chart.y.limits)
    weight, size = ("normal", 10.5) if is_panel else ("bold", 12)
    heading: dict[str, Any] = {"fontsize": size, "fontweight": weight, "color": marks.INK}
    axes.set_title(_literal(chart.title), loc="left", pad=17 if chart.note else 6, **heading)
    if chart.note:
        where: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(_literal(chart.note), (0, 1), (0, 5), fontsize=8.5, color="#52606d", **where)
    if chart.is_map:
        axes.set_aspect("equal")
        axes.set_axis_off()
    else:
        _frame(axes, chart)
    return legend


def _show_legend(owner: Axes | Figure, legend: Legend, **place: Any) -> None:
    if legend:
        # The labels are set afterwards, as matplotlib drops one that starts with an underscore.
        blank = [" "] * len(legend)
        shown = owner.legend(list(legend.values()), blank, frameon=False, fontsize=9, **place)
        for text, label in zip(shown.get_texts(), legend, strict=True):
            text.set_text(_literal(label))


def _stroke(pen: Pen) -> dict[str, Any]:
    width, dashes = pen.size * _POINTS_PER_PIXEL, (0, (4, 3)) if pen.dashed else "solid"
    return {"color": pen.colour, "linewidth": width, "linestyle": dashes}


def _symbol(points: Points) -> dict[str, Any]:
    pen, shape = points.pen, points.shape
    hollow = {"ring": "none", "open square": "white"}
    return {
        "linestyle": "none",
        "marker": _MARKERS[shape],
        "markersize": pen.size * _POINTS_PER_PIXEL * (0.75 if shape == "diamond" else 1),
        "markerfacecolor": hollow.get(shape, pen.colour),
        "markeredgecolor": "white" if shape == "cross" else pen.colour,
        "markeredgewidth": {"ring": pen.size / 10, "open square": 1, "cross": 0.5}.get(shape, 0),
    }


def _links(axes: Axes, links: Links, order: int) -> Legend:
    points, legend = np.column_stack([links.x, links.y]), Legend()
    segments = np.stack([points[links.starts], points[links.ends]], axis=1)
    is_finite = np.isfinite(segments).all(axis=(1, 2))
    for number, pen in enumerate(links.pens):
        if len(own := segments[is_finite & (links.pen_numbers == number)]):
            cap = "butt" if pen.dashed else "round"
            lines = LineCollection(list(own), zorder=order, capstyle=cap, **_stroke(pen))
            axes.add_collection(lines, autolim=False)
            legend[pen.label] = Line2D([], [], **_stroke(pen))
    return legend


def _boxes(axes: Axes, boxes: Boxes, order: int) -> Legend:
    corners = [
        [(left, bottom), (right, bottom), (right, top), (left, top)]
        for left, right, bottom, top in zip(
            boxes.left, boxes.right, boxes.bottom, boxes.top, strict=True
        )
    ]
    edge, colour = "white" if boxes.captioned else "none", boxes.pen.colour
    shapes = PolyCollection(corners, facecolors=colour, edgecolors=edge, zorder=order)
    axes.add_collection(shapes, autolim=False)
    return {boxes.pen.label: Patch(facecolor=colour)} if corners else {}


def _frame(axes: Axes, chart: Chart) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(marks.GREY)
    axes.tick_params(labelsize=9, color=marks.GREY, labelcolor=marks.INK)
    axes.grid(color="#e6e9ed", linewidth=0.6)
    axes.set_axisbelow(True)
    _ticks(axes.xaxis, chart.x)
    _ticks(axes.yaxis, chart.y)
    if sum(map(len, chart.x.names)) > 70:
        for label in axes.get_xticklabels():
            label.set(rotation=40, ha="right", rotation_mode="anchor")


def _ticks(shown: PlotAxis, axis: Axis) -> None:
    shown.set_label_text(axis.label, fontsize=9.5, color=marks.INK)
    if axis.names:
        at = range(0, len(axis.names), -(-len(axis.names) // _MOST_TICK_NAMES))
        shown.set_ticks(at, [_literal(axis.names[index]) for index in at])
    elif axis.scale == "log":
        shown.set_minor_locator(NullLocator())
    else:
        is_whole = axis.scale == "whole"
        shown.set_major_locator(
            MaxNLocator(9, steps=[1, 2, 5, 10], integer=is_whole, min_n_ticks=1)
        )
        plain = ScalarFormatter(useOffset=False)
        plain.set_scientific(False)
        shown.set_major_formatter(plain)


def _caption(axes: Axes, chart: Chart, renderer: Any) -> None:
    """Write the names that have room: inside their box, or at a free corner of their point."""
    style: dict[str, Any] = {"fontsize": 8.5, "color": marks.INK, "zorder": 999, "in_layout": False}
    points = [each for each in chart.marks if isinstance(each, Points) and each.captioned]
    named = [row for each in points for row in zip(each.names, each.x, each.y, strict=True)]
    centres = [axes.transData.transform((x, y)) for _, x, y in named]
    taken = [Bbox([centre - 7, centre + 7]) for centre in centres]
    dots = {name for each in points if each.shape == "dot" for name in each.names}
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for name, x, y in list(dict.fromkeys(named))[:_MOST_CAPTIONS]:
        text = axes.annotate(
            _literal(name), (x, y), (0, 0), textcoords="offset points", path_effects=halo, **style
        )
        for right, up in _ABOVE_OR_BELOW if name in dots else _CORNERS:
            text.set(ha=("right", "center", "left")[right + 1], va="bottom" if up > 0 else "top")
            text.set_position((7 * right, 6 * up))
            extent = text.get_window_extent(renderer)
            if (
                not extent.count_overlaps(taken)
                and axes.bbox.x0 < extent.x0 < extent.x1 < axes.bbox.x1
            ):
                taken.append(extent)
                break
        else:
            text.remove()
    for boxes in (each for each in chart.marks if isinstance(each, Boxes) and each.captioned):
        middles = np.add(boxes.bottom, boxes.top) / 2
        places = zip(boxes.names, boxes.left, boxes.right, middles, strict=True)
        for name, start, stop, middle in places:
            label = axes.text(
                (start + stop) / 2, middle, _literal(name), ha="center", va="center", **style
            )
            room = np.ptp(axes.transData.transform([(start, middle), (stop, middle)])[:, 0])
            if label.get_window_extent(renderer).width > room:
                label.set(text=_literal(name.partition(".")[2] or name), fontsize=7.5)
            if label.get_window_extent(renderer).width > room:
                label.remove()
