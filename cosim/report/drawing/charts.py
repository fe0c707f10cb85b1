"""The charts with axes. Each raises InputError for a result that it does not apply to."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from cosim.report.drawing import marks
from cosim.report.drawing.feeder import StepState
from cosim.report.drawing.marks import (
    Axis,
    Boxes,
    Chart,
    Line,
    Links,
    Mark,
    Numbers,
    Pen,
    Points,
    span,
)
from cosim.results.data import ResultData
from feeders.arrays import Floats
from feeders.errors import InputError

_NODE_COLOURS = {0: marks.PALE, 1: marks.BLUE, 2: marks.ORANGE, 3: marks.GREEN}
_TINTS = ("#e3eef8", "#fcf0d8", "#dff3ea", "#f3e4f1", "#eceef1", "#fbe5e1")
_LIMIT = Pen("", marks.RED, 1, dashed=True)
_GUIDE = Pen("", marks.GREY, 1)
_MOST_RESIDUALS = 4000
_MANY_STEPS = 40


def _step_axis(count: int) -> Axis:
    return Axis("Step", (0.4, count + 0.6), "whole")


def _level(pen: Pen, axis: Axis, value: float) -> Line:
    return Line(pen, axis.limits, [value, value])


def _bars(pen: Pen, at: Floats, heights: Floats, unit: str) -> Boxes:
    names = [f"{height:,.1f} {unit}" for height in heights]
    half = 0.35 if at.max(initial=0) <= _MANY_STEPS else 0.52  # thin gaps would shimmer
    return Boxes(pen, (at - half).round(2), (at + half).round(2), 0 * at, heights, names)


def restoration(result: ResultData) -> Chart:
    steps = result.steps
    x, at = _step_axis(len(steps)), np.arange(1.0, len(steps) + 1)
    served, source, generated, supply = np.array(
        [(s.served_kw, s.source_kw, s.generation_kw, s.supply_kw) for s in steps], dtype=float
    ).T
    fails, size = (
        np.array([bool(s.violations) for s in steps]),
        8 if len(steps) <= _MANY_STEPS else 4,
    )
    demand = np.array([result.demand_kw(each.number) for each in steps])
    edges = np.column_stack([at - 0.5, at + 0.5]).ravel()
    drawn: list[Mark] = [
        _bars(Pen("Load served", "#8fc1e3"), at[~fails], served[~fails], "kW"),
        _bars(Pen("Load served, step fails", "#f0aaa4"), at[fails], served[fails], "kW"),
        Line(
            Pen("Demand" if result.timeline else "Nominal load", marks.GREY, 1.2, dashed=True),
            edges,
            demand.repeat(2),
        ),
        Line(Pen("Supply limit", marks.ORANGE, 2), edges, supply.repeat(2)),
        Points(
            Pen(
                "From sources" if len(result.layout.source_buses) > 1 else "From the source",
                marks.INK,
                size,
            ),
            at,
            source,
        ),
    ]
    if np.abs(generated).max() > 0.5:
        drawn.append(Points(Pen("From generators", marks.GREEN, size), at, generated, "diamond"))
    y = span(served, source, generated, supply, demand, least=1, from_zero=True)
    return Chart("Load restored against supply", x, Axis("Power (kW)", y), drawn)


def _node_pen(group: int, count: int) -> Pen:
    size = (5 if count <= 300 else 2.5) * (1 if group else 0.8)
    return Pen(f"Phase {group}" if group else "Secondary", _NODE_COLOURS[group], size)


def _require_supply(state: StepState) -> None:
    if not state.node_is_live.any():
        cause = "has no live node" if state.is_solved else "has no AC solution"
        raise InputError(f"step {state.step.number} {cause}, so there are no voltages to draw")


def voltage_profile(state: StepState) -> Chart:
    _require_supply(state)
    feeder, (low, high) = state.feeder, state.feeder.layout.band_pu
    paths = feeder.paths(state.is_carrying)
    distances, parents = np.round(paths.distances, 3), np.array(paths.parents)
    unit = feeder.layout.distance_unit if feeder.has_lengths else "branches"
    x = Axis(
        f"Distance from the source, as switched ({unit})",
        span(distances[state.bus_is_live], least=1e-3),
        "linear" if feeder.has_lengths else "whole",
    )
    drawn: list[Mark] = [
        Boxes(
            Pen(f"Band, {low:g}–{high:g} pu", "#edf6f0"), x.limits[:1], x.limits[1:], [low], [high]
        ),
        _level(_LIMIT, x, low),
        _level(_LIMIT, x, high),
    ]
    for group, (nodes, names) in feeder.node_groups.items():
        buses, pen = feeder.node_buses[nodes], _node_pen(group, len(feeder.node_buses))
        along, volts = distances[buses], state.voltages_pu[nodes]
        if group:
            place = np.full(len(distances) + 1, -1)  # the last answers for a root's parent
            place[buses] = own = np.arange(len(buses))
            before = place[parents[buses]]
            wire = Pen("", pen.colour, 1.1)
            drawn.append(Links([wire], along, volts, before, own, np.minimum(before, 0)))
        drawn.append(Points(pen, along, volts, names=names))
    y = Axis("Voltage (pu)", span(state.voltages_pu, [low, high]))
    return Chart(f"Step {state.step.number}: AC voltage along the feeder", x, y, drawn)


def model_error(state: StepState) -> list[Chart]:
    """For voltages, and then for loadings: both linear models against AC, and their errors."""
    _require_supply(state)
    feeder, profile, charts = state.feeder, state.profile, []
    count, size = len(profile.voltages_pu), 5 if len(feeder.starts) <= 300 else 2.5
    phases = {group: each for group, each in feeder.node_groups.items() if group}
    linear = np.array(profile.linear_voltages_pu, dtype=float)
    volts = [
        Points(_node_pen(group, count), state.voltages_pu[at], linear[at], names=names)
        for group, (at, names) in phases.items()
    ]
    linear, names = np.array(profile.linear_loadings_pct, dtype=float), feeder.branch_labels
    pen = Pen("Plan's model", marks.BLUE, size)
    loadings = [Points(pen, state.loadings_pct, linear, names=names)]
    if profile.uncorrected_voltages_pu and profile.uncorrected_loadings_pct:
        pen = Pen("Uncorrected LinDistFlow", marks.PURPLE, size)
        linear = np.array(profile.uncorrected_loadings_pct, dtype=float)
        loadings.insert(0, Points(pen, state.loadings_pct, linear, "diamond", names))
        linear = np.array(profile.uncorrected_voltages_pu, dtype=float)
        for at, labels in phases.values():
            volts.insert(0, Points(pen, state.voltages_pu[at], linear[at], "diamond", labels))
            pen = replace(pen, label="")
    charts += _compared(volts, "Primary voltage", "pu", 6, feeder.layout.band_pu)
    charts += _compared(loadings, "Loading", "%", 3, [100])
    if not charts:
        raise InputError(
            f"the plan predicts nothing for step {state.step.number} to compare with AC"
        )
    return charts


def _compared(
    groups: list[Points], noun: str, unit: str, decimals: int, limits: Sequence[float]
) -> list[Chart]:
    groups = [each for each in groups if np.isfinite(each.y).any()]
    errors = [np.subtract(each.y, each.x).round(decimals) for each in groups]
    known = np.isfinite(every := np.concatenate([[], *errors]))
    if not known.any():
        return []
    ac = np.concatenate([each.x for each in groups])[known]
    x = Axis(f"AC ({unit})", span(ac, ac + every[known], least=10.0 ** (2 - decimals)))
    guides: list[Mark] = [Line(_GUIDE, x.limits, x.limits)]
    for limit in limits:
        if x.limits[0] < limit < x.limits[1]:
            pen = Pen("Limit", marks.RED, 1, dashed=True)
            guides += [_level(pen, x, limit), Line(pen, [limit, limit], x.limits)]
    error_unit = "points" if unit == "%" else unit
    differences = [replace(each, y=error) for each, error in zip(groups, errors, strict=True)]
    y = Axis(f"Linear − AC ({error_unit})", span(every, [0], least=10.0 ** (1 - decimals)))
    worst = int(np.nanargmax(np.abs(every)))
    name = [name for each in groups for name in each.names][worst]
    note = f"Largest: {every[worst]:+.{decimals - 1}f} {error_unit} at {name}."
    return [
        Chart(
            f"{noun}, linear against AC", x, Axis(f"Linear ({unit})", x.limits), [*guides, *groups]
        ),
        Chart(f"{noun} error", x, y, [_level(_GUIDE, x, 0), *differences], note),
    ]


def residuals(result: ResultData) -> Chart:
    history = result.residuals
    if not history.iterations:
        raise InputError("this result has no residuals; only an iterative controller leaves them")
    runs = [(phase, len(list(run))) for phase, run in groupby(history.phases)]
    lasts = np.cumsum([count for _, count in runs]) - 1
    iterations = np.array(history.iterations, dtype=float)
    kept = np.union1d(np.arange(0, len(iterations), len(iterations) // _MOST_RESIDUALS + 1), lasts)
    primal, dual = (
        np.array([float(f"{each[i]:.3g}") if 0 < each[i] < np.inf else np.nan for i in kept])
        for each in (history.primal, history.dual)
    )
    low, high = span(np.log10(primal), np.log10(dual), least=1.2)
    y = Axis("Residual norm", (10**low, 10**high), "log")
    drawn: list[Mark] = []
    rights, lefts = iterations[lasts], np.append(0, iterations[lasts[:-1]])
    for index, phase in enumerate(dict.fromkeys(history.phases)):
        own = np.array([name == phase for name, _ in runs])
        bottom, top = (np.full(own.sum(), limit) for limit in y.limits)
        pen = Pen(phase, _TINTS[index % len(_TINTS)])
        drawn.append(Boxes(pen, lefts[own], rights[own], bottom, top))
    for count in (each.iterations for each in result.attempts[:-1]):  # counted from the start
        pen = Pen("Corrected from AC", marks.INK, 1, dashed=True)
        drawn.append(Line(pen, [count, count], y.limits))
    for label, colour, values in (("Primal", marks.BLUE, primal), ("Dual", marks.RED, dual)):
        drawn.append(Line(Pen(label, colour, 1.3), iterations[kept], values))
        if len(kept) <= 60:
            drawn.append(Points(Pen("", colour, 5), iterations[kept], values))
    return Chart("Residuals", Axis("Iteration", (0, 1.01 * rights[-1]), "whole"), y, drawn)


def crew_timetable(result: ResultData) -> Chart:
    if not result.crews:
        raise InputError("this result has no crews")
    drawn, ends = [], [0.0]
    for kind, colour, half in (
        ("travel", marks.GREY, 0.08),
        ("wait", "#f3cf6b", 0.2),
        ("repair", "#8fc1e3", 0.32),
    ):
        found = [
            (row, each)
            for row, crew in enumerate(result.crews)
            for each in crew.timetable
            if each.kind == kind
        ]
        rows = np.array([row for row, _ in found], dtype=float)
        left, right = [each.start_min for _, each in found], [each.end_min for _, each in found]
        pen, names = Pen(kind.capitalize(), colour), [each.site for _, each in found]
        drawn.append(Boxes(pen, left, right, rows - half, rows + half, names, kind == "repair"))
        ends += right
    y = Axis("", (len(result.crews) - 0.5, -0.5), names=[crew.name for crew in result.crews])
    return Chart(
        "Crew timetable", Axis("Time (min)", span(ends, least=1, from_zero=True)), y, drawn
    )


def boundary_powers(result: ResultData) -> list[Chart]:
    """Against the step, or against the system where there is only one step."""
    systems = result.boundaries
    if not systems:
        raise InputError("this result has no boundaries with a transmission grid")
    planned, ac, kvar = (
        np.array([getattr(each, field) for each in systems], dtype=float).round(3)
        for field in ("planned_kw", "ac_kw", "ac_kvar")
    )
    names, count = [each.name for each in systems], ac.shape[1]
    by_system = Axis("", (-0.6, len(names) - 0.4), names=names)
    x = _step_axis(count) if count > 1 else by_system
    at = np.arange(1.0, count + 1) if count > 1 else np.arange(float(len(names)))

    def chart(title: str, unit: str, rows: Floats, extra: Numbers = ()) -> Chart:
        drawn: list[Mark] = [_level(_GUIDE, x, 0)]
        if count == 1:
            drawn.append(_bars(Pen("AC" if len(extra) else "", "#8fc1e3"), at, rows[:, 0], unit))
        else:
            for index, (name, row) in enumerate(zip(names, rows, strict=True)):
                label = name if len(names) <= marks.MOST_DISTINCT else ""
                colour = marks.distinct_colour(index)
                drawn.append(Line(Pen(label, colour, 1.8), at, row))
                drawn.append(Points(Pen("", colour, 4), at, row, names=[name] * count))
        if len(extra):
            pen = Pen("Planned", marks.INK, 8 if count <= _MANY_STEPS else 4)
            drawn.append(Points(pen, np.resize(at, len(extra)), extra, "ring"))
        limits = span(rows.ravel(), extra, least=0.01, from_zero=True)
        return Chart(title, x, Axis(unit, limits), drawn)

    return [
        chart("Active power into each system, in AC", "kW", ac, planned.ravel()),
        chart("Planned − AC", "kW", (planned - ac).round(3)),
        chart("Reactive power, in AC", "kvar", kvar),
    ]
